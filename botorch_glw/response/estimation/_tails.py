"""Probabilities and quantiles of a weighted sample, each tail summed from its end."""

import numpy as np
from scipy import special

from botorch_glw._checks import Array


class Tail:
    """The probability that `sign` times the response exceeds `sign` times a level.

    `sign=1` gives P(f > y), and `sign=-1` gives P(f <= y). Summing from the extreme
    inwards makes 1e-12 as precise as 1e-2, which 1 minus the other tail is not.
    """

    def __init__(
        self, values: Array, weights: Array, sign: int, ascending: Array | None = None
    ) -> None:
        self.sign = sign
        order = (np.argsort(values) if ascending is None else ascending)[::-sign]
        weights = weights[order]
        order, weights = order[weights > 0], weights[weights > 0]
        self._keys = -sign * values[order]  # Ascending, the most extreme first.
        self._mass = np.append(0.0, weights.cumsum()).clip(None, 1.0)
        self._mass[-1] = 1.0
        self._squares = np.append(0.0, (weights**2).cumsum())

    @classmethod
    def both(cls, values: Array, weights: Array) -> dict[int, "Tail"]:
        """The upper and the lower tail, by their sign, from one sort."""
        ascending = np.argsort(values)
        return {sign: cls(values, weights, sign, ascending) for sign in (1, -1)}

    @property
    def least_weight(self) -> float:
        """What one of the most extreme points weighs."""
        count = min(10, len(self._keys))
        return float(self._mass[count]) / count

    def _count(self, y: Array) -> Array:
        side = "left" if self.sign > 0 else "right"
        return np.searchsorted(self._keys, -self.sign * y, side=side)  # type: ignore[call-overload]

    def probability(self, y: Array) -> Array:
        """The probability beyond each level."""
        return self._mass[self._count(y)]

    def effective_count(self, y: Array) -> Array:
        """How many equally weighted points those beyond each level are worth."""
        i = self._count(y)
        return self._mass[i] ** 2 / self._squares[i].clip(1e-300)

    def standard_error(self, y: Array) -> Array:
        """That of `probability`, as for independent points, which Sobol points beat."""
        i = self._count(y)
        p, inside = self._mass[i], self._squares[i]
        return np.sqrt((1 - p) ** 2 * inside + p**2 * (self._squares[-1] - inside))

    def between(self, y: Array) -> Array:
        """Midway from each of its values to the next one outward, rounding aside."""
        keys, near = self._keys, 1e-9 * abs(np.ptp(self.level(np.array([0.01, 0.99]))))
        outer = keys[(np.searchsorted(keys, -self.sign * y - near) - 1).clip(0)]
        return np.asarray(y - self.sign * outer) / 2

    def level(self, p: Array) -> Array:
        """The level with probability `p` beyond it: the inverse of `probability`."""
        side = "right" if self.sign > 0 else "left"
        i = np.searchsorted(self._mass, p, side=side) - 1  # type: ignore[call-overload]
        return -self.sign * self._keys[i.clip(0, len(self._keys) - 1)]


def normal_scores(tails: dict[int, Tail], levels: Array) -> Array:
    """The standard normal value with the same CDF as each level."""
    below, above = (tails[sign].probability(levels).clip(1e-10) for sign in (-1, 1))
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))
