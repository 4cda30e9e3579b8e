"""The interface of one input, and the inputs that have atoms.

An input is a rising function of a standard normal score. Each value owns a cell: the
interval of the scores that give it. The cell is a single score where the input has a
density, so continuous, discrete and mixed inputs need no separate treatment elsewhere.
"""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from botorch_glw._checks import Array
from botorch_glw.inputs._laws import Atoms
from botorch_glw.inputs._normals import WHOLE_LINE, score_of

FEW_VALUES = 32  # An input with more is sampled and searched as a continuous one is.


def rounding_of(x: Array) -> Array:
    """Return how far a value may have moved in float32, and still be recognized."""
    return (2e-7 * abs(x)).clip(1e-300, 0.25)


class Input:
    """The distribution of one input, as a map from a normal score and back.

    Attributes:
        lower: The lower end of the support, which may be infinite.
        upper: The upper end of the support.
        spread: A positive scale, which is usually the interquartile range.
        reach: The least and the greatest score that can be resolved.
        discrete: Whether the input takes only separate values.
        labels: For a category, the text of each of the values 0, 1, 2, ...
        stored: The kind of input and its arguments, which is what a pickle holds.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    spread = 1.0
    reach = WHOLE_LINE
    discrete: bool | None = False
    labels: tuple[str, ...] | None = None
    stored: tuple[Any, ...]

    def from_normal(self, z: Array) -> Array:
        """Return the values at the normal scores `z`."""
        raise NotImplementedError

    def cell(self, x: Array) -> tuple[Array, Array]:
        """Return the least and the greatest score that give each of `x`."""
        raise NotImplementedError

    def log_pdf(self, x: Array) -> Array:
        """Return the log density or log probability, which is finite even at a pole."""
        raise NotImplementedError

    def to_normal(self, x: Array) -> Array:
        """Return the scores that halve the probability of the cells of `x`."""
        a, b = self.cell(x)
        if a is b:
            return a
        return score_of((ndtr(a) + ndtr(b)) / 2, (ndtr(-a) + ndtr(-b)) / 2)

    def covering(self, low: float, high: float, argument: str) -> "Input":
        """Return this input or, for an angle, a copy on the turn that holds a range."""
        return self

    @functools.cached_property
    def ceiling(self) -> Array:
        """The log density 1% of the probability away from a pole, or else NaN.

        A pole, such as that of a gamma law with a shape below 1, would otherwise draw
        every run to itself.
        """
        level = np.array(np.nan)
        for end, side in ((self.lower, 1), (self.upper, -1)):
            if np.isfinite(end).any() and not self.discrete:
                near, far = (
                    self.log_pdf(self.from_normal(np.full(np.size(end), side * z)))
                    for z in ndtri([1e-6, 1e-2])
                )
                level = np.where(near > far + 1, np.fmax(level, far), level)
        return level


class Discrete(Input):
    """An input that takes only some values, or a constant, which takes one.

    A point between two values counts as the nearer one, so that an acquisition function
    is defined on the whole box.

    Attributes:
        values: The values, rising.
        masses: The probability of each value.
        edges: The scores at which the cells meet, with an infinity at each end.
        is_integer: Whether it is a constant that was given as an integer.
    """

    discrete = True

    def __init__(
        self,
        atoms: Any,
        labels: tuple[str, ...] | None = None,
        is_integer: bool = False,
    ) -> None:
        self.values, self.masses, endless = values, masses, _ = atoms
        self.labels = labels
        self.is_integer = is_integer
        self.stored = "discrete", tuple(atoms), labels, is_integer
        inner = score_of(masses.cumsum()[:-1], masses[::-1].cumsum()[-2::-1])
        self.edges = np.r_[-np.inf, np.maximum.accumulate(inner), np.inf]
        self.lower, self.upper = np.where(endless, WHOLE_LINE, values[[0, -1]])
        # A list that was cut short is known to lack less than 1e-11.
        cut_short = endless & (masses[[0, -1]] > 1e-30)
        self.reach = np.where(cut_short, [-6.7, 6.7], WHOLE_LINE)
        self._middles = (values[:-1] + values[1:]) / 2
        self._gap = np.diff(values).min() if len(values) > 1 else abs(values[0]) or 1.0
        self.spread = max(np.ptp(self.from_normal(ndtri([0.25, 0.75]))), self._gap)

    def index(self, x: Array) -> Array:
        """Return the position of the value that is nearest each of `x`."""
        return np.searchsorted(self._middles, x)

    def between(self, low: float, high: float) -> Array:
        """Return the values in a range, whose ends may have been rounded."""
        slack = np.minimum(rounding_of(self.values), self._gap / 4)
        return self.values[(low <= self.values + slack) & (self.values - slack <= high)]

    def log_pdf(self, x: Array) -> Array:
        return np.log(self.masses[self.index(x)])

    def cell(self, x: Array) -> tuple[Array, Array]:
        i = self.index(x)
        return self.edges[i], self.edges[i + 1]

    def from_normal(self, z: Array) -> Array:
        return self.values[np.searchsorted(self.edges[1:-1], z)]


class PartlyDiscrete(Input):
    """An input with both atoms and a density, such as a load that is mostly absent.

    An atom has no density, so `log_pdf` spreads its mass over the interquartile range
    of the continuous part. The ratio of the two is then the same in any unit.

    Args:
        continuous: The continuous part.
        share: The probability of the continuous part.
        atoms: The distribution of the discrete part.
    """

    def __init__(self, continuous: Input, share: float, atoms: Atoms) -> None:
        self.continuous = continuous
        self._share = share
        self.stored = "partly discrete", continuous.stored[1:], share, tuple(atoms)
        self._values = atoms[0]
        self._masses = (1 - share) * atoms[1]
        # The mass of the atoms on each side of the gap that comes before atom k.
        self._before = np.r_[0, self._masses.cumsum()]
        self._after = np.r_[self._masses[::-1].cumsum()[::-1], 0]
        self._starts, self._stops = self.cell(self._values)
        self.lower = min(continuous.lower, Discrete(atoms).lower)
        self.upper = max(continuous.upper, Discrete(atoms).upper)
        self.spread = continuous.spread
        self.reach = continuous.reach
        self.ceiling = np.array(np.nan)  # `log_pdf` caps the continuous part itself.

    def _places(self, x: Array) -> list[Array]:
        """Count the atoms below each of `x`, without and with one that it lies on."""
        slack = 4 * np.spacing(abs(self._values))
        return [np.searchsorted(self._values + s, x) for s in (slack, -slack)]

    def cell(self, x: Array) -> tuple[Array, Array]:
        z = self.continuous.to_normal(x)
        below, above = self._share * ndtr([z, -z])
        a, b = (
            score_of(below + self._before[k], above + self._after[k])
            for k in self._places(x)
        )
        return a, b

    def from_normal(self, z: Array) -> Array:
        k = np.searchsorted(self._stops, z)
        below = (ndtr(z) - self._before[k]) / self._share
        above = (ndtr(-z) - self._after[k]) / self._share
        x = self.continuous.from_normal(score_of(below, above).clip(-37, 37))
        ends = np.r_[-np.inf, self._values, np.inf]
        on_atom = z >= np.r_[self._starts, np.inf][k]
        return np.where(on_atom, ends[k + 1], x.clip(ends[k], ends[k + 1]))

    def log_pdf(self, x: Array) -> Array:
        first, last = self._places(x)
        smooth = np.fmin(self.continuous.log_pdf(x), self.continuous.ceiling)
        masses = self._masses.take(first, mode="clip") / self.spread
        return np.where(first < last, np.log(masses), smooth + np.log(self._share))
