"""The posterior of a response that is a nonlinear function of a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import ScalarPosterior, safe_sqrt
from botorch_glw.posteriors._link import IDENTITY, Link


@dataclass(frozen=True, eq=False)
class LinkedPosterior(ScalarPosterior):
    """`link` of `latent`, with exact moments and the latent correlations.

    A pending point is observed at the latent mean.
    """

    latent: ScalarPosterior
    link: Link

    @property
    def size(self) -> int:
        return self.latent.size

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.link.moments(*self.latent.moments(X))

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        return self.link.moments(*self.latent.bulk_moments(X))

    def _gain(self, X: Tensor) -> Tensor:
        return gain(self.link, *self.latent.moments(X))

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        latent, right = self.latent.covariance_with(B), self._gain(B)
        return lambda A: self._gain(A)[:, None] * latent(A) * right

    def noise(self, X: Tensor) -> Tensor:
        return self.latent.noise(X) * self._gain(X) ** 2

    def with_pending(self, X: Array) -> "LinkedPosterior":
        return LinkedPosterior(self.latent.with_pending(X), self.link)


def gain(link: Link, mean: Tensor, variance: Tensor) -> Tensor:
    """The ratio of the response's standard deviation to the latent one."""
    variance = variance.clamp_min(1e-100)
    return safe_sqrt(link.moments(mean, variance)[1]) / variance.sqrt()


def split(posterior: ScalarPosterior) -> tuple[ScalarPosterior, Link]:
    """The Gaussian posterior beneath, and the link from it to the response."""
    if isinstance(posterior, LinkedPosterior):
        return posterior.latent, posterior.link
    return posterior, IDENTITY
