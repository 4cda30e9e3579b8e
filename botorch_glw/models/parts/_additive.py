"""A response that is mostly a sum of functions of one input each.

A joint kernel needs runs in every corner to learn such a sum. With a main effect of
each input, all runs tell of each, and the joint kernel is left with the interactions.
"""

import math
from collections.abc import Callable

import numpy as np

from botorch_glw.models._evidence import Evidence
from botorch_glw.models._hypothesis import Fit, Hypothesis, best_of
from botorch_glw.models._pooling import pooled
from botorch_glw.models._runs import Runs
from botorch_glw.models._warps import holds
from botorch_glw.sampling._crowding import crowding

_RUNS_EACH_INPUT = 8


def with_main_effects(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The better of the fits with a joint kernel alone, and with main effects too."""
    fit, dim = search(runs), runs.dim
    old = earlier if earlier and earlier.hypothesis.additive else None
    if (
        dim < 2
        or crowding(dim) == 1
        or runs.fidelities is not None
        or not _RUNS_EACH_INPUT * dim <= len(runs) == len(runs.enough())
        or (old is None and fit.is_accurate(runs))
    ):
        return fit
    # Only a sum on the response's own scale is likely to have hidden behind a warp.
    plain = Hypothesis(runs.options.starts()[0], additive=True)
    starts: list[tuple[Hypothesis, float, np.ndarray | None]]
    starts = [(fit.hypothesis.but(additive=True), fit.best.nu, None)]
    if fit.warp != plain.warp or fit.hypothesis.inputs.is_turned:
        starts.append((plain, math.inf, None))
    if old and holds(old.warp, runs.reach):
        own = old.hypothesis
        if np.isfinite(own.inputs(runs.X)).all():
            again = Hypothesis(own.inputs, own.warp.within(plain.warp), own.trend)
            starts.insert(0, (again.but(additive=True), old.best.nu, old.best.theta))
    evidence, found = Evidence(runs), [fit]
    for start in starts:
        found.append(evidence.fit(*start, "best", best_of(found).score))
    return pooled(found).but(warm_starts=fit.warm_starts)
