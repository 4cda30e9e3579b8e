"""The posterior of an exact GP, computed without the model: the fast path."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
import torch
from botorch.models.transforms.input import Normalize
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw.posteriors._alternatives import Alternatives
from botorch_glw.posteriors._base import (
    LEAST_PENDING_NOISE,
    LeaveOneOut,
    ScalarPosterior,
)
from botorch_glw.posteriors._calibration import CalibratedPosterior
from botorch_glw.posteriors._cross_validation import held_out
from botorch_glw.posteriors._warp import Warp
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._kernel_sums import add_kernel, correlations
from botorch_glw.posteriors.exact._kernels import correlation, with_effects
from botorch_glw.posteriors.exact._sweep import (
    Carry,
    as_columns,
    padded_width,
    projected,
    sweep,
)
from botorch_glw.posteriors.exact._trend import pooling_of, terms, trend_at

# A prior deviation this small beside the results' means that a trend fits them exactly.
EXACT_TREND = 1e-9
_MANY = 32
# The `Rows` that last swept each posterior. Kept apart, so that no pickle has them.
_swept_by: "WeakKeyDictionary[ExactPosterior, ref[Any]]" = WeakKeyDictionary()


def _suits_loops(*points: Tensor) -> bool:
    """Whether the compiled loops, which have no gradient, are the faster way."""
    return all(len(X) >= _MANY and not X.requires_grad for X in points)


def _affine(transform: Any) -> tuple[Array, Array] | None:
    """The offsets and ranges of a plain `Normalize`, which NumPy applies far faster."""
    if type(transform) is not Normalize or hasattr(transform, "indices"):
        return None
    if transform.reverse or not transform.transform_on_eval:
        return None
    return transform.offset.numpy().T, transform.coefficient.numpy().T


@dataclass(frozen=True, eq=False)
class ExactPosterior(ScalarPosterior):
    """A snapshot of an exact GP with a stationary kernel, and perhaps a trend.

    Attributes:
        factor: The factorized training covariance, over the prior variance.
        z: L^-1 (y - prior mean) / scale: each value's error, in standard deviations, as
            predicted from the values before it.
        observed: How many of the points are observed. The rest are pending.
        offset: The prior mean's constant.
        scale: The prior standard deviation, negative if the response is negated.
        new_noise: The noise of a new observation, over the prior variance.
        transform: A private copy of the model's input transform.
        transform_key: Equal for equal transforms.
        slopes: The prior mean's gradient in the transformed inputs, if it has one.
        pseudo_observed: The results for which the data holds a noisy
            pseudo-observation, and NaN for the others. None if there is no
            pseudo-observation.
        censored: Which of those results are bounds on the GP, rather than outliers.
        curvatures: The prior mean's factors on the squares of the inputs, if any.
        alternatives: Other hypotheses. Its own moments leave them out.
    """

    factor: Factor
    z: Array
    observed: int
    offset: float
    scale: float
    new_noise: float
    transform: Callable[[Tensor], Tensor]
    transform_key: object
    slopes: Array | None = None
    pseudo_observed: Array | None = None
    censored: Array | bool = False
    curvatures: Array | None = None
    alternatives: Alternatives | None = None

    compiled = True

    @property
    def size(self) -> int:
        return len(self.z)

    def _correlation(self, A: Tensor, B: Tensor) -> Tensor:
        if _suits_loops(A, B):
            points = self.factor.points_of(A.numpy())
            found = correlations(points, as_columns(B.numpy()), self.factor.nu)
            return torch.from_numpy(found[:, : len(B)])
        # Differences, not the usual expansion into products, whose cancellation
        # would swamp variances near the nugget.
        lengths = torch.from_numpy(self.factor.lengths)
        origin = torch.from_numpy(self.factor.X[0])
        U, V = (A - origin) / lengths, (B - origin) / lengths
        r = torch.cdist(U, V, compute_mode="donot_use_mm_for_euclid_dist")
        return with_effects(
            correlation(r * r, self.factor.nu), A, B, self.factor.effects
        )

    def _project(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The transformed points, and V' = R(X, train) L^-T."""
        given, X = X, self.transform(X)
        if _suits_loops(X):
            rows = _swept_by.get(self, lambda: None)()
            V = rows and rows.projected(self, given.numpy(force=True))
            V = projected(self.factor, X.numpy()) if V is None else V
            return X, torch.from_numpy(V.T)
        R = self._correlation(X, torch.from_numpy(self.factor.X))
        L = torch.from_numpy(self.factor.L)
        return X, torch.linalg.solve_triangular(L.T, R, upper=True, left=False)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X, V = self._project(X)
        mean = self.offset + self.scale * (V @ torch.from_numpy(self.z))
        if self.slopes is not None:
            mean = mean + trend_at(X, self.slopes, self.curvatures)
        return mean, self.scale**2 * (1 - V.square().sum(dim=1)).clamp_min(0)

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        (U, right), factor = self._project(B), self.scale**2

        def covariance(A: Tensor) -> Tensor:
            A, left = (U, right) if A is B else self._project(A)
            prior = self._correlation(A, U)
            return prior.addmm(left, right.T, beta=factor, alpha=-factor)

        return covariance

    def noise(self, X: Tensor) -> Tensor:
        return X.new_full((len(X),), self.scale**2 * self.new_noise)

    def with_pending(
        self, X: Array, variances: Array | None = None, values: Array | None = None
    ) -> "ExactPosterior":
        """The points' noise `variances` and their `values` may be given."""
        old, added = self.factor, self.transform(torch.tensor(X)).numpy()
        given = (
            np.full(len(X), self.new_noise)
            if variances is None
            else variances / self.scale**2
        )
        noise = given.clip(LEAST_PENDING_NOISE)
        inputs, noise = np.vstack([old.X, added]), np.append(old.noise, noise)
        factor = Factor.build(old.nu, old.lengths, inputs, noise, old, old.effects)
        z, others = np.pad(self.z, (0, len(X))), self.alternatives
        if values is not None:
            gaps = np.nan_to_num(values - self.bulk_mean(X), posinf=0.0, neginf=0.0)
            z += factor.solve(np.pad(gaps / self.scale, (self.size, 0)))
        others = others and others.with_pending(X, self.bulk_mean(X))
        return dataclasses.replace(self, factor=factor, z=z, alternatives=others)

    def disagreement(self, X: Array, mean: Array | None = None) -> Array | None:
        if self.alternatives is None:
            return None
        return self.alternatives.variance(
            X, self.bulk_mean(X) if mean is None else mean
        )

    def runs(self) -> tuple[Array, Callable[[Tensor], Tensor]]:
        return self.factor.X, self.transform

    def leave_one_out(self) -> LeaveOneOut:
        return self._residuals

    @functools.cached_property
    def _residuals(self) -> LeaveOneOut:
        n, X = self.observed, self.factor.X[: self.observed]
        L, z = torch.from_numpy(self.factor.L[:n, :n]), torch.from_numpy(self.z[:n])
        values, F = self.offset + self.scale * (L @ z).numpy(), None
        if self.slopes is not None:
            values += trend_at(X, self.slopes, self.curvatures)
            pooling = pooling_of(self.curvatures, X.shape[1])
            F = torch.from_numpy(np.c_[np.ones(n), terms(X, pooling)])
        errors, std = held_out(torch.from_numpy(self.factor.inverse(n)), z, F)
        mean, taken = values - self.scale * errors, np.ones(n, bool)
        if self.pseudo_observed is not None:
            taken = np.isnan(self.pseudo_observed)
            values = np.where(taken, values, self.pseudo_observed)
            added = ~taken * (self.factor.noise[:n] - self.new_noise)
            std = np.sqrt((std**2 - added).clip(self.new_noise))
        outliers = ~taken & ~np.asarray(self.censored)
        return LeaveOneOut(values, mean, abs(self.scale) * std, taken, outliers)

    def calibrated(self, warp: Warp, ahead: bool = False) -> ScalarPosterior:
        residuals = self.leave_one_out()
        if not residuals or residuals.taken.sum() < 3:
            return self
        points = self.factor.points(np.flatnonzero(~residuals.outliers))
        given = residuals, points, self.columns, self.scale**2 or 1.0
        return CalibratedPosterior(self, warp, *given, self.alternatives, ahead)

    def stored_moments(self, store: Any, Z: Array | None = None) -> tuple[Array, Array]:
        _swept_by[self] = ref(store.rows)
        return store.rows.moments(self, store.max_bytes)

    def columns(self, X: Array) -> Array:
        """The transformed points, laid out for `sweep`."""
        result = aligned_rows(X.shape[1], padded_width(len(X)))
        # Pieces this small do not wake torch's threads, which would spin meanwhile.
        step, affine = max(2**15 // X.shape[1] - 1, 1), _affine(self.transform)
        for start in range(0, len(X), step):
            piece = X[start : start + step]
            out = result[:, start : start + len(piece)]
            if affine is None:
                out[:] = self.transform(torch.from_numpy(piece)).numpy().T
            else:
                out[:] = piece.T
                out -= affine[0]
                out /= affine[1]
        result[:, len(X) :] = result[:, :1]
        return result

    def swept(
        self, columns: Array, stored: Array, kept: int, carry: Carry | None = None
    ) -> tuple[Array, Array]:
        """The moments at `columns`. The other arguments are those of `sweep`."""
        args = self.factor, self.z, self.offset, self.scale, columns
        mean, variance = sweep(*args, stored, kept, carry)
        return self._with_trend(mean, columns), variance

    def _with_trend(self, mean: Array, columns: Array) -> Array:
        if self.slopes is not None:
            mean += trend_at(columns.T, self.slopes, self.curvatures)
        return mean

    @functools.cached_property
    def _weights(self) -> Array:
        L, z = torch.from_numpy(self.factor.L), torch.from_numpy(self.z)
        return (
            self.scale
            * torch.linalg.solve_triangular(L.T, z[:, None], upper=True)[:, 0].numpy()
        )

    def bulk_mean(self, X: Array) -> Array:
        factor, columns = self.factor, self.columns(X)
        mean = np.full((1, columns.shape[1]), self.offset)
        rows = np.zeros(self.size, int)
        own, ones = (factor.nu, 1.0, 0.0), np.ones(columns.shape[1])
        add_kernel(mean, rows, factor.points(), columns, own, self._weights, ones)
        return self._with_trend(mean[0], columns)[: len(X)]

    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        mean, variance = self.swept(self.columns(X), np.empty(0, np.intp), 0)
        return mean[: len(X)], variance[: len(X)]
