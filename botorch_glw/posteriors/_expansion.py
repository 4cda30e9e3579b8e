"""A GP's mean alone: a sum of n kernels at each point, where the variance costs n^2.

`ExactPosterior.moments` is the plain version.
"""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw._compute.lanes import WIDTH, fill, fma, store
from botorch_glw._compute.threads import parallel_map
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._kernels import correlation_lanes, squared_distance_lanes

_TASK = 2**12


@jit()
def _expand(
    C: Array,
    X: Array,
    rates: Array,
    nu: float,
    weights: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    for column in range(start, stop, WIDTH):
        total = fill(0.0)
        for i in range(len(weights)):
            r2 = squared_distance_lanes(C, column, X, i, rates)
            total = fma(correlation_lanes(r2, nu), weights[i], total)
        store(out, column, total)


def expansion(factor: Factor, weights: Array, columns: Array) -> Array:
    """For each column, the sum of `weights` times its correlation with each point."""
    out = np.empty(columns.shape[1])
    if factor.X.shape != (len(weights), len(columns)) or len(out) % WIDTH:
        raise AssertionError("The loop checks no index, and these shapes disagree.")
    args = columns, factor.X, 1 / factor.lengths, factor.nu, weights, out
    parallel_map(
        lambda start: _expand(*args, start, min(start + _TASK, len(out))),
        range(0, len(out), _TASK),
    )
    return out
