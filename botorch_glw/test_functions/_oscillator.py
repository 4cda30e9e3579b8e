"""The paper's stochastic oscillator."""

import functools
import math

import numpy as np
from scipy.stats import norm

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw.test_functions._base import Simulator, karhunen_loeve
from botorch_glw.test_functions._runge_kutta import rk4_step

_STEPS = 1000
_DURATION = 25.0


@functools.cache
def _modes() -> Array:
    return karhunen_loeve(_DURATION, 4.0, 2 * _STEPS + 1)


@jit(inline="always")
def _acceleration(u: float, v: float, forcing: float) -> float:
    restoring = min(abs(u), 0.5) + 0.1 * max(abs(u) - 1.5, 0.0) ** 3
    return forcing - 1.5 * v - math.copysign(restoring, u)


@jit()
def _mean_displacement(X: Array, modes: Array) -> Array:
    result = np.zeros(len(X))
    for i in range(len(X)):
        xi = X[i, 0] * modes[:, 0] + X[i, 1] * modes[:, 1]
        u, v, dt = 0.0, 0.0, _DURATION / _STEPS
        for k in range(0, 2 * _STEPS, 2):
            u, v = rk4_step(_acceleration, u, v, dt, xi[k], xi[k + 1], xi[k + 2])
            result[i] += u / (_STEPS + 1)
    return result


class Oscillator(Simulator):
    """The mean displacement of a nonlinear oscillator under random forcing.

    `u'' + 1.5 u' + F(u) = xi(t)` from rest, over [0, 25]. The two standard normal
    inputs weigh the Karhunen-Loeve modes of `xi`. Maps `... x 2` to `...`.

    Example:
        >>> f = Oscillator()
        >>> values = f(torch.zeros(5, 2, dtype=torch.double))
    """

    dim = 2
    _bounds = [(-6.0, 6.0)] * 2
    p_x = [norm(0, 1)] * 2

    def _simulate(self, X: Array) -> Array:
        return _mean_displacement(X, _modes())
