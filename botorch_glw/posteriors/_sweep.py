"""The hot loop: the paper's recursive update, as one pass over V = L^-1 R(X, C).

C holds the candidates. Row i of V is (R(x_i, C) - L[i, :i] V[:i]) / L[i, i], so a new
sample costs one read of the rows before it. That same read sums the mean, z'V, and the
explained variance, the sum of V^2: they cost no time beside the memory traffic, and no
running total is left to go stale. A rebuild is the same loop with no rows kept.

Every sum runs in row order, so the result is the same to the last bit whatever the
threads, the memory budget, or the number of rows kept. `ExactPosterior.moments` is the
plain version.
"""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import inlined, loop
from botorch_glw._compute.lanes import WIDTH, fill, fma, load, prefetch, row, store
from botorch_glw._compute.memory import aligned_rows, recycled_rows
from botorch_glw._compute.threads import parallel_map
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._kernels import Points, correlate, squared_distances

_GROUP = 6  # New rows whose sums are held in registers together.
_STREAMS = 6  # Kept rows read side by side.
_AHEAD = 1024  # Bytes prefetched ahead in each, so that arithmetic never stalls memory.
_WORK = 2**17  # Values in a thread's scratch: 1 MiB, within the L2 cache.
_BLOCK = 8192  # Most columns in a block.
_TASK = 2**21  # Least multiply-adds worth a task of their own.


@inlined
def _eliminate(
    rows: Array, L: Array, i0: int, i1: int, out: int, j0: int, j1: int, at: int
) -> None:
    """Subtract L[i0:i1, j0:j1] V[j0:j1] from rows i0:i1, on one tile.

    The tile starts at `out` in the rows written and at `at` in the rows read.
    """
    i = i0
    while i + _GROUP <= i1:
        a, b = load(row(rows, i), out), load(row(rows, i + 1), out)
        c, d = load(row(rows, i + 2), out), load(row(rows, i + 3), out)
        e, f = load(row(rows, i + 4), out), load(row(rows, i + 5), out)
        for j in range(np.uintp(j0), np.uintp(j1)):
            v = load(row(rows, j), at) * -1.0
            a, b = fma(L[i, j], v, a), fma(L[i + 1, j], v, b)
            c, d = fma(L[i + 2, j], v, c), fma(L[i + 3, j], v, d)
            e, f = fma(L[i + 4, j], v, e), fma(L[i + 5, j], v, f)
        store(row(rows, i), out, a)
        store(row(rows, i + 1), out, b)
        store(row(rows, i + 2), out, c)
        store(row(rows, i + 3), out, d)
        store(row(rows, i + 4), out, e)
        store(row(rows, i + 5), out, f)
        i += _GROUP
    for last in range(i, i1):
        a = load(row(rows, last), out)
        for j in range(np.uintp(j0), np.uintp(j1)):
            a = fma(-L[last, j], load(row(rows, j), at), a)
        store(row(rows, last), out, a)


@inlined
def _accumulate(
    rows: Array, z: Array, j0: int, j1: int, at: int, mean: Array, var: Array, out: int
) -> None:
    """Add rows j0:j1 of one tile to the mean, and take them from the variance."""
    m, s = load(mean, out), load(var, out)
    for j in range(np.uintp(j0), np.uintp(j1)):
        v = load(row(rows, j), at)
        m, s = fma(z[j], v, m), fma(v * -1.0, v, s)
    store(mean, out, m)
    store(var, out, s)


@loop()
def _sweep(
    rows: Array,
    stored: Array,
    kept: int,
    L: Array,
    z: Array,
    points: Points,
    nu: float,
    C: Array,
    offset: float,
    scale: float,
    mean: Array,
    var: Array,
    work: Array,
    start: int,
    stop: int,
) -> None:
    n, (tiles, tile) = len(z), work.shape
    for first in range(start, stop, tiles * WIDTH):
        count = min(tiles, (stop - first) // WIDTH)
        for t in range(count):
            store(mean, first + t * WIDTH, fill(0.0))
            store(var, first + t * WIDTH, fill(1.0))
            squared_distances(points, C, first + t * WIDTH, work, t * tile)
        correlate(work, np.intp(0), count * (n - kept) * WIDTH, nu)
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
                    v = load(row(rows, i), at)
                    for j in range(i0, i):
                        v = fma(-L[i, j], load(row(rows, j), at), v)
                    v = v * (1.0 / L[i, i])
                    store(row(rows, i), at, v)
                    if i < len(stored):
                        store(row(stored, i), column, v)
                _accumulate(rows, z, i0, i1, at, mean, var, column)
        for column in range(np.uintp(first), np.uintp(first + count * WIDTH)):
            mean[column] = offset + scale * mean[column]
            var[column] = scale * scale * max(var[column], 0.0)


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
    new, points = n - kept, factor.points(slice(kept, None))
    table = np.stack([stored, np.full(len(stored), width)], axis=1)
    args = table, kept, factor.L, z, points, factor.nu, columns, offset, scale
    cost = width * (n + 30) * max(new, 1)
    tasks = min(2 * (cost // (2 * _TASK)), 32) or 1
    step = -(-width // (WIDTH * tasks)) * WIDTH
    tile = max(new, 1) * WIDTH  # New rows are built in scratch, tile by tile.
    tiles = max(1, min(_WORK // tile, _BLOCK // WIDTH, step // WIDTH))

    def task(start: int) -> None:
        work, skips = aligned_rows(tiles, tile), WIDTH * np.arange(new)
        scratch = np.stack([work.ctypes.data + 8 * skips, work.size - skips], axis=1)
        rows = np.concatenate([table[:kept], scratch])
        _sweep(rows, *args, mean, var, work, start, min(start + step, width))

    parallel_map(task, range(0, width, step))
    return mean, var
