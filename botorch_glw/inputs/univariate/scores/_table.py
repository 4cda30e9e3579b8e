"""A score map as a table, with monotone cubics between its nodes."""

from dataclasses import dataclass

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import log_normal_density
from botorch_glw.inputs.univariate.scores._axis import Axis


class Cubics:
    """Hermite's cubics through rising points, with slopes limited so that they rise."""

    def __init__(self, x: Array, y: Array, slopes: Array) -> None:
        width, rise = np.diff(x), np.diff(y)
        left, right = (
            np.nan_to_num(part * width / rise, nan=1.0).clip(0, 3)
            for part in (slopes[:-1], slopes[1:])
        )
        self._x, self._y = x, y
        self._rate = np.where(width > 0, 1 / width, 0.0)
        self._terms = rise * [left, 3 - 2 * left - right, left + right - 2]

    def _locate(self, x: Array) -> tuple[Array, Array]:
        i = (np.searchsorted(self._x, x) - 1).clip(0, len(self._x) - 2)
        return i, ((x - self._x[i]) * self._rate[i]).clip(0, 1)

    def __call__(self, x: Array) -> Array:
        i, s = self._locate(x)
        a, b, c = (term[i] for term in self._terms)
        return self._y[i] + s * (a + s * (b + s * c))

    def slope(self, x: Array) -> Array:
        """The derivative, between the first point and the last."""
        i, s = self._locate(x)
        a, b, c = (term[i] for term in self._terms)
        return (a + s * (2 * b + 3 * s * c)) * self._rate[i]


@dataclass(frozen=True)
class Table:
    """The score map between z and the coordinate t, held level beyond its nodes."""

    axis: Axis
    z_of_t: Cubics
    t_of_z: Cubics

    @classmethod
    def through(cls, axis: Axis, t: Array, z: Array, slopes: Array) -> "Table":
        """From nodes, their scores, and dz / dt there."""
        return cls(axis, Cubics(t, z, slopes), Cubics(z, t, 1 / slopes))

    @property
    def reach(self) -> Array:
        return self.z_of_t(np.array([-np.inf, np.inf]))

    def to_normal(self, x: Array) -> Array:
        return self.z_of_t(self.axis.t(x))

    def from_normal(self, z: Array) -> Array:
        return self.axis.x(self.t_of_z(z))

    def log_pdf(self, x: Array) -> Array:
        """The density that the table implies. NaN where it has no nodes."""
        axis, t = self.axis, self.axis.t(x)
        first, last = self.t_of_z(np.array([-np.inf, np.inf]))
        value = log_normal_density(self.z_of_t(t)) + np.log(self.z_of_t.slope(t))
        value -= axis.log_du_dt(t) + axis.log_dx_du(x)
        return np.where((first < t) & (t < last), value, np.nan)
