"""The paper's logistic example."""

from scipy.special import expit
from scipy.stats import norm

from botorch_glw._checks import Array
from botorch_glw.test_functions._base import Simulator


class Logistic(Simulator):
    """`1 / (1 + exp(-x))` of a standard normal input. Maps `... x 1` to `...`.

    With an exact surrogate its LW weight is its derivative, whatever the input's
    distribution, so LW does not stress the tails at all.

    Example:
        >>> f = Logistic()
        >>> values = f(torch.zeros(5, 1, dtype=torch.double))
    """

    dim = 1
    _bounds = [(-6.0, 6.0)]
    p_x = [norm(0, 1)]

    def _simulate(self, X: Array) -> Array:
        return expit(X[:, 0])
