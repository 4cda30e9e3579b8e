"""Results that are 0 but for rounding, whose digits a logarithm would magnify."""

from collections.abc import Callable

import numpy as np

from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._transforms import best_transforms
from botorch_glw.models.parts._outliers import predicted

_GAP = 6.0  # The decades between the largest such result and the least of the others.
_SURPRISE = 4.0


def _are_predicted(runs: Runs, tiny: np.ndarray) -> bool:
    """Whether the other results call for a logarithm, and in it foretell these."""
    rest = runs.at(~tiny & (runs.y != 0))
    fit, own = best_transforms(rest, None), runs.at(runs.y != 0)
    u, rows = fit.warp.inverse(own.y), np.flatnonzero(tiny[runs.y != 0])
    if fit.warp.kind != "exp" or fit.warp.shift or not np.isfinite(u).all():
        return False
    mean, std = predicted(own, fit, rows)
    return bool(np.median(abs(u[rows] - mean) - _SURPRISE * std) < _GAP)


def with_rounding(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The fit with zeros for the results beneath a gap of many decades.

    A response that really spans them has no such gap, or else a trend across it.
    """
    taken = runs.at(runs.sides == 0)
    sizes = np.sort(abs(taken.y[taken.y != 0]))
    gaps = np.flatnonzero(np.diff(np.log10(sizes)) > _GAP)
    # A few results above a gap are outliers, and equal ones a simulator's error code.
    gaps = gaps[len(sizes) - gaps > max(4, len(sizes) // 4)]
    if not len(gaps) or is_constant(sizes[gaps[-1] + 1 :]):
        return search(runs)
    zero = float(np.sqrt(sizes[gaps[-1]]) * np.sqrt(sizes[gaps[-1] + 1]))
    if _are_predicted(taken, abs(taken.y) < zero):
        return search(runs)
    return search(runs.rounded(zero)).but(zero=zero)
