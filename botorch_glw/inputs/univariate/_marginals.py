"""The distribution of one input, checked once and then trusted."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special
from torch import distributions

from botorch_glw._checks import Array
from botorch_glw._compute.threads import settings_lock
from botorch_glw._exceptions import InputError
from botorch_glw.inputs import _openturns
from botorch_glw.inputs.univariate import _torch
from botorch_glw.inputs.univariate._circular import circle_of
from botorch_glw.inputs.univariate._law import Law, ScoreMap, read_law
from botorch_glw.inputs.univariate.scores._choice import (
    NUMERICAL_FAILURES,
    score_map,
)
from botorch_glw.inputs.univariate.scores._table import Table


@contextmanager
def probing() -> Iterator[None]:
    """Silence a distribution that is asked what it may not be able to answer."""
    with settings_lock(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _label(source: Any, name: str) -> str:
    kind = type(source).__name__
    if _openturns.is_distribution(source):
        kind = _openturns.copy_of(source).getImplementation().getClassName()
    return f"`{name}` ({getattr(getattr(source, 'dist', None), 'name', kind)})"


@contextmanager
def reading(source: Any, name: str) -> Iterator[None]:
    """Turn whatever a distribution raises as it is read into a refusal by name."""
    try:
        with probing():
            yield
    except (AssertionError, AttributeError, TypeError, *NUMERICAL_FAILURES) as error:
        cause = str(error).rstrip(".") or "it has no inverse CDF"
        raise InputError(
            f"{_label(source, name)} is not supported: {cause}. Give a number, or a "
            "distribution of one variable such as `scipy.stats.norm(0, 1)`."
        ) from error


def _law_of(source: Any) -> Law:
    if _openturns.is_distribution(source):
        return read_law(_openturns.FromOpenTurns(source))
    in_torch = isinstance(source, distributions.Distribution)
    return read_law(_torch.from_torch(source) if in_torch else source)


class Marginal:
    """The continuous distribution of one input, with both tails at full precision.

    Args:
        source: A distribution of SciPy, torch or OpenTURNS.
        name: The argument that it was given as.
        start: Where the turn of a circular distribution starts, if not at its own.

    Attributes:
        source: That distribution, or a copy that the user's changes do not reach.
        lower: The lower end of the support, which may be infinite.
        upper: The upper end.
        spread: The interquartile range.
        reach: The least and the greatest score that can be resolved.
        ceiling: The log density 1% of the probability away from a pole, or infinity.
    """

    discrete = False

    def __init__(self, source: Any, name: str, start: float | None = None) -> None:
        self.source, self._name, self._start = source, name, start
        with reading(source, name):
            self.source = _torch.as_held(source)
            if _openturns.is_distribution(source):
                self.source = _openturns.copy_of(source)
            law = _law_of(self.source)
            self._circle = circle = circle_of(law)
            if circle is not None:
                law = circle.on_turn(circle.start if start is None else start)
            self._adopt(law, score_map(law))

    def _adopt(self, law: Law, scores: ScoreMap) -> None:
        self._law, self._scores = law, scores
        self.lower, self.upper, self.spread = law.lower, law.upper, law.spread
        last = self.from_normal(scores.reach)
        whole = abs(last - [law.lower, law.upper]) <= law.grain(last)
        self.reach = np.where(whole, [-np.inf, np.inf], scores.reach)
        levels = []
        for end, side in ((law.lower, 1), (law.upper, -1)):
            if math.isfinite(end):
                z = side * special.ndtri([1e-6, 1e-2])
                near, far = self.log_pdf(self.from_normal(z))
                levels += [far] if near > far + 1 > -math.inf else []
        self.ceiling = max(levels, default=math.inf)

    @property
    def _label(self) -> str:
        return _label(self.source, self._name)

    def stored(self) -> tuple[Any, ...]:
        """Its kind and its arguments, for a pickle."""
        return "continuous", self.source, self._name, self._start

    def covering(self, low: float, high: float, name: str) -> "Marginal":
        """Itself or, if it is circular, itself on the turn that holds this range."""
        if self._circle is None or (math.isinf(low) and math.isinf(high)):
            return self
        # A default end is that of its own turn, if the other end lies on that.
        if math.isinf(high):
            on_turn = self.lower <= low < self.upper
            high = self.upper if on_turn else low + self._circle.period
        elif math.isinf(low):
            on_turn = self.lower < high <= self.upper
            low = self.lower if on_turn else high - self._circle.period
        try:
            start = self._circle.turn_for(low, high)
        except ValueError as error:
            raise InputError(
                f"`{name}` cannot serve {self._label}: {error}."
            ) from error
        return self if start == self.lower else Marginal(self.source, self._name, start)

    def log_pdf(self, x: Array) -> Array:
        """The log density, finite at a pole."""
        with np.errstate(all="ignore"):
            if self._law.fast_density or not isinstance(self._scores, Table):
                values = self._law.logpdf(x)
            else:
                values = self._scores.log_pdf(x)
                if (beyond := np.isnan(values)).any():
                    values[beyond] = self._law.logpdf(x[beyond])
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf, posinf=80)

    def to_normal(self, x: Array) -> Array:
        """The standard normal values that have the same CDF."""
        with np.errstate(all="ignore"):
            z = self._scores.to_normal(x.clip(self.lower, self.upper))
        z[x <= self.lower], z[x >= self.upper] = -np.inf, np.inf
        if (unknown := np.isnan(z)).any():
            raise InputError(
                f"The CDF of {self._label} is NaN or outside [0, 1] at "
                f"{x[unknown][0]:g}. Correct it, or keep `bounds` away from there."
            )
        return z

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest score that give each of `x`, which are equal."""
        return (z := self.to_normal(x)), z

    def from_normal(self, z: Array) -> Array:
        """The inverse of `to_normal`."""
        with np.errstate(all="ignore"):
            x = self._scores.from_normal(z).clip(self.lower, self.upper)
        if not (known := np.isfinite(x)).all():
            raise InputError(
                f"The inverse CDF of {self._label} is not finite at the probability "
                f"{special.ndtr(z[~known][0]):.12g}. Correct it, or keep `bounds` away "
                "from there."
            )
        return x
