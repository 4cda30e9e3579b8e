"""The exact Gaussian process: moments, covariance, conditioning and leave-one-out.

With L the Cholesky factor of the runs' covariance and V = L^-1 k(runs, x),

    mean(x) = prior mean(x) + V' L^-1 (y - prior mean),    var(x) = k(x, x) - V'V.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from torch import Tensor

from botorch_glw._arrays import Frozen, like, squared
from botorch_glw._checks import Array
from botorch_glw._threads import parallel_map
from botorch_glw.gp._kernels import Kernel
from botorch_glw.gp._process import LeaveOneOut, Process, cholesky, triangular_inverse

_PIECE = 2**17  # Entries of a kernel matrix that are computed at once: one megabyte.
_PRIOR_RUNS = 2  # The factor 1 counts as this many runs.
_LOG_SQUARE = -1.2704  # The mean of log(z^2) for a standard normal z.


@dataclass(frozen=True, eq=False)
class Prior(Frozen):
    """A GP before any result. The process is `offset` plus `scale` times this GP.

    Attributes:
        features: Maps `n x d` points to the `n x f` features that the rest takes.
        kernel: The covariance.
        constant: The constant of the mean.
        slopes: The `f` slopes of the mean, if it has any.
        noise: Maps points to the noise variance of a new result there.
        key: Equal for priors whose features and kernel are the same.
    """

    features: Any
    kernel: Kernel
    constant: float = 0.0
    slopes: Array | None = None
    offset: float = 0.0
    scale: float = 1.0
    noise: Callable[[Any], Any] = lambda X: 0 * X[:, 0]
    key: object = None

    def mean(self, U: Any) -> Any:
        """Return the prior mean at some features."""
        trend = 0 * U[:, 0] if self.slopes is None else U @ like(U, self.slopes)
        return self.constant + trend


@dataclass(frozen=True, eq=False)
class GP(Process):
    """The posterior of a `prior`, given results with independent normal noises.

    Attributes:
        X: The `n x d` inputs.
        targets: The results, in the units of the prior's kernel.
        noises: Their variances, in those units.
        observed: The GP without its pending points, if it has any.
    """

    prior: Prior
    X: Array
    targets: Array
    noises: Array
    observed: "GP | None" = None

    def features(self, X: Any) -> Any:
        return self.prior.features(X)

    @functools.cached_property
    def U(self) -> Array:
        """The features of the runs."""
        return self.features(self.X)

    @functools.cached_property
    def root(self) -> Array:
        """The Cholesky factor L."""
        return cholesky(self.prior.kernel(self.U, self.U) + np.diag(self.noises))

    @functools.cached_property
    def inverse_root(self) -> Array:
        """L^-1, with which a product replaces a solve that would hold the GIL."""
        return triangular_inverse(self.root)

    @functools.cached_property
    def innovations(self) -> Array:
        """Each result less its prediction from the earlier ones, in deviations."""
        gaps = self.targets - self.prior.mean(self.U)
        return linalg.solve_triangular(self.root, gaps, lower=True, check_finite=False)

    @functools.cached_property
    def weights(self) -> Array:
        """K^-1 (y - prior mean), which weighs the runs' covariances in the mean."""
        return self.innovations @ self.inverse_root

    def _in_pieces(self, function: Callable[[Any], Any], X: Any) -> Any:
        """Apply a function of features to any number of points, in bounded memory."""
        if isinstance(X, Tensor):
            return function(self.features(X))
        size = max(_PIECE // (len(self.X) + 8), 256)

        def block(points: Array) -> Array:
            pieces = np.array_split(self.features(points), 1 + len(points) // size)
            return np.hstack(list(map(function, pieces)))

        _ = self.weights  # The threads then find all that they share.
        blocks = np.array_split(X, 1 + len(X) // (8 * size))
        return np.hstack(parallel_map(block, blocks))

    def _cross(self, U: Any) -> Any:
        return self.prior.kernel(like(U, self.U), U)

    def _projected(self, U: Any) -> Any:
        return like(U, self.inverse_root) @ self._cross(U)

    def in_units(self, U: Any, explained: Any, squares: Any) -> tuple[Any, Any]:
        """Return the moments at some features, given V' `innovations` and V'V there."""
        prior = self.prior
        mean = prior.offset + prior.scale * (prior.mean(U) + explained)
        return mean, prior.scale**2 * (prior.kernel.diagonal(U) - squares).clip(0)

    def moments(self, X: Any) -> tuple[Any, Any]:
        def at(U: Any) -> tuple[Any, Any]:
            V = self._projected(U)
            return self.in_units(U, like(U, self.innovations) @ V, squared(V.T))

        return tuple(self._in_pieces(at, X))

    def mean(self, X: Array) -> Array:
        prior = self.prior
        own = self._in_pieces(
            lambda U: prior.mean(U) + self.weights @ self._cross(U), X
        )
        return prior.offset + prior.scale * own

    def covariance_with(self, B: Array) -> Callable[[Any], Any]:
        nodes = self.features(B)
        right = self._projected(nodes)

        def covariance(A: Any) -> Any:
            U = self.features(A)
            left = right if A is B else self._projected(U)
            gap = self.prior.kernel(U, like(U, nodes)) - left.T @ like(U, right)
            return self.prior.scale**2 * gap

        return covariance

    def noise(self, X: Any) -> Any:
        return self.prior.scale**2 * self.prior.noise(X)

    def with_pending(self, X: Array) -> "GP":
        prior = self.prior
        targets = (self.mean(X) - prior.offset) / prior.scale
        # The floor lets a point be pending twice.
        least = 1e-12 * prior.kernel.diagonal(self.features(X))
        return GP(
            prior,
            np.vstack([self.X, X]),
            np.append(self.targets, targets),
            np.append(self.noises, np.maximum(prior.noise(X), least)),
            self.observed or self,
        )

    @functools.cached_property
    def leave_one_out(self) -> LeaveOneOut:
        if self.observed is not None:
            return self.observed.leave_one_out
        prior = self.prior
        own = LeaveOneOut.of(self.X, self.targets, self.inverse_root, self.weights)
        # A pseudo-observation's noise is no part of a real result.
        real = np.minimum(self.noises, prior.noise(self.X))
        variance = (own.variance - self.noises).clip(1e-15 * own.variance) + real
        return own.but(
            mean=prior.offset + prior.scale * own.mean,
            variance=prior.scale**2 * variance,
        )

    @functools.cached_property
    def _errors(self) -> tuple[Array, Array, float]:
        """The features and squared errors of the runs that test the GP, and s."""
        source = self.observed or self
        check = self.leave_one_out
        # A pseudo-observation, with its far greater noise, is no test.
        real = np.maximum(100 * self.noise(source.X), check.variance / 100)
        telling = self.prior.scale**2 * source.noises <= real
        if (gains := self.prior.kernel[-1].gains) is not None:
            telling &= source.U @ gains != 0  # Nor is a run at a lower fidelity.
        squares = np.append(check.errors[telling] ** 2, [1.0] * (not telling.any()))
        typical = np.exp(np.log(squares + 1e-12).mean() - _LOG_SQUARE)
        runs = source.U[telling] if telling.any() else source.U[:1]
        return runs, squares, min(typical / 0.8, 1.0) ** 4

    def _turning_variance(self, X: Array) -> Array | float:
        """Return the variance that the doubt about any learned directions adds.

        This is Laplace's method. Leave-one-out errors cannot show it, as the directions
        were fitted to the same runs: a few runs of another mode are explained exactly.
        """
        # A ridge is a stationary term whose directions mix the features.
        ridges = (
            t
            for t in self.prior.kernel
            if t.kind == "stationary" and np.count_nonzero(t.matrix) > len(t.matrix.T)
        )
        if (ridge := next(ridges, None)) is None:
            return 0.0

        def changes(U: Array) -> Array:
            return ridge.turning(U, self.U, self.weights)

        J = self.inverse_root @ changes(self.U)
        root = triangular_inverse(cholesky(np.eye(J.shape[1]) + J.T @ J)).T
        explained = self.inverse_root.T @ J

        def at(U: Array) -> Array:
            return squared((changes(U) - self._cross(U).T @ explained) @ root)

        return self.prior.scale**2 * self._in_pieces(at, X)

    def calibration(self, X: Array, variance: Array, remaining: float = 1.0) -> Array:
        """Return the factor that scales the `variance` at `X` to the real errors.

        A stationary GP has one amplitude, which is too large where the response is flat
        and too small where it bends. The factor is

            (s max(1, e) + (1 - s) (e + r variance / prior variance)) (n / (n - p))^2.

        e is the mean squared leave-one-out error of the runs near x, in deviations, and
        r is the share `remaining`. s is 1 if the typical error is as large as the GP
        predicts, and falls as a few regions come to set the amplitude. The last factor
        allows for the p parameters of the kernel, which were fitted to the same n runs.
        Few runs say little, so the factor is then drawn towards 1. The doubt about any
        learned directions comes on top.
        """
        runs, squares, share = self._errors
        kernel = self.prior.kernel
        heights = kernel.diagonal(runs)[:, None]

        def near(U: Array) -> tuple[Array, Array]:
            height = kernel.diagonal(U)
            distances = kernel(runs, U) - heights / 2 - height / 2
            weights = 1 / ((distances / height) ** 2 + 1e-24)
            return squares @ weights / weights.sum(axis=0), height

        errors, height = self._in_pieces(near, X)
        local = errors + remaining * variance / (self.prior.scale**2 * height)
        factor = share * max(squares.mean(), 1.0) + (1 - share) * local
        n = len(runs)
        size = sum(np.count_nonzero(t.matrix) for t in kernel if t.kind == "stationary")
        factor = factor / (1 - min(size / n, 0.5)) ** 2
        factor = (_PRIOR_RUNS + n * factor) / (_PRIOR_RUNS + n)
        if remaining < 1:  # No run is chosen for what it tells of the directions.
            return factor
        return factor * (1 + self._turning_variance(X) / variance.clip(1e-100))
