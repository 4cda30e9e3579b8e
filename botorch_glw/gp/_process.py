"""The interface of one Gaussian process, and its leave-one-out predictions."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from botorch_glw._arrays import Frozen, match_rows
from botorch_glw._checks import Array
from botorch_glw._exceptions import UnsupportedModelError


def cholesky(covariance: Array) -> Array:
    """Return the Cholesky factor of a covariance, with jitter if rounding needs it."""
    variance = abs(covariance.diagonal())
    base = variance + 1e-6 * variance.max(initial=0) + 1e-290
    for jitter in (0.0, *10.0 ** np.arange(-10, 9)):
        root, failed = lapack.dpotrf(covariance + np.diag(jitter * base), lower=1)
        if not failed and np.isfinite(root).all():
            return root
    raise UnsupportedModelError("`model` has a covariance that is not finite.")


def triangular_inverse(root: Array) -> Array:
    """Return the inverse of a Cholesky factor."""
    return lapack.dtrtri(root, lower=1)[0] if len(root) else root


class Process(ABC):
    """The posterior of one Gaussian process.

    Points are `n x d`, in the user's units and in float64. A method that is given a
    tensor returns tensors, which are differentiable in the points.

    Attributes:
        X: The inputs of its runs and pending points, as far as they are known.
    """

    X: Array

    @abstractmethod
    def moments(self, X: Any) -> tuple[Any, Any]:
        """Return the mean and the variance, in bounded memory."""

    @abstractmethod
    def covariance_with(self, B: Array) -> Callable[[Any], Any]:
        """Return the function that maps points A to cov(f(A), f(B))."""

    @abstractmethod
    def noise(self, X: Any) -> Any:
        """Return the noise variance that a new observation would have."""

    @abstractmethod
    def with_pending(self, X: Array) -> "Process":
        """Return the posterior once `X` has been observed at the posterior mean."""

    def mean(self, X: Array) -> Array:
        """Return the mean alone, which may cost far less than `moments`."""
        return self.moments(X)[0]

    def features(self, X: Any) -> Any:
        """Return the points in the coordinates in which the kernel sees them."""
        return X

    @functools.cached_property
    def leave_one_out(self) -> "LeaveOneOut | None":
        """Each run as the others predict it, if the model allows cross-validation."""
        return None

    def calibration(
        self, X: Array, variance: Array, remaining: float = 1.0
    ) -> Array | float:
        """Return the factor that scales the `variance` at `X` to the real errors."""
        check = self.leave_one_out
        return (4 + check.errors @ check.errors) / (4 + len(check.X)) if check else 1.0

    def held_out(self, X: Array) -> tuple[Array, Array]:
        """Return the moments of a result at each point, without the run there."""
        mean, variance = self.moments(X)
        check = self.leave_one_out
        variance = variance + self.noise(X)
        if check is not None:
            rows = match_rows(X, check.X)
            mean = np.where(rows < 0, mean, check.mean[rows])
            variance = np.where(rows < 0, variance, check.variance[rows])
        return mean, variance


@dataclass(frozen=True)
class LeaveOneOut(Frozen):
    """The runs of a process, each predicted from the others.

    Attributes:
        X: The inputs of the runs.
        mean: The predictions.
        variance: Their variances, with the noise of a real result.
        errors: The errors in deviations. A result that is only a bound counts
            with the error that its pseudo-observation has.
    """

    X: Array
    mean: Array
    variance: Array
    errors: Array

    @classmethod
    def of(
        cls, X: Array, values: Array, inverse_root: Array, weights: Array
    ) -> "LeaveOneOut":
        """Return the closed form, given R = L^-1 and the `weights` K^-1 (y - mean).

        With K^-1 = R'R, run i is missed by weights_i / |R_i|^2, and predicted with
        the variance 1 / |R_i|^2, where R_i is a column.
        """
        variance = 1 / (inverse_root**2).sum(axis=0)
        errors = weights * variance
        return cls(X, values - errors, variance, errors / variance**0.5)


@dataclass(frozen=True, eq=False)
class Parameter(Process):
    """One normal number that is the same at all points, such as a law's parameter."""

    X: Array
    variance: float = 1.0

    def moments(self, X: Any) -> tuple[Any, Any]:
        return 0 * X[:, 0], self.variance + 0 * X[:, 0]

    def covariance_with(self, B: Array) -> Callable[[Any], Any]:
        return lambda A: self.variance + 0 * A[:, [0] * len(B)]

    def noise(self, X: Any) -> Any:
        return 1e6 + 0 * X[:, 0]  # Where a run is made does not matter to the number.

    def with_pending(self, X: Array) -> "Parameter":
        return self
