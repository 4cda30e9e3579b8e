"""Distributions of an angle, which may be read on any one turn."""

import dataclasses
import math
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import Law

# Where the family's own turn starts, in units of `scale` from `loc`.
PERIODIC: dict[str | None, float] = {"vonmises": -math.pi, "wrapcauchy": 0.0}


@dataclasses.dataclass(frozen=True)
class Circle:
    """A periodic distribution, whose own functions hold from `start` for a `period`."""

    law: Law
    start: float
    period: float

    def turn_for(self, low: float, high: float) -> float:
        """The start of the turn that holds the range, and is nearest the law's own."""
        if high - low <= 1.01 * self.period:  # 2 pi may have been rounded up.
            return min(max(self.start, high - self.period), low)
        if math.isfinite(self.law.lower):  # Like any bounded law in a wider box.
            return self.start
        raise ValueError(
            f"[{low:g}, {high:g}] is more than its full turn of {self.period:g}. For "
            "degrees, give it `scale=180 / pi`"
        )

    def _unrolled(self, x: Array) -> Array:
        """The CDF, rising by 1 with every turn."""
        turns, rest = np.divmod(x - self.start, self.period)
        return turns + self.law.cdf(self.start + rest)

    def on_turn(self, start: float) -> Law:
        """The distribution of the angle, counted from `start`."""
        law = self.law
        end = start + self.period
        origin = self._unrolled(np.array(start))

        def logpdf(x: Array) -> Array:
            return law.logpdf(self.start + (x - self.start) % self.period)

        def cdf(x: Array) -> Array:
            return (self._unrolled(x.clip(start, end)) - origin).clip(0, 1)

        def ppf(u: Any) -> Array:
            turns, rest = np.divmod(u + origin, 1)
            return law.ppf(rest.clip(1e-15, 1 - 1e-15)) + turns * self.period

        return Law(
            *(logpdf, cdf, lambda x: 1 - cdf(x), ppf, lambda u: ppf(1 - u)),
            lower=start,
            upper=end,
            quartiles=ppf(np.array([0.25, 0.5, 0.75])),
            fast_inverse=False,
        )


def circle_of(law: Law) -> Circle | None:
    """The circle of a periodic law, and None for any other."""
    if law.family not in PERIODIC:
        return None
    loc, scale = law.parameters[-2:]
    return Circle(law, loc + scale * PERIODIC[law.family], 2 * math.pi * scale)
