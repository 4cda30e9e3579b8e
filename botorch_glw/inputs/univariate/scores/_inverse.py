"""A distribution's own CDF and inverse, as far as they are found to be right."""

import functools

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import REACH, Law, log_normal_density
from botorch_glw.inputs.univariate.scores._axis import Axis
from botorch_glw.inputs.univariate.scores._table import Cubics

_STEP = 1 / 256
_SCORES = np.arange(-8.5, 8.5 + _STEP, _STEP)


class OwnInverse:
    """The score map of `ppf`, `isf`, `cdf` and `sf`, held level beyond `reach`."""

    def __init__(self, law: Law, reach: float) -> None:
        self._law, self.reach = law, np.array([-reach, reach])

    @functools.cached_property
    def _ends(self) -> Array:
        return self._law.quantiles(self.reach)

    def to_normal(self, x: Array) -> Array:
        z = self._law.scores(x.clip(*self._ends)).clip(*self.reach)
        if self.reach[1] < REACH:  # A support that was not declared may end here.
            z[np.isnan(self._law.scores(x))] = np.nan
        return z

    def from_normal(self, z: Array) -> Array:
        return self._law.quantiles(z.clip(*self.reach))

    def _probes(self) -> tuple[Array, Array, Array]:
        """Scores, their values, and which of those are as good as an end."""
        law = self._law
        z = np.linspace(self.reach[0], self.reach[1], 100)
        x = law.quantiles(z)
        gap = abs(x - np.where(z < 0, law.lower, law.upper))
        return z, x, gap < 1e-7 * law.spread + 1e-9 * abs(x)

    def inverts(self, tolerance: float) -> bool:
        """Whether the CDF undoes the inverse."""
        law, (z, x, at_end) = self._law, self._probes()
        right = abs(law.scores(x) - z) < tolerance * (1 + abs(z))
        return bool(np.isfinite(x).all() and (right | at_end).all())

    def has_the_density(self) -> bool:
        """Whether the inverse has the slope that the density implies, on some side."""
        (z, x, at_end), step = self._probes(), 1e-4
        moved = np.stack([self._law.quantiles(z + s) for s in (-step, step)])
        log_normal = log_normal_density(z)
        ratio = abs(moved - x) / step * np.exp(self._law.logpdf(x) - log_normal)
        return bool(((abs(ratio - 1) < 0.02).any(axis=0) | at_end).all())


class InterpolatedInverse(OwnInverse):
    """The same, with cubics in place of `ppf` and `isf` wherever they agree to 1e-9.

    That is checked at the middle of each panel, where a cubic's error is greatest.
    """

    def __init__(self, law: Law, reach: float) -> None:
        super().__init__(law, reach)
        self._axis = axis = Axis(law)
        x = law.quantiles(_SCORES)
        t, rate = axis.t(x), np.exp(log_normal_density(_SCORES) - law.logpdf(x))
        slopes = rate / np.exp(axis.log_dx_du(x) + axis.log_du_dt(t))
        self._cubics = Cubics(_SCORES[::2], t[::2], slopes[::2])
        error = abs(axis.x(self._cubics(_SCORES)) - x)
        right = (error <= 1e-9 * rate + 4 * np.spacing(abs(x)))[1::2]
        self._right = np.r_[False, right, False]  # Of each panel, and beyond the last.

    def from_normal(self, z: Array) -> Array:
        x = self._axis.x(self._cubics(z))
        panels = (np.nan_to_num(z, nan=-99.0) - _SCORES[0]) / (2 * _STEP) + 1
        right = self._right[panels.clip(0, len(self._right) - 1).astype(int)]
        if not right.all():
            x[~right] = super().from_normal(z[~right])
        return x
