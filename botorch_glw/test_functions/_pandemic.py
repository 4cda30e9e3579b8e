"""The paper's pandemic spike."""

import functools

import numpy as np
from scipy.stats import norm

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw.test_functions._base import Simulator, karhunen_loeve


@functools.cache
def _modes() -> Array:
    return karhunen_loeve(1.0, 1.0, 450)


@jit()
def _last_infected(X: Array, modes: Array) -> Array:
    result, dt = np.empty(len(X)), 0.1
    for i in range(len(X)):
        susceptible, infected = 1e8, 50.0
        for k in range(len(modes) - 1):
            beta = 3e-9 * (X[i, 0] * modes[k, 0] + X[i, 1] * modes[k, 1] + 2.55)
            new = beta * infected * susceptible
            susceptible -= dt * new
            infected += dt * (new - 0.25 * infected)
        result[i] = infected / 1e7
    return result


class Pandemic(Simulator):
    """The infected at the end of an SIR epidemic, in tens of millions.

    The two standard normal inputs weigh the Karhunen-Loeve modes of the infection
    rate. The parameters are those that the authors ran. Maps `... x 2` to `...`.

    Example:
        >>> f = Pandemic()
        >>> values = f(torch.zeros(5, 2, dtype=torch.double))
    """

    dim = 2
    _bounds = [(-6.0, 6.0)] * 2
    p_x = [norm(0, 1)] * 2

    def _simulate(self, X: Array) -> Array:
        return _last_infected(X, _modes())
