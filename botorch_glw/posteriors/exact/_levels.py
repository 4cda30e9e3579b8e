"""The posterior of a surrogate of several fidelities, computed without the model."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.settings import prior_mode
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import (
    LEAST_PENDING_NOISE,
    LeaveOneOut,
    ScalarPosterior,
)
from botorch_glw.posteriors._cross_validation import held_out
from botorch_glw.posteriors._level_parts import (
    LevelKernel,
    LevelLikelihood,
    LevelMean,
    level_of,
)
from botorch_glw.posteriors._reading import read_outcome
from botorch_glw.posteriors._warp import Warp
from botorch_glw.posteriors.exact._level_loop import level_covariance

_PIECE = 2**18  # Covariances at a time.


def _solve(root: Tensor, B: Tensor) -> Tensor:
    """B L^-T, for the lower triangular L."""
    return torch.linalg.solve_triangular(root.T, B, upper=True, left=False)


@dataclass(frozen=True, eq=False)
class LevelsPosterior(ScalarPosterior):
    """A snapshot of an exact GP with a `LevelKernel`. Points end with their fidelity.

    Attributes:
        kernel: A private copy of the model's kernel,
        transform: and of its input transform.
        means: The prior mean of each level,
        new_noise: and the noise of a new run there, in the kernel's units.
        X: The transformed points, the observed before the pending.
        root: The Cholesky factor of their covariance.
        z: `root`^-1 (y - prior mean), which is 0 for the pending.
        results: The observed y.
        offset: The posterior is `offset` plus `scale` times the kernel's GP.
        validated_level: The index of the level whose runs are cross-validated.
    """

    kernel: LevelKernel
    transform: Callable[[Tensor], Tensor]
    means: Tensor
    new_noise: Tensor
    X: Tensor
    root: Tensor
    z: Tensor
    results: Tensor
    offset: float
    scale: float
    validated_level: int

    @property
    def size(self) -> int:
        return len(self.z)

    def _level(self, X: Tensor) -> Tensor:
        return level_of(X, self.kernel.levels)

    def _project(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U = self.transform(X)
        return U, _solve(self.root, level_covariance(self.kernel, U, self.X))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U, V = self._project(X)
        variance = (self.kernel.variance(U) - V.square().sum(dim=1)).clamp_min(0)
        mean = self.means[self._level(U)] + V @ self.z
        return self.offset + self.scale * mean, self.scale**2 * variance

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        result, step = np.empty((2, len(X))), max(_PIECE // self.size, 256)
        for start in range(0, len(X), step):
            piece = self.moments(torch.from_numpy(X[start : start + step]))
            result[:, start : start + step] = torch.stack(piece).numpy()
        return result[0], result[1]

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        (B, right), size = self._project(B), self.scale**2

        def block(A: Tensor) -> Tensor:
            A, left = self._project(A)
            prior = level_covariance(self.kernel, A, B)
            return prior.addmm(left, right.T, beta=size, alpha=-size)

        step = max(_PIECE // max(len(B), 1), 1)
        return lambda A: torch.cat([block(piece) for piece in A.split(step)])

    def noise(self, X: Tensor) -> Tensor:
        return self.scale**2 * self.new_noise[self._level(X)]

    def with_pending(self, X: Array) -> "LevelsPosterior":
        U, V = self._project(torch.tensor(X))
        prior = level_covariance(self.kernel, U, U)
        least = LEAST_PENDING_NOISE * prior.diagonal()
        noise = self.new_noise[self._level(U)].maximum(least)
        corner = torch.linalg.cholesky(prior - V @ V.T + noise.diag())
        root = torch.block_diag(self.root, corner)
        root[self.size :, : self.size] = V
        z = torch.cat([self.z, U.new_zeros(len(U))])
        return dataclasses.replace(self, X=torch.cat([self.X, U]), root=root, z=z)

    def runs(self) -> tuple[Array, Callable[[Tensor], Tensor]]:
        return self.X[
            self._level(self.X) == self.validated_level
        ].numpy(), self.transform

    def _level_below(self, level: Tensor) -> Tensor:
        """At the checked level's runs, what the lower runs say of the level below."""
        n, own = len(level), level == self.validated_level
        X, lower, column = self.X[:n], level < self.validated_level, self.z.new_zeros(n)
        below, rows = X[own].clone(), self.root[:n, :n][lower]
        below[:, -1] = self.kernel.levels[self.validated_level - 1]
        gaps = (self.results - self.means[level])[lower]
        weights = torch.linalg.solve(rows @ rows.T, gaps)
        values = self.kernel.forward(below, X[lower]) @ weights
        column[own] = values - values.mean()
        return column

    def leave_one_out(self) -> LeaveOneOut:
        """Of one level's runs. Those of the others tell nothing of its errors."""
        n = len(self.results)
        level, eye = self._level(self.X[:n]), torch.eye(n, dtype=torch.double)
        own = level == self.validated_level
        root = _solve(self.root[:n, :n], eye[own]).T
        below = self._level_below(level)[own, None] if self.validated_level else None
        errors, std = held_out(root, self.z[:n], below)
        values = self.offset + self.scale * self.results[own].numpy()
        return LeaveOneOut.of(values, self.scale * errors, self.scale * std)


def _private(module: Any) -> Any:
    return copy.deepcopy(module).to("cpu", torch.double).requires_grad_(False).eval()


def _has_levels(model: Any) -> bool:
    return (
        type(model) is SingleTaskGP
        and not {"forward", "posterior", "transform_inputs"} & set(vars(model))
        and type(model.covar_module) is LevelKernel
        and type(model.mean_module) is LevelMean
        and type(model.likelihood) in (LevelLikelihood, FixedNoiseGaussianLikelihood)
        and model.train_targets.ndim == 1
        and hasattr(model, "input_transform")
    )


@torch.no_grad()
def read_levels(
    model: Any, fidelity: float | None = None
) -> tuple[LevelsPosterior, Warp] | None:
    """A snapshot of a model from `fit_surrogate(fidelity=True)`, or else None.

    It is of the Gaussian beneath the warp, and cross-validates the runs at `fidelity`,
    which by default is the largest.
    """
    if prior_mode.on() or not _has_levels(model):
        return None
    kernel, likelihood = _private(model.covar_module), model.likelihood
    X, y, means, noise = (
        tensor.to("cpu", torch.double, copy=True)
        for tensor in (
            *(model.train_inputs[0], model.train_targets),
            *(model.mean_module.values, likelihood.noise),
        )
    )
    level, count = level_of(X, kernel.levels), len(kernel.levels)
    if isinstance(likelihood, LevelLikelihood):
        new_noise = noise * likelihood.factors.to(X)
        noise = new_noise[level]
    elif noise.shape == y.shape:
        new_noise = torch.stack([noise[level == i].mean() for i in range(count)])
    else:
        return None
    covariance = level_covariance(kernel, X, X) + noise.diag()
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed or (outcome := read_outcome(model)) is None:
        return None
    residuals = count - 1
    if fidelity is not None:
        residuals = int(level_of(X.new_tensor([fidelity]), kernel.levels))
    z = _solve(root, (y - means[level])[None])[0]
    parts = kernel, _private(model.input_transform), means, new_noise
    return LevelsPosterior(*parts, X, root, z, y, *outcome[:2], residuals), outcome[2]
