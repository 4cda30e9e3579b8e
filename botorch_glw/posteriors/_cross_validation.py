"""Leave-one-out prediction for a Gaussian process, in closed form.

With K^-1 = R'R and z = R (y - prior mean), run i is missed by (R'z)_i / |R_i|^2, and
predicted with the variance 1 / |R_i|^2, where R_i is a column.
"""

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe, serial_torch
from botorch_glw.posteriors._base import stable_root


def held_out(
    root: Tensor, z: Tensor, terms: Tensor | None = None
) -> tuple[Array, Array]:
    """For each column of `root`, the error and its standard deviation.

    The coefficients of `terms`, which have a row for each column, are estimated again
    without each run, as they can fit any one.
    """
    std = root.square().sum(dim=0).rsqrt()
    if terms is not None and len(terms) > terms.shape[1] and terms.any():
        basis = torch.linalg.qr(root @ terms)[0]
        root = root - basis @ (basis.T @ root)
    return (z @ root / root.square().sum(dim=0).clamp_min(1e-300)).numpy(), std.numpy()


def held_out_of(covariance: Array, gaps: Array) -> tuple[Array, Array]:
    """`held_out`, from the results' covariance and their gaps to the prior mean."""
    K, eye = torch.from_numpy(covariance), torch.from_numpy(np.eye(len(gaps)))

    def solved() -> tuple[Array, Array]:
        with serial_torch():
            L, failed = torch.linalg.cholesky_ex(K)
            L = stable_root(K) if failed else L
            root = torch.linalg.solve_triangular(L, eye, upper=False)
            return held_out(root, root @ torch.from_numpy(gaps))

    return fork_safe(solved)  # LAPACK's threads ignore the limit of `serial_torch`.
