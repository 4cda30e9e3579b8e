"""A mixture of continuous distributions, under the names of SciPy's newer ones."""

from typing import Any

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._circular import circle_of
from botorch_glw.inputs.univariate._law import read_law
from botorch_glw.inputs.univariate._search import least_float


class Mixed:
    """The mixture of `components`. Its inverse is a search, so it will be tabulated."""

    def __init__(self, components: list[Any], weights: Array) -> None:
        laws = [read_law(c) for c, w in zip(components, weights, strict=True) if w > 0]
        if any(circle_of(law) for law in laws):
            raise ValueError("it is a mixture of periodic distributions")
        self._laws, self._weights = laws, weights[weights > 0] / weights.sum()

    def _each(self, function: str, x: Array) -> Array:
        return np.stack([getattr(law, function)(x) for law in self._laws], axis=-1)

    def support(self) -> tuple[float, float]:
        return min(w.lower for w in self._laws), max(w.upper for w in self._laws)

    def logpdf(self, x: Array) -> Array:
        return special.logsumexp(self._each("logpdf", x) + np.log(self._weights), -1)

    def cdf(self, x: Array) -> Array:
        return self._each("cdf", x) @ self._weights

    def ccdf(self, x: Array) -> Array:
        return self._each("sf", x) @ self._weights

    def icdf(self, u: Array) -> Array:
        ends = self._each("ppf", u)
        return least_float(lambda x: self.cdf(x) >= u, ends.min(-1), ends.max(-1))

    def iccdf(self, u: Array) -> Array:
        ends = self._each("isf", u)
        return least_float(lambda x: self.ccdf(x) <= u, ends.min(-1), ends.max(-1))

    sf, ppf, isf = ccdf, icdf, iccdf  # For a transform of it.
