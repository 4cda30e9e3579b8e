"""The log densities of many posterior draws at once, on one coarse grid."""

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit

_NODES = 2  # Per bandwidth: only differences between draws matter here.
_MOST_BANDWIDTHS = 200
_FLOOR = 1e-15  # Over the bandwidth: about where `log_pdf_error` clips.


@jit()
def _histograms(positions: Array, weights: Array, size: int) -> Array:
    mass = np.zeros((len(positions), size))
    for draw in range(len(positions)):
        for j in range(len(weights)):
            position = positions[draw, j]
            if 0.0 <= position < size - 1:
                node = int(position)
                mass[draw, node] += weights[j] * (node + 1 - position)
                mass[draw, node + 1] += weights[j] * (position - node)
    return mass


def log_density_errors(
    estimate: Array, draws: Array, weights: Array, bandwidth: float
) -> tuple[Tensor, float]:
    """The integrand of the paper's error, with its sign, if each draw were the truth.

    Args:
        estimate: `M` values of the surrogate.
        draws: `S x M` values of the posterior draws.
        weights: `M` quadrature weights.
        bandwidth: Of the densities. It is widened if the draws span too many.

    Returns:
        `S x B` differences of log densities on an even grid, 0 outside the ranges of
        both the draw and the estimate, and the grid's spacing.
    """
    values = np.vstack([estimate, draws])
    low, high = values.min(axis=1), values.max(axis=1)
    origin = low.min()
    spacing = max(bandwidth, (high.max() - origin) / _MOST_BANDWIDTHS) / _NODES
    values -= origin
    values /= spacing
    nodes = torch.arange(int((high.max() - origin) / spacing) + 2, dtype=torch.double)
    kernel = (-0.5 * ((nodes[:, None] - nodes) / _NODES).square()).clamp_min(-200).exp()
    mass = torch.from_numpy(_histograms(values, weights, len(nodes)))
    logs = (mass @ kernel).clamp_min(_FLOOR * (2 * np.pi) ** 0.5).log()
    ends = np.minimum(low[1:], low[0]), np.maximum(high[1:], high[0])
    first, last = (torch.from_numpy((end - origin) / spacing)[:, None] for end in ends)
    return (logs[1:] - logs[0]) * (
        (nodes >= first - 0.5) & (nodes <= last + 0.5)
    ), spacing
