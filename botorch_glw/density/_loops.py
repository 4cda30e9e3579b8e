"""The passes over the candidates that the densities of mean + a std need.

Each pass serves every shift a from one block in the L1 cache. At 100 samples, a pass
for each shift would cost nearly as much memory traffic as the cache's own sweep. The
plain versions are `Density.differentiable_log_pdf` and the dense sums in the tests.
"""

import math

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute import lanes
from botorch_glw._compute.jit import jit
from botorch_glw._compute.lanes import fma, load, minimum, store

NODES = 32  # Per bandwidth, which keeps binning errors under 0.5% down to the floor.
REACH = 9 * NODES  # The kernel is 3e-18 of its peak here.
_BLOCK = 512

# Linear binning adds 1/6 of a node squared to the variance, so the kernel lacks that.
_VARIANCE = NODES**2 - 1 / 6
_KERNEL = np.exp(-0.5 * np.arange(-REACH, REACH + 1) ** 2 / _VARIANCE)
_KERNEL /= math.sqrt(2 * math.pi * _VARIANCE)


@jit(inline="always")
def _load_std(variance: Array, start: int, std: Array) -> Array:
    part = variance[start : start + _BLOCK]
    for i in range(len(part)):
        std[i] = math.sqrt(part[i])
    return std[: len(part)]


@jit(inline="always")
def _position(y: float, low: float, rate: float, size: int) -> float:
    """Where `y` lies on the grid. Any input, even NaN, gives a place inside it."""
    position = (y - low) * rate + REACH
    position = position if position > 0.0 else 0.0
    return position if position < size - 1.5 else size - 1.5


@jit()
def summarize(
    mean: Array, variance: Array, weights: Array, shifts: Array, pivot: float
) -> Array:
    """For each shift: the minimum, minus the maximum, and two moments about `pivot`.

    Each comes as `WIDTH` partial results.
    """
    width = lanes.WIDTH
    result, block = np.zeros((len(shifts), 4, width)), np.empty((3, _BLOCK))
    result[:, :2] = np.inf
    for start in range(0, len(mean), _BLOCK):
        m, v, w = mean[start:], variance[start:], weights[start:]
        if len(m) < _BLOCK:  # Padded with weightless copies of one point.
            block[0], block[1], block[2] = m[0], v[0], 0.0
            for i in range(len(m)):
                block[0, i], block[1, i], block[2, i] = m[i], v[i], w[i]
            m, v, w = block[0], block[1], block[2]
        for i in range(0, _BLOCK, width):
            std, weight = lanes.sqrt(load(v, i)), load(w, i)
            for k in range(len(shifts)):
                y, at = fma(std, shifts[k], load(m, i)), 4 * k * width
                store(result, at, minimum(load(result, at), y))
                store(result, at + width, minimum(load(result, at + width), y * -1.0))
                gap, at = y - pivot, at + 2 * width
                store(result, at, fma(weight, gap, load(result, at)))
                store(
                    result, at + width, fma(weight * gap, gap, load(result, at + width))
                )
    return result


@jit(fastmath={"contract"})
def bin_linearly(
    mean: Array,
    variance: Array,
    weights: Array,
    shifts: Array,
    low: Array,
    rate: Array,
    size: int,
) -> Array:
    """For each shift, the weight on each of `size` nodes."""
    mass, scratch, at = (
        np.zeros((len(shifts), size)),
        np.empty(_BLOCK),
        np.empty(_BLOCK),
    )
    for start in range(0, len(mean), _BLOCK):
        m, w = mean[start : start + _BLOCK], weights[start : start + _BLOCK]
        std = _load_std(variance, start, scratch)
        for k, a in enumerate(shifts):
            row, origin, slope = mass[k], low[k], rate[k]
            for i in range(len(m)):
                at[i] = _position(m[i] + a * std[i], origin, slope, size)
            for i in range(len(m)):
                node = np.uint32(np.int32(at[i]))
                upper = w[i] * (at[i] - np.int32(at[i]))
                row[node] += w[i] - upper
                row[node + np.uint32(1)] += upper
    return mass


@jit()
def smooth(mass: Array) -> Array:
    """The convolution with the kernel."""
    padded = np.zeros(len(mass) + 2 * REACH + lanes.WIDTH)
    for i in range(len(mass)):  # Smaller weights would give slow, subnormal products.
        padded[REACH + i] = mass[i] if mass[i] > 1e-200 else 0.0
    density = np.empty(len(mass) + lanes.WIDTH)
    for i in range(0, len(mass), lanes.WIDTH):
        left, right = lanes.fill(0.0), load(padded, i + REACH) * _KERNEL[REACH]
        for k in range(REACH):
            left = fma(load(padded, i + k), _KERNEL[k], left)
            right = fma(load(padded, i + 2 * REACH - k), _KERNEL[k], right)
        store(density, i, fma(left, 1.0, right))
    return density[: len(mass)]


@jit(fastmath={"contract"})
def interpolate(table: Array, low: float, rate: float, y: Array) -> None:
    """Overwrite `y` with the table's values there."""
    for i in range(len(y)):
        y[i] = _position(y[i], low, rate, len(table))
    for i in range(len(y)):
        node = np.uint32(np.int32(y[i]))
        below, above = table[node], table[node + np.uint32(1)]
        y[i] = below + (y[i] - np.int32(y[i])) * (above - below)


@jit(fastmath={"contract"})
def sum_exponentials(
    mean: Array,
    variance: Array,
    factor: Array,
    out: Array,
    shifts: Array,
    low: Array,
    rate: Array,
    tables: Array,
    by_variance: bool,
) -> None:
    """`out` = `factor` times the sum over the shifts of exp(table at mean + a std)."""
    scratch, y, total = np.empty(_BLOCK), np.zeros(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(mean), _BLOCK):
        rows = slice(start, start + _BLOCK)
        m, v, f, result = mean[rows], variance[rows], factor[rows], out[rows]
        std = _load_std(variance, start, scratch)
        total[:] = 0.0
        for k, a in enumerate(shifts):
            for i in range(len(m)):
                y[i] = m[i] + a * std[i]
            interpolate(tables[k], low[k], rate[k], y[: len(m)])
            for i in range(0, _BLOCK, lanes.WIDTH):
                term = lanes.exp(load(y, i))
                store(total, i, fma(term, 1.0, load(total, i)))
        for i in range(len(m)):
            result[i] = total[i] * f[i] * (v[i] if by_variance else 1.0)
