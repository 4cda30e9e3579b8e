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
    dt, sines, cosines = 10 * X[:, 0] / _STEPS, np.sin(X[:, 1]), np.cos(X[:, 1])
    result, roll, rate = np.zeros(len(X)), np.zeros(len(X)), np.zeros(len(X))
    for k in range(0, 2 * _STEPS, 2):  # Time is outermost, so that the points overlap.
        first, second, third = eta[k], eta[k + 1], eta[k + 2]
        for i in range(len(X)):
            s, c = sines[i], cosines[i]
            waves = (s * first, c * first), (s * second, c * second)
            end = s * third, c * third
            u, v = rk4_step(
                _acceleration, roll[i], rate[i], dt[i], waves[0], waves[1], end
            )
            roll[i], rate[i], result[i] = u, v, max(result[i], abs(u))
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
