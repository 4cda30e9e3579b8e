"""The response of a random simulator: mean(x) + exp(log_std(x)) shape(z).

The standard normal z is one more input, the last. The response is then a deterministic
function again, and everything that is known of one holds for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw.posteriors._base import LeaveOneOut, ScalarPosterior, shared_rows
from botorch_glw.posteriors._shape import SCORES, Shape, shape_tables
from botorch_glw.posteriors._warp import Warp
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

    Points end with independent normal scores, one for each of the simulator's outputs,
    but for pending ones, whose scatter no one chooses.

    Attributes:
        mean: The posterior of the mean response.
        log_std: That of the scatter's log standard deviation.
        parameters: Those of its `Shape`.
        root: A `2 x 2` root of their covariance.
        mixing: The weights of those scores in its own, z. They give the correlation.
    """

    mean: ScalarPosterior
    log_std: ScalarPosterior
    parameters: Array
    root: Array
    mixing: tuple[float, ...] = (1.0,)

    @property
    def size(self) -> int:
        return self.mean.size

    @property
    def scores(self) -> int:  # type: ignore[override]
        return len(self.mixing)

    @property
    def compiled(self) -> bool:  # type: ignore[override]
        return self.mean.compiled

    def _split(self, X: Array) -> tuple[Array, Array]:
        """The simulator's inputs, and z."""
        x, Z = np.hsplit(X, [-self.scores])
        return np.ascontiguousarray(x), np.einsum("ij,j", Z, self.mixing)

    def scatter(self, X: Array) -> Array:
        """What the scatter adds to the mean at each point."""
        x, z = self._split(X)
        return np.exp(self.log_std.bulk_mean(x)) * np.interp(z, SCORES, self._tables[0])

    def normal_scores(self) -> Array:
        """The z of each result, as the other runs predict it."""
        residuals = fork_safe(self.mean.leave_one_out)
        errors = np.empty(0) if residuals is None else residuals.errors
        return Shape(self.parameters).score(errors)[0]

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

    def _combined(
        self, z: Array, mean: tuple[Array, Array], log_std: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The moments at the scores `z`, given those of the two GPs."""
        scatter, *shape = self._loadings(log_std[0], z)
        variance = mean[1] + scatter**2 * log_std[1] + shape[0] ** 2 + shape[1] ** 2
        return mean[0] + scatter, self._inflation * variance

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        x, z = self._split(X)
        return self._combined(
            z, self.mean.bulk_moments(x), self.log_std.bulk_moments(x)
        )

    def bulk_mean(self, X: Array) -> Array:
        return self.mean.bulk_mean(self._split(X)[0]) + self.scatter(X)

    def stored_parts(self, store: Any) -> tuple[Array, Array, Array, Array]:
        """The `stored_moments` of its mean, and those of its log deviation."""
        size = self.log_std.stored_moments(store.output(-1, 2))
        return *self.mean.stored_moments(store), *size

    def stored_moments(self, store: Any, Z: Array | None = None) -> tuple[Array, Array]:
        if Z is None:
            return self.mean.stored_moments(store)
        a, b, c, d = (np.resize(part, len(Z)) for part in self.stored_parts(store))
        return self._combined(np.einsum("ij,j", Z, self.mixing), (a, b), (c, d))

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        def loadings(X: Tensor) -> tuple[Tensor, Tensor]:
            x, z = self._split(X.numpy())
            found = self._loadings(self.log_std.bulk_mean(x), z)
            return torch.from_numpy(x), torch.from_numpy(found)

        nodes, right = loadings(B)
        mean, log_std = (p.covariance_with(nodes) for p in (self.mean, self.log_std))

        def covariance(A: Tensor) -> Tensor:
            x, left = (nodes, right) if A is B else loadings(A)
            scale = left[0, :, None] * log_std(x) * right[0]
            return self._inflation * (mean(x) + scale + left[1:].T @ right[1:])

        return covariance

    def calibrated(self, warp: Warp, ahead: bool = False) -> "ScatterPosterior":
        return dataclasses.replace(self, mean=self.mean.calibrated(warp, ahead))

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


def correlated(
    outputs: list[ScatterPosterior], samples: list[Array]
) -> list[ScatterPosterior]:
    """The outputs of one simulator, joined as the normal scores of their runs are.

    `samples` are the inputs of each one's runs.
    """
    rows, scores = shared_rows(samples), [output.normal_scores() for output in outputs]
    if len(outputs) == 1:
        return outputs
    if len(rows[0]) < 2 * len(outputs) or not all(map(len, scores)):
        raise UnsupportedModelError(
            "The scatters of the outputs may be correlated, and `model` has too few "
            "runs with all of them to tell. Make more runs."
        )
    Z = np.array([z[own] for z, own in zip(scores, rows, strict=True)])
    Z /= np.linalg.norm(Z, axis=1, keepdims=True).clip(1e-300)
    root = np.linalg.cholesky(Z @ Z.T + 1e-9 * np.eye(len(Z)))
    pairs = zip(outputs, root.tolist(), strict=True)
    return [dataclasses.replace(output, mixing=tuple(row)) for output, row in pairs]
