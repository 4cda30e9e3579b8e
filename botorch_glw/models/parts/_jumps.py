"""A response that jumps from one smooth branch to another, across a smooth surface.

Each run gives the value of one branch, and bounds the other. It also tells on which
side of the surface it lies, which is where a third GP passes a level. The evidence is
the product of the three. Unlike a warp, this needs no gap among the results.
"""

from collections.abc import Callable, Iterator

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, Modes, modes_penalty
from botorch_glw.models._planes import parallel_planes
from botorch_glw.models._runs import Runs
from botorch_glw.models._warps import holds
from botorch_glw.models.parts._modes import bounded, fit_mode, likeliest, reassigned
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._posterior import EXACT_TREND

_APART = 6.0  # In errors of the planes. Halving any smooth residual gives 3 or so.
_TURNS = 2


def _divisions(runs: Runs, earlier: Modes | None) -> Iterator[Array]:
    """Which runs may be on the upper branch."""
    y = runs.y
    if earlier and (again := reassigned(runs, earlier)):
        yield again[0]
    apart, owners = max(
        (
            parallel_planes(inputs(runs.X), warp.inverse(y))
            for inputs in runs.options.starts()[:2]
            for warp in (IDENTITY, Warp("exp"))
            if holds(warp, y)
        ),
        key=lambda each: each[0],
    )
    if apart > _APART:
        yield owners


def _scored(
    runs: Runs, owners: Array, earlier: Modes | None, search: Callable[[Runs], Fit]
) -> tuple[float, Modes]:
    divided = Modes(0, owners, ())
    branches = (
        fit_mode(
            bounded(runs, divided, k), earlier.fits[k] if earlier else None, search
        )
        for k in (0, 1)
    )
    fits = *branches, search(bounded(runs, divided, 2))
    score = sum(fit.score for fit in fits) + modes_penalty(2, len(runs))
    return score, Modes(0, owners, fits)


def _is_rough(runs: Runs, fit: Fit) -> bool:
    return fit.best.variance > EXACT_TREND**2 and not fit.is_accurate(runs)


def with_jump(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    """The fit without branches, which carries them if they explain the runs better."""
    fit = search(runs)
    old = (
        earlier.modes if earlier and earlier.modes and not earlier.modes.sign else None
    )
    if (
        runs.sides.any()
        or fit.warp.censored
        or runs.noise is None
        or not 2 * runs.dim + 8 <= len(runs) == len(runs.enough())
        or not (old or fit.hypothesis.outliers or _is_rough(runs, fit))
    ):
        return fit
    seen = set[bytes]()
    for owners in _divisions(runs, old):
        for _ in range(_TURNS):
            if owners.tobytes() in seen or np.bincount(owners, minlength=2).min() < 2:
                break
            seen.add(owners.tobytes())
            score, modes = _scored(runs, owners, old, search)
            fit = fit.but(score=score, modes=modes) if score < fit.score else fit
            owners = likeliest(runs, modes)[0]
    return fit
