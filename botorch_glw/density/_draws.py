"""The log densities of many posterior draws at once, on one coarse grid."""

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import loop
from botorch_glw._compute.threads import parallel_map
from botorch_glw.density._loops import smooth

_NODES = 2  # Per bandwidth: only differences between draws matter here.
_MOST_BANDWIDTHS = 200
_FLOOR = 2.5e-15  # Of the smoothed weights: about where `log_pdf_error` clips.
_REACH = 9 * _NODES  # The kernel is below the floor from here.
_KERNEL = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) / _NODES) ** 2)
_TASK = 64  # Draws.


@loop()
def _histograms(
    centres: Array,
    deviations: Array,
    rate: float,
    weights: Array,
    mass: Array,
    ends: Array,
) -> None:
    """Bin `centres` plus `rate` times each row of `deviations`, and note their ends."""
    size = mass.shape[1] - _REACH
    for i in range(len(deviations)):
        low, high = np.inf, -np.inf
        for j in range(len(weights)):
            position = centres[j] + rate * deviations[i, j]
            if 0.0 <= position < size - 1:
                low = position if position < low else low
                high = position if position > high else high
                node = np.uintp(np.intp(position))
                upper = weights[j] * (position - np.intp(position))
                mass[i, node] += weights[j] - upper
                mass[i, node + np.uintp(1)] += upper
        ends[0, i], ends[1, i] = low, high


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
    nodes = np.arange(int((high - low) / spacing) + 3.0)

    def log_densities(rows: Array, sign: float) -> tuple[Array, Array]:
        # A gap after each histogram lets one convolution serve them all.
        mass = np.zeros((len(rows), len(nodes) + _REACH))
        ends = np.empty((2, len(rows)))
        _histograms(centres, rows, sign / spacing, weights, mass, ends)
        density = smooth(mass.ravel(), _KERNEL).reshape(mass.shape)[:, : len(nodes)]
        return np.log(density.clip(_FLOOR)), ends[..., None]

    own = log_densities(np.zeros_like(deviations[:1]), 1.0)[0]
    errors = np.empty((2, len(deviations), len(nodes)))

    def task(start: int) -> None:
        rows = slice(start, start + _TASK)
        for side, sign in enumerate((1.0, -1.0)):
            logs, (first, last) = log_densities(deviations[rows], sign)
            first, last = first.clip(None, centres.min()), last.clip(centres.max())
            inside = (nodes >= first - 0.5) & (nodes <= last + 0.5)
            np.multiply(logs - own, inside, out=errors[side, rows])

    parallel_map(task, range(0, len(deviations), _TASK))
    return torch.from_numpy(errors), torch.from_numpy(low + (nodes - 0.5) * spacing)
