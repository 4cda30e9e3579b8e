"""A table of normal scores, for a distribution whose inverse CDF is slow or wrong.

The probability of each panel comes from the density or from the CDF. It is summed from
both ends, so that each tail keeps its own precision. Panels are halved until cubics
through their ends predict their midpoints.

A stored study recognizes its p_x by quantiles far out in the tails, where another
choice of nodes would show, and in the heaviest tails even other rounding. The constants
and the order of the arithmetic must therefore stay as they are.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from botorch_glw._checks import Array
from botorch_glw.inputs._laws import Function, Law
from botorch_glw.inputs._normals import REACH, SIDES

_TOLERANCE = 1e-7  # The error of a score z, over 1 + z^2, before the last halving.
_PANELS = 4096
_NEGLIGIBLE = 1e-95  # The probability of a tail that lies beyond `REACH`.
_LAST_SCORE = -ndtri(2 * _NEGLIGIBLE)
_LARGEST = 1e150  # Its square is still a float.

# Lobatto's rule has nodes at the ends of a panel, so no jump can hide beside them.
_NODES = 0.5 + 0.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def _unbounding(lower: float, upper: float) -> tuple[Function, Function, Function]:
    """Return a map u(x) from a support to the whole line, x(u), and log dx/du at x.

    Between two ends u is the logit. With one end it is the logarithm of the distance to
    that end, and with none it is x itself.
    """
    if np.isfinite(gap := upper - lower):
        return (
            lambda x: np.log(x - lower) - np.log(upper - x),
            lambda u: np.where(u < 0, lower + gap * expit(u), upper - gap * expit(-u)),
            lambda x: np.log(x - lower) + np.log(upper - x) - np.log(gap),
        )
    end, sign = (lower, 1) if np.isfinite(lower) else (upper, -1)
    if np.isinf(end):
        return np.asarray, np.asarray, np.zeros_like
    return (
        lambda x: sign * np.log(abs(x - end)),
        lambda u: end + sign * np.exp(sign * u),
        lambda x: np.log(abs(x - end)),
    )


def _cubics(x: Array, y: Array, slopes: Array) -> Function:
    """Return Hermite's cubics through rising points, limited so that they rise.

    The result is level beyond the points.
    """
    width = np.diff(x)
    rise = np.diff(y)
    ratios = width * [slopes[:-1], slopes[1:]] / rise
    left, right = np.nan_to_num(ratios, nan=1.0).clip(0, 3)
    rate = np.where(width > 0, 1 / width, 0.0)
    terms = rise * [left + right - 2, 3 - 2 * left - right, left]

    def evaluate(at: Array) -> Array:
        i = np.searchsorted(x[1:-1], at)
        share = ((at - x[i]) * rate[i]).clip(0, 1)
        return y[i] + share * np.polyval(terms.take(i, axis=1), share)

    return evaluate


def _memoized(function: Function) -> Function:
    """Return `function`, evaluated once at each point. Some laws cost milliseconds."""
    known = values = np.empty(0)

    def memoized(t: Array) -> Array:
        nonlocal known, values
        new = np.setdiff1d(t, known)
        if new.size:
            at = np.searchsorted(known, new)
            values = np.insert(values, at, function(new))
            known = np.insert(known, at, new)
        return values[np.searchsorted(known, t)]

    return memoized


class Table:
    """Monotone cubics between the values of a `Law` and their normal scores.

    The cubics are in t = asinh((u - median) / scale), with the u of `_unbounding`. In
    that coordinate any distribution is unbounded and of moderate width.

    Args:
        law: The distribution. A `ValueError` says why it cannot be tabulated.
        by_density: Whether to integrate the density, which is the function most often
            right in a far tail. Otherwise differences of the CDF are taken, which no
            narrow peak or pole escapes.

    Attributes:
        reach: The scores of the first and the last node. Beyond, the maps are level.
        total: The probability that was found.
        jumps: Whether some panels fit only because they are too narrow to matter.
    """

    def __init__(self, law: Law, by_density: bool) -> None:
        self._law = law
        self._by_density = by_density
        self._to_u, self._from_u, self._log_dx_du = _unbounding(*law.ends)
        first, self._centre, third = self._to_u(law.quartiles)
        self._scale = (third - first) / 2
        if not 0 < self._scale < np.inf:
            raise ValueError("its quartiles are at the ends of its support")
        far = np.log(_LARGEST) if np.isfinite(law.ends).any() else _LARGEST
        self._ends = np.arcsinh(([-far, far] - self._centre) / self._scale)
        self._density = _memoized(self._density_of_t)
        self._cdf = _memoized(lambda t: law.cdf(self._x(t)))
        self._sf = _memoized(lambda t: law.sf(self._x(t)))
        low, high = self._refine(np.sort([0.0, *self._steps(0), *self._steps(1)]))
        self.jumps = bool(low.size)
        z = np.linspace(-2.5, 2.5, 11)
        x = self.from_normal(z)
        p = ndtr(z)
        slack = law.resolution(x)
        if not abs(self.total - 1) < 1e-4:
            raise ValueError(f"its density integrates to {self.total:.6g}")
        if (high - low > law.resolution(high)).any():
            raise ValueError("it is too irregular to tabulate")
        if not np.max([law.cdf(x - slack) - p, p - law.cdf(x + slack)]) < 1e-4:
            raise ValueError("its CDF and its density disagree")

    def _t(self, x: Array) -> Array:
        return np.arcsinh((self._to_u(x) - self._centre) / self._scale)

    def _u(self, t: Array) -> Array:
        return self._centre + self._scale * np.sinh(t)

    def _x(self, t: Array) -> Array:
        return self._from_u(self._u(t))

    def to_normal(self, x: Array) -> Array:
        """Return the normal scores of the values `x`."""
        return self._z_of_t(self._t(x))

    def from_normal(self, z: Array) -> Array:
        """Return the values at the normal scores `z`."""
        return self._x(self._t_of_z(z))

    def log_pdf(self, x: Array) -> Array:
        """Return the log density that the table implies, or the law's own beyond it."""
        z = self.to_normal(x)
        near = z + 1e-4 * SIDES
        low, high = self.from_normal(near)
        value = stats.norm.logpdf(z) - np.log((high - low) / 2e-4)
        beyond = (near != near.clip(*self.reach)).any(axis=0) | (low == high)
        value[beyond] = self._law.logpdf(x[beyond])
        return value

    def _log_density_of_u(self, t: Array) -> Array:
        return self._law.logpdf(x := self._x(t)) + self._log_dx_du(x)

    def _density_of_t(self, t: Array) -> Array:
        support = self._law.ends
        near = self._t(support + 1e-11 * abs(support) * [1, -1])
        resolved = np.where(np.isfinite(near), near, self._ends)
        value = self._log_density_of_u(t.clip(*resolved))
        # Where x rounds onto an end of the support, the power law there is continued.
        for end in resolved:
            beyond = t / end > 1
            if beyond.any():
                pair = self._t(self._x(end * np.array([1, 0.95])))
                logs = self._log_density_of_u(pair)
                u = self._u(pair)
                slope = np.diff(logs) / np.diff(u)
                value[beyond] = logs[0] + slope * (self._u(t[beyond]) - u[0])
        value += np.log(self._scale * np.cosh(t))
        return np.nan_to_num(np.exp(value), posinf=0.0)

    def _steps(self, side: int) -> list[float]:
        """Step outwards until nothing remains. Further out, formulas may overflow."""
        remains = self._density if self._by_density else (self._cdf, self._sf)[side]
        t = 0.0
        end = abs(self._ends[side])
        steps = []
        while t < end:
            t = min(t + max(0.25, t / 8), end)
            steps.append(t if side else -t)
            if t >= 3 and not remains(np.array(steps[-1:]))[0] > _NEGLIGIBLE:
                break
        return steps

    def _masses(self, t: Array) -> Array:
        """Return the probabilities between the nodes `t`, and beyond the outer two."""
        if self._by_density:
            nodes = t[:-1, None] * (1 - _NODES) + t[1:, None] * _NODES
            return np.pad((self._density(nodes) * _WEIGHTS).sum(axis=1) * np.diff(t), 1)
        below = np.r_[0, self._cdf(t), 1]
        above = np.r_[1, self._sf(t), 0]
        if not (
            abs(below + above - 1).max() < 1e-4 and np.min([below, above]) > -1e-12
        ):
            raise ValueError(
                "its CDF is NaN or leaves [0, 1] within its stated support"
            )
        mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        if mass.min() < -1e-12:
            raise ValueError("its CDF is not monotone")
        return mass.clip(0)

    def _fit(self, t: Array, z: Array, slopes: Array) -> None:
        self._z_of_t = _cubics(t, z, slopes)
        self._t_of_z = _cubics(z, t, 1 / slopes)
        self.reach = z[[0, -1]]

    def _refine(self, edges: Array) -> tuple[Array, Array]:
        """Fit the cubics, and return the ends of the panels that they do not fit."""
        for _ in range(80):
            middles = (edges[:-1] + edges[1:]) / 2
            t = np.sort(np.r_[edges, middles])
            mass = self._masses(t)
            self.total = total = mass.sum()
            below = mass.cumsum()[:-1]
            above = mass[::-1].cumsum()[-2::-1]
            tail = (np.minimum(below, above) / total).clip(_NEGLIGIBLE)
            z = np.maximum.accumulate(np.sign(above - below) * ndtri(tail))
            seen = abs(z) < _LAST_SCORE
            if self._by_density:
                slopes = self._density(t) / total / stats.norm.pdf(z)
                rounding = 0.0
            else:  # A tail that is computed as 1 less the other is rounded to 1e-16.
                ends = z[seen].min(initial=0), -z[seen].max(initial=0)
                rounding = (10 * ndtr(np.where(z[1::2] < 0, *ends))).clip(None, 1e-15)
                slopes = np.gradient(z, t)

            # The error of a panel, as a score, is that of either cubic or of its mass.
            self._fit(edges, z[::2], slopes[::2])
            inner = np.maximum(z[:-2:2], -z[2::2]).clip(0)  # The least |z| of a panel.
            tail = ndtr(-inner)
            rise = np.diff(z[::2])
            x = self._x(edges)
            summed = self._masses(edges)[1:-1] - mass[1:-1:2] - mass[2:-1:2]
            misfits = [
                self._z_of_t(middles) - z[1::2],
                (self._t_of_z(z[1::2]) - middles) * (rise / np.diff(edges)),
                summed / total / tail,
            ]
            # No table can do better than the rounding of x, or of the probabilities.
            error = np.abs(misfits).max(axis=0)
            error -= rise * np.fmin(4 * np.spacing(abs(x[1:])) / np.diff(x), 1e-3)
            error -= rounding / tail
            error = np.where(inner < REACH, error / (1 + inner**2), 0.0)
            wrong = (error > _TOLERANCE) & (np.diff(edges) > 1e-13 * (1 + abs(middles)))

            # The bulk comes first, or noise in a far tail would take all the panels.
            worst = np.argsort(-error * tail**0.25, kind="stable")
            split = worst[wrong[worst]][: min(_PANELS - len(edges), _PANELS // 8)]
            if not split.size:
                break
            edges = np.sort(np.r_[edges, middles[split]])
        keep = seen | (seen.sum() < 2)
        self._fit(t[keep], z[keep], slopes[keep])
        rough = ~(error < 1e-5) & (inner < 6)
        return x[:-1][rough], x[1:][rough]
