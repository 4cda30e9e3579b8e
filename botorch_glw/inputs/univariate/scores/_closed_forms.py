"""Families whose values are a formula of the normal score."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri, ndtri_exp

from botorch_glw._checks import Array
from botorch_glw.inputs._normals import log_tail_mass
from botorch_glw.inputs.univariate._law import Law, ScoreMap

_TABULATED, _RATE = 9, 256  # Scores, and nodes for each. The error is below 1e-12.

# x(z, *shapes) and z(x, *shapes), at loc 0 and scale 1.
FORMULAS: dict[str | None, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "norm": (lambda z: z, lambda x: x),
    "lognorm": (lambda z, s: np.exp(s * z), lambda x, s: np.log(x) / s),
    "gibrat": (np.exp, np.log),
    "johnsonsu": (
        lambda z, a, b: np.sinh((z - a) / b),
        lambda x, a, b: a + b * np.arcsinh(x),
    ),
    "johnsonsb": (lambda z, a, b: expit((z - a) / b), lambda x, a, b: a + b * logit(x)),
    "fatiguelife": (
        lambda z, c: np.exp(2 * np.arcsinh(c * z / 2)),
        lambda x, c: 2 * np.sinh(np.log(x) / 2) / c,
    ),
    "uniform": (ndtr, ndtri),
    "expon": (lambda z: -log_ndtr(-z), lambda x: -ndtri_exp(-x)),
    "rayleigh": (
        lambda z: np.sqrt(-2 * log_ndtr(-z)),
        lambda x: -ndtri_exp(-x * x / 2),
    ),
    "weibull_min": (
        lambda z, c: (-log_ndtr(-z)) ** (1 / c),
        lambda x, c: -ndtri_exp(-(x**c)),
    ),
    "gumbel_r": (lambda z: -np.log(-log_ndtr(z)), lambda x: ndtri_exp(-np.exp(-x))),
    "gumbel_l": (lambda z: np.log(-log_ndtr(-z)), lambda x: -ndtri_exp(-np.exp(x))),
}


class ClosedForm:
    """The score map of a family in `FORMULAS`."""

    reach = np.array([-37.0, 37.0])  # Beyond, a tail's probability is not a float.

    def __init__(self, law: Law) -> None:
        self._value, self._score = FORMULAS[law.family]
        *self._shapes, self._loc, self._scale = law.parameters
        self._ends = (np.array([law.lower, law.upper]) - self._loc) / self._scale
        if law.family in ("uniform", "johnsonsb"):
            self._ends[1] = 1.0  # Exactly, or rounding may leave the formula's domain.

    def to_normal(self, x: Array) -> Array:
        standard = ((x - self._loc) / self._scale).clip(*self._ends)
        return self._score(standard, *self._shapes).clip(*self.reach)

    def from_normal(self, z: Array) -> Array:
        return self._loc + self._scale * self._value(z, *self._shapes)


class Conditioned:
    """The score map of a truncated law, from that of the `whole` one.

    Truncating any law truncates its normal score, to [`a`, `b`]. The probability on
    each side of a score is then a sum of positive terms, so both tails stay precise.
    """

    def __init__(self, whole: ScoreMap, a: float, b: float) -> None:
        self._whole, self._a, self._b = whole, a, b
        self._log_mass = float(log_tail_mass(np.array(a), np.array(b)))
        self.reach = ClosedForm.reach
        ends = self._scores(whole.reach.clip(a, b))
        self.reach = np.where(whole.reach == whole.reach.clip(a, b), ends, self.reach)

    def _scores(self, w: Array) -> Array:
        below, above = log_tail_mass(self._a, w), log_tail_mass(w, self._b)
        z = ndtri_exp(np.minimum(below, above) - self._log_mass)
        return np.where(below < above, z, -z).clip(*self.reach)

    def to_normal(self, x: Array) -> Array:
        return self._scores(self._whole.to_normal(x).clip(self._a, self._b))

    def _whole_scores(self, z: Array) -> Array:
        mass, near = math.exp(self._log_mass), ndtr(-abs(z))
        below = ndtr(self._a) + mass * np.where(z < 0, near, 1 - near)
        above = ndtr(-self._b) + mass * np.where(z < 0, 1 - near, near)
        w = ndtri(np.minimum(below, above).clip(1e-300))
        return np.where(below < above, w, -w)

    @functools.cached_property
    def _cubics(self) -> Array:
        """Hermite's, of `_whole_scores` between even nodes: the highest power first."""
        z = np.linspace(-_TABULATED, _TABULATED, 2 * _TABULATED * _RATE + 1)
        w = self._whole_scores(z)
        slopes = np.exp(self._log_mass + (w * w - z * z) / 2) / _RATE
        rise, left, right = np.diff(w), slopes[:-1], slopes[1:]
        third = left + right - 2 * rise
        return np.stack([third, rise - left - third, left, w[:-1]])

    def from_normal(self, z: Array) -> Array:
        beyond = ~(abs(z) < _TABULATED - 1)
        share = (np.where(beyond, 0.0, z) + _TABULATED) * _RATE
        node = share.astype(np.intp)
        share -= node
        w = np.array(self._cubics[0].take(node))
        for terms in self._cubics[1:]:
            w *= share
            w += terms.take(node)
        if beyond.any():
            w[beyond] = self._whole_scores(z[beyond])
        return self._whole.from_normal(w)
