"""The posterior of an exact GP, computed without the model: the fast path."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._kernels import correlation
from botorch_glw.posteriors._sweep import padded_width, sweep

# A pending point gets at least this noise, relative to its prior variance, so that
# one given twice leaves the covariance invertible.
_LEAST_PENDING_NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class ExactPosterior(ScalarPosterior):
    """A snapshot of an exact GP with a constant mean and a stationary kernel.

    Attributes:
        factor: The factorized training covariance, over the prior variance.
        z: L^-1 (y - offset) / scale: each value's error, in standard deviations, as
            predicted from the values before it.
        observed: How many of the points are observed. The rest are pending.
        offset: The prior mean.
        scale: The prior standard deviation, negative if the response is negated.
        new_noise: The noise of a new observation, over the prior variance.
        transform: A private copy of the model's input transform.
        transform_key: Equal for equal transforms.
    """

    factor: Factor
    z: Array
    observed: int
    offset: float
    scale: float
    new_noise: float
    transform: Callable[[Tensor], Tensor]
    transform_key: object

    @property
    def size(self) -> int:
        return len(self.z)

    def _correlation(self, A: Tensor, B: Tensor) -> Tensor:
        # Differences, not the usual expansion into products, whose cancellation
        # would swamp variances near the nugget.
        lengths = torch.from_numpy(self.factor.lengths)
        origin = torch.from_numpy(self.factor.X[0])
        A, B = (A - origin) / lengths, (B - origin) / lengths
        r = torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")
        return correlation(r * r, self.factor.nu)

    def _project(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The transformed points, and V' = R(X, train) L^-T."""
        X = self.transform(X)
        R = self._correlation(X, torch.from_numpy(self.factor.X))
        L = torch.from_numpy(self.factor.L)
        return X, torch.linalg.solve_triangular(L.T, R, upper=True, left=False)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        V = self._project(X)[1]
        mean = self.offset + self.scale * (V @ torch.from_numpy(self.z))
        return mean, self.scale**2 * (1 - V.square().sum(dim=1)).clamp_min(0)

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        B, right = self._project(B)

        def covariance(A: Tensor) -> Tensor:
            A, left = self._project(A)
            return self.scale**2 * (self._correlation(A, B) - left @ right.T)

        return covariance

    def noise(self, X: Tensor) -> Tensor:
        return X.new_full((len(X),), self.scale**2 * self.new_noise)

    def with_pending(self, X: Array) -> "ExactPosterior":
        old, added = self.factor, self.transform(torch.tensor(X)).numpy()
        noise = np.full(len(X), max(self.new_noise, _LEAST_PENDING_NOISE))
        inputs, noise = np.vstack([old.X, added]), np.append(old.noise, noise)
        factor = Factor.build(old.nu, old.lengths, inputs, noise, reuse=old)
        return dataclasses.replace(self, factor=factor, z=np.pad(self.z, (0, len(X))))

    def columns(self, X: Array) -> Array:
        """The transformed points, laid out for `sweep`."""
        result = aligned_rows(X.shape[1], padded_width(len(X)))
        # Pieces this small do not wake torch's threads, which would spin meanwhile.
        step = max(2**15 // X.shape[1] - 1, 1)
        for start in range(0, len(X), step):
            piece = self.transform(torch.from_numpy(X[start : start + step])).numpy()
            result[:, start : start + len(piece)] = piece.T
        result[:, len(X) :] = result[:, :1]
        return result

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        args = self.factor, self.z, self.offset, self.scale, self.columns(X)
        mean, variance = sweep(*args, stored=np.empty(0, np.intp), kept=0)
        return mean[: len(X)], variance[: len(X)]
