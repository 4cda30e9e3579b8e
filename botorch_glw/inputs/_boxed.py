"""The box of the inputs, and importance sampling of p_x on it.

The box has the user's own ends, and default ends for the rest.

Points are drawn as independent standard normal coordinates E. Each coordinate is
truncated to what the box allows, given the earlier ones. Under a Gaussian copula no
point is then lost outside the box, and the density of the proposal is exact.

For a conditional or another copula, that interval is costly, and is found only where
the user gave an end. The few points that still fall outside are dropped, and the share
that is kept is measured.
"""

import bisect
import functools
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._copula import read_entry
from botorch_glw.inputs._identity import DEFAULT_TAIL, Numbers, earlier_identities
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._labelled import input_label, read_box
from botorch_glw.inputs._marginals import FEW_VALUES, Discrete
from botorch_glw.inputs._normals import (
    REACH,
    SIDES,
    WHOLE_LINE,
    finite_limits,
    log_normal,
    mass,
    normalized,
    probe,
    sobol,
    truncated,
)

# A uniform hypercube loses its effective size by about six dimensions. These keep it.
SCALES = (1.0, 1.5, 2.0, 2.5)
_LEAST_MARGINAL_MASS = 1e-20
_LEAST_MASS = 1e-100
_LEAST_KEPT = 0.01
_FAR_TAIL = 1e-17  # Beyond a wide default end. It leaves 1e-12 whole in 500 inputs.
_SMALL_BOX = 1e-3  # Below this probability, the default ends move out in proportion.


def _no_probability(joint: JointDistribution, box: Array, i: Any) -> InputError:
    """Return the error for a box that input `i` never enters."""
    return InputError(
        f"`bounds` hold no probability: `p_x` puts none in [{box[0, i]:g}, "
        f"{box[1, i]:g}] for {input_label(joint.names, i)}. Are both in the same units?"
    )


def _read_bounds(bounds: Any, joint: JointDistribution) -> Array:
    """Return the `2 x d` box that the user asked for, with infinite default ends.

    The given ends of a discrete input move in to its values.
    """
    box = read_box({} if bounds is None else bounds, joint.dim, joint.names)
    for i, m in enumerate(joint.marginals):
        low, high = ends = box[:, i]
        one_value = low == high and np.isfinite(low) and m.discrete is not False
        if not (low < high or one_value):
            raise InputError(
                f"`bounds` are swapped, empty or NaN for {input_label(joint.names, i)}"
                f": the lower bound {low:g} must be below the upper bound {high:g}. "
                "An infinite end is the default one."
            )
        if isinstance(m, Discrete):
            values = m.between(low, high)
            if not values.size:
                raise _no_probability(joint, box, i)
            box[:, i] = np.where(np.isinf(ends), ends, values[[0, -1]])
    return box


def _limits_of(joint: JointDistribution, box: Array) -> Array:
    """Return the `2 x d` normal scores of a box. A conditional counts as unbounded."""
    return np.transpose(
        [
            WHOLE_LINE if i in joint.conditionals else np.diag(m.cell(box[:, i]))
            for i, m in enumerate(joint.marginals)
        ]
    )


def _conditional_end(
    rows: Any, weights: Array, side: int, end: float, tail: float
) -> tuple[float, float]:
    """Return one end of a conditional and the probability beyond it, over all `rows`.

    An infinite `end` is replaced by one that leaves out the probability `tail`.
    """
    sign = 2 * side - 1
    own = rows.support()[side]

    def beyond(x: float) -> float:
        return weights @ ndtr(-sign * rows.cell(np.full(len(weights), x))[side])

    if np.isfinite(end):
        end = sign * np.floor(sign * end) if rows.discrete else end
    elif np.isfinite(own[0]) and (own == own[0]).all():
        end = own[0]
    else:  # The quantile of a mixture lies among the quantiles of its components.
        x = rows.from_normal(np.full(len(weights), -sign * ndtri(tail)))
        x = sign * np.unique(sign * x)
        k = bisect.bisect_left(x[:-1], True, key=lambda x: beyond(x) <= tail)
        inner, end = x[max(k - 1, 0) :][:2][[0, -1]]
        for _ in range(12):
            middle = np.round((inner + end) / 2) if rows.discrete else (inner + end) / 2
            inner, end = (inner, middle) if beyond(middle) <= tail else (middle, end)
    return end, beyond(end)


def _close_box(
    joint: JointDistribution, asked: Array, tails: Array
) -> tuple[Array, Array]:
    """Return a finite box, and the probability of each conditional beyond its ends.

    A default end is that of the support, or else leaves out the input's `tails`.
    """
    box = np.where(np.isinf(asked), joint.support, asked)
    beyond = np.zeros_like(box)
    for i, ends in enumerate(box.T):
        if i not in joint.conditionals:
            far = np.isinf(ends)
            z = -ndtri(tails[i]) * np.sign(ends[far])
            ends[far] = joint.marginals[i].from_normal(z)
            continue
        # Weighted points reach far into the tails of the inputs that it depends on.
        live = (joint.sources()[i] & ~joint.constant)[:i]
        scales = (1, 2, 3)
        points = np.vstack([s * probe(2**11, live.sum()) for s in scales])
        proposal = np.logaddexp.reduce([log_normal(points, s) for s in scales])
        weights = normalized(log_normal(points) - proposal)
        held = joint.holding(box)
        rows = held.given(held.from_standard(points @ np.eye(i)[live]), i)
        for side, end in enumerate(ends):
            found = _conditional_end(rows, weights, side, end, tails[i])
            ends[side], beyond[side, i] = found
        if ends[0] > ends[1] or beyond[:, i].max() >= weights.sum() - 1e-15:
            raise _no_probability(joint, asked, i)
    return box, beyond


class BoxedInputs:
    """p_x conditioned on a box.

    Args:
        joint: p_x.
        bounds: The user's argument of that name.
        tail: The probability that each default end leaves out.

    Attributes:
        joint: p_x, with each angle on the turn that holds the box.
        asked: The `2 x d` box that the user gave, which is infinite at default ends.
        bounds: The finite box.
        log_mass: The log probability of the box.
        default_cut: The probability beyond the default ends, which no user asked to
            cut. It is conditional on the user's own ends, and an upper bound if those
            are on dependent inputs.
        truncation: An upper bound on the probability of the tails that the box cuts
            off. A cut of over 1% is taken as part of the problem, and is not counted.
    """

    def __init__(
        self, joint: JointDistribution, bounds: Any, tail: float = DEFAULT_TAIL
    ) -> None:
        self._tail = tail
        self.asked = asked = _read_bounds(bounds, joint)
        self.joint = joint = joint.holding(asked, "bounds")
        default = np.isinf(asked)
        sources = joint.sources()
        self._own: Array = ~default[0] | ~default[1]  # Where the user gave an end.
        self._joined = joined = sources.sum(axis=0) + sources.sum(axis=1) > 2
        # For each later column of a block, the first column of that block.
        self._starts = {
            i + k: i for i, block in joint.blocks.items() for k in range(1, block.dim)
        }
        self._lossy = [*joint.conditionals, *self._starts]
        alone = np.where(self._own, mass(*_limits_of(joint, asked)), 1.0)
        for i in np.flatnonzero(~(alone >= _LEAST_MARGINAL_MASS)):
            raise _no_probability(joint, asked, i)

        # Each input's cut is a share of the probability of its own range, or else of
        # the ranges of all the inputs that depend on each other.
        shares = np.where(joined, alone[joined].min(initial=1.0), alone)
        for _ in range(2):
            beyond = self._close(tail * (shares / _SMALL_BOX).clip(1e-50, 1))
            together = np.exp(self.log_mass - np.log(alone[~joined]).sum())
            settled = (together >= np.minimum(shares[joined] / 2, _SMALL_BOX)).all()
            shares[joined] = together if self._own[joined].any() else 1.0
            if settled or not default.any():
                break
        self.default_cut = min(float((beyond / shares)[default].sum()), 1.0)
        own_cut = float(beyond[~default & (beyond < 0.01)].sum())
        self.truncation = self.default_cut + own_cut

    @functools.cached_property
    def wider(self) -> "BoxedInputs":
        """Return the inputs with their default ends far out, if p_x is valid there."""
        if self._tail > _FAR_TAIL:
            with suppress(InputError):  # A conditional's deviation may turn negative.
                return BoxedInputs(self.joint, self.asked, _FAR_TAIL)
        return self

    def _close(self, tails: Array) -> Array:
        """Set the finite box, and return the `2 x d` probabilities beyond its ends."""
        self.bounds, beyond = _close_box(self.joint, self.asked, tails)
        self.joint = joint = self.joint.holding(self.bounds)
        scores = _limits_of(joint, self.bounds)
        self._limits = limits = finite_limits(*scores)
        for i in np.flatnonzero((self.bounds[0] >= self.bounds[1]) & ~joint.discrete):
            raise _no_probability(joint, self.asked, i)
        reach = np.transpose([m.reach for m in joint.marginals])
        unknown = ((limits - reach) * SIDES > -1e-3) * ndtr(-abs(reach))
        for i in np.flatnonzero(unknown.sum(axis=0) > 1e-3 * mass(*limits)):
            raise InputError(
                f"`bounds` lie too far out in a tail of {input_label(joint.names, i)}: "
                "its distribution cannot be resolved there. Give it an accurate "
                "density."
            )
        least = max([_LEAST_MASS, *(b.least_mass for b in joint.blocks.values())])
        self.log_mass = self._measure()
        if not self.log_mass > np.log(least):
            raise InputError(
                "`bounds` hold no probability under the joint `p_x`, or too little to "
                "sample. Widen them."
            )
        return beyond + ndtr(-SIDES * scores)

    def _measure(self) -> float:
        """Find the share of the draws that the box keeps, and return its log mass."""
        self._kept = 1.0
        for n in (2**14, 2**18) if self._lossy else ():
            E = np.vstack(self._draws(n, 0, SCALES))
            E = E[self.contains(E)]
            self._kept = len(E) / n
            if self._kept > 0.5:
                break
        if self._kept < _LEAST_KEPT:
            return -np.inf
        if self._own[self._lossy].any():
            # Such an end may be met only far out in the tails of the earlier inputs.
            terms = log_normal(E) - self.log_proposal(E)
        else:
            U = sobol(2**14 if self._joined.any() else 1, self.joint.dim, 0)
            (terms,) = self._log_masses(self._truncated(U, 1.0), [1.0])
        return logsumexp(terms) - np.log(len(terms))

    def _interval(self, E: Array, i: int) -> Array:
        """Return the `2 x n` or `2 x 1` ends of coordinate `i`, given earlier ones."""
        joint = self.joint
        limits = self._limits[:, [i]]
        root = self.joint.root[i]
        if i in self._starts and not self._own[i]:
            return 40 * SIDES
        if i in self._starts:
            block = joint.blocks[start := self._starts[i]]
            Z = joint.correlate(E[:, :i])[:, start:]
            a, b = (block.whiten(np.c_[Z, np.full(len(Z), z)])[:, -1] for z in limits)
        elif i in joint.conditionals and self._own[i]:
            rows = joint.given(joint.from_standard(E[:, :i]), i)
            a, b = (rows.cell(np.full(len(E), self.bounds[k, i]))[k] for k in (0, 1))
        else:
            return (limits - (E[:, :i] @ root[:i] if root[:i].any() else 0)) / root[i]
        # Where the box is out of reach any point will do, as it is dropped.
        empty = (b - a.clip(-40, 40) < 1e-12) | (a > REACH) | (b < -REACH)
        return finite_limits(*np.where(empty, SIDES, [a, b]))

    def _widths(self, scales: Any) -> Array:
        """Return each coordinate's deviation at each scale. A constant's stays 1."""
        return np.where(self.joint.constant, 1.0, np.array(scales)[..., None])

    def _log_masses(self, E: Array, scales: Any) -> Array:
        """Return the log probability of each point's intervals, in a row per scale."""
        total = np.zeros((len(scales), 1))
        for i, widths in enumerate(self._widths(scales).T[..., None]):
            total = total + np.log(mass(*self._interval(E, i)[:, None] / widths))
        return total

    def _truncated(self, U: Array, scale: float) -> Array:
        E = np.array(U, order="F")
        for i, width in enumerate(self._widths(scale) if len(U) else ()):
            E[:, i] = width * truncated(E[:, i], *self._interval(E, i) / width)
        return E

    def _draws(self, n: int, seed: int, scales: tuple[float, ...]) -> list[Array]:
        parts = np.array_split(sobol(n, self.joint.dim, seed), len(scales))
        return list(map(self._truncated, parts, scales))

    def draw(self, n: int, seed: int, scales: tuple[float, ...] = SCALES) -> Array:
        """Return `n` points E in the box: a part of a Sobol sequence for each scale."""
        if not self._lossy:
            return np.vstack(self._draws(n, seed, scales))
        for attempt in range(8):
            size = int(1.05 * n / self._kept + 64) << attempt
            parts = self._draws(size, seed, scales)
            inside = np.flatnonzero(self.contains(E := np.vstack(parts)))
            if len(inside) >= n:  # Every part stops at the same place.
                place = np.hstack([np.arange(len(part)) for part in parts])[inside]
                return E[np.sort(inside[place.argsort(kind="stable")[:n]])]
        raise InputError("`bounds` hold too little of `p_x` to sample. Widen them.")

    def unwidened(self, U: Array) -> tuple[Array, Array]:
        """Return points E of p_x itself from uniform ones, and nearly equal weights."""
        (logs,) = self._log_masses(E := self._truncated(U, 1.0), [1.0])
        return E, np.exp(logs - logs.max()) * self.contains(E)

    def log_proposal(self, E: Array) -> Array:
        """Return the log density of `draw` with the default scales, inside the box."""
        widths = self._widths(SCALES)
        sizes = np.log(widths * np.sqrt(2 * np.pi)).sum(axis=1, keepdims=True)
        parts = -0.5 * widths**-2 @ (E * E).T - (sizes + self._log_masses(E, SCALES))
        most = parts.max(axis=0)  # SciPy's `logsumexp` takes several times as long.
        return most + np.log(np.exp(parts - most).mean(axis=0) / self._kept)

    def contains(self, E: Array) -> Array:
        """Return a mask of the points E that lie in the box."""
        Z = self.joint.correlate(E)
        within = (self._limits[0] <= Z) & (self._limits[1] >= Z)
        if columns := list(self.joint.conditionals):
            X = self.joint.from_normal(Z[:, : columns[-1] + 1])[:, columns]
            within[:, columns] |= self._own[columns]
            within[:, columns] &= X.clip(*self.bounds[:, columns]) == X
        return within.all(axis=1)

    def oversample(self, E: Array) -> tuple[Array, Array]:
        """Return points in which rare discrete values are common, and log weights.

        The cell of a rare value is too narrow for any normal proposal to aim at. So
        each value gets at least half of an equal share. This applies to the independent
        inputs that have few values, all of them in the box.
        """
        moved = E.copy()
        log_weights = np.zeros(len(E))
        for i, m in self.joint.of_kind(Discrete).items():
            whole = (self.bounds[:, i] == (m.lower, m.upper)).all()
            if whole and 1 < len(m.values) <= FEW_VALUES and not self._joined[i]:
                shares = np.maximum(m.masses, 0.5 / len(m.values))
                shares /= shares.sum()
                k = np.searchsorted(ndtri(shares.cumsum()[:-1]), E[:, i])
                moved[:, i] = m.to_normal(m.values)[k]
                log_weights += np.log(m.masses / shares)[k]
        return moved, log_weights

    def to_inputs(self, E: Array) -> Array:
        """Return the points E in the user's units."""
        return self.joint.from_standard(E).clip(*self.bounds)

    def with_entries(self, entries: dict[int, Any]) -> "BoxedInputs":
        """Return a copy with other `entries`, and default ends, in some columns."""
        joint = self.joint
        asked = self.asked.copy()
        marginals = list(joint.marginals)
        for i, entry in entries.items():
            marginals[i] = read_entry(entry, "at")
            asked[:, [i]] = np.inf * SIDES
        joint = JointDistribution(marginals, joint.root, joint.names, joint.blocks)
        return BoxedInputs(joint, asked, self._tail)

    def earlier_identities(self) -> list[Numbers]:
        """Return the numbers that earlier releases stored to recognize this problem."""
        return earlier_identities(self.joint, self.bounds, np.isinf(self.asked))
