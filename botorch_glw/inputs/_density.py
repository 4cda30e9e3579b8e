"""log p_x as a differentiable function, for acquisitions away from the candidates."""

import math
from typing import Any, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
from botorch_glw._facade import core_of
from botorch_glw.inputs._joint import JointDistribution


class InputDensity(Protocol):
    """The input density as the acquisitions use it."""

    def log_pdf(self, X: Array) -> Array:
        """log p_x at the rows of `X`."""

    def pole_excess(self, X: Array) -> Array:
        """By how much the true log density exceeds `log_pdf`, near a pole."""

    def stencil(self, X: Array) -> tuple[Array, Array]:
        """For each entry of `X`, two nearby values between which log p_x is smooth."""


class KnownDensity:
    """A given p_x, conditioned on `bounds` if there are any.

    It is held level near a pole, such as that of a gamma with a shape below 1, which
    would otherwise draw every sample to itself.
    """

    def __init__(
        self,
        joint: JointDistribution,
        bounds: Array | None = None,
        log_mass: float = 0.0,
    ) -> None:
        self._joint, self._log_mass = joint, log_mass
        self._ends = lower, upper = joint.support()
        self._spread = joint.spread()
        self._slack = np.zeros(joint.dim)
        if bounds is not None:
            self._ends = np.stack([bounds[0].clip(lower), bounds[1].clip(None, upper)])
            self._slack = 2e-7 * abs(self._ends).max(axis=0)  # Rounding to float32.
        elif joint.held is not None:
            self._slack = 2e-7 * abs(joint.held).max(axis=0) * joint.discrete

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_copula" in state:  # Format 1.
            state["_joint"] = core_of(state.pop("_copula"))
        vars(self).update(state)

    @property
    def joint(self) -> JointDistribution:
        """p_x, before it is conditioned."""
        return self._joint

    def pole_excess(self, X: Array) -> Array:
        return self._joint.pole_excess(X)

    def log_pdf(self, X: Array) -> Array:
        inside = X.clip(*self._ends)
        value = self._joint.log_pdf(inside) - self._joint.pole_excess(inside)
        outside = (abs(X - inside) > self._slack).any(axis=1)
        return np.where(outside, -np.inf, value - self._log_mass)

    def stencil(self, X: Array) -> tuple[Array, Array]:
        lower, upper = self._joint.support()
        room = np.minimum(X - lower, upper - X)
        step = 1e-5 * room.clip(1e-4 * self._spread, self._spread)
        step[:, self._joint.discrete] = 0.0
        return (X - step).clip(*self._ends), (X + step).clip(*self._ends)


class EstimatedDensity:
    """A Gaussian kernel estimate of p_x from draws, with Scott's bandwidth.

    It keeps about 2,000 centres. They are picked against a pilot estimate, so that the
    isolated draws, which matter most here, are all among them. Directions in which the
    draws do not vary are ignored.
    """

    def __init__(self, X: Array) -> None:
        self._origin, std = X.mean(axis=0), X.std(axis=0)
        self._std = np.where(np.ptp(X, axis=0) > 0, std, np.inf)
        scaled = (X - self._origin) / self._std
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(X))
        keep = variances > 1e-10
        widths = np.sqrt(variances[keep]) * min(len(X), 8192) ** (-1 / (keep.sum() + 4))
        self._projection = axes[:, keep] / widths
        self._log_norm = np.log(widths * math.sqrt(2 * math.pi)).sum()
        self._log_norm += np.log(self._std[np.isfinite(self._std)]).sum()
        self._set_centres(X, np.ones(len(X)), 256, seed=0)
        pilot = self.log_pdf(X)
        rarity = np.exp((np.median(pilot) - pilot).clip(-30, 60) / 2)
        self._set_centres(X, rarity, 2048, seed=1)

    def _project(self, X: Array) -> Array:
        return ((X - self._origin) / self._std) @ self._projection

    def _set_centres(self, X: Array, importance: Array, size: int, seed: int) -> None:
        picked, factors = thin(importance, size, seed)
        self._centres, self._weights = self._project(X[picked]), factors / factors.sum()

    def pole_excess(self, X: Array) -> Array:
        return np.zeros(len(X))

    def log_pdf(self, X: Array) -> Array:
        result = np.empty(len(X))
        for start in range(0, len(X), 128):
            rows = slice(start, start + 128)
            r2 = cdist(self._project(X[rows]), self._centres, "sqeuclidean")
            nearest = r2.min(axis=1)
            kernel = np.exp(-0.5 * (r2 - nearest[:, None]).clip(None, 200))
            result[rows] = np.log((kernel * self._weights).sum(axis=1)) - nearest / 2
        return result - self._log_norm

    def stencil(self, X: Array) -> tuple[Array, Array]:
        step = np.where(np.isfinite(self._std), 1e-6 * self._std, 0.0)
        return X - step, X + step


class _LogPdf(torch.autograd.Function):
    """SciPy's densities have no gradient, so it comes from central differences."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, density: InputDensity) -> Tensor:
        ctx.X, ctx.density = X.detach().numpy().copy(), density
        return torch.from_numpy(density.log_pdf(ctx.X))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        n, dim = ctx.X.shape
        ends = np.stack(ctx.density.stencil(ctx.X))
        moved = np.where(np.eye(dim, dtype=bool), ends[:, :, None], ctx.X[:, None])
        low, high = ctx.density.log_pdf(moved.reshape(-1, dim)).reshape(2, n, dim)
        with np.errstate(all="ignore"):
            slope = (high - low) / (ends[1] - ends[0])
        slope[~np.isfinite(slope)] = 0.0
        return upstream[:, None] * torch.from_numpy(slope), None


def differentiable_log_pdf(density: InputDensity, X: Tensor) -> Tensor:
    """`density.log_pdf` on an `n x d` float64 CPU tensor, with its gradient."""
    return _LogPdf.apply(X, density)
