"""A SciPy family conditioned on an interval, and the frozen form of such a law."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from botorch_glw._checks import Array


class Truncated(stats.rv_continuous):
    """The family `whole`, with the interval's ends as two more shapes, as `truncnorm`.

    Each probability is a difference within the nearer tail of `whole`, so an interval
    far out in either keeps its precision.
    """

    def __init__(self, whole: Any, **options: Any) -> None:
        self.whole = whole
        shapes = ", ".join(filter(None, [whole.shapes, "cut_low", "cut_high"]))
        super().__init__(
            **{"name": f"truncated {whole.name}", "shapes": shapes} | options
        )

    def _updated_ctor_param(
        self,
    ) -> dict[str, Any]:  # Freezing makes a copy with these.
        return {**super()._updated_ctor_param(), "whole": self.whole}

    def _argcheck(self, *shapes: Array) -> Array:
        return self._mass(shapes) > 0

    def _get_support(self, *shapes: Array) -> tuple[Array, Array]:
        lower, upper = self.whole.support(*shapes[:-2])
        return np.maximum(lower, shapes[-2]), np.minimum(upper, shapes[-1])

    def _between(self, a: Array, b: Array, shapes: tuple[Array, ...]) -> Array:
        own, cdf, sf = shapes[:-2], self.whole.cdf, self.whole.sf
        below = cdf(a, *own)
        return np.where(below < 0.5, cdf(b, *own) - below, sf(a, *own) - sf(b, *own))

    def _mass(self, shapes: tuple[Array, ...]) -> Array:
        return self._between(shapes[-2], shapes[-1], shapes)

    def _logpdf(self, x: Array, *shapes: Array) -> Array:
        return self.whole.logpdf(x, *shapes[:-2]) - np.log(self._mass(shapes))

    def _pdf(self, x: Array, *shapes: Array) -> Array:
        return np.exp(self._logpdf(x, *shapes))

    def _cdf(self, x: Array, *shapes: Array) -> Array:
        return self._between(shapes[-2], x, shapes) / self._mass(shapes)

    def _sf(self, x: Array, *shapes: Array) -> Array:
        return self._between(x, shapes[-1], shapes) / self._mass(shapes)

    def _quantile(self, below: Array, above: Array, shapes: tuple[Array, ...]) -> Array:
        *own, low, high = shapes
        mass = self._mass(shapes)
        below = self.whole.cdf(low, *own) + below * mass
        above = self.whole.sf(high, *own) + above * mass
        left = below < above
        x = np.where(
            left,
            self.whole.ppf(np.where(left, below, np.nan), *own),
            self.whole.isf(np.where(left, np.nan, above), *own),
        )
        return x.clip(low, high)

    def _ppf(self, u: Array, *shapes: Array) -> Array:
        return self._quantile(u, 1 - u, shapes)

    def _isf(self, u: Array, *shapes: Array) -> Array:
        return self._quantile(1 - u, u, shapes)


class Declared(type(stats.norm())):  # type: ignore[misc]
    """A frozen distribution that is copied and stored as the `call` that made it."""

    def __init__(self, call: functools.partial[Any], *args: Any, **kwds: Any) -> None:
        super().__init__(*args, **kwds)
        self.call = call

    def __reduce__(self) -> tuple[Callable[[], Any], tuple[()]]:
        return self.call, ()
