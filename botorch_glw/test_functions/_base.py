"""The base of the test problems, and the random forcing that two of them share."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from botorch.test_functions.base import BaseTestProblem
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe


class Simulator(BaseTestProblem):
    """A BoTorch test problem whose inputs have the distribution `p_x`."""

    _check_grad_at_opt = False
    p_x: list[Any]
    bounds: Tensor

    def __init__(
        self,
        noise_std: float | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
    ) -> None:
        self.continuous_inds = list(range(self.dim))
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)

    @abstractmethod
    def _simulate(self, X: Array) -> Array:
        """The `n` responses at `n x d` inputs."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        points = X.detach().cpu().double().reshape(-1, self.dim).numpy()
        values = fork_safe(lambda: self._simulate(np.ascontiguousarray(points)))
        return torch.from_numpy(values).to(X).reshape(X.shape[:-1])


def karhunen_loeve(duration: float, length: float, count: int) -> Array:
    """Two modes of a process of covariance 0.1 exp(-tau^2 / (2 length^2)).

    Returns:
        A `count x 2` array: sqrt(lambda_i) phi_i at even times over [0, duration].
        Each mode starts positive, since an eigenvector's sign depends on the platform.
    """
    nodes, step = np.linspace(0, duration, 501, retstep=True)
    covariance = 0.1 * np.exp(-0.5 * ((nodes[:, None] - nodes) / length) ** 2)
    values, vectors = eigh(covariance * step, subset_by_index=(499, 500))
    modes = (vectors * np.sign(vectors[0]) * np.sqrt(values / step))[:, ::-1]
    return CubicSpline(nodes, modes)(np.linspace(0, duration, count))
