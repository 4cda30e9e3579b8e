"""Results that only bound the response: ties at an end, only 0 or 1, or a collapse."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, Hypothesis, best_of
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum
from botorch_glw.models._pseudo_observations import not_outlying, sides, sites
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._warps import across, pattern_search
from botorch_glw.models.parts._outliers import predicted
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._posterior import EXACT_TREND

_LEAST_TIES = 3
_HOPELESS = 2.0  # In nats a run: a start this far behind is not improved.
# In nats, for squared moves of the log lengths, the log amplitude and the mean.
_STEP_PRIOR = np.array([0.5, 0.05, 0.3])
_JUMP_TO_THE_LIMIT = 0.15  # The least gap before it, as a share of the range.


def _ties(runs: Runs) -> Warp:
    """A warp that censors where different inputs give the very same extreme result."""
    distinct = np.unique(np.c_[runs.X, runs.y], axis=0)[:, -1]
    values, counts = np.unique(distinct, return_counts=True)
    if len(values) < 2 or counts.max() < _LEAST_TIES:
        return IDENTITY
    if len(values) == 2 and counts.min() > 1:
        return Warp("step", low=values[0], high=values[1])
    # Ties inside the range too mean a rounded response, or a symmetry.
    low, high = counts[[0, -1]] >= max(_LEAST_TIES, 3 * counts[1:-1].max(initial=0))
    return Warp(
        low=values[0] if low else -math.inf, high=values[-1] if high else math.inf
    )


def _limits(runs: Runs) -> Warp:
    """Where ties censor the response, and where finite results end beside others."""
    tied, finite = _ties(runs.at(runs.sides == 0)), runs.y[np.isfinite(runs.y)]
    below, above = (bool((runs.y == end).any()) for end in (-np.inf, np.inf))
    if not (below or above):
        return tied
    if np.ptp(finite) == 0 and below != above:
        low, high = finite[0] + np.array([-1.0 * below, above]) * (abs(finite[0]) or 1)
        return Warp("step", 0.0, 1.0, 1.0, low, high, below, above)
    gap = 1e-6 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    low = finite.min() - gap if below else tied.low
    high = finite.max() + gap if above else tied.high
    return Warp("identity", 0.0, 1.0, 1.0, low, high, below, above)


def censors_as(warp: Warp, runs: Runs) -> bool:
    """Whether the limits of an earlier fit are still those that the runs show."""
    now = _limits(runs)
    low = min(warp.low, now.low) if now.infinite_below else now.low
    high = max(warp.high, now.high) if now.infinite_above else now.high
    wanted = dataclasses.replace(
        now, low=low, high=high, step=warp.step, origin=warp.origin
    )
    return warp == warp.within(wanted) and (warp.kind == "step") == (now.kind == "step")


def _rescaled(fit: Fit, steps: Array) -> Fit:
    best, factor = fit.best, math.exp(2 * steps[1] * (fit.warp.kind != "step"))
    changed = dataclasses.replace(
        best,
        theta=best.theta + steps[0],
        variance=best.variance * factor,
        noise=best.noise * factor,
        mean=best.mean + steps[2] * math.sqrt(best.variance * factor),
    )
    return fit.but(best=changed)


def _with_bounds(runs: Runs, fit: Fit, moved: bool) -> Fit:
    """A start, with its lengths, amplitude and mean `moved` to suit the bounds."""
    own = runs.at(not_outlying(runs, fit))

    def score(steps: Array) -> float:
        try:
            return sites(own, _rescaled(fit, steps), 1)[2] + steps**2 @ _STEP_PRIOR
        except np.linalg.LinAlgError:
            return math.inf

    steps = np.zeros(3)
    if moved and fit.best.variance > EXACT_TREND**2:
        steps = pattern_search(score, steps, 1.0, 0.4)
    penalty = fit.hypothesis.penalty(int((sides(fit.warp, runs) == 0).sum()))
    return _rescaled(fit, steps).but(score=score(steps) + penalty)


def _centred(runs: Runs, fit: Fit) -> Fit:
    """With each limit that stands for infinity midway between the runs on its sides."""
    warp, own = fit.warp, runs.at(not_outlying(runs, fit))
    side = sides(warp, own)
    if (
        warp.kind == "step"
        or not (warp.infinite_below or warp.infinite_above)
        or side.all()
    ):
        return fit
    mean, std = predicted(own, fit, np.flatnonzero(side))
    ends, infinite = [warp.low, warp.high], (warp.infinite_below, warp.infinite_above)
    for i, (sign, u) in enumerate(zip((-1, 1), warp.span(), strict=True)):
        if infinite[i]:
            beyond = own.y[side != 0] == ends[i]
            gap = max((sign * (mean - u) - std)[beyond].min(), 0.0)
            gap = min(gap, abs(u)) if warp.kind == "reciprocal" else gap
            middle = float(warp.uncensored(np.array(u + sign * gap / 2)))
            ends[i] = sign * max(sign * ends[i], sign * middle)
    return fit.but(warp=dataclasses.replace(warp, low=ends[0], high=ends[1]))


def with_censoring(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The fit of the results that are not censored, or else a smooth default."""
    limits, given = _limits(runs), runs
    runs = runs.held(limits)
    y, dim = runs.y, runs.dim
    if (seen := sides(limits, runs) == 0).all():
        return search(runs)
    ends = np.unique(y[~seen])
    theta, units = np.full(dim, math.log(dim**0.5)), (ends.mean(), np.ptp(y) or 1.0)
    starts = [
        Fit(
            0.0,
            Hypothesis(inputs, limits),
            Optimum(0.0, nu, theta, 0.0, 1.0, NUGGET),
            *units,
        )
        for inputs in runs.options.starts()[:2]
        for nu in (math.inf, 2.5)
    ]
    if seen.sum() >= dim + 3 and not is_constant(y[seen]):
        # A response that runs away is often the reciprocal of a smooth stiffness.
        signs = np.unique(np.sign(given.y[np.isinf(given.y)]))
        poles = tuple(Warp("reciprocal", scale=float(s * np.ptp(y))) for s in signs)
        fit = search(runs.at(seen).but(limits=ends, warps=poles))
        starts.append(fit.but(warp=fit.warp.within(limits)))
        nearest = y[seen][abs(y[seen] - ends[0]).argmin()]
        apart = abs(nearest - ends[0]) > _JUMP_TO_THE_LIMIT * np.ptp(y)
        if fit.warp == IDENTITY and limits.censored and len(ends) == 1 and apart:
            jump = across(*sorted([ends[0], nearest])).within(limits)
            centre = float(jump.inverse(np.array(fit.centre)))
            starts.append(fit.but(warp=jump, centre=centre))
    scored = [_with_bounds(runs, start, False) for start in starts]
    enough = best_of(scored).score + _HOPELESS * len(runs)
    moved = (_with_bounds(runs, fit, True) for fit in scored if not fit.score > enough)
    return _centred(runs, best_of(moved))
