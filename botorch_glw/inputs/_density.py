"""log p_x as a differentiable function, for acquisitions away from the candidates."""

import functools
import math
from typing import Any, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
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
        self.joint, self.log_mass = joint, log_mass
        self.ends = lower, upper = joint.support()
        self.slack = np.zeros(joint.dim)
        if bounds is not None:
            self.ends = np.stack([bounds[0].clip(lower), bounds[1].clip(None, upper)])
            self.slack = 2e-7 * abs(self.ends).max(axis=0)  # Rounding to float32.
        elif joint.held is not None:
            self.slack = 2e-7 * abs(joint.held).max(axis=0) * joint.discrete

    @functools.cached_property
    def _spread(self) -> Array:
        return self.joint.spread()

    def pole_excess(self, X: Array) -> Array:
        return self.joint.pole_excess(X)

    def log_pdf(self, X: Array) -> Array:
        inside = X.clip(*self.ends)
        value = self.joint.log_pdf(inside) - self.joint.pole_excess(inside)
        outside = (abs(X - inside) > self.slack).any(axis=1)
        return np.where(outside, -np.inf, value - self.log_mass)

    def stencil(self, X: Array) -> tuple[Array, Array]:
        lower, upper = self.joint.support()
        room = np.minimum(X - lower, upper - X)
        step = 1e-5 * room.clip(1e-4 * self._spread, self._spread)
        step[:, self.joint.discrete] = 0.0
        return (X - step).clip(*self.ends), (X + step).clip(*self.ends)


class EstimatedDensity:
    """A Gaussian kernel estimate of p_x from draws, with Scott's bandwidth.

    It keeps about 2,000 centres. They are picked against a pilot estimate, so that the
    isolated draws, which matter most here, are all among them. Directions in which the
    draws do not vary are ignored.
    """

    def __init__(self, X: Array) -> None:
        self.origin, std = X.mean(axis=0), X.std(axis=0)
        self.std = np.where(np.ptp(X, axis=0) > 0, std, np.inf)
        scaled = (X - self.origin) / self.std
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(X))
        keep = variances > 1e-10
        widths = np.sqrt(variances[keep]) * min(len(X), 8192) ** (-1 / (keep.sum() + 4))
        self.projection = axes[:, keep] / widths
        self.log_norm = np.log(widths * math.sqrt(2 * math.pi)).sum()
        self.log_norm += np.log(self.std[np.isfinite(self.std)]).sum()
        self._set_centres(X, np.ones(len(X)), 256, seed=0)
        pilot = self.log_pdf(X)
        rarity = np.exp((np.median(pilot) - pilot).clip(-30, 60) / 2)
        self._set_centres(X, rarity, 2048, seed=1)

    def _project(self, X: Array) -> Array:
        return ((X - self.origin) / self.std) @ self.projection

    def _set_centres(self, X: Array, importance: Array, size: int, seed: int) -> None:
        picked, factors = thin(importance, size, seed)
        self.centres, self.weights = self._project(X[picked]), factors / factors.sum()

    def pole_excess(self, X: Array) -> Array:
        return np.zeros(len(X))

    def log_pdf(self, X: Array) -> Array:
        result = np.empty(len(X))
        for start in range(0, len(X), 128):
            rows = slice(start, start + 128)
            r2 = cdist(self._project(X[rows]), self.centres, "sqeuclidean")
            nearest = r2.min(axis=1)
            kernel = np.exp(-0.5 * (r2 - nearest[:, None]).clip(None, 200))
            result[rows] = np.log((kernel * self.weights).sum(axis=1)) - nearest / 2
        return result - self.log_norm

    def stencil(self, X: Array) -> tuple[Array, Array]:
        step = np.where(np.isfinite(self.std), 1e-6 * self.std, 0.0)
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
