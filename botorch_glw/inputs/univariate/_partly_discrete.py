"""An input with both atoms and a density, such as a load that is mostly absent."""

import math
from typing import Any

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs._normals import middle_score
from botorch_glw.inputs.univariate._atoms import Atoms
from botorch_glw.inputs.univariate._marginals import Marginal


def _score(below: Array, above: Array) -> Array:
    z = special.ndtri(np.minimum(below, above).clip(0, 1))
    return np.where(below < above, z, -z)


class PartlyDiscrete:
    """A `continuous` law, with a `share` of the probability, and `atoms` with the rest.

    It has the attributes of a `Marginal`. Each atom owns a cell of the normal scores.
    An atom has no density, so `log_pdf` spreads its mass over the interquartile range
    of the continuous part, which makes their ratio the same in any unit.
    """

    ceiling = math.inf
    discrete = False

    def __init__(self, continuous: Marginal, share: float, atoms: Atoms) -> None:
        self.continuous, self._share, self._atoms = continuous, share, atoms
        self._values, self._masses = atoms.values, (1 - share) * atoms.masses
        # The mass of the atoms on each side of the gap before atom k.
        self._before = np.r_[0.0, self._masses.cumsum()]
        self._after = np.r_[self._masses[::-1].cumsum()[::-1], 0.0]
        self._starts, self._stops = self.cell(self._values)
        ends = np.where(atoms.endless, [-np.inf, np.inf], self._values[[0, -1]])
        self.lower = min(continuous.lower, float(ends[0]))
        self.upper = max(continuous.upper, float(ends[1]))
        self.spread, self.reach = continuous.spread, continuous.reach

    def stored(self) -> tuple[Any, ...]:
        """Its kind and its arguments, for a pickle."""
        own = self.continuous.stored()[1:], self._share, tuple(self._atoms)
        return "partly discrete", *own

    def _places(self, x: Array) -> tuple[Array, Array]:
        """How many atoms lie below each of `x`, without and with one that it is on."""
        slack = 4 * np.spacing(abs(self._values))
        return (
            np.searchsorted(self._values + slack, x),
            np.searchsorted(self._values - slack, x, side="right"),
        )

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest score that give each of `x`."""
        z = self.continuous.to_normal(x)
        below, above = self._share * special.ndtr(z), self._share * special.ndtr(-z)
        a, b = (
            _score(below + self._before[k], above + self._after[k])
            for k in self._places(x)
        )
        return a, b

    def to_normal(self, x: Array) -> Array:
        """The score of each value, or of the middle of an atom's probability."""
        return middle_score(*self.cell(x))

    def from_normal(self, z: Array) -> Array:
        """The inverse of `to_normal`."""
        k = np.searchsorted(self._stops, z)
        below = (special.ndtr(z) - self._before[k]) / self._share
        above = (special.ndtr(-z) - self._after[k]) / self._share
        x = self.continuous.from_normal(_score(below, above).clip(-37, 37))
        ends = np.r_[-np.inf, self._values, np.inf]
        on_atom = z >= np.r_[self._starts, np.inf][k]
        return np.where(on_atom, ends[k + 1], x.clip(ends[k], ends[k + 1]))

    def log_pdf(self, x: Array) -> Array:
        """The log density, held level near a pole."""
        first, last = self._places(x)
        smooth = np.minimum(self.continuous.log_pdf(x), self.continuous.ceiling)
        masses = np.take(self._masses, first, mode="clip") / self.spread
        return np.where(first < last, np.log(masses), smooth + math.log(self._share))
