"""Sums of kernels at many points, without the n^2 work of a variance.

The plain versions are `correlation` and `ExactPosterior.moments`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import loop
from botorch_glw._compute.lanes import WIDTH, fill, fma, load, store
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._compute.threads import parallel_map
from botorch_glw.posteriors.exact._kernels import (
    Points,
    add_effects,
    correlate,
    squared_distances,
)

_TASK = 2**22  # Pairs of points times their cost, for each task.


def _over_tiles(
    part: Callable[..., None], points: Points, C: Array, *args: Any
) -> None:
    (count, dim), width = points.scaled.shape, C.shape[1]
    if len(C) != dim or width % WIDTH:
        raise AssertionError("The loops check no index, and these shapes disagree.")
    step = max(_TASK // (max(count, 1) * (dim + 30) * WIDTH), 1) * WIDTH

    def task(start: int) -> None:
        work = aligned_rows(1, count * WIDTH)[0]
        part(points, C, *args, work, start, min(start + step, width))

    parallel_map(task, range(0, width, step))


@loop()
def _add_kernel(
    points: Points,
    C: Array,
    own: Array,
    left: Array,
    right: Array,
    rows: Array,
    out: Array,
    work: Array,
    start: int,
    stop: int,
) -> None:
    nu, variance, constant = own[0], own[1], own[2]
    for column in range(start, stop, WIDTH):
        squared_distances(points, C, column, work, np.intp(0))
        correlate(work, np.intp(0), len(work), nu)
        add_effects(points, C, column, work, np.intp(0))
        factor = load(right, column)
        for i in range(len(left)):
            value = fma(load(work, i * WIDTH), variance, constant) * left[i]
            at = rows[i] * out.shape[1] + column
            store(out, at, fma(value, factor, load(out, at)))


def add_kernel(
    out: Array,
    rows: Array,
    points: Points,
    C: Array,
    own: tuple[float, float, float],
    left: Array,
    right: Array,
) -> None:
    """Add left[i] (variance R(points[i], C[:, j]) + constant) right[j] to `out`.

    `own` holds the smoothness, the variance and the constant. Point i goes to the row
    `rows[i]`, and several may share one.
    """
    if not (
        len(rows) == len(left) == len(points.scaled)
        and out.shape[1] == len(right) == C.shape[1]
        and rows.max(initial=0) < max(len(out), 1)
    ):
        raise AssertionError("The loop checks no index, and these shapes disagree.")
    _over_tiles(_add_kernel, points, C, np.array(own, float), left, right, rows, out)


def correlations(points: Points, C: Array, nu: float) -> Array:
    """R(points, C)."""
    out = np.zeros((len(points.scaled), C.shape[1]))
    rows, ones = np.arange(len(out)), map(np.ones, out.shape)
    add_kernel(out, rows, points, C, (nu, 1.0, 0.0), *ones)
    return out


@loop()
def _interpolate(
    points: Points,
    C: Array,
    values: Array,
    out: Array,
    work: Array,
    start: int,
    stop: int,
) -> None:
    for column in range(start, stop, WIDTH):
        squared_distances(points, C, column, work, np.intp(0))
        total = weighted = fill(0.0)
        for i in range(len(values)):
            r2 = load(work, i * WIDTH)
            weight = 1.0 / fma(r2, r2, 1e-24)
            total, weighted = fma(weight, 1.0, total), fma(weight, values[i], weighted)
        store(out, column, weighted / total)


def interpolate(points: Points, values: Array, C: Array) -> Array:
    """Shepard's interpolation of `values` to `C`, with weights of distance^-4."""
    if len(values) != len(points.scaled):
        raise AssertionError("The loop checks no index, and these shapes disagree.")
    _over_tiles(_interpolate, points, C, values, out := np.empty(C.shape[1]))
    return out
