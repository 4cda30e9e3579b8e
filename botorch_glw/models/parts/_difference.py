"""Fitting one fidelity as a multiple of the level below, plus a difference.

Given the runs of the lower levels, the level below is normal at this level's inputs,
with a mean m and a covariance C. So this level's results are normal too, with the mean
rho m and the covariance rho^2 C + cov(difference). No input need be shared.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from botorch_glw._checks import Array
from botorch_glw.models._evidence import KERNELS
from botorch_glw.models._marginal_likelihood import NUGGET, floored_noise
from botorch_glw.posteriors.exact._kernels import correlation, decay_rate

# Priors, in standardized units. A level often has only a few runs, which a multiple and
# a constant fit exactly, so these decide how much uncertainty is left.
CONSTANT = 4.0  # The variance of the difference's constant.
_LOG_VARIANCE, _VARIANCE_STD = math.log(0.3), 2.5
_LENGTH_STD = 1.5
_RHO_STD = 2.0
_TREND = 16.0  # The summed variances of the slopes of a difference that has a trend.
_TREND_GAIN, _RHO_GAIN = 0.5, 3.0  # In nats, what each must gain over none.
_REJECTED = 1e10


@dataclass(frozen=True)
class Below:
    """The standardized level below, at a level's inputs, given the lower runs.

    Attributes:
        mean: m.
        covariance: C.
        prior: Its variance before any run, which sets the nugget.
    """

    mean: Array
    covariance: Array
    prior: float


class DifferenceLikelihood:
    """The likelihood of a level's standardized values `y` at inputs `U`.

    Its parameters are the d log lengths, the log variance, rho, and the log noise if
    `noise` is None. `usual` are the lengths that the prior favours, and `trend` is the
    variance of each slope.
    """

    def __init__(
        self,
        U: Array,
        y: Array,
        noise: Array | float | None,
        below: Below,
        usual: Array,
        trend: float,
    ) -> None:
        self._affine = CONSTANT + trend * (U - 0.5) @ (U - 0.5).T
        self._y, self._noise, self._below, self._dim = y, noise, below, U.shape[1]
        self._gaps = (U.T[:, :, None] - U.T[:, None]).reshape(self._dim, -1) ** 2
        self._centre = np.append(np.log(usual), _LOG_VARIANCE)
        self._stds = np.append(np.full(self._dim, _LENGTH_STD), _VARIANCE_STD)

    def evaluate(self, theta: Array, nu: float) -> tuple[float, Array]:
        """Minus the log posterior, with rho integrated out, and its gradient."""
        n, d, below = len(self._y), self._dim, self._below
        rates, variance, rho = np.exp(-2 * theta[:d]), math.exp(theta[d]), theta[d + 1]
        r2 = (rates @ self._gaps).reshape(n, n)
        own = variance * correlation(r2, nu)
        prior = rho**2 * below.prior + variance + CONSTANT
        learned = math.exp(theta[-1]) if self._noise is None else 0.0
        given = np.zeros(n) + (learned if self._noise is None else self._noise)
        noise = floored_noise(given, prior)
        K = rho**2 * below.covariance + own + self._affine
        K.flat[:: n + 1] += noise
        L, failed = lapack.dpotrf(K, lower=1)
        if failed:
            return _REJECTED, np.zeros_like(theta)
        inverse = lapack.dpotrs(L, np.eye(n), lower=1)[0]
        gaps = self._y - rho * below.mean
        a, g = lapack.dpotrs(L, np.c_[gaps, below.mean], lower=1)[0].T
        precision = g @ below.mean + _RHO_STD**-2
        scores = (theta[: d + 1] - self._centre) / self._stds
        cost = (a @ gaps + math.log(precision) + scores @ scores) / 2
        cost += np.log(L.diagonal()).sum() + math.log1p((rho / _RHO_STD) ** 2)

        W = (inverse - np.outer(a, a) - np.outer(g, g / precision)) / 2  # d cost / dK.
        floored = noise > given
        on_prior = W.diagonal() @ (noise * floored) / prior
        slope = np.empty_like(theta)
        slope[:d] = rates * (self._gaps @ (W * own * decay_rate(r2, nu)).reshape(-1))
        slope[d] = np.vdot(W, own) + on_prior * variance
        slope[: d + 1] += scores / self._stds
        slope[d + 1] = 2 * rho * (np.vdot(W, below.covariance) + on_prior * below.prior)
        slope[d + 1] += 2 * rho / (_RHO_STD**2 + rho**2) - a @ below.mean
        slope[d + 2 :] = learned * W.diagonal() @ ~floored
        return float(cost), slope

    def _starts(self) -> list[Array]:
        """A few differences, each with the rho of a linear regression."""
        m, ridge = self._below.mean, 1e-4 * np.eye(len(self._y))
        weights = np.linalg.solve(self._affine + ridge, m)
        rho = weights @ self._y / (weights @ m + _RHO_STD**-2)
        noises = [[-2.5], [-9.0]] if self._noise is None else [[]]
        return [
            np.r_[self._centre[:-1] + shift, log_variance, rho, noise]
            for shift, log_variance, noise in itertools.product(
                (-1.0, 0.5), (-7.0, -3.0, 0.0), noises
            )
        ]

    def maximize(self) -> tuple[float, float, Array]:
        """The least cost, with its smoothness and parameters."""
        n = len(self._y)
        bounds = [(c - 6.0, c + 9.0) for c in self._centre[:-1]]
        bounds += [(-25.0, 20.0), (-1e3, 1e3)]
        bounds += [(math.log(NUGGET), math.log(100.0))] * (self._noise is None)

        def each_run(theta: Array, nu: float) -> tuple[float, Array]:
            cost, slope = self.evaluate(theta, nu)
            return cost / n, slope / n

        found: list[tuple[float, float, Array]] = []
        starts = self._starts()
        options = {"maxiter": 40, "ftol": 1e-4, "gtol": 0.03 / n, "maxls": 12}
        for nu in KERNELS[::-1]:  # Each optimum is a start for the smoother kernels.
            tried = [*starts, *(theta for *_, theta in found)]
            start = tried[np.argmin([each_run(theta, nu)[0] for theta in tried])]
            end = optimize.minimize(
                each_run, start, (nu,), "L-BFGS-B", True, bounds=bounds, options=options
            )
            found.append((n * float(end.fun), nu, end.x))
        return min(found, key=lambda each: each[0])


def fit_difference(
    U: Array, y: Array, noise: Array | float | None, below: Below, usual: Array
) -> tuple[float, float, Array, float]:
    """The results of `DifferenceLikelihood.maximize`, and the variance of the slopes.

    Some multiple always fits a few runs by chance. If it were believed, it would hide
    the uncertainty, and draw the budget to a level that tells nothing. So rho is 0
    until the runs show clearly that it is not.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """

    def given(level: Below) -> tuple[float, float, Array, float]:
        flat, sloped = (
            (*DifferenceLikelihood(U, y, noise, level, usual, trend).maximize(), trend)
            for trend in (0.0, _TREND / U.shape[1])
        )
        return sloped if sloped[0] + _TREND_GAIN < flat[0] else flat

    related, alone = given(below), given(Below(0 * y, 0 * below.covariance, 0.0))
    best = related if related[0] + _RHO_GAIN < alone[0] else alone
    if not best[0] < _REJECTED / 2:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    return best
