"""The hot loop: the paper's recursive update, as one pass over V = L^-1 R(X, C).

C holds the candidates. Row i of V is (R(x_i, C) - L[i, :i] V[:i]) / L[i, i], so a new
sample costs one read of the rows before it. That same read sums the mean, z'V, and the
explained variance, the sum of V^2. A rebuild is the same loop with no rows kept.

Every sum runs in row order, so the result is the same to the last bit whatever the
threads, the memory budget, or what was kept. `ExactPosterior.moments` is the plain
version.
"""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import inlined, loop
from botorch_glw._compute.lanes import (
    WIDTH,
    fill,
    fma,
    load,
    minimum,
    prefetch,
    row,
    store,
)
from botorch_glw._compute.memory import aligned_rows, recycled_rows
from botorch_glw._compute.threads import Job, in_background, parallel_map
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._kernels import (
    Points,
    add_effects,
    correlate,
    squared_distances,
)

GROUP = 6  # New rows whose sums are held in registers together.
_STREAMS = 12  # Kept rows read side by side.
_AHEAD = 32 * WIDTH  # Bytes prefetched in each, so that arithmetic never stalls memory.
_WORK = 2**17  # Values in a thread's scratch: 1 MiB, within the L2 cache.
_BLOCK = 8192  # Most columns in a block.
_TASK = 2**21  # Least multiply-adds worth a task of their own.


class Carry(NamedTuple):
    """What one sweep hands to the next, to spare it most of the pass.

    Attributes:
        sums: `2 x width`, to be left holding z'V and 1 - the sum of V^2.
        summed: Whether they hold that already for the kept rows.
        begun: The one new row, if it has been begun.
        depth: How many rows have been subtracted from `begun`.
    """

    sums: Array
    summed: bool = False
    begun: Array = np.empty(0)
    depth: int = 0


@inlined
def _eliminate(
    new: Array, L: Array, i0: int, i1: int, out: int, rows: Array, span: range, at: int
) -> None:
    """Subtract L[i0:i1, span] V[span] from the `new` rows i0:i1, on one tile.

    The tile starts at `out` in the rows written and at `at` in the rows read.
    """
    i = i0
    while i + GROUP <= i1:
        k = out + i * WIDTH
        a, b, c = load(new, k), load(new, k + WIDTH), load(new, k + 2 * WIDTH)
        d, e = load(new, k + 3 * WIDTH), load(new, k + 4 * WIDTH)
        f = load(new, k + 5 * WIDTH)
        for j in span:
            v = load(row(rows, j), at) * -1.0
            a, b = fma(L[i, j], v, a), fma(L[i + 1, j], v, b)
            c, d = fma(L[i + 2, j], v, c), fma(L[i + 3, j], v, d)
            e, f = fma(L[i + 4, j], v, e), fma(L[i + 5, j], v, f)
        store(new, k, a)
        store(new, k + WIDTH, b)
        store(new, k + 2 * WIDTH, c)
        store(new, k + 3 * WIDTH, d)
        store(new, k + 4 * WIDTH, e)
        store(new, k + 5 * WIDTH, f)
        i += GROUP
    for last in range(i, i1):
        a = load(new, out + last * WIDTH)
        for j in span:
            a = fma(-L[last, j], load(row(rows, j), at), a)
        store(new, out + last * WIDTH, a)


@inlined
def _accumulate(
    rows: Array, z: Array, span: range, at: int, sums: Array, out: int
) -> None:
    """Add one tile of the rows `span` to the mean, and take it from the variance."""
    m, s = load(sums, out), load(sums, sums.shape[1] + out)
    for j in span:
        v = load(row(rows, j), at)
        m, s = fma(z[j], v, m), fma(v * -1.0, v, s)
    store(sums, out, m)
    store(sums, sums.shape[1] + out, s)


@loop()
def _sweep(
    rows: Array,
    targets: Array,
    L: Array,
    z: Array,
    points: Points,
    nu: float,
    C: Array,
    carried: tuple[Array, bool, Array, int],
    prior: tuple[float, float],
    moments: Array,
    work: Array,
    start: int,
    stop: int,
) -> None:
    """`L` has the new rows alone, which are built in `work` and copied to `targets`.

    Without `moments` they are only begun, and nothing is summed.
    """
    (sums, summed, begun, depth), (offset, scale) = carried, prior
    new, kept, (tiles, tile) = len(L), len(rows) - len(L), work.shape
    zero, width = np.intp(0), C.shape[1]
    for first in range(start, stop, tiles * WIDTH):
        count = min(tiles, (stop - first) // WIDTH)
        for t in range(count):
            column = first + t * WIDTH
            if not summed:
                store(sums, column, fill(0.0))
                store(sums, width + column, fill(1.0))
            if len(begun):
                store(work, t * tile, load(begun, column))
            else:
                squared_distances(points, C, column, work, t * tile)
        correlate(work, zero, zero if len(begun) else count * new * WIDTH, nu)
        for t in range(count if points.effects.size and not len(begun) else 0):
            add_effects(points, C, first + t * WIDTH, work, t * tile)
        for j0 in range(depth, kept, _STREAMS):
            span = range(np.uintp(j0), np.uintp(min(j0 + _STREAMS, kept)))
            for t in range(count):
                column = first + t * WIDTH
                for j in span:
                    for line in range(0, 8 * WIDTH, 64):
                        prefetch(rows[j, 0] + 8 * column + _AHEAD + line)
                if not summed:
                    _accumulate(rows, z, span, column, sums, column)
                _eliminate(work, L, zero, new, t * tile, rows, span, column)
        for i0 in range(0, new, GROUP):
            i1 = min(i0 + GROUP, new)
            earlier = range(np.uintp(kept), np.uintp(kept + i0))
            own = range(np.uintp(kept + i0), np.uintp(kept + i1))
            for t in range(count):
                at, column = t * tile, first + t * WIDTH
                _eliminate(work, L, i0, i1, at, rows, earlier, at)
                for i in range(i0, i1):
                    v = load(work, at + i * WIDTH)
                    for k in range(i0, i):
                        v = fma(-L[i, kept + k], load(work, at + k * WIDTH), v)
                    v = v * (1.0 / L[i, kept + i])
                    store(work, at + i * WIDTH, v)
                    if i < len(targets):
                        store(row(targets, i), column, v)
                if moments.size:
                    _accumulate(rows, z, own, at, sums, column)
        for column in range(first, first + count * WIDTH * (moments.size > 0), WIDTH):
            lost = minimum(load(sums, width + column) * -1.0, 0.0)
            store(moments, column, fma(load(sums, column), scale, offset))
            store(moments, width + column, 0.0 - lost * (scale * scale))


def padded_width(size: int) -> int:
    """The row length that holds `size` columns.

    It is an odd number of tiles, so that rows fall in different cache sets.
    """
    return (-(-size // WIDTH) | 1) * WIDTH


def as_columns(X: Array) -> Array:
    """`m x d` points as `d x padded_width(m)`, padded with copies of the first."""
    columns = aligned_rows(X.shape[1], padded_width(len(X)))
    columns[:, : len(X)], columns[:, len(X) :] = X.T, X[:1].T
    return columns


def projected(factor: Factor, X: Array) -> Array:
    """V at a few transformed points."""
    n, columns = len(factor.X), as_columns(X)
    V = aligned_rows(n, columns.shape[1])
    addresses = V.ctypes.data + V.strides[0] * np.arange(n)
    sweep(factor, np.zeros(n), 0.0, 1.0, columns, addresses, 0)
    return V[:, : len(X)]


def sweep(
    factor: Factor,
    z: Array,
    offset: float,
    scale: float,
    columns: Array,
    stored: Array,
    kept: int,
    carry: Carry | None = None,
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
        carry: From and to the sweeps before and after.
    """
    if len(factor.X) != len(z) or not kept <= len(stored) <= len(z):
        raise AssertionError("The sweep checks no index, and these shapes disagree.")
    moments = recycled_rows(2, columns.shape[1])
    X, L = factor.X[kept:], factor.rows[kept:]
    results = carry or Carry(moments), (float(offset), float(scale)), moments
    parallel_map(*_tasks(factor, X, L, z, columns, stored, kept, *results))
    return moments[0], moments[1]


def begin_rows(
    factor: Factor, X: Array, columns: Array, stored: Array, carry: Carry, owner: object
) -> Job[int, None]:
    """Subtract all the factor's rows from R(X, C), in the background.

    `stored` has their addresses, and then one to write to for each of `X`. The job
    keeps their `owner` alive. `carry` may have the one point's `begun` row.
    """
    n, nothing = len(factor.X), np.empty((0, 0))
    if len(stored) != n + len(X):
        raise AssertionError("The sweep checks no index, and these shapes disagree.")
    L = np.hstack([factor.next_rows(X), np.eye(len(X))])  # None depends on another.
    results = carry._replace(sums=nothing, summed=True), (0.0, 1.0), nothing
    task, starts = _tasks(factor, X, L, np.empty(0), columns, stored, n, *results)

    def with_owner(start: int, owner: object = owner) -> None:
        task(start)

    return in_background(with_owner, starts)


def _tasks(
    factor: Factor,
    X: Array,
    L: Array,
    z: Array,
    columns: Array,
    stored: Array,
    kept: int,
    carry: Carry,
    prior: tuple[float, float],
    moments: Array,
) -> tuple[Callable[[int], None], range]:
    """`_sweep` for the new rows `X` and `L`, from any of some first columns."""
    dim, width = columns.shape
    if X.shape[1] != dim or width % WIDTH:
        raise AssertionError("The sweep checks no index, and these shapes disagree.")
    table = np.stack([stored, np.full(len(stored), width)], axis=1)
    points = factor.points_of(X)
    args = table[kept:], L, z, points, factor.nu, columns, tuple(carry), prior
    cost = width * (kept + len(L) - carry.depth + 30) * max(len(L), 1)
    tasks = min(2 * (cost // (2 * _TASK)), 32, 2 * (width // 1024) or 2) or 1
    step = -(-width // (WIDTH * tasks)) * WIDTH
    tile, skips = max(len(L), 1) * WIDTH, WIDTH * np.arange(len(L))
    tiles = max(1, min(_WORK // tile, _BLOCK // WIDTH, step // WIDTH))

    @functools.cache
    def scratch(thread: int) -> tuple[Array, Array]:
        """A thread's `work`, and the address and length of every row that it reads."""
        work = aligned_rows(tiles, tile)
        own = np.stack([work.ctypes.data + 8 * skips, work.size - skips], axis=1)
        return work, np.concatenate([table[:kept], own])

    def task(start: int) -> None:
        work, rows = scratch(threading.get_ident())
        _sweep(rows, *args, moments, work, start, min(start + step, width))

    return task, range(0, width, step)
