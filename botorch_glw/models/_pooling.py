"""The fits that the runs allow beside the best, and their weights.

With exact data the evidence grows with every run, and would give all to one hypothesis
however slight its lead on each. So the weights come from a power posterior, in which
all the runs together count as a few.
"""

from collections.abc import Iterable

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, best_of

_EFFECTIVE_RUNS = 8
_LEAST_ODDS = 0.1  # Against the best. A rarer one would not reach a 90% interval.
_MOST = 3


def _kind(fit: Fit) -> object:
    own, inputs = fit.hypothesis, fit.hypothesis.inputs
    layout = inputs.key, inputs.is_turned, bool(inputs.tables)
    return layout, own.warp.kind, own.trend, own.additive, fit.best.nu


def _alike(a: Fit, b: Fit) -> bool:
    return _kind(a) == _kind(b) and abs((a.best.theta - b.best.theta).mean()) < 0.3


def pooled(fits: Iterable[Fit]) -> Fit:
    """The best, with the next best that differ, among them and their alternatives."""
    fits = list(fits)
    best = best_of(fits)
    fits += [a.but(score=f.score + a.score) for f in fits for a in f.alternatives]
    kept = [best]
    for fit in sorted(fits, key=lambda fit: round(fit.score, 2)):
        kept += [fit] * (not any(_alike(fit, other) for other in kept))
    others = (
        fit.but(score=max(fit.score - best.score, 0), alternatives=(), warm_starts={})
        for fit in kept[1 : _MOST + 1]
    )
    return best.but(alternatives=tuple(others))


def weighted(fit: Fit, n: int) -> tuple[Array, list[Fit]]:
    """The alternatives that count after `n` runs, and their probabilities.

    Each takes the runs as the best does: censored, rounded or set aside.
    """
    lags = np.array([other.score for other in fit.alternatives])
    odds, own = np.exp(-lags * min(_EFFECTIVE_RUNS / n, 1.0)), fit.hypothesis
    kept = np.flatnonzero(odds > _LEAST_ODDS)
    shared = {name: getattr(own, name) for name in ("outliers", "zero", "quantized")}
    others = (fit.alternatives[i] for i in kept)
    return odds[kept] / (1 + odds[kept].sum()), [
        other.but(warp=other.warp.within(own.warp), **shared) for other in others
    ]
