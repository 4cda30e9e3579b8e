"""Length scales that are shorter, or longer, than the best."""

import math
from collections.abc import Callable

import numpy as np

from botorch_glw.models._evidence import Evidence
from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._pooling import pooled
from botorch_glw.models._runs import Runs


def with_other_lengths(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The fit, with all its lengths halved and doubled among the alternatives.

    The amplitude makes up for that, so it is what the runs settle least.
    """
    fit, evidence = search(runs), Evidence(runs)
    best = fit.best
    step = math.log(2) * (np.arange(len(best.theta)) < runs.dim)
    others = (
        evidence.fit(fit.hypothesis, best.nu, best.theta + move, "fixed")
        for move in (-step, step)
    )
    return pooled([fit, *(f.but(score=max(f.score, fit.score)) for f in others)])
