"""The response of a random simulator: mean(x) + exp(log_std(x)) shape(z).

The standard normal z is one more input, the last. The response is then a deterministic
function again, and everything that is known of one holds for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import LeaveOneOut, ScalarPosterior
from botorch_glw.posteriors._shape import SCORES, Shape, shape_tables
from botorch_glw.posteriors.exact._posterior import ExactPosterior

_UNCOUNTED = 1.2  # On the variance, for the uncertainty about the hyperparameters.


@dataclass(frozen=True, eq=False)
class NoiseScale(ScalarPosterior):
    """The log deviation of a model's own noise, as well known as its runs allow."""

    model: ScalarPosterior

    @property
    def size(self) -> int:
        return self.model.size

    @property
    def _variance(self) -> float:
        return 0.5 / self.size if self.size else 0.0

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.model.noise(X).clamp_min(1e-300).log() / 2
        return mean, torch.full_like(mean, self._variance)

    @torch.no_grad()
    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        return self.moments(torch.from_numpy(X))[0].numpy(), np.full(
            len(X), self._variance
        )

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda A: A.new_full((len(A), len(B)), self._variance)

    def noise(self, X: Tensor) -> Tensor:
        return X.new_full((len(X),), 0.5)

    def with_pending(self, X: Array) -> "NoiseScale":
        return self


@dataclass(frozen=True, eq=False)
class ScatterPosterior(ScalarPosterior):
    """It is taken as linear in the uncertainty about each of its three parts.

    Points are `n x (d + 1)`, but for pending ones, whose scatter no one chooses.

    Attributes:
        mean: The posterior of the mean response.
        log_std: That of the scatter's log standard deviation.
        parameters: Those of its `Shape`.
        root: A `2 x 2` root of their covariance.
    """

    mean: ScalarPosterior
    log_std: ScalarPosterior
    parameters: Array
    root: Array

    @property
    def size(self) -> int:
        return self.mean.size

    @functools.cached_property
    def _tables(self) -> Array:
        return shape_tables(self.parameters, self.root)

    @functools.cached_property
    def _inflation(self) -> float:
        """Skewed results mislead about the mean and the deviation in the same way."""
        shape = Shape(self.parameters)
        return _UNCOUNTED * (1 + abs(shape.moment(3)) / (shape.moment(4) - 1) ** 0.5)

    def _loadings(self, log_std: Array, z: Array) -> Array:
        """`3 x n`: the scatter, and its change with each normal behind the shape."""
        rows = np.stack([np.interp(z, SCORES, table) for table in self._tables])
        return np.asarray(np.exp(log_std) * rows)

    def combined(
        self, z: Array, mean: tuple[Array, Array], log_std: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The moments at the scores `z`, given those of the two GPs."""
        scatter, *shape = self._loadings(log_std[0], z)
        variance = mean[1] + scatter**2 * log_std[1] + shape[0] ** 2 + shape[1] ** 2
        return mean[0] + scatter, self._inflation * variance

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        x = np.ascontiguousarray(X[:, :-1])
        return self.combined(
            X[:, -1], self.mean.bulk_moments(x), self.log_std.bulk_moments(x)
        )

    def bulk_mean(self, X: Array) -> Array:
        x = np.ascontiguousarray(X[:, :-1])
        quantiles = np.interp(X[:, -1], SCORES, self._tables[0])
        return np.asarray(
            self.mean.bulk_mean(x) + np.exp(self.log_std.bulk_mean(x)) * quantiles
        )

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.bulk_moments(X.numpy())
        return torch.from_numpy(mean), torch.from_numpy(variance)

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        def loadings(X: Tensor) -> Tensor:
            log_std = self.log_std.moments(X[:, :-1])[0].numpy()
            return torch.from_numpy(self._loadings(log_std, X[:, -1].numpy()))

        right = loadings(B)
        mean, log_std = (
            p.covariance_with(B[:, :-1]) for p in (self.mean, self.log_std)
        )

        def covariance(A: Tensor) -> Tensor:
            left, x = loadings(A), A[:, :-1]
            scale = left[0, :, None] * log_std(x) * right[0]
            return self._inflation * (mean(x) + scale + left[1:].T @ right[1:])

        return covariance

    def noise(self, X: Tensor) -> Tensor:
        return X.new_zeros(len(X))

    def with_pending(self, X: Array) -> "ScatterPosterior":
        if isinstance(self.mean, ExactPosterior):
            variances = np.exp(2 * self.log_std.bulk_moments(X)[0])
            mean: ScalarPosterior = self.mean.with_pending(X, variances)
        else:
            mean = self.mean.with_pending(X)
        return dataclasses.replace(
            self, mean=mean, log_std=self.log_std.with_pending(X)
        )

    def runs(self) -> tuple[Array, Callable[[Tensor], Tensor]] | None:
        return self.mean.runs()

    def leave_one_out(self) -> LeaveOneOut | None:
        return self.mean.leave_one_out()
