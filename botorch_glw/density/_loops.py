"""The passes over the candidates that the densities of mean + a std need.

Each pass serves every shift a from one block in the L1 cache. At 100 samples, a pass
for each shift would cost nearly as much memory traffic as the cache's own sweep. The
plain versions are `Density.differentiable_log_pdf` and the dense sums in the tests.
"""

import math
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute import lanes
from botorch_glw._compute.jit import inlined, loop
from botorch_glw._compute.lanes import fma, load, minimum, store

NODES = 32  # Per bandwidth, which keeps binning errors under 0.5% down to the floor.
REACH = 9 * NODES  # The kernel is 3e-18 of its peak here.
BLOCK = 512

# Linear binning adds 1/6 of a node squared to the variance, so the kernel lacks that.
_VARIANCE = NODES**2 - 1 / 6
KERNEL = np.exp(-0.5 * np.arange(-REACH, REACH + 1) ** 2 / _VARIANCE)
KERNEL /= math.sqrt(2 * math.pi * _VARIANCE)


@inlined
def _positions(y: Any, low: float, rate: float, size: int) -> Any:
    """Where the lanes `y` lie on the grid. Even NaN gives a place inside it."""
    return lanes.clip(fma(y - low, rate, float(REACH)), 0.0, size - 1.5)


@inlined
def _read_block(
    mean: Array, variance: Array, weights: Array, start: int, block: Array
) -> tuple[Array, Array, Array]:
    """`BLOCK` values of each from `start`, with the deviations left in `block[3]`."""
    m, v, w = mean[start:], variance[start:], weights[start:]
    if len(m) < BLOCK:  # Padded with weightless copies of one point.
        for i in range(BLOCK):
            j = min(i, len(m) - 1)
            block[0, i], block[1, i], block[2, i] = m[j], v[j], w[j] * (i == j)
        m, v, w = block[0], block[1], block[2]
    for i in range(0, BLOCK, lanes.WIDTH):
        store(block, 3 * BLOCK + i, lanes.sqrt(load(v, i)))
    return m, v, w


@loop()
def summarize(
    mean: Array,
    variance: Array,
    weights: Array,
    result: Array,
    block: Array,
    shifts: Array,
    pivot: float,
) -> None:
    """For each shift: the minimum, minus the maximum, and two moments about `pivot`.

    `result` is `shifts x 4 x WIDTH`: partial results, which it carries on.
    """
    width = lanes.WIDTH
    for start in range(0, len(mean), BLOCK):
        m, _, w = _read_block(mean, variance, weights, start, block)
        for k in range(len(shifts)):
            at = 4 * k * width
            low, high = load(result, at), load(result, at + width)
            first, second = load(result, at + 2 * width), load(result, at + 3 * width)
            for i in range(0, BLOCK, width):
                y = fma(load(block, 3 * BLOCK + i), shifts[k], load(m, i))
                low, high, gap = minimum(low, y), minimum(high, y * -1.0), y - pivot
                first = fma(load(w, i), gap, first)
                second = fma(load(w, i) * gap, gap, second)
            store(result, at, low)
            store(result, at + width, high)
            store(result, at + 2 * width, first)
            store(result, at + 3 * width, second)


@loop()
def bin_linearly(
    mean: Array,
    variance: Array,
    weights: Array,
    mass: Array,
    block: Array,
    shifts: Array,
    low: Array,
    rate: Array,
) -> None:
    """For each shift, add the weights to the nodes in its row of `mass`."""
    for start in range(0, len(mean), BLOCK):
        m, _, w = _read_block(mean, variance, weights, start, block)
        for k in range(len(shifts)):
            row, a, origin, slope = mass[k], shifts[k], low[k], rate[k]
            for i in range(0, BLOCK, lanes.WIDTH):
                y = fma(load(block, 3 * BLOCK + i), a, load(m, i))
                store(block, 4 * BLOCK + i, _positions(y, origin, slope, len(row)))
            for i in range(0, BLOCK, lanes.WIDTH):
                lanes.deposit(row, load(block, 4 * BLOCK + i), load(w, i))


@loop()
def _convolve(padded: Array, kernel: Array, out: Array) -> None:
    reach, width = len(kernel) // 2, lanes.WIDTH
    for i in range(0, len(out), 2 * width):  # Four sums, so that none waits.
        j, a, b = i + width, lanes.fill(0.0), lanes.fill(0.0)
        c = load(padded, i + reach) * kernel[reach]
        d = load(padded, j + reach) * kernel[reach]
        for k in range(reach):
            tap, back = kernel[np.uintp(k)], 2 * reach - k
            a, b = fma(load(padded, i + k), tap, a), fma(load(padded, j + k), tap, b)
            c = fma(load(padded, i + back), tap, c)
            d = fma(load(padded, j + back), tap, d)
        store(out, i, fma(a, 1.0, c))
        store(out, j, fma(b, 1.0, d))


def smooth(mass: Array, kernel: Array) -> Array:
    """The convolution of a vector with a symmetric `kernel` of odd length."""
    reach, step = len(kernel) // 2, 2 * lanes.WIDTH
    out = np.empty(-(-len(mass) // step) * step)
    padded = np.zeros(len(out) + 2 * reach)
    # Smaller weights would give slow, subnormal products.
    np.multiply(mass, mass > 1e-200, out=padded[reach : reach + len(mass)])
    _convolve(padded, kernel, out)
    return out[: len(mass)]


@loop()
def interpolate(table: Array, low: float, rate: float, y: Array) -> None:
    """Overwrite `y`, of whole tiles, with the table's values there."""
    for i in range(0, len(y), lanes.WIDTH):
        store(y, i, _positions(load(y, i), low, rate, len(table)))
    for i in range(0, len(y), lanes.WIDTH):  # Apart, as a long chain overlaps less.
        store(y, i, lanes.interpolate(table, load(y, i)))


@loop()
def sum_exponentials(
    mean: Array,
    variance: Array,
    factor: Array,
    out: Array,
    block: Array,
    shifts: Array,
    low: Array,
    rate: Array,
    tables: Array,
    by_variance: bool,
) -> None:
    """`out` = `factor` times the sum over the shifts of exp(table at mean + a std)."""
    y, total = block[4], block[5]
    for start in range(0, len(mean), BLOCK):
        m, v, f = _read_block(mean, variance, factor, start, block)
        total[:], result = 0.0, out[start : start + BLOCK]
        for k in range(len(shifts)):
            a = shifts[k]
            for i in range(0, BLOCK, lanes.WIDTH):
                store(y, i, fma(load(block, 3 * BLOCK + i), a, load(m, i)))
            interpolate(tables[k], low[k], rate[k], y)
            for i in range(0, BLOCK, lanes.WIDTH):
                store(total, i, fma(lanes.exp(load(y, i)), 1.0, load(total, i)))
        for i in range(len(result)):
            result[i] = total[i] * f[i] * (v[i] if by_variance else 1.0)
