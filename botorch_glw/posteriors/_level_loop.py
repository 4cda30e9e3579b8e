"""`LevelKernel.forward` in one pass. Torch's dozen passes take ten times as long."""

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw._compute.lanes import WIDTH, fma, load, store
from botorch_glw.posteriors._kernels import correlation_lanes, squared_distance_lanes
from botorch_glw.posteriors._level_parts import LevelKernel, level_of
from botorch_glw.posteriors._sweep import padded_width


@jit()
def _add_difference(
    out: Array, A: Array, left: Array, C: Array, right: Array, rates: Array, own: Array
) -> None:
    """Add one difference's covariance of the rows of `A` with the columns of `C`."""
    (nu, variance, constant), width = own, C.shape[1]
    for i in range(len(A)):
        if left[i] == 0:
            continue
        for column in range(0, width, WIDTH):
            r2 = squared_distance_lanes(C, column, A, i, rates)
            value = fma(correlation_lanes(r2, nu), variance, constant) * left[i]
            at = i * width + column
            store(out, at, fma(value, load(right, column), load(out, at)))


def level_covariance(kernel: LevelKernel, A: Tensor, B: Tensor) -> Tensor:
    """The prior covariance of `m x (d + 1)` with `n x (d + 1)` transformed points."""
    if A.requires_grad or B.requires_grad:
        return kernel.forward(A, B)
    if not A.shape[1] == B.shape[1] == kernel.lengths.shape[1] + 1:
        raise AssertionError("The loop checks no index, and these shapes disagree.")
    n, width, loadings = len(B), padded_width(len(B)), kernel.loadings.numpy()
    left = loadings[level_of(A, kernel.levels).numpy()].T.copy()
    right, columns = np.zeros((len(loadings), width)), np.zeros((B.shape[1], width))
    right[:, :n] = loadings[level_of(B, kernel.levels).numpy()].T
    columns[:, :n], points = B.numpy().T, np.ascontiguousarray(A.numpy())
    out, rates = np.zeros((len(A), width)), 1 / kernel.lengths.numpy()
    own = torch.stack([kernel.nus, kernel.variances, kernel.constants], 1).numpy()
    for j in range(len(loadings)):
        _add_difference(out, points, left[j], columns, right[j], rates[j], own[j])
    result = torch.from_numpy(out[:, :n])
    for j in np.flatnonzero(kernel.trends.numpy()).tolist():
        a = (A[:, :-1] - 0.5) * torch.from_numpy(left[j, :, None])
        b = (B[:, :-1] - 0.5) * torch.from_numpy(right[j, :n, None])
        result.addmm_(a, b.T, alpha=kernel.trends[j].item())
    return result
