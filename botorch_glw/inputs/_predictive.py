"""The law of one more value, given a few test results and no other knowledge.

The parameters of the law have the invariant prior, as in Annex D of EN 1990, and are
integrated out. So the law holds the doubt about them, and its tails are much longer
than those of a law that is merely fitted.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._laws import quietly
from botorch_glw.inputs._normals import score_of

# For each law, 0 or the sign with which its logarithm is normal or Gumbel's.
_LOGS = {"normal": 0, "gumbel": 0, "lognormal": 1, "weibull": -1}
_FARTHEST = 100.0  # Of a logarithm from the median's. Beyond, a value is no number.


class _PredictiveGumbel:
    """The predictive law of Gumbel's, as a mixture over its scale s.

    Given s the location is integrated in closed form, which leaves the distribution
    function (1 + exp(-x / s) / S)^-n, where S is the sum of exp(-x_i / s).
    """

    def __init__(self, data: Array) -> None:
        self._n = len(data)
        self._rates = np.exp(-np.sinh(np.linspace(-1.5, 3.8, 200))) / data.std()
        self._sums = special.logsumexp(-np.outer(self._rates, data), axis=1)
        logs = (self._n - 1) * np.log(self._rates) - self._rates * data.sum()
        steps = np.log(np.gradient(-np.log(self._rates)))
        self._weights = special.softmax(logs - self._n * self._sums + steps)

    def _logs(self, x: Array) -> tuple[Array, Array]:
        t = -np.multiply.outer(x, self._rates) - self._sums
        return t, -self._n * np.logaddexp(0, t)

    def cdf(self, x: Array) -> Array:
        return np.exp(self._logs(x)[1]) @ self._weights

    def sf(self, x: Array) -> Array:
        return -np.expm1(self._logs(x)[1]) @ self._weights

    def pdf(self, x: Array) -> Array:
        t, logs = self._logs(x)
        return self._n * np.exp(logs) * special.expit(t) @ (self._rates * self._weights)

    @functools.cached_property
    def _quantiles(self) -> Any:
        """The quantile, as a spline in the normal score."""
        x = np.sinh(np.linspace(-12, 12, 4801)) / self._rates[len(self._rates) // 3]
        z, rows = np.unique(score_of(self.cdf(x), self.sf(x)).clip(-30, 30), True)
        return PchipInterpolator(np.r_[-40, z, 40], x[np.r_[0, rows, -1]])

    def ppf(self, q: Array) -> Array:
        return self._quantiles(special.ndtri(q))

    def isf(self, q: Array) -> Array:
        return self._quantiles(-special.ndtri(q))


class Predictive(stats.rv_continuous):
    """The predictive law of the family `law`, given the test results `data`."""

    def __init__(self, law: str, data: Array, **options: Any) -> None:
        self._given = {"law": law, "data": data}
        self._sign = sign = _LOGS.get(law)
        if (
            sign is None
            or data.ndim != 1
            or len(data) < 3
            or not 0 < np.ptp(data) < np.inf
            or (sign and data.min() <= 0)
        ):
            raise InputError(
                f"`data` serves the laws {list(_LOGS)}, and needs three or more finite "
                "values that differ. For the last two laws they must be positive."
            )
        self._middle = np.median(data)
        u = self._forward(data)
        n = len(u)
        self._own = stats.t(n - 1, u.mean(), u.std(ddof=1) * (1 + 1 / n) ** 0.5)
        if law in ("gumbel", "weibull"):
            self._own = _PredictiveGumbel(u)
        super().__init__(
            **{"name": f"predictive {law}", "a": 0 if sign else None} | options
        )

    def _updated_ctor_param(
        self,
    ) -> dict[str, Any]:  # Freezing makes a copy with these.
        return super()._updated_ctor_param() | self._given

    @quietly
    def _forward(self, x: Array) -> Array:
        return self._sign * np.log(x / self._middle) if self._sign else x - self._middle

    @quietly
    def _pdf(self, x: Array) -> Array:
        return self._own.pdf(self._forward(x)) / (x if self._sign else 1)

    def _cdf(self, x: Array) -> Array:
        return (self._own.sf if self._sign == -1 else self._own.cdf)(self._forward(x))

    def _sf(self, x: Array) -> Array:
        return (self._own.cdf if self._sign == -1 else self._own.sf)(self._forward(x))

    def _backward(self, u: Array) -> Array:
        if not self._sign:
            return self._middle + u
        return self._middle * np.exp(self._sign * u.clip(-_FARTHEST, _FARTHEST))

    def _ppf(self, q: Array) -> Array:
        return self._backward((self._own.isf if self._sign == -1 else self._own.ppf)(q))

    def _isf(self, q: Array) -> Array:
        return self._backward((self._own.ppf if self._sign == -1 else self._own.isf)(q))
