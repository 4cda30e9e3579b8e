"""Responses that one smooth function cannot explain, so that the runs are divided.

- The greatest or the least of several modes. A run gives the value of one mode, and a
  bound on each of the others.
- Two branches, between which the response jumps. A run gives the value of one branch,
  and tells a third GP on which side of 0 it lies. A collapse is a branch that is
  constant, whether it is reported as `Censored`, as a huge number or as an error code.
- Outliers, whose results say nothing.

The evidence of a division is the product of its parts'. A proposal yields divisions to
start from. To add a kind of response, add such a function to `PROPOSALS`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from botorch_glw._arrays import Frozen, is_constant
from botorch_glw._checks import Array
from botorch_glw.gp._warps import IDENTITY, SIGNS, BoxCox, Step, Warp
from botorch_glw.models._fit import (
    Fit,
    best_of,
    complexity,
    default_fit,
    evidence,
    held_out,
)
from botorch_glw.models._observations import Runs, distinct_results, with_limits
from botorch_glw.models._planes import greatest_of_planes, off_plane, parallel_planes
from botorch_glw.models._structures import best_single, is_accurate

SURPRISE = 4.0  # An error of this many deviations contradicts a fit.
_MOST_MODES = 4
_MOST_OUTLIERS = 3
_ROUGH = 0.03  # Divisions are tried if a run is missed by this share of the deviation.
_GROSS = 3.0  # A result this many ranges of the others beyond them is a suspect.
_OUTLYING = 25.0  # An outlier is this many deviations from what the others predict.
_GLITCH = 3.0  # In nats: how much rarer a glitch is than a collapse that one run met.


@dataclass(frozen=True, eq=False)
class Division(Frozen):
    """Runs that are divided among several GPs.

    Attributes:
        kind: As in `Joined`.
        owners: For each run, the part that gave its result, or -1 if that is not known.
        parts: Their fits. Beside a constant branch, the other may itself be divided.
        score: As for a `Fit`.
        single: The best single GP, from which the next search starts.
    """

    kind: str
    owners: Array
    parts: tuple[Any, ...] = ()
    score: float = math.inf
    single: Fit | None = None

    def view(self, runs: Runs, k: int) -> Runs:
        """Return the runs as part `k` sees them."""
        if self.kind != "branch":
            bound = -1.0 if self.kind == "max" else 1.0
            return runs.but(sides=np.where(self.owners == k, runs.sides, bound))
        if k == 2:
            signs = runs.but(
                y=1.0 * self.owners,
                sides=0 * runs.sides,
                variances=0 * runs.sides,
                learns_noise=False,
                limits=SIGNS,
            )
            return signs.at(self.owners >= 0)
        own = runs.at(self.owners == k)
        if k == 1 and self.constant is not None:
            return own.but(
                y=np.full(len(own), self.parts[1].warp.low), sides=0 * own.sides
            )
        # A few results may hide their rounding, and would then seem far more exact.
        return own if own.limits.step else with_limits(own)

    @property
    def constant(self) -> float | None:
        """The result of the second branch, if that is a constant."""
        second = self.parts[1] if self.kind == "branch" and self.parts else None
        if not isinstance(second, Fit) or second.warp.low < second.warp.high:
            return None
        warp = second.warp
        return math.inf * warp.unbounded if warp.unbounded else warp.low

    def without_empty_parts(self) -> "Division":
        """Return the division without the modes that own no run."""
        kept, owners = np.unique(self.owners, return_inverse=True)
        parts = (
            part
            for k, part in enumerate(self.parts)
            if k in kept or self.kind == "branch"
        )
        return self.but(owners=owners, parts=tuple(parts))

    def reassigned(self, runs: Runs) -> tuple[Array, Array]:
        """Return each run's likeliest part, and its largest error with that part.

        The runs may have grown since the division was made.
        """
        if self.constant is not None:
            return 1 * (runs.y == self.constant), np.zeros(len(runs))
        owners = np.pad(
            self.owners, (0, len(runs) - len(self.owners)), constant_values=-1
        )
        grown = self.but(owners=owners)
        parts = self.parts[: 2 if self.kind == "branch" else None]
        each = [held_out(fit, grown.view(runs, k), runs) for k, fit in enumerate(parts)]
        z, widths = np.stack(each, axis=1)
        sign = {"max": 1, "min": -1, "branch": 0}[self.kind]
        # The other modes must lie on the right side of the result.
        owners = (z**2 / 2 + widths + special.log_ndtr(sign * z)).argmin(axis=0)
        own = np.arange(len(z))[:, None] == owners
        return owners, np.where(own, abs(z), -sign * z).max(axis=0)


Model = Fit | Division


def _constant_fit(runs: Runs, others: Array) -> Fit:
    """Return the fit of results that are all the same, beside some `others`."""
    value = runs.y[0]
    unbounded = 0.0
    span = np.ptp(others) or abs(others[0]) or 1.0
    # Any size of the constant would do.
    misfit = math.log(30 * (abs(value - np.median(others)) + span))
    if math.isinf(value):
        unbounded = np.sign(value)
        misfit = 0.0
        value = unbounded * ((unbounded * others).max() + span)
    fit = default_fit(runs.but(y=np.full(len(runs), value)))
    return fit.but(warp=Warp(low=value, high=value, unbounded=unbounded), misfit=misfit)


def _fitted(runs: Runs, start: Division, quick: bool = True) -> Division:
    """Return a division with its parts fitted, starting from the parts that it has."""
    olds: Any = *start.parts, *[start.single] * _MOST_MODES

    def part(k: int, *directions: Array) -> Fit:
        own = start.but(parts=()).view(runs, k)
        return best_single(own, olds[k] and olds[k].single, quick, directions)

    if start.kind != "branch":
        parts: list[Any] = list(map(part, range(start.owners.max() + 1)))
        added = 3 * (len(parts) - 1)
    else:
        first, second = (runs.at(start.owners == k) for k in (0, 1))
        finite = first.y[np.isfinite(first.y)]
        if (second.y == second.y[0]).all():
            alike = (first.y == first.y[0]).all()
            rest = (
                _constant_fit(first, finite)
                if alike
                else best_model(first, olds[0], quick)
            )
            parts = [rest, _constant_fit(second, finite)]
            # Ties at an end of the range are more often one GP that is clipped.
            near = abs(finite - second.y[0]).min() < np.ptp(finite) / 4
            added = 5 if near and len(second) > 2 else 1
        else:
            parts = [part(0), upper := part(1)]
            added = 3
            if (gap := second.y.min() - first.y.max()) > 0:  # It stays above that gap.
                parts[1] = upper.but(warp=upper.warp.but(low=second.y.min() - gap / 2))
        # The jump may come where the first branch reaches some level.
        smooth = runs.exact & (start.owners == 0)
        levels = runs.y.argsort().argsort()
        if isinstance(own := parts[0], Fit) and smooth.sum() > runs.dim + 1:
            levels = np.where(smooth, own.warp.inverse(runs.y), 0.0)
            levels -= off_plane(runs.features(own.features), levels, smooth)
        parts.append(part(2, levels))
    score = sum(part.score for part in parts) + added * complexity(len(runs))
    return start.but(parts=tuple(parts), score=score)


def _refined(runs: Runs, start: Division, to_beat: float) -> Division:
    """Return the best division that quick fits and reassigning the runs lead to."""
    best = _fitted(runs, start)
    for turn in range(2):
        owners = best.reassigned(runs)[0]
        hopeless = turn and best.score > to_beat + len(runs)
        if hopeless or not np.ptp(owners) or np.array_equal(owners, best.owners):
            break
        found = _fitted(runs, best.but(owners=owners).without_empty_parts())
        if not found.score < best.score:
            break
        best = found
    return best


def _gross(y: Array) -> Array:
    """Return which of a few results lie far beyond the range of all the others."""
    found = np.zeros(len(y), bool)
    for count in range(1, min(_MOST_OUTLIERS, len(y) - 3) + 1):
        order = np.argsort(-abs(y - np.median(y)), kind="stable")
        rows, rest = order[:count], y[order[count:]]
        beyond = abs(y[rows] - y[rows].clip(rest.min(), rest.max()))
        found[rows] |= beyond.min() > _GROSS * np.ptp(rest) > 0
    return found


def _collapsed(runs: Runs) -> Array:
    """Return 1 for infinite results, or for a repeated value far beyond the rest."""
    values, counts = distinct_results(runs)
    found = *runs.y[np.isinf(runs.y)], *values[(counts > 1) & _gross(values)]
    return 1 * np.isin(runs.y, found[:1])


def earlier_division(runs: Runs, earlier: Division) -> Iterator[Division]:
    """Yield the earlier division, and a further mode for runs that surprise it."""
    owners, errors = earlier.reassigned(runs)
    yield earlier.but(owners=owners)
    new = (errors > SURPRISE) & (np.arange(len(runs)) >= len(earlier.owners))
    if earlier.kind != "branch" and new.any() and len(earlier.parts) < _MOST_MODES:
        yield earlier.but(owners=np.where(new, len(earlier.parts), owners))


def other_kinds(division: Division) -> Iterator[Division]:
    """Yield the hypotheses that two branches meet at a kink, or that two modes jump."""
    if division.parts and division.owners.max() == 1 and division.constant is None:
        for kind in ("max", "min") if division.kind == "branch" else ("branch",):
            yield Division(kind, division.owners, division.parts[:2])


def repeated_value(runs: Runs, single: Fit, first: bool) -> Iterator[Division]:
    """Propose a constant branch for the one value that different inputs have given."""
    values, counts = distinct_results(runs)
    if len(values) > 2 and counts.max() > max(1, 2 * np.sort(counts)[-2] - 1):
        yield Division("branch", 1 * (runs.y == values[counts.argmax()]))


def jumps(runs: Runs, single: Fit, first: bool) -> Iterator[Division]:
    """Propose branches on either side of a gap among the results or residuals."""
    if len(runs) < runs.dim + 8 or runs.limits != IDENTITY:
        return
    ordered = np.sort(runs.y)[1:-1]
    gaps = np.diff(single.warp.inverse(ordered))
    if gaps.max() > 0.3 * gaps.sum():
        yield Division("branch", 1 * (runs.y > ordered[gaps.argmax()]))
    tried = (
        parallel_planes(runs.features(runs.maps.features(choice)), warp.inverse(runs.y))
        for choice in runs.maps.starts
        for warp in dict.fromkeys([IDENTITY, BoxCox(), single.warp])
        if warp.holds(runs.y)
    )
    apart, owners = max(tried, key=lambda each: each[0])
    # In errors of the planes. Halving any smooth residual gives about 3.
    if apart > 6 and len(runs) >= 2 * runs.dim + 8:
        yield Division("branch", owners)


def modes(runs: Runs, single: Fit, first: bool) -> Iterator[Division]:
    """Propose modes that a few planes suggest, or one for surprising runs."""
    n = len(runs)
    U = runs.features(single.features)
    if n < 2 * runs.dim + 4 or not runs.exact.all():
        return
    tried = []
    for warp in dict.fromkeys([IDENTITY, single.limited(IDENTITY).warp]):
        u = warp.inverse(runs.y)
        jacobian = np.log(warp.slope(runs.y)).sum()
        for count in range(1, min(n // (U.shape[1] + 2), _MOST_MODES) + 1):
            for sign, kind in ((1, "max"), (-1, "min"))[:count]:
                criterion, owners = greatest_of_planes(U, sign * u, count)
                tried.append(Division(kind, owners, score=criterion + jacobian))
    one = min((each.score for each in tried if not each.owners.any()), default=math.inf)
    # A curved mode looks like several planes, so a first fit also tries only two.
    pairs = [each for each in tried if first and each.owners.max() == 1]
    for some in filter(None, (pairs, tried)):
        if (best := best_of(some)).score + n / 2 < one:
            yield best
    z = held_out(single, runs, runs)[0]
    if first and abs(z).max() > SURPRISE:
        sign = np.sign(z[abs(z).argmax()])
        yield Division("max" if sign > 0 else "min", 1 * (sign * z > SURPRISE - 1))


# Each takes the runs, the best single GP, and whether no earlier model was divided.
PROPOSALS = [repeated_value, jumps, modes]


def _without_outliers(runs: Runs, single: Fit, earlier: Any) -> Iterator[Model]:
    """Yield the fit that sets a few wild results aside, and the one that believes them.

    One wild result may be a glitch, or the first sign of a collapse. It is a glitch
    once the runs around it leave no room for a region in which the response is like
    that.
    """
    if len(runs) < runs.dim + 2 * _MOST_OUTLIERS + 2 or not runs.exact.all():
        return
    gross = _gross(runs.y)
    rows = gross | np.isin(range(len(runs)), getattr(earlier, "outliers", ()))
    if not rows.any():
        z = abs(held_out(single, runs, runs)[0])
        rows[z.argmax()] = z.max() > SURPRISE
    if not rows.any() or is_constant((rest := runs.at(~rows)).y):
        return
    fit = best_single(rest, earlier and earlier.single)
    wild = runs.at(rows)
    z, widths = held_out(fit, rest, wild)
    if (
        (abs(z) > _OUTLYING) & (abs(z) * np.exp(widths) > 0.1 * np.ptp(rest.y))
        | (abs(z) > 1e3) & gross[rows]
    ).all():
        sizes = abs(wild.y - np.median(rest.y)) + np.ptp(rest.y)
        added = (np.log(30 * len(runs) * sizes) + _GLITCH).sum() + complexity(len(runs))
        U = runs.features(fit.features)
        if not rows[cdist(U[rows], U).argsort()[:, 1]].any():  # Neighbours are real.
            yield fit.but(
                outliers=tuple(np.flatnonzero(rows)), penalty=fit.penalty + added
            )
        if len(runs) == len(runs.enough()):
            yield _fitted(runs, Division("branch", 1 * rows, (fit,), single=single))


def best_model(runs: Runs, earlier: Any, quick: bool = False) -> Model:
    """Return the best single GP, or the division that explains the runs better.

    A `quick` search keeps the form of the `earlier` model.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    quick = quick and not getattr(earlier, "outliers", ())
    if (owners := _collapsed(runs)).any():
        same = isinstance(earlier, Division) and earlier.constant is not None
        parts = earlier.parts if same else (earlier,)
        return _fitted(runs, Division("branch", owners, parts), quick)
    runs = with_limits(runs)
    single = earlier and earlier.single
    found: list[Model] = []
    leader = Division("max", runs.y)  # The best division so far.
    seen = set()

    def consider(starts: Iterable[Division]) -> None:
        nonlocal leader
        for start in starts:
            key = start.kind, (start.owners[:, None] == start.owners).tobytes()
            if key not in seen and np.ptp(start.owners):
                seen.add(key)
                own = start.without_empty_parts().but(single=single)
                leader = best_of(
                    [leader, _refined(runs, own, best_of([leader, *found]).score)]
                )

    if isinstance(earlier, Division) and len(earlier.owners) <= len(runs):
        consider(earlier_division(runs, earlier))
    first = not seen
    if quick and not first:
        return leader
    # A single GP that is far behind is not worth the whole search.
    single = best_single(runs, single, quick or not first)
    if not first and single.score < leader.score + len(runs):
        single = best_single(runs, single)
    smooth = first and runs.exact.all() and is_accurate(single, runs, _ROUGH)
    if quick or smooth or runs.learns_noise or isinstance(runs.limits, Step):
        return single
    found += single, *_without_outliers(runs, single, earlier)
    for propose in PROPOSALS if len(runs) == len(runs.enough()) else [repeated_value]:
        consider(propose(runs, single, first))
    consider(other_kinds(leader))
    # The parts of a promising division get the whole search.
    if leader.score < best_of(found).score + len(runs) / 2:
        found += leader, (whole := _fitted(runs, leader.but(single=single), False))
        # Modes may have won only by a form of kernel that one GP was not offered.
        for part in whole.parts if leader.kind != "branch" else ():
            found.insert(1, part.but(misfit=evidence(part, runs)[1]))
    return best_of(found)
