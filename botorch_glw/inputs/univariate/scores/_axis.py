"""A coordinate t in which any distribution is of moderate width, and unbounded."""

import math

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import Law

_LARGEST = 1e150  # Its square is still a float.


class Axis:
    """t = asinh((u - median) / spread), where u takes the log of a distance to an end.

    Attributes:
        ends: The range of t.
        resolved: The part of it in which x is not rounded onto an end of the support.
    """

    def __init__(self, law: Law) -> None:
        self._lower, self._upper = law.lower, law.upper
        self._bounded = math.isfinite(law.lower), math.isfinite(law.upper)
        first, self._centre, third = self._unbound(law.quartiles)
        self._scale = (third - first) / 2
        if not 0 < self._scale < math.inf:
            raise ValueError(
                "its quartiles cannot be told from the ends of its support"
            )
        far = math.log(_LARGEST) if any(self._bounded) else _LARGEST
        self.ends = np.arcsinh((np.array([-far, far]) - self._centre) / self._scale)
        ends = np.array([law.lower, law.upper])
        near = self.t(ends + 1e-11 * abs(ends) * [1, -1])
        self.resolved = np.where(np.isfinite(near), near, self.ends)

    def _unbound(self, x: Array) -> Array:
        if not any(self._bounded):
            return x
        u = np.log(x - self._lower) if self._bounded[0] else np.zeros_like(x)
        return u - np.log(self._upper - x) if self._bounded[1] else u

    def t(self, x: Array) -> Array:
        """The coordinate of `x`."""
        return np.arcsinh((self._unbound(x) - self._centre) / self._scale)

    def u(self, t: Array) -> Array:
        """The variable in which a power law at an end is an exponential."""
        return self._centre + self._scale * np.sinh(t)

    def x(self, t: Array) -> Array:
        """The inverse of `t`."""
        u = self.u(t)
        if all(self._bounded):
            gap = (self._upper - self._lower) * special.expit(-abs(u))
            return np.where(u < 0, self._lower + gap, self._upper - gap)
        if self._bounded[0]:
            return self._lower + np.exp(u)
        return self._upper - np.exp(-u) if self._bounded[1] else u

    def log_dx_du(self, x: Array) -> Array:
        """The log of dx / du at `x`."""
        total = np.log(x - self._lower) if self._bounded[0] else np.zeros_like(x)
        if self._bounded[1]:
            total = total + np.log(self._upper - x)
        return (
            total - np.log(self._upper - self._lower) if all(self._bounded) else total
        )

    def log_du_dt(self, t: Array) -> Array:
        """The log of du / dt at `t`."""
        return np.log(self._scale * np.cosh(t))
