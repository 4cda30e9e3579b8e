"""The log densities of many posterior draws at once, on one coarse grid."""

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit

_NODES = 2  # Per bandwidth: only differences between draws matter here.
_MOST_BANDWIDTHS = 200
_FLOOR = 2.5e-15  # Of the smoothed weights: about where `log_pdf_error` clips.


@jit()
def _histograms(
    centres: Array, deviations: Array, rate: float, weights: Array, size: int
) -> tuple[Array, Array]:
    """Bin `centres` + and - `rate` times each row of `deviations`, with their ends."""
    mass = np.zeros((2, len(deviations), size))
    ends = np.empty((2, 2, len(deviations), 1))
    for side, factor in enumerate((rate, -rate)):
        for i in range(len(deviations)):
            row, low, high = mass[side, i], np.inf, -np.inf
            for j in range(len(weights)):
                position = centres[j] + factor * deviations[i, j]
                if 0.0 <= position < size - 1:
                    low, high = min(low, position), max(high, position)
                    node = np.uintp(np.intp(position))
                    upper = weights[j] * (position - np.intp(position))
                    row[node] += weights[j] - upper
                    row[node + np.uintp(1)] += upper
            ends[0, side, i], ends[1, side, i] = low, high
    return mass, ends


def log_density_errors(
    estimate: Array, deviations: Array, weights: Array, bandwidth: float
) -> tuple[Tensor, Tensor]:
    """The integrand of the paper's error, with its sign, if each draw were the truth.

    Args:
        estimate: `M` values of the surrogate.
        deviations: `S x M`. The draws are `estimate` plus and minus each row.
        weights: `M` quadrature weights.
        bandwidth: Of the densities. It is widened if the draws span too many.

    Returns:
        `2 x S x B` differences of log densities on an even grid, 0 outside the ranges
        of both the draw and the estimate, and the grid.
    """
    reach = np.maximum(deviations.max(axis=0), -deviations.min(axis=0))
    low, high = (estimate - reach).min(), (estimate + reach).max()
    spacing = max(bandwidth, (high - low) / _MOST_BANDWIDTHS) / _NODES
    centres = (estimate - low) / spacing + 0.5
    nodes = torch.arange(int((high - low) / spacing) + 3, dtype=torch.double)
    kernel = (-0.5 * ((nodes[:, None] - nodes) / _NODES).square()).clamp_min(-200).exp()

    def log_densities(rows: Array) -> tuple[Tensor, Tensor]:
        mass, ends = _histograms(centres, rows, 1 / spacing, weights, len(nodes))
        density = (torch.from_numpy(mass) @ kernel).clamp_min_(_FLOOR)
        return density.log_(), torch.from_numpy(ends)

    logs, (first, last) = log_densities(deviations)
    logs -= log_densities(np.zeros_like(deviations[:1]))[0]
    first, last = first.clamp_max(centres.min()), last.clamp_min(centres.max())
    inside = (nodes >= first - 0.5) & (nodes <= last + 0.5)
    return logs * inside, low + (nodes - 0.5) * spacing
