"""Building a `Table`: panels are halved until its cubics predict their midpoints.

The probability of each panel comes from the density or from the CDF. It is summed from
both ends, so that each tail keeps its own precision. Nothing here depends on timing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import REACH, Law, log_normal_density, scores_of
from botorch_glw.inputs.univariate.scores._axis import Axis
from botorch_glw.inputs.univariate.scores._table import Table

_TOLERANCE = 1e-7  # Of a score z, over 1 + z^2, before the last halving.
_ROUNDS = 80
_PANELS = 4096
_NEGLIGIBLE = 1e-95  # A tail beyond `REACH`.
_LAST_SCORE = -special.ndtri(2 * _NEGLIGIBLE)

# Lobatto's rule. It has nodes at the ends of a panel, so no jump can hide beside them.
_NODES = 0.5 + 0.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


class Tabulation(NamedTuple):
    """A table, the probability that it found, and the ends of any panels it misfits."""

    table: Table
    total: float
    rough: Array


def _remembering(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, evaluated once at each point. Some densities cost milliseconds."""
    known, values = np.empty(0), np.empty(0)

    def remembered(t: Array) -> Array:
        nonlocal known, values
        if (new := np.setdiff1d(t, known)).size:
            at = np.searchsorted(known, new)
            values = np.insert(values, at, function(new))
            known = np.insert(known, at, new)
        return values[np.searchsorted(known, t)]

    return remembered


def _density_of_t(law: Law, axis: Axis) -> Callable[[Array], Array]:
    def log_density_of_u(t: Array) -> Array:
        x = axis.x(t)
        return law.logpdf(x) + axis.log_dx_du(x)

    def density(t: Array) -> Array:
        value = log_density_of_u(t.clip(*axis.resolved))
        # Where x rounds onto an end of the support, the power law there goes on.
        for end, side in zip(axis.resolved, (-1, 1), strict=True):
            if (beyond := side * (t - end) > 0).any():
                pair = axis.t(axis.x(np.array([end, 0.95 * end])))
                logs, u = log_density_of_u(pair), axis.u(pair)
                slope = (logs[0] - logs[1]) / (u[0] - u[1])
                value[beyond] = logs[0] + slope * (axis.u(t[beyond]) - u[0])
        return np.nan_to_num(np.exp(value + axis.log_du_dt(t)), posinf=0.0)

    return _remembering(density)


def _first_edges(axis: Axis, remains: Callable[[Array, int], Array]) -> Array:
    """Steps outwards, until nothing `remains`. Further out, formulas may overflow."""
    edges = [0.0]
    for end, side in zip(axis.ends, (-1, 1), strict=True):
        t = 0.0
        while t < abs(end):
            t = min(t + max(0.25, t / 8), abs(end))
            edges.append(side * t)
            if t >= 3 and not remains(np.array([side * t]), side)[0] > _NEGLIGIBLE:
                break
    return np.sort(edges)


def _halved(edges: Array) -> Array:
    return np.insert(edges, range(1, len(edges)), (edges[:-1] + edges[1:]) / 2)


def _scores(mass: Array) -> Array:
    """The scores of the nodes between these probabilities."""
    below, above = mass.cumsum()[:-1], mass[::-1].cumsum()[-2::-1]
    tail = (np.minimum(below, above) / mass.sum()).clip(_NEGLIGIBLE)
    return np.maximum.accumulate(np.sign(above - below) * special.ndtri(tail))


def _quantum(z: Array) -> Array:
    """The rounding of each node's tail, which is coarse if that is 1 less the other."""
    seen = z[abs(z) < _LAST_SCORE]
    least = special.ndtr(np.where(z < 0, seen.min(initial=0), -seen.max(initial=0)))
    return (10 * least).clip(None, 1e-15)


def _misfit(axis: Axis, t: Array, z: Array, slopes: Array) -> Array:
    """How far a table through every other node misses the rest, as a score."""
    coarse = Table.through(axis, t[::2], z[::2], slopes[::2])
    rate = np.diff(z[::2]) / np.diff(t[::2])
    forwards = abs(coarse.z_of_t(t[1::2]) - z[1::2])
    backwards = abs(coarse.t_of_z(z[1::2]) - t[1::2]) * rate
    return np.maximum(forwards, backwards)


def _refine(
    axis: Axis,
    edges: Array,
    masses: Callable[[Array], Array],
    density: Callable[[Array], Array] | None,
) -> Tabulation:
    """`masses` gives the probabilities between nodes, and beyond the outer two.

    Without the `density` that they were summed from, they are taken for differences
    of a CDF.
    """
    for _ in range(_ROUNDS):
        t = _halved(edges)
        mass = masses(t)
        total, z = mass.sum(), _scores(mass)
        if density is None:
            slopes = np.gradient(z, t)
        else:
            slopes = density(t) / total / np.exp(log_normal_density(z))
        inner = np.maximum(z[:-2:2], -z[2::2]).clip(0, None)  # Each panel's least |z|.
        tail, rise = special.ndtr(-inner), np.diff(z[::2])
        summed = abs(masses(edges)[1:-1] - mass[1:-1:2] - mass[2:-1:2]) / total / tail
        error = np.maximum(_misfit(axis, t, z, slopes), summed)

        # No table can do better than the rounding of x, or of the probabilities.
        x = axis.x(edges)
        rounding = 4 * np.spacing(abs(x[1:])) / np.diff(x)
        error -= rise * np.fmin(rounding, 1e-3)
        if density is None:
            error -= _quantum(z)[1::2] / tail
        error = np.where(inner < REACH, error / (1 + inner**2), 0.0)
        divisible = np.diff(edges) > 1e-13 * (1 + abs(t[1::2]))
        wrong = (error > _TOLERANCE) & divisible

        # The bulk comes first, or a density that is noisy far out takes all the panels.
        worst = np.argsort(-error * tail**0.25, kind="stable")
        split = worst[wrong[worst]][: min(_PANELS - len(edges), _PANELS // 8)]
        if not split.size:
            break
        edges = np.sort(np.r_[edges, t[1::2][split]])

    keep = np.flatnonzero(abs(z) < _LAST_SCORE)
    rows = slice(keep[0], keep[-1] + 1) if keep.size > 1 else slice(None)
    rough = ~(error < 1e-5) & (inner < 6)
    return Tabulation(
        Table.through(axis, t[rows], z[rows], slopes[rows]),
        float(total),
        np.stack([x[:-1][rough], x[1:][rough]]),
    )


def from_density(law: Law) -> Tabulation:
    """Tabulate by integrating the density."""
    axis = Axis(law)
    density = _density_of_t(law, axis)

    def masses(t: Array) -> Array:
        nodes = t[:-1, None] * (1 - _NODES) + t[1:, None] * _NODES
        return np.r_[0.0, (density(nodes) * _WEIGHTS).sum(axis=1) * np.diff(t), 0.0]

    edges = _first_edges(axis, lambda t, side: density(t))
    return _refine(axis, edges, masses, density)


def from_cdf(law: Law) -> Tabulation:
    """Tabulate by differences of the CDF, which no narrow peak or pole escapes."""
    axis = Axis(law)
    cdf = _remembering(lambda t: law.cdf(axis.x(t)))
    sf = _remembering(lambda t: law.sf(axis.x(t)))

    def masses(t: Array) -> Array:
        below, above = np.r_[0.0, cdf(t), 1.0], np.r_[1.0, sf(t), 0.0]
        if np.isnan(scores_of(below, above)).any():
            raise ValueError(
                "its CDF is NaN or leaves [0, 1] within its stated support"
            )
        mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        if mass.min() < -1e-12:
            raise ValueError("its CDF is not monotone")
        return mass.clip(0, None)

    edges = _first_edges(axis, lambda t, side: (sf if side > 0 else cdf)(t))
    return _refine(axis, edges, masses, None)
