"""Maximizing a GP's marginal likelihood, with analytic gradients, in NumPy."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack

from botorch_glw._checks import Array
from botorch_glw.posteriors.exact._kernel_sums import correlations
from botorch_glw.posteriors.exact._kernels import Points
from botorch_glw.posteriors.exact._sweep import as_columns
from botorch_glw.sampling._crowding import crowding

# The noise given to exact values, over the kernel's variance. BoTorch's floor of 1e-4
# blurs the tails tenfold.
NUGGET = 1e-10
# A stated noise is kept down to this; below it the covariance is singular in float64.
LEAST_NOISE = 1e-12
_PRIOR_STD = 2.0  # Of the log length scales: it matters only for the first few points.
_SHARED_STD = 0.25  # Of many log length scales about their common one.
_REJECTED = 1e10
_HOPELESS = 10.0  # Nats behind another fit, even after ten times the recent progress.
# -2 dR / d(r^2) for a Matern kernel is a multiple of the next rougher one, stretched.
_DERIVATIVES = {2.5: (5 / 3, 1.5, (3 / 5) ** 0.5), 1.5: (3.0, 0.5, (1 / 3) ** 0.5)}

Kernel = tuple[Array, float, Callable[[Array], Array]]


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best hyperparameters for one kernel, in standardized units.

    Attributes:
        cost: The negative log posterior, up to a constant.
        nu: The kernel's smoothness.
        theta: The log length scales, then the log of one free variance if there is one.
        mean: The constant mean.
        variance: The kernel's variance.
        noise: The noise variance, unless it was stated.
        slopes: The gradient of the mean, if it has a trend.
        curvatures: Its factors on the squares of the inputs, if it has those too.
        effects: The kernel's main effects, if it has any: see `with_effects`.
    """

    cost: float
    nu: float
    theta: Array
    mean: float
    variance: float
    noise: float
    slopes: Array | None = None
    curvatures: Array | None = None
    effects: Array | None = None


def floored_noise(stated: Array, variance: float) -> Array:
    """Stated noise variances, raised to what the kernel's `variance` needs."""
    return np.maximum(stated, variance * np.where(stated > 0, LEAST_NOISE, NUGGET))


def length_prior(logs: Array) -> tuple[float, Array]:
    """Minus the log prior of the lengths over the usual ones, and its gradient.

    Many inputs share one length, with Cauchy tails for the few that plainly differ.
    """
    share, apart = crowding(len(logs)), logs / _PRIOR_STD**2
    if not share:
        return float(logs @ apart / 2), apart
    shared = float(np.median(logs))
    for _ in range(30):  # To the likeliest, whose own motion then adds no gradient.
        weights = 2 / (_SHARED_STD**2 + (logs - shared) ** 2)
        shared = weights @ logs / (weights.sum() + _PRIOR_STD**-2)
    cost = np.log1p(((logs - shared) / _SHARED_STD) ** 2).sum()
    cost += shared**2 / (2 * _PRIOR_STD**2)
    slope = share * weights * (logs - shared) + (1 - share) * apart
    return share * cost + (1 - share) * logs @ apart / 2, slope


class MarginalLikelihood:
    """The likelihood of standardized values `y` at inputs `X`.

    `noise` is 0.0 for exact values, None to learn it, or the stated variances. The mean
    is always profiled out, and so is the kernel's variance unless the noise is stated.
    The slopes of a trend are integrated out, under a wide normal prior.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        noise: Array | float | None,
        least_variance: float = 1e-4,
    ) -> None:
        self._X, self._dim, self._least = X, X.shape[1], least_variance
        self._columns, self._centred = as_columns(X), X - X.mean(axis=0)
        spread = np.ptp(X, axis=0)
        self._centre = self._usual(np.log(np.where(spread > 0, spread, 1.0) / 4))
        self.set_values(y, noise, None, X)

    def _usual(self, quarters: Array) -> Array:
        """The kernel's parameters, given the log of a quarter of each input's range."""
        return quarters + math.log(self._dim) / 2

    def of(
        self,
        y: Array,
        noise: Array | float | None,
        slope_std: float | None,
        basis: Array | None = None,
    ) -> "MarginalLikelihood":
        """The same for other values, with a trend if its prior `slope_std` is given.

        The slopes are those along the columns of `basis`, which by default is `X`.
        """
        other = copy.copy(self)
        other.set_values(y, noise, slope_std, self._X if basis is None else basis)
        return other

    def set_values(
        self,
        y: Array,
        noise: Array | float | None,
        slope_std: float | None,
        terms: Array,
    ) -> None:
        """`of`, in place."""
        self._noise, self._slope_std = noise, slope_std
        basis = [] if slope_std is None else [terms]
        self._rhs = np.asfortranarray(np.column_stack([y, np.ones_like(y), *basis]))
        self._bounds = [(c - 6.0, c + 9.0) for c in self._centre]
        self._extras: list[list[float]] = [[]]
        if noise is None:
            self._bounds.append((math.log(NUGGET), math.log(100.0)))
            self._extras = [[math.log(1e-1)], [math.log(1e-4)]]
        elif isinstance(noise, np.ndarray):
            most = np.clip(noise[noise > 0].min(initial=1.0) / LEAST_NOISE, 1.0, 1e6)
            self._bounds.append((math.log(self._least), math.log(most)))
            self._extras = [[0.0]]

    def _correlations(self, lengths: Array, nu: float) -> Array:
        """The `n x n` matrix, in LAPACK's order."""
        points = Points.of(self._X, self._X[0], lengths)
        return correlations(points, self._columns, nu)[:, : len(self._X)].copy().T

    def _decays(self, W: Array, R: Array, lengths: Array, nu: float) -> Array:
        """W times -2 dR / d(r^2), off the diagonal."""
        factor, rougher, stretch = _DERIVATIVES.get(nu, (1.0, nu, 1.0))
        M = W * (
            R if nu == math.inf else self._correlations(stretch * lengths, rougher)
        )
        np.fill_diagonal(M, 0.0)
        M *= factor
        return M

    def _length_slopes(self, M: Array, lengths: Array) -> Array:
        """tr(W dR) / 2 for each log length, from the `_decays` of a lower triangle."""
        U = self._centred / lengths
        # The sum of M_ij (u_i - u_j)^2, without the n^2 d squares.
        return (M.sum(axis=0) + M.sum(axis=1)) @ U**2 - 2 * (U * (M @ U)).sum(axis=0)

    def _kernel(self, theta: Array, nu: float) -> Kernel:
        """The correlations, the cost of their prior, and the gradient given W."""
        lengths = np.exp(theta[: self._dim])
        R = self._correlations(lengths, nu)
        prior, pull = length_prior(theta[: self._dim] - self._centre[: self._dim])

        def slopes(W: Array) -> Array:
            return self._length_slopes(self._decays(W, R, lengths, nu), lengths) + pull

        return R, prior, slopes

    def evaluate(
        self, theta: Array, nu: float, gradient: bool = True
    ) -> tuple[Optimum, Array]:
        """The profiled hyperparameters at `theta`, and the gradient of their cost."""
        n, d, free = len(self._rhs), len(self._centre), math.exp(theta[-1])
        R, prior, kernel_slopes = self._kernel(theta, nu)
        diagonal: Array | float = free if self._noise is None else NUGGET
        if isinstance(self._noise, np.ndarray):
            diagonal = floored_noise(self._noise, free) / free
        np.fill_diagonal(R, 1 + diagonal)
        L, failed = lapack.dpotrf(R, lower=1)
        slope = np.zeros_like(theta)
        if failed:
            return Optimum(_REJECTED, nu, theta, 0.0, 1.0, NUGGET), slope
        solved = lapack.dpotrs(L, self._rhs, lower=1)[0]
        mean = solved[:, 0].sum() / solved[:, 1].sum()
        a = solved[:, 0] - mean * solved[:, 1]
        occam, absorbed, slopes = 0.0, 0.0, None
        if self._slope_std is not None:
            means = solved[:, 2:].sum(axis=0) / solved[:, 1].sum()
            G = solved[:, 2:] - np.outer(solved[:, 1], means)
            precisions, axes = np.linalg.eigh((self._rhs[:, 2:] - means).T @ G)
            used = precisions > 1e-13 * precisions[-1]  # Not a constant input's.
            precisions, axes = precisions[used], axes[:, used] / precisions[used] ** 0.5
            root = G @ axes
            projections = root.T @ self._rhs[:, 0]
            slopes, a = axes @ projections, a - root @ projections
            mean -= means @ slopes
        misfit = max(a @ (self._rhs[:, 0] - mean), 1e-300)
        stated = isinstance(self._noise, np.ndarray)
        variance = free if stated else misfit / n
        if self._slope_std is not None:
            # The data settles a share of each slope, which costs that many points.
            for _ in range(4):
                gains = self._slope_std**2 * precisions / variance
                shares = gains / (1 + gains)
                absorbed = shares.sum()
                variance = free if stated else misfit / max(n - absorbed, 1.0)
            occam, root = np.log1p(gains).sum(), root * np.sqrt(shares)
        cost = (misfit / variance + n * math.log(variance) + occam) / 2
        cost += prior + np.log(L.diagonal()).sum()
        noise = variance * float(np.mean(diagonal))
        result = Optimum(cost, nu, theta.copy(), mean, variance, noise, slopes)
        if gradient:  # d cost = tr(W dK) / 2, with W = K^-1 - a a' / variance.
            W = lapack.dpotri(L, lower=1, overwrite_c=1)[0]
            known = np.c_[a / variance**0.5, root if slopes is not None else R[:, :0]]
            W = blas.dsyrk(-1.0, known, 1.0, W, lower=1, overwrite_c=1)
            slope[:d] = kernel_slopes(W)
            on_noise = W.diagonal() * diagonal / 2
            if self._noise is None:
                slope[d] = on_noise.sum()
            elif isinstance(self._noise, np.ndarray):
                unfloored = floored_noise(self._noise, free) == self._noise
                slope[d] = (n - absorbed - misfit / variance) / 2 - on_noise[
                    unfloored
                ].sum()
        return result, slope

    def start(
        self, nu: float, warm: Array | None, shifts: tuple[float, ...]
    ) -> Optimum:
        """The best of `warm` and of equal lengths, `shifts` from the usual ones."""
        starts = [
            np.append(self._centre + shift, extra)
            for shift in shifts
            for extra in self._extras
        ]
        if warm is not None:
            if len(warm) != len(self._bounds):  # It is from another kind of noise.
                warm = np.append(warm[: len(self._centre)], self._extras[0])
            starts.append(warm.clip(*np.transpose(self._bounds)))
        tried = (self.evaluate(start, nu, gradient=False)[0] for start in starts)
        return min(tried, key=lambda result: result.cost)

    def maximize(
        self, nu: float, warm: Array | None, to_beat: float = math.inf
    ) -> Optimum | None:
        """Run L-BFGS from the best of a few starts. None if none can be factorized.

        It gives up early if it has no hope of reaching the cost `to_beat`.
        """
        tried = [self.start(nu, warm, (-2.0, -0.7, 0.7))]
        n, costs, limit = len(self._rhs), [tried[0].cost], to_beat + _HOPELESS

        def objective(theta: Array) -> tuple[float, Array]:
            # Per point, so that the first step, of the gradient's size, is modest.
            result, slope = self.evaluate(theta, nu)
            tried.append(result)
            return result.cost / n, slope / n

        def check(_: Array) -> None:
            costs.append(min(result.cost for result in tried))
            if len(costs) > 3 and costs[-1] - 10 * (costs[-4] - costs[-1]) > limit:
                raise StopIteration

        optimize.minimize(
            objective,
            min(tried, key=lambda result: result.cost).theta,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            callback=check,
            options={"maxiter": 60, "ftol": 1e-5, "gtol": 0.05 / n, "maxls": 8},
        )
        best = min(tried, key=lambda result: result.cost)
        return best if best.cost < _REJECTED else None
