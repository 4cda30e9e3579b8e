"""Results on a lattice: counts, or values that were printed with a few decimals."""

import dataclasses
from collections.abc import Callable

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, best_of
from botorch_glw.models._runs import Runs

_FINEST = 1e-4  # Of the results' range. A finer rounding is lost in the nugget.


def lies_on(y: Array, step: float, origin: float) -> bool:
    """Whether all the finite values are whole steps from `origin`."""
    steps = (y[np.isfinite(y)] - origin) / step
    return bool((abs(steps - steps.round()) < 1e-5).all())


def _step(values: Array) -> float | None:
    """The coarsest step between three or more distinct rising values."""
    if len(values) < 3 or not (gap := np.diff(values).min()) > _FINEST * np.ptp(values):
        return None
    steps = [
        *(gap / np.arange(1, 5)),
        *10.0 ** (np.floor(np.log10(gap)) - np.arange(2)),
    ]
    wide = (s for s in sorted(steps, reverse=True) if s > _FINEST * np.ptp(values))
    return next((float(s) for s in wide if lies_on(values, s, values[0])), None)


def with_lattice(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    """The fit of a smooth response that is rounded to the nearest value of the lattice.

    Its rounding error is a noise, unless discrete inputs give those values exactly. A
    threshold lies midway between two values, so that no result ties with it.
    """
    values = np.unique(runs.y[runs.sides == 0])
    if (step := _step(values)) is None:
        return search(runs)
    fits = [search(runs.quantized(step)).but(quantized=True)]
    if any(runs.p_x and runs.p_x.values(i) is not None for i in range(runs.dim)):
        fits.append(search(runs))
    fit = best_of(fits)
    return fit.but(
        warp=dataclasses.replace(fit.warp, step=step, origin=float(values[0]))
    )
