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
    result, u, v = np.zeros(len(X)), np.zeros(len(X)), np.zeros(len(X))
    first, second, dt = X[:, 0].copy(), X[:, 1].copy(), _DURATION / _STEPS
    for k in range(0, 2 * _STEPS, 2):  # Time is outermost, so that the points overlap.
        a, b, c = modes[k], modes[k + 1], modes[k + 2]
        for i in range(len(X)):
            p, q = first[i], second[i]
            xi = p * a[0] + q * a[1], p * b[0] + q * b[1], p * c[0] + q * c[1]
            u[i], v[i] = rk4_step(_acceleration, u[i], v[i], dt, xi[0], xi[1], xi[2])
            result[i] += u[i] / (_STEPS + 1)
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
