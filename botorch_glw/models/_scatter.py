"""Fitting a random simulator: a mean, the scatter's size at each input, and its shape.

The mean is a GP whose noise is the scatter. The log deviation is another GP, which is
fitted to the squared leave-one-out errors of the first by Fisher scoring, as in a gamma
regression: each error gives a working value of the log deviation, with a variance. The
two fits take turns.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from botorch_glw._checks import Array
from botorch_glw.gp._warps import Shape
from botorch_glw.models._fit import Fit, best_of, evidence, joint_term
from botorch_glw.models._likelihood import evaluated, maximized
from botorch_glw.models._observations import Runs
from botorch_glw.models._structures import best_structure

_SHAPE_PRIOR = np.array([1.0, 0.15])  # The deviations of the shape's parameters.
_LOG_ABS, _LOG_ABS_VARIANCE = -0.635, 1.234  # The moments of log |z| for a normal z.
_LEAST_LOG_STD = -9.0
# The prior deviation of a log variance. At a variance of 0, a GP would have no
# uncertainty even about its constant.
_VARIANCE_STD = 2.0


class ScatterFit(NamedTuple):
    """A random simulator's scatter, in the standardized units of the mean's GP.

    Attributes:
        size: The fit of the log deviation.
        working: The working values to which that was fitted, with their variances.
        noises: The variance of each result.
        shape: The parameters of the `Shape`, above a root of their covariance.
    """

    size: Fit
    working: Runs
    noises: Array
    shape: Array


def _scatter_at(X: Array, size: Fit, working: Runs) -> Array:
    """Return the scatter's variance at some inputs."""
    log_std = size.centre + size.scale * evidence(size, working)[0].mean(X)
    return np.exp(2 * log_std.clip(_LEAST_LOG_STD))


def _with_variances(fit: Fit, runs: Runs, noises: Array) -> Runs:
    """Return the runs with standardized `noises` as their stated variances."""
    return runs.but(variances=noises * (fit.scale * fit.warp.slope(runs.y)) ** 2)


def _errors(fit: Fit, runs: Runs, noises: Array) -> tuple[Array, Array]:
    """Return each leave-one-out error, and the variance in it that is not scatter."""
    gp = evidence(fit, _with_variances(fit, runs, noises))[0]
    check = gp.leave_one_out
    return gp.targets - check.mean, check.variance + fit.noises(runs, runs.variances)


def _working(runs: Runs, errors: Array, other: Array, own: Array, shape: Array) -> Runs:
    """Return the working values of the log deviation, with their variances.

    Args:
        runs: The runs.
        errors: Their leave-one-out errors.
        other: The variance in each error that is not scatter.
        own: The scatter's variance, as it has been estimated so far.
        shape: As in `ScatterFit`.
    """
    ratio = np.minimum(1 + other / own, 1e3)
    step = np.minimum((errors**2 / (own + other) - 1) / 2, 8) * ratio
    kurtosis = min(Shape(shape[0]).kurtosis(), 9.0)
    return runs.but(y=np.log(own) / 2 + step, variances=ratio**2 * (kurtosis - 1) / 4)


def _fit_shape(errors: Array, weights: Array) -> Array:
    """Return the `ScatterFit.shape` of standardized errors, by Laplace's method."""

    def cost(z: Array) -> float:
        return z @ z / 2 - weights @ Shape(z * _SHAPE_PRIOR).score(errors)[1]

    best = optimize.minimize(cost, np.zeros(2), tol=1e-2).x
    differences = functools.partial(optimize.approx_fprime, epsilon=0.1)
    values, axes = np.linalg.eigh(
        differences(best - 0.1, lambda z: differences(z, cost))
    )
    root = _SHAPE_PRIOR[:, None] * axes / values.clip(1) ** 0.5
    return np.vstack([best * _SHAPE_PRIOR, root])


def fit_scatter(runs: Runs) -> Fit:
    """Return the fit of a random simulator. Any stated noise is beside the scatter.

    The transforms are those on which one size of scatter explains the most. A result
    that is rare for that scatter is no outlier, and a gap or a tie is chance.
    """
    unknown = runs.but(variances=0 * runs.y, learns_noise=True, simple=True)
    fit = best_structure(unknown, None)
    noises = fit.noises(unknown, 0 * runs.y)
    shape = np.zeros((3, 2))
    fit = fit.but(terms=fit.kernel)
    errors, other = _errors(fit, runs, noises)
    # Logarithms give a start that no wide range can upset.
    logs = np.log(abs(errors) + 1e-3 * errors.std() + 1e-12) - _LOG_ABS
    working = runs.but(y=logs, variances=np.full(len(runs), _LOG_ABS_VARIANCE))
    # The lengths start long, as a wiggly start would shape the next working values.
    term = joint_term(runs.features(fit.features), stretch=2).but(spread=_VARIANCE_STD)
    size = evaluated(working, Fit(fit.choice, fit.features, (term,)))
    own = _scatter_at(runs.X, size, working)
    for _ in range(2):
        for step in range(3):
            working = _working(runs, errors, other, own, shape)
            size = maximized(working, size) if step == 1 else size
            own = _scatter_at(runs.X, size, working)
        shape = _fit_shape(errors / np.sqrt(own + other), (own / (own + other)) ** 2)
        noises = own + fit.noises(runs, runs.variances)
        # One size of scatter may have misled the first kernel, so others are tried.
        known = _with_variances(fit, runs, noises)
        terms = fit.terms[0].but(spread=_VARIANCE_STD), term, term.but(nu=math.inf)
        fit = best_of(maximized(known, fit.but(terms=(t,))) for t in terms)
        errors, other = _errors(fit, runs, noises)
    return fit.but(scatter=ScatterFit(size, working, noises, shape))


def extend_scatter(fit: Fit, runs: Runs) -> Fit:
    """Return the fit with more runs. Earlier runs keep their noise for the cache."""
    size, old, known, shape = fit.scatter
    fit = fit.but(scatter=None)
    own = _scatter_at(runs.X, size, old)
    n = len(old)
    noises = np.append(known, (own + fit.noises(runs, runs.variances))[n:])
    working = _working(runs, *_errors(fit, runs, noises), own, shape)
    working.y[:n] = old.y
    working.variances[:n] = old.variances
    return fit.but(scatter=ScatterFit(size, working, noises, shape))
