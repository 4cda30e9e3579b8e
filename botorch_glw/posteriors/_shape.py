"""The shape of a simulator's scatter, as a function of a standard normal score."""

import math

import numpy as np
from scipy import special

from botorch_glw._checks import Array

SCORES = np.linspace(-8.5, 8.5, 1701)
_NODES, _WEIGHTS = special.roots_hermitenorm(48)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Shape:
    """A distribution of mean 0 and variance 1, with a skew and a weight of its tails.

    A normal score passes a sinh-arcsinh map, and the inverse of Yeo and Johnson's. That
    gives the normal itself, and comes close to the Gumbel, lognormal and Student laws.

    Args:
        parameters: Two unbounded numbers, which are 0 for the normal.
    """

    def __init__(self, parameters: Array) -> None:
        self._power = 2 * float(special.expit(np.clip(-parameters[0], -2.5, 2.5)))
        self._tail = math.exp(np.clip(parameters[1], -0.7, 0.7))
        raw = self._raw(_NODES)
        self._mean = _WEIGHTS @ raw
        self._std = math.sqrt(_WEIGHTS @ (raw - self._mean) ** 2)

    def _powers(self, x: Array) -> Array:
        return np.where(x >= 0, self._power, 2 - self._power)

    def _raw(self, z: Array) -> Array:
        w, p = np.sinh(self._tail * np.arcsinh(z)) / self._tail, self._powers(z)
        return np.sign(w) * ((1 + p * abs(w)) ** (1 / p) - 1)

    def quantile(self, z: Array) -> Array:
        """The value with the same CDF as the normal score `z`."""
        return (self._raw(z) - self._mean) / self._std

    def moment(self, order: int) -> float:
        """The skewness for 3, and the kurtosis for 4."""
        return float(_WEIGHTS @ self.quantile(_NODES) ** order)

    def score(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `quantile`, and the log density, at `x`."""
        e = self._mean + self._std * x
        p, base = self._powers(e), 1 + abs(e)
        w = self._tail * np.sign(e) * (base**p - 1) / p
        z = np.sinh(np.arcsinh(w) / self._tail)
        slope = self._std * base ** (p - 1) * np.sqrt((1 + z * z) / (1 + w * w))
        return z, np.log(slope / math.sqrt(2 * math.pi)) - z * z / 2


def shape_tables(parameters: Array, root: Array) -> Array:
    """At `SCORES`: the quantiles, and their change along each column of `root`."""
    sides = [
        [Shape(parameters + s * step).quantile(SCORES) for s in (1, -1)]
        for step in root.T
    ]
    return np.stack(
        [Shape(parameters).quantile(SCORES), *((a - b) / 2 for a, b in sides)]
    )
