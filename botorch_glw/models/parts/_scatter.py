"""Fitting a random simulator: a mean, the scatter's size at each input, and its shape.

The log deviation is a GP on what each squared leave-one-out error says of it (Fisher
scoring of a gamma regression). The mean is a GP with that noise. They take turns.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from botorch_glw._checks import Array
from botorch_glw.models._evidence import GRID
from botorch_glw.models._hypothesis import Fit, Scatter, covariance
from botorch_glw.models._marginal_likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._runs import Runs
from botorch_glw.models._transforms import best_transforms
from botorch_glw.posteriors._cross_validation import held_out_of
from botorch_glw.posteriors._shape import Shape

# Least kernel variances. At 0 a GP would have no uncertainty even about its constant.
_LEAST_VARIANCE = 0.25
_SHAPE_PRIOR = np.array([1.0, 0.15])  # The deviations of its parameters.
_LOG_ABS, _LOG_ABS_VARIANCE = -0.635, 1.234  # The moments of log |z| for a normal z.
_LEAST_LOG_STD = -9.0


@dataclass(frozen=True)
class _Regression:
    """A dense GP on the first rows of `U`."""

    best: Optimum
    U: Array
    values: Array
    noise: Array

    def _covariance(self) -> Array:
        known, noise = (
            self.U[: len(self.values)],
            self.noise + NUGGET * self.best.variance,
        )
        return covariance(self.best, known, known) + np.diag(noise)

    def weights(self) -> Array:
        factor = linalg.cho_factor(self._covariance())
        return linalg.cho_solve(factor, self.values - self.best.mean)

    def mean(self) -> Array:
        """At all rows."""
        cross = covariance(self.best, self.U, self.U[: len(self.values)])
        return self.best.mean + cross @ self.weights()

    def errors(self) -> tuple[Array, Array]:
        """Each value less what the others predict, and that prediction's variance."""
        gaps, std = held_out_of(self._covariance(), self.values - self.best.mean)
        return gaps, (std**2 - self.noise).clip(0)


def _fitted(
    U: Array,
    values: Array,
    noise: Array,
    kernels: tuple[float, ...],
    warm: Optimum | None,
) -> _Regression:
    likelihood = MarginalLikelihood(U, values, noise, _LEAST_VARIANCE)
    start = None if warm is None else warm.theta
    found = [best for nu in kernels if (best := likelihood.maximize(nu, start))]
    if not found:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    return _Regression(min(found, key=lambda best: best.cost), U, values, noise)


def _evidence(
    errors: Array, other: Array, log_std: Array, kurtosis: float
) -> tuple[Array, Array]:
    """What errors say of the log deviation, and the noise on that.

    `other` is the variance in them that is not scatter.
    """
    own = np.exp(2 * log_std)
    ratio = np.minimum(1 + other / own, 1e3)
    step = (errors**2 / (own + other) - 1) * ratio / 2
    return log_std + np.minimum(step, 8 * ratio), ratio**2 * (
        min(kurtosis, 9.0) - 1
    ) / 4


def _fit_shape(errors: Array, shares: Array) -> tuple[Array, Array]:
    """The parameters for standardized errors, and a root of their covariance."""

    def cost(parameters: Array) -> float:
        prior = parameters / _SHAPE_PRIOR
        return float(prior @ prior / 2 - shares @ Shape(parameters).score(errors)[1])

    simplex = np.vstack([np.zeros(2), np.diag(_SHAPE_PRIOR / 2)])
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": 1e-2}
    best = optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options).x
    steps = np.diag(_SHAPE_PRIOR / 10)
    hessian = 25 * np.array(
        [
            [
                cost(best + a + b)
                - cost(best + a - b)
                - cost(best - a + b)
                + cost(best - a - b)
                for a in steps
            ]
            for b in steps
        ]
    )
    values, axes = np.linalg.eigh(hessian)
    return best, _SHAPE_PRIOR[:, None] * axes / np.sqrt(values.clip(1))


def _values(runs: Runs, fit: Fit) -> Array:
    return (fit.warp.inverse(runs.y) - fit.centre) / fit.scale


def with_scatter(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    """The fit of a random simulator, whose `noise` is an error beside the scatter.

    Its transforms are those on which one size of scatter explains the most. A result
    that is rare for it is no outlier, and a gap or a tie among results is chance.
    """
    if not runs.stochastic:
        return search(runs)
    fit = best_transforms(runs.but(noise=None, simple=True), None)
    U, stated, n = fit.hypothesis.inputs(runs.X), fit.stated_noise(runs), len(runs)
    values, shape = np.round(_values(runs, fit) / GRID) * GRID, Shape(np.zeros(2))
    mean = _Regression(fit.best, U, values, np.full(n, fit.best.noise))
    errors = mean.errors()[0]
    # Logarithms give a start that no wide range can upset.
    logs = np.log(abs(errors) + 1e-3 * errors.std() + 1e-12) - _LOG_ABS
    size = _fitted(U, logs, np.full(n, _LOG_ABS_VARIANCE), (2.5,), None)
    for turn in range(2):
        errors, variance = mean.errors()
        other = variance + stated
        for step in range(3):
            log_std = size.mean().clip(_LEAST_LOG_STD)
            given = _evidence(errors, other, log_std, shape.moment(4))
            size = (
                _fitted(U, *given, (2.5,), size.best)
                if step == 1
                else _Regression(size.best, U, *given)
            )
        own = np.exp(2 * size.mean().clip(_LEAST_LOG_STD))
        shares = (own / (own + other)) ** 2
        parameters, root = _fit_shape(errors / np.sqrt(own + other), shares)
        shape = Shape(parameters)
        kernels = (mean.best.nu,) if turn else (math.inf, 2.5)
        mean = _fitted(U, values, own + stated, kernels, mean.best if turn else None)
    parts = size.best, size.values, size.noise, size.weights(), mean.noise
    best = dataclasses.replace(mean.best, noise=NUGGET * mean.best.variance)
    return fit.but(best=best, scatter=Scatter(*parts, parameters, root))


def extended(runs: Runs, fit: Fit) -> Fit:
    """The fit with new rows at its end. Old rows keep their noise, as a cache needs."""
    old = fit.scatter
    if old is None or len(old.noise) >= len(runs):
        return fit
    U, new = fit.hypothesis.inputs(runs.X), slice(len(old.noise), None)
    cross = covariance(old.best, U[new], U[: new.start])
    log_std = (old.best.mean + cross @ old.weights).clip(_LEAST_LOG_STD)
    stated = fit.stated_noise(runs)[new]
    total = np.append(old.noise, np.exp(2 * log_std) + stated)
    mean = _Regression(fit.best, U, _values(runs, fit), total)
    errors, variance = (a[new] for a in mean.errors())
    added = _evidence(errors, variance + stated, log_std, Shape(old.shape).moment(4))
    targets, variances = np.hstack([(old.targets, old.variances), added])
    weights = _Regression(old.best, U, targets, variances).weights()
    return fit.but(
        scatter=Scatter(
            old.best, targets, variances, weights, total, old.shape, old.root
        )
    )
