"""The paper's ship roll in a random sea."""

import math

import numpy as np
from scipy.stats import norm

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw.test_functions._base import Simulator
from botorch_glw.test_functions._runge_kutta import rk4_step

_STEPS = 4000  # Good to about 2e-4.


@jit(inline="always")
def _acceleration(roll: float, rate: float, wave: tuple[float, float]) -> float:
    along, across = wave
    damping = 0.1 * rate * (1 + abs(rate))
    return across - damping - (1 + along) * roll - 0.1 * roll**3


@jit()
def _largest_roll(X: Array) -> Array:
    phase = np.linspace(0.0, 10.0, 2 * _STEPS + 1)  # Time, in wave periods.
    eta = np.exp(-0.5 * ((phase - 5) / 2) ** 2) * np.sin(2 * math.pi * phase)
    result = np.zeros(len(X))
    for i in range(len(X)):
        dt, s, c = 10 * X[i, 0] / _STEPS, math.sin(X[i, 1]), math.cos(X[i, 1])
        roll, rate = 0.0, 0.0
        for k in range(0, 2 * _STEPS, 2):
            start, middle = (s * eta[k], c * eta[k]), (s * eta[k + 1], c * eta[k + 1])
            end = s * eta[k + 2], c * eta[k + 2]
            roll, rate = rk4_step(_acceleration, roll, rate, dt, start, middle, end)
            result[i] = max(result[i], abs(roll))
    return result


class ShipRoll(Simulator):
    """The largest roll angle of a ship that meets a wave group.

    The inputs are the wave period, N(15, 3.75^2), and the angle to the crests,
    N(pi/2, (pi/8)^2). The response is symmetric about pi/2, so the box holds the lower
    half of the angles. Maps `... x 2` to `...`.

    Example:
        >>> f = ShipRoll()
        >>> values = f(torch.tensor([[15.0, 1.0]], dtype=torch.double))
    """

    dim = 2
    _bounds = [(1.0, 30.0), (0.0, math.pi / 2)]
    p_x = [norm(15, 3.75), norm(math.pi / 2, math.pi / 8)]

    def _simulate(self, X: Array) -> Array:
        return _largest_roll(X)
