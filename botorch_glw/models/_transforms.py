"""Choosing the transforms of the inputs and the response, the trend and the kernel."""

import math

import numpy as np

from botorch_glw.models._evidence import Evidence
from botorch_glw.models._hypothesis import Fit, Hypothesis, best_of
from botorch_glw.models._pooling import pooled
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._warps import holds, is_tunable, tuned, warp_options
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.sampling._crowding import crowding

_FINALISTS = 2
_MOST_SPARE = 20  # Runs that a trend must leave over.


def _trends(runs: Runs) -> list[int | None]:
    """The trends that the runs can settle.

    In many inputs small curvatures add up. They may share one value, or each have one.
    """
    dim, spare = runs.dim, int(np.clip(runs.dim // 2, 1, _MOST_SPARE))
    counts = (0, 1, dim) if crowding(dim) else (0,)
    if runs.p_x is None or runs.simple:
        return [None]
    return [None, *(k for k in counts if len(runs) >= dim + k + 2 + spare)]


def _allows(runs: Runs, warp: Warp) -> bool:
    return holds(warp, runs.reach) and not (runs.simple and is_tunable(warp))


def _again(fit: Fit | None, runs: Runs) -> Hypothesis | None:
    """The hypothesis of an earlier fit, if these runs allow it."""
    if fit is None or fit.warp.kind == "step":
        return None
    inputs, trend = fit.hypothesis.inputs, fit.hypothesis.trend
    warp = fit.warp.within(IDENTITY)
    pairs = zip(inputs.choices, runs.options.allowed, strict=True)
    if any(choice not in allowed for choice, allowed in pairs) or not _allows(
        runs, warp
    ):
        return None
    rebuilt = runs.options.build(*inputs.key)
    return Hypothesis(rebuilt, warp, trend if trend in _trends(runs) else None)


def _finalists(evidence: Evidence, earlier: Fit | None) -> list[Fit]:
    """The plain hypothesis, the earlier and the best at a glance, with each kernel."""
    runs, warm = evidence.runs, earlier.warm_starts if earlier else {}
    maps = runs.options.starts()
    finalists, favourite = [Hypothesis(maps[0])], None
    if earlier and (own := _again(earlier, runs)):
        inputs = {m.key: m for m in (own.inputs, *maps)}[own.inputs.key]
        maps = list(dict.fromkeys([*maps, inputs]))
        finalists.append(own.but(inputs=inputs))
        favourite = finalists[-1], earlier.best.nu
    warped = runs.p_x is not None and len(runs) >= runs.dim + 3
    screened = [
        evidence.fit(Hypothesis(inputs, warp, trend), 2.5, warm.get(2.5), "starts")
        for inputs in maps
        for warp in (
            [*warp_options(inputs(runs.X), runs.y), *runs.warps]
            if warped
            else [IDENTITY]
        )
        for trend in _trends(runs)
        if _allows(runs, warp)
    ]
    screened.sort(key=lambda fit: round(fit.score, 2))
    finalists += [fit.hypothesis for fit in screened[:_FINALISTS]]
    fits = evidence.race(finalists, warm, favourite)
    # A shared curvature pays only once the lengths have singled out the exceptions.
    leader = best_of(fits)
    curved = leader.hypothesis.but(trend=1)
    if (
        1 in _trends(runs)
        and leader.hypothesis.trend is None
        and curved not in finalists
    ):
        fits.append(evidence.fit(curved, math.inf, None, "best"))
    return fits


def _refined(evidence: Evidence, start: Fit) -> Fit:
    """The fit after changing each input's transform, and the warp's parameter."""
    fit, runs = start, evidence.runs
    for i, allowed in enumerate(runs.options.allowed):
        for choice in allowed:
            choices, whitened = fit.hypothesis.inputs.key
            if choice != choices[i]:
                inputs = runs.options.build(
                    (*choices[:i], choice, *choices[i + 1 :]), whitened
                )
                fit = best_of([fit, evidence.moved(fit, inputs=inputs)])

    def score(warp: Warp) -> float:
        return evidence.moved(fit, warp=warp).score if _allows(runs, warp) else math.inf

    if is_tunable(fit.warp):
        warp = tuned(fit.warp, runs.y, score, 2.0**-7)
        fit = best_of([fit, evidence.moved(fit, warp=warp)])
    if fit is start:
        return fit
    return best_of(
        [start, evidence.fit(fit.hypothesis, fit.best.nu, fit.best.theta, "best")]
    )


def best_transforms(runs: Runs, earlier: Fit | None) -> Fit:
    """The best fit that takes every run at its value.

    Every hypothesis is tried at a few hyperparameters, and a few at their best. Of very
    many runs, some choose the hypothesis.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    evidence, some, chosen = Evidence(runs), runs.enough(), None
    if len(some) < len(runs) and not is_constant(some.y):
        pilot = best_transforms(some.but(limits=runs.reach), earlier)
        chosen = _again(pilot, runs)
    if chosen is None:
        fitted = _finalists(evidence, earlier)
        won = _refined(evidence, best_of(fitted))
    else:
        old = _again(earlier, runs)
        same = old and (old.inputs.key, old.warp.kind) == (
            chosen.inputs.key,
            chosen.warp.kind,
        )
        start = earlier if earlier and same else pilot
        fitted = evidence.race([chosen], start.warm_starts, (chosen, start.best.nu))
        won = best_of(fitted)
    leading = best_of(fitted).hypothesis
    own = [*(fit for fit in fitted if fit.hypothesis == leading), won]
    won = pooled([won, *fitted]) if runs.p_x and not runs.simple else won
    return won.but(warm_starts={fit.best.nu: fit.best.theta for fit in own})
