"""The posterior of a response that is a nonlinear function of a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import ScalarPosterior, safe_sqrt
from botorch_glw.posteriors._warp import IDENTITY, Warp


@dataclass(frozen=True, eq=False)
class WarpedPosterior(ScalarPosterior):
    """`warp` of `latent`, with exact moments and the latent correlations.

    A pending point is observed at the latent mean.
    """

    latent: ScalarPosterior
    warp: Warp

    @property
    def size(self) -> int:
        return self.latent.size

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.warp.moments(*self.latent.moments(X))

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        return self.warp.moments(*self.latent.bulk_moments(X))

    def stored_moments(self, store: Any, Z: Array | None = None) -> tuple[Array, Array]:
        return self.warp.moments(*self.latent.stored_moments(store, Z))

    def _gain(self, X: Tensor) -> Tensor:
        return gain(self.warp, *self.latent.moments(X))

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        latent, right = self.latent.covariance_with(B), self._gain(B)
        return lambda A: self._gain(A)[:, None] * latent(A) * right

    def noise(self, X: Tensor) -> Tensor:
        return self.latent.noise(X) * self._gain(X) ** 2

    def with_pending(self, X: Array) -> "WarpedPosterior":
        return WarpedPosterior(self.latent.with_pending(X), self.warp)


def gain(warp: Warp, mean: Tensor, variance: Tensor) -> Tensor:
    """The ratio of the response's standard deviation to the latent one."""
    variance = variance.clamp_min(1e-100)
    return safe_sqrt(warp.moments(mean, variance)[1]) / variance.sqrt()


def split(posterior: ScalarPosterior) -> tuple[ScalarPosterior, Warp]:
    """The Gaussian posterior beneath, and the warp from it to the response."""
    if isinstance(posterior, WarpedPosterior):
        return posterior.latent, posterior.warp
    return posterior, IDENTITY
