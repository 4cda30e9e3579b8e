"""The hot loop: the paper's recursive update, as one pass over V = L^-1 R(X, C).

C holds the candidates. Row i of V is (R(x_i, C) - L[i, :i] V[:i]) / L[i, i], so a new
sample costs one read of the rows before it. That same read sums the mean, z'V, and the
explained variance, the sum of V^2: they cost no time beside the memory traffic, and no
running total is left to go stale. A rebuild is the same loop with no rows kept.

Every sum runs in row order, so the result is the same to the last bit whatever the
threads, the memory budget, or the number of rows kept. `ExactPosterior.moments` is the
plain version.
"""

from typing import Any

import numpy as np
from numba import carray

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw._compute.lanes import WIDTH, fill, fma, load, pointer, prefetch, store
from botorch_glw._compute.memory import recycled_rows
from botorch_glw._compute.threads import parallel_map
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._kernels import correlation_lanes, squared_distance_lanes

_GROUP = 6  # New rows whose sums are held in registers together.
_STREAMS = 6  # Kept rows read side by side.
_AHEAD = 1024  # Bytes prefetched ahead in each, so that arithmetic never stalls memory.
_WORK = 2**17  # Values in a thread's scratch: 1 MiB, within the L2 cache.
_BLOCK = 8192  # Most columns in a block.
_TASK = 2**21  # Least multiply-adds worth a task of their own.


@jit(inline="always")
def _row(rows: Array, i: int) -> Any:
    return carray(pointer(rows[i, 0]), rows[i, 1])


@jit(inline="always")
def _eliminate(
    rows: Array, L: Array, i0: int, i1: int, out: int, j0: int, j1: int, at: int
) -> None:
    """Subtract L[i0:i1, j0:j1] V[j0:j1] from rows i0:i1, on one tile.

    The tile starts at `out` in the rows written and at `at` in the rows read.
    """
    i = i0
    while i + _GROUP <= i1:
        a, b = load(_row(rows, i), out), load(_row(rows, i + 1), out)
        c, d = load(_row(rows, i + 2), out), load(_row(rows, i + 3), out)
        e, f = load(_row(rows, i + 4), out), load(_row(rows, i + 5), out)
        for j in range(np.uintp(j0), np.uintp(j1)):
            v = load(_row(rows, j), at) * -1.0
            a, b = fma(L[i, j], v, a), fma(L[i + 1, j], v, b)
            c, d = fma(L[i + 2, j], v, c), fma(L[i + 3, j], v, d)
            e, f = fma(L[i + 4, j], v, e), fma(L[i + 5, j], v, f)
        store(_row(rows, i), out, a)
        store(_row(rows, i + 1), out, b)
        store(_row(rows, i + 2), out, c)
        store(_row(rows, i + 3), out, d)
        store(_row(rows, i + 4), out, e)
        store(_row(rows, i + 5), out, f)
        i += _GROUP
    for last in range(i, i1):
        a = load(_row(rows, last), out)
        for j in range(np.uintp(j0), np.uintp(j1)):
            a = fma(-L[last, j], load(_row(rows, j), at), a)
        store(_row(rows, last), out, a)


@jit(inline="always")
def _accumulate(
    rows: Array, z: Array, j0: int, j1: int, at: int, mean: Array, var: Array, out: int
) -> None:
    """Add rows j0:j1 of one tile to the mean, and take them from the variance."""
    m, s = load(mean, out), load(var, out)
    for j in range(np.uintp(j0), np.uintp(j1)):
        v = load(_row(rows, j), at)
        m, s = fma(z[j], v, m), fma(v * -1.0, v, s)
    store(mean, out, m)
    store(var, out, s)


@jit()
def _sweep(
    stored: Array,
    kept: int,
    L: Array,
    z: Array,
    X: Array,
    rates: Array,
    nu: float,
    C: Array,
    offset: float,
    scale: float,
    mean: Array,
    var: Array,
    start: int,
    stop: int,
) -> None:
    n, width = len(z), C.shape[1]
    tile = max(n - kept, 1) * WIDTH  # New rows are built in scratch, tile by tile.
    tiles = max(1, min(_WORK // tile, _BLOCK // WIDTH))
    work = np.empty(tiles * tile + 8)
    aligned = (np.intp(work.ctypes.data) + 63) // 64 * 64
    rows = np.empty((n, 2), np.intp)  # Each row's address and length.
    for i in range(n):
        skip = (i - kept) * WIDTH
        rows[i, 0] = stored[i] if i < kept else aligned + 8 * skip
        rows[i, 1] = width if i < kept else tiles * tile - skip

    for first in range(start, stop, tiles * WIDTH):
        count = min(tiles, (stop - first) // WIDTH)
        for t in range(count):
            column = first + t * WIDTH
            store(mean, column, fill(0.0))
            store(var, column, fill(1.0))
            for i in range(kept, n):
                r2 = squared_distance_lanes(C, column, X, i, rates)
                store(_row(rows, i), t * tile, correlation_lanes(r2, nu))
        for j0 in range(0, kept, _STREAMS):
            j1 = min(j0 + _STREAMS, kept)
            for t in range(count):
                column = first + t * WIDTH
                for j in range(np.uintp(j0), np.uintp(j1)):
                    prefetch(rows[j, 0] + 8 * column + _AHEAD)
                _accumulate(rows, z, j0, j1, column, mean, var, column)
                _eliminate(rows, L, kept, n, t * tile, j0, j1, column)
        for i0 in range(kept, n, _GROUP):
            i1 = min(i0 + _GROUP, n)
            for t in range(count):
                at, column = t * tile, first + t * WIDTH
                _eliminate(rows, L, i0, i1, at, kept, i0, at)
                for i in range(i0, i1):
                    v = load(_row(rows, i), at)
                    for j in range(i0, i):
                        v = fma(-L[i, j], load(_row(rows, j), at), v)
                    v = v * (1.0 / L[i, i])
                    store(_row(rows, i), at, v)
                    if i < len(stored):
                        store(carray(pointer(stored[i]), width), column, v)
                _accumulate(rows, z, i0, i1, at, mean, var, column)
        for column in range(np.uintp(first), np.uintp(first + count * WIDTH)):
            mean[column] = offset + scale * mean[column]
            var[column] = scale * scale * max(var[column], 0.0)
    work[0] = 0.0  # Keeps the scratch, reached only by address, alive until here.


def padded_width(size: int) -> int:
    """The row length that holds `size` columns.

    It is an odd number of tiles, so that rows fall in different cache sets.
    """
    return (-(-size // WIDTH) | 1) * WIDTH


def sweep(
    factor: Factor,
    z: Array,
    offset: float,
    scale: float,
    columns: Array,
    stored: Array,
    kept: int,
) -> tuple[Array, Array]:
    """The posterior mean and variance at `columns`, filling in V on the way.

    Args:
        factor: The factor of the `n` training points.
        z: L^-1 (y - offset) / scale.
        offset: The prior mean.
        scale: The prior standard deviation.
        columns: The `d x width` transformed points, `width` from `padded_width`.
        stored: The addresses of up to `n` rows of V, each `width` long. Rows beyond
            these are computed and dropped.
        kept: How many of the stored rows are already right.
    """
    n, (dim, width) = len(z), columns.shape
    if factor.X.shape != (n, dim) or width % WIDTH or not kept <= len(stored) <= n:
        raise AssertionError("The sweep checks no index, and these shapes disagree.")
    mean, var = recycled_rows(2, width)
    args = (stored, kept, factor.L, z, factor.X, 1 / factor.lengths, factor.nu, columns)
    cost = width * (n + 30) * max(n - kept, 1)
    tasks = min(2 * (cost // (2 * _TASK)), 32) or 1
    step = -(-width // (WIDTH * tasks)) * WIDTH

    def task(start: int) -> None:
        _sweep(*args, offset, scale, mean, var, start, min(start + step, width))

    parallel_map(task, range(0, width, step))
    return mean, var
