"""A continuous input, whose distribution is checked once and then trusted.

The map between its values and their normal scores is the first of these that is right.
The choice never depends on timing. The figures say how far a tail is resolved.

1. A formula (1e-299), or for a truncated law the map of the whole one.
2. The distribution's own inverse CDF, if that is fast and agrees with the CDF and the
   density at 100 scores from -20 to 20 (1e-88). It is interpolated, to 1e-9.
3. A table from the density or the CDF (1e-88, or 1e-13 from a CDF without an `sf`).
4. The inverse CDF over a shorter range (4e-11). This serves a subclass whose formulas
   hold only on a support that it does not state.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri
from torch.distributions import Distribution

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw._threads import process_lock
from botorch_glw.inputs import _openturns, _torch
from botorch_glw.inputs._laws import (
    FAMILIES,
    PERIODIC,
    Function,
    Law,
    least_float,
    quietly,
    read_scipy,
)
from botorch_glw.inputs._marginals import Input
from botorch_glw.inputs._normals import REACH, SIDES, WHOLE_LINE, mass, score_of
from botorch_glw.inputs._table import Table

# How SciPy and torch fail in a far tail. Boost's overflows are among them.
_FAILURES = (ArithmeticError, RuntimeError, ValueError)
_SHORT_REACH = 6.5  # Past the default box, and within what 1 - u resolves.
_FLOATS = np.array([-37.0, 37.0])  # Beyond, the probability of a tail is no float.
_EDGE, _RATE = 9, 128  # Cubics cover the scores up to `_EDGE`, with `_RATE` for each.

# x(z, *shapes) and z(x, *shapes), at `loc` 0 and `scale` 1.
FORMULAS: dict[str, Any] = {
    "norm": (np.asarray, np.asarray),
    "lognorm": (lambda z, s: np.exp(s * z), lambda x, s: np.log(x) / s),
    "uniform": (ndtr, lambda x: ndtri(x.clip(0, 1))),
}


class _ScoreMap(NamedTuple):
    """The rising map from values to normal scores, its inverse, and its range."""

    to_normal: Function
    from_normal: Function
    reach: Array


def _by_formula(law: Law) -> _ScoreMap:
    value, score = FORMULAS[law.family]
    *shapes, loc, scale = law.parameters
    return _ScoreMap(
        lambda x: score((x - loc) / scale, *shapes).clip(*_FLOATS),
        lambda z: loc + scale * value(z, *shapes),
        _FLOATS,
    )


def _interpolated(exact: Function, spread: float) -> Function:
    """Return a fast version of `exact`, a rising function of the normal score.

    Each of many equal panels has a cubic through four points. It is used only if it
    gives a fifth point, at the middle, to within 1e-9 of a score and 1e-7 of `spread`.
    """
    shares = np.array([0, 0.25, 0.75, 1, 0.5])
    x = exact((np.arange(-_EDGE * _RATE, _EDGE * _RATE) + shares[:, None]) / _RATE)
    terms = np.linalg.solve(np.vander(shares[:4]), x[:4] - x[0])
    terms[3] = x[0]
    tolerance = np.minimum(1e-9 * _RATE * (x[3] - x[0]), 1e-7 * spread)
    error = abs(np.polyval(terms, 0.5) - x[4])
    terms[:, ~(error <= tolerance + 4 * np.spacing(abs(x[4])))] = np.nan
    terms[:, [0, -1]] = np.nan  # The outer panels stand for all scores beyond them.

    def from_normal(z: Array) -> Array:
        share, panel = np.modf((z + _EDGE) * _RATE)
        x = np.polyval(terms.take(panel.astype(int), axis=1, mode="clip"), share)
        left = np.isnan(x)
        if left.any():
            x[left] = exact(z[left])
        return x

    return from_normal


def _by_inverse(law: Law, reach: float) -> _ScoreMap | None:
    """Return the map of the law's own functions, if they are right up to `reach`."""
    if not law.fast_inverse:
        return None
    z = np.linspace(-reach, reach, 100)
    strict = reach == REACH
    x = law.quantiles(z)
    right = abs(law.scores(x) - z) < (1e-5 if strict else 1e-3) * (1 + abs(z))
    if strict:  # On at least one side, the slope must be what the density implies.
        slopes = abs(law.quantiles(z + 1e-4 * SIDES) - x) / 1e-4
        ratios = slopes * np.exp(law.logpdf(x) - stats.norm.logpdf(z))
        right &= (abs(ratios - 1) < 0.02).any(axis=0)
    at_end = abs(x - np.where(z < 0, *law.ends)) < 1e-7 * law.spread + 1e-9 * abs(x)
    if not (np.isfinite(x) & (right | at_end)).all():
        return None
    # A value outside an unstated support must keep its score of NaN.
    ends = x[[0, -1]] if strict else WHOLE_LINE
    return _ScoreMap(
        lambda x: law.scores(x.clip(*ends)).clip(-reach, reach),
        _interpolated(lambda z: law.quantiles(z.clip(-reach, reach)), law.spread),
        z[[0, -1]],
    )


def _by_truncation(law: Law, whole: Any) -> _ScoreMap | None:
    """Return the map of a truncated law, if that of the `whole` law reaches it.

    Truncating a law truncates its normal score, to [a, b]. The probability on each side
    of a score is then a sum of positive terms, so both tails stay precise.
    """
    base = _score_map(whole := read_law(whole))
    a, b = np.where(law.ends == whole.ends, WHOLE_LINE, base.to_normal(law.ends))
    if not (a < b and a < base.reach[1] - 5 and b > base.reach[0] + 5):
        return None
    total = mass(a, b)

    def scores(w: Array) -> Array:
        w = w.clip(a, b)
        return score_of(mass(a, w) / total, mass(w, b) / total).clip(*_FLOATS)

    def values(z: Array) -> Array:
        w = score_of(ndtr(a) + total * ndtr(z), ndtr(-b) + total * ndtr(-z))
        return base.from_normal(w.clip(*_FLOATS))

    return _ScoreMap(
        lambda x: scores(base.to_normal(x)),
        _interpolated(values, law.spread),
        scores(base.reach),
    )


def _score_map(law: Law) -> _ScoreMap | Table:
    """Return the first map that is right, or raise a `ValueError` with the faults."""
    faults = []

    def attempt(build: Any, option: Any) -> Any:
        try:
            return build(law, option)
        except _FAILURES as error:
            faults.append(str(error).rstrip("."))
            return None

    if not 0 < law.spread < np.inf:
        raise ValueError("its parameters are not valid")
    if law.family in FORMULAS:
        return _by_formula(law)
    own = law.whole and attempt(_by_truncation, law.whole)
    if own := own or attempt(_by_inverse, REACH):
        return own
    # The quadrature can step over a narrow peak, whose probability is then missing.
    summed = law.own_density and attempt(Table, True)
    if summed and abs(summed.total - 1) < 1e-9:
        return summed
    found = attempt(Table, False)
    if not found or found.jumps:  # A CDF that jumps may have given up there.
        found = summed or found or attempt(_by_inverse, _SHORT_REACH)
    if not found:
        raise ValueError(", and ".join(dict.fromkeys(faults)))
    return found


def _on_turn(law: Law, origin: float, period: float, start: float) -> Law:
    """Return the law of an angle from `start` on. Its own turn begins at `origin`."""

    def unrolled(x: Any) -> Array:  # The CDF, rising by 1 with every turn.
        turns, rest = np.divmod(x - origin, period)
        return turns + law.cdf(origin + rest)

    ends = np.array([start, start + period])
    return Law(
        lambda x: law.logpdf(origin + (x - origin) % period),
        cdf := lambda x: (unrolled(x) - unrolled(start)).clip(0, 1),
        lambda x: 1 - cdf(x),
        ends,
        lambda u: least_float(lambda x: cdf(x) >= u, *ends),
    )


def read_law(source: Any) -> Any:
    """Return the `Law` or the `Atoms` of a distribution of any library."""
    if _openturns.is_distribution(source):
        return _openturns.read_marginal(source)
    if isinstance(source, Distribution):
        return _torch.read_torch(source)
    return read_scipy(source)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Silence a distribution's warnings, and turn its errors into a refusal by name."""
    try:
        with process_lock(), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (AssertionError, AttributeError, TypeError, *_FAILURES) as error:
        cause = str(error).rstrip(".") or "it has no inverse CDF"
        raise InputError(
            f"`{name}` is not supported: {cause}. Give a number, or a distribution of "
            "one variable such as `scipy.stats.norm(0, 1)`. For measured values, use "
            "`CandidateSet.from_samples`."
        ) from error


class Continuous(Input):
    """An input with a density, and with both tails at full precision.

    Args:
        source: A distribution of SciPy, torch or OpenTURNS.
        name: The argument that `source` was given as.
        start: Where the turn of an angle starts, if not where its family's does.

    Attributes:
        source: The distribution, or a copy that the user's changes do not reach.
    """

    def __init__(self, source: Any, name: str, start: float | None = None) -> None:
        with reading(name):
            self.source = _torch.without_tensors(source)
            if _openturns.is_distribution(source):
                self.source = _openturns.copy_of(source)
            self._name = name
            self._turn = None
            law = read_law(self.source)
            if law.family in PERIODIC:
                loc, scale = law.parameters[-2:]
                origin = loc + scale * PERIODIC[law.family]
                period = 2 * np.pi * scale
                self._turn = origin, period, np.isfinite(law.ends[0])
                law = _on_turn(law, origin, period, origin if start is None else start)
            self._map = scores = _score_map(law)
            self._log_pdf = law.logpdf
            slow = law.family in FAMILIES["slow_density"] or not law.own_density
            if isinstance(scores, Table) and slow:
                self._log_pdf = scores.log_pdf
            self.lower, self.upper = law.ends
            self.spread = law.spread
            last = self.from_normal(scores.reach)
            at_end = abs(last - law.ends) <= law.resolution(last)
            self.reach = np.where(at_end, WHOLE_LINE, scores.reach)
        self.stored = "continuous", self.source, name, start

    def covering(self, low: float, high: float, argument: str) -> Input:
        if self._turn is None or np.isinf([low, high]).all():
            return self
        origin, period, bounded = self._turn
        # A default end is that of the present turn, if the other end lies on that.
        if np.isinf(high):
            high = self.upper if self.lower <= low < self.upper else low + period
        elif np.isinf(low):
            low = self.lower if self.lower < high <= self.upper else high - period
        start = origin
        if high - low <= 1.01 * period:  # 2 pi may have been rounded up.
            start = min(max(origin, high - period), low)
        elif not bounded:
            raise InputError(
                f"`{argument}` cannot serve `{self._name}`: [{low:g}, {high:g}] is "
                f"more than its full turn of {period:g}. For degrees, give it "
                "`scale=180 / pi`."
            )
        if start == self.lower:
            return self
        return Continuous(self.source, self._name, start)

    @quietly
    def log_pdf(self, x: Array) -> Array:
        values = np.nan_to_num(self._log_pdf(x), nan=-np.inf, neginf=-np.inf, posinf=80)
        return np.where((x < self.lower) | (x > self.upper), -np.inf, values)

    @quietly
    def cell(self, x: Array) -> tuple[Array, Array]:
        z = self._map.to_normal(x.clip(self.lower, self.upper))
        z[x <= self.lower], z[x >= self.upper] = WHOLE_LINE
        for unknown in x[np.isnan(z)]:
            raise InputError(
                f"The CDF of `{self._name}` is NaN or outside [0, 1] at {unknown:g}. "
                "Correct it, or keep `bounds` away from there."
            )
        return z, z

    @quietly
    def from_normal(self, z: Array) -> Array:
        x = self._map.from_normal(z).clip(self.lower, self.upper)
        for score in z[~np.isfinite(x)]:
            raise InputError(
                f"The inverse CDF of `{self._name}` is not finite at the probability "
                f"{ndtr(score):.12g}. Correct it, or keep `bounds` away from there."
            )
        return x


class Chosen(Continuous):
    """A `Range`, over which the candidates spread as if it were uniform."""

    def __init__(self, low: float, high: float, name: str) -> None:
        super().__init__(stats.uniform(low, high - low), name)
        self.upper = high  # Without the rounding of the width.
        self.stored = "range", low, high, name
