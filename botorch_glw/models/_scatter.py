"""Fitting a random simulator: a mean, the scatter's size at each input, and its shape.

The log deviation is a GP on what each squared leave-one-out error says of it (Fisher
scoring of a gamma regression). The mean is a GP with that noise. They take turns.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from botorch_glw._checks import Array
from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._input_maps import InputMap, InputOptions
from botorch_glw.models._marginal_likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._record import GRID, Hyperparameters, ScatterFit, covariance
from botorch_glw.models._warps import holds
from botorch_glw.posteriors._shape import Shape
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.sampling._quadrature import Quadrature

# Least kernel variances. At 0 a GP would have no uncertainty even about its constant.
_LEAST_VARIANCE = 0.25
_SHAPE_PRIOR = np.array([1.0, 0.15])  # The deviations of its parameters.
_LOG_ABS, _LOG_ABS_VARIANCE = -0.635, 1.234  # The moments of log |z| for a normal z.
_LEAST_LOG_STD = -9.0
_LINK_COST = 3.0


@dataclass(frozen=True)
class _Regression:
    """A dense GP on the first rows of `U`."""

    best: Optimum
    U: Array
    values: Array
    noise: Array

    def _solved(self, right: Array) -> Array:
        known = self.U[: len(self.values)]
        K = covariance(self.best, known, known) + np.diag(
            self.noise + NUGGET * self.best.variance
        )
        return linalg.cho_solve(linalg.cho_factor(K), right)

    def weights(self) -> Array:
        return self._solved(self.values - self.best.mean)

    def mean(self) -> Array:
        """At all rows."""
        cross = covariance(self.best, self.U, self.U[: len(self.values)])
        return self.best.mean + cross @ self.weights()

    def errors(self) -> tuple[Array, Array]:
        """Each value less what the others predict, and that prediction's variance."""
        precision = self._solved(np.eye(len(self.values)))
        diagonal = precision.diagonal()
        gaps = precision @ (self.values - self.best.mean) / diagonal
        return gaps, (1 / diagonal - self.noise).clip(0)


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


def _standardized(y: Array, warp: Warp) -> tuple[Array, float, float]:
    u = warp.inverse(y)
    centre, scale = u.mean(), u.std(ddof=1)
    return np.round((u - centre) / scale / GRID) * GRID, centre, scale


def _scales(
    X: Array, y: Array, options: InputOptions
) -> tuple[InputMap, Warp, Optimum]:
    """The scales on which one size of scatter, for all inputs, explains the most."""
    warps = [IDENTITY, *(Warp("exp", scale=s * float(np.ptp(y))) for s in (1, -1))]
    found = []
    for inputs in options.starts():
        likelihood = MarginalLikelihood(inputs(X), y, None)
        for warp in (warp for warp in warps if holds(warp, y)):
            values, _, scale = _standardized(y, warp)
            if best := likelihood.of(values, None, None).maximize(2.5, None):
                cost = best.cost + np.log(scale * warp.slope(y)).sum()
                cost += _LINK_COST * (warp != IDENTITY) + len(inputs.bent) / 2
                found.append((round(cost, 3), inputs, warp, best))
    if not found:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    return min(found, key=lambda trial: trial[0])[1:]


def _measurement(
    noise: Array | float | None, y: Array, warp: Warp, scale: float
) -> Array:
    return np.asarray((0.0 if noise is None else noise) / (scale * warp.slope(y)) ** 2)


def learn_scatter(
    X: Array, y: Array, noise: Array | float | None, box: Array, quadrature: Quadrature
) -> Hyperparameters:
    """The fit, where `noise` is a measurement error beside the scatter.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    with serial_blas():
        inputs, warp, start = _scales(X, y, InputOptions(quadrature, X, box))
        U, (values, centre, scale) = inputs(X), _standardized(y, warp)
        stated = _measurement(noise, y, warp, scale)
        shape = Shape(np.zeros(2))
        size = None
        mean = _Regression(start, U, values, np.full(len(y), start.noise))
        for turn in range(2):
            errors, uncertainty = mean.errors()
            other = uncertainty + stated
            if size is None:  # Logarithms give a start that no wide range can upset.
                logs = np.log(abs(errors) + 1e-3 * errors.std() + 1e-12) - _LOG_ABS
                size = _fitted(
                    U, logs, np.full(len(y), _LOG_ABS_VARIANCE), (2.5,), None
                )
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
            mean = _fitted(
                U, values, own + stated, kernels, mean.best if turn else None
            )
        assert size is not None
        scatter = ScatterFit(
            size.best,
            size.values,
            size.noise,
            size.weights(),
            mean.noise,
            parameters,
            root,
        )
    best = dataclasses.replace(mean.best, noise=NUGGET * mean.best.variance)
    logs = np.zeros(X.shape[1], bool)
    return Hyperparameters(
        box, logs, centre, scale, best, {}, inputs, warp, (), scatter
    )


def extended(
    X: Array, y: Array, noise: Array | float | None, fit: Hyperparameters
) -> Hyperparameters:
    """The fit with new rows at its end. Old rows keep their noise, as a cache needs."""
    old = fit.scatter
    if old is None or len(old.noise) >= len(y):
        return fit
    assert fit.inputs is not None
    U, new = fit.inputs(X), slice(len(old.noise), None)
    values = (fit.warp.inverse(y) - fit.centre) / fit.scale
    with serial_blas():
        cross = covariance(old.best, U[new], U[: new.start])
        log_std = (old.best.mean + cross @ old.weights).clip(_LEAST_LOG_STD)
        stated = _measurement(noise, y, fit.warp, fit.scale)[new]
        total = np.append(old.noise, np.exp(2 * log_std) + stated)
        errors, uncertainty = (
            a[new] for a in _Regression(fit.best, U, values, total).errors()
        )
        added = _evidence(
            errors, uncertainty + stated, log_std, Shape(old.shape).moment(4)
        )
        targets, variances = np.hstack([(old.targets, old.variances), added])
        weights = _Regression(old.best, U, targets, variances).weights()
    scatter = dataclasses.replace(
        old, targets=targets, variances=variances, weights=weights, noise=total
    )
    return dataclasses.replace(fit, scatter=scatter)
