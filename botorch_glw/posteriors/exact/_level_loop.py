"""`LevelKernel.forward` in one pass. Torch's dozen passes take ten times as long."""

import numpy as np
import torch
from torch import Tensor

from botorch_glw.posteriors._level_parts import LevelKernel, level_of
from botorch_glw.posteriors.exact._kernel_sums import add_kernel
from botorch_glw.posteriors.exact._kernels import Points
from botorch_glw.posteriors.exact._sweep import padded_width


def level_covariance(kernel: LevelKernel, A: Tensor, B: Tensor) -> Tensor:
    """The prior covariance of `m x (d + 1)` with `n x (d + 1)` transformed points."""
    if A.requires_grad or B.requires_grad:
        return kernel.forward(A, B)
    n, width, loadings = len(B), padded_width(len(B)), kernel.loadings.numpy()
    left = loadings[level_of(A, kernel.levels).numpy()].T.copy()
    right = np.zeros((len(loadings), width))
    right[:, :n] = loadings[level_of(B, kernel.levels).numpy()].T
    out, columns = np.zeros((len(A), width)), np.zeros((B.shape[1] - 1, width))
    columns[:, :n], X = B.numpy().T[:-1], A.numpy()[:, :-1]
    own = torch.stack([kernel.nus, kernel.variances, kernel.constants], 1).tolist()
    for j, lengths in enumerate(kernel.lengths.numpy()):
        rows = np.flatnonzero(left[j])
        points = Points.of(X[rows], columns[:, 0], lengths)
        add_kernel(out, rows, points, columns, own[j], left[j, rows], right[j])
    result = torch.from_numpy(out[:, :n])
    for j in np.flatnonzero(kernel.trends.numpy()).tolist():
        a = (A[:, :-1] - 0.5) * torch.from_numpy(left[j, :, None])
        b = (B[:, :-1] - 0.5) * torch.from_numpy(right[j, :n, None])
        result.addmm_(a, b.T, alpha=kernel.trends[j].item())
    return result
