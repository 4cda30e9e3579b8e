"""The passes over the candidates that the densities of mean + a std need.

Each pass serves every shift a from one block in the L1 cache. At 100 samples, a pass
for each shift would cost nearly as much memory traffic as the cache's own sweep. The
plain versions are `Density.differentiable_log_pdf` and the dense sums in the tests.
"""

import math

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
def _position(y: float, low: float, rate: float, size: int) -> float:
    """Where `y` lies on the grid. Any input, even NaN, gives a place inside it."""
    position = (y - low) * rate + REACH
    position = position if position > 0.0 else 0.0
    return position if position < size - 1.5 else size - 1.5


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
        m, v, w = mean[start:], variance[start:], weights[start:]
        if len(m) < BLOCK:  # Padded with weightless copies of one point.
            for i in range(BLOCK):
                j = min(i, len(m) - 1)
                block[0, i], block[1, i], block[2, i] = m[j], v[j], w[j] * (i == j)
            m, v, w = block[0], block[1], block[2]
        for i in range(0, BLOCK, width):
            store(block, 3 * BLOCK + i, lanes.sqrt(load(v, i)))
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


@loop(fastmath={"contract"})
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
    std, at, size = block[0], block[1], mass.shape[1]
    for start in range(0, len(mean), BLOCK):
        m, v, w = mean[start : start + BLOCK], variance[start:], weights[start:]
        for i in range(len(m)):
            std[i] = math.sqrt(v[i])
        for k in range(len(shifts)):
            row, a, origin, slope = mass[k], shifts[k], low[k], rate[k]
            for i in range(len(m)):
                at[i] = _position(m[i] + a * std[i], origin, slope, size)
            for i in range(len(m)):
                node = np.uint32(np.int32(at[i]))
                upper = w[i] * (at[i] - np.int32(at[i]))
                row[node] += w[i] - upper
                row[node + np.uint32(1)] += upper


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


@loop(fastmath={"contract"})
def interpolate(table: Array, low: float, rate: float, y: Array) -> None:
    """Overwrite `y` with the table's values there."""
    for i in range(len(y)):
        y[i] = _position(y[i], low, rate, len(table))
    for i in range(len(y)):
        node = np.uint32(np.int32(y[i]))
        below, above = table[node], table[node + np.uint32(1)]
        y[i] = below + (y[i] - np.int32(y[i])) * (above - below)


@loop(fastmath={"contract"})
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
    std, y, total = block[0], block[1], block[2]
    for start in range(0, len(mean), BLOCK):
        m, v = mean[start : start + BLOCK], variance[start:]
        f, result = factor[start:], out[start:]
        for i in range(len(m)):
            std[i], total[i] = math.sqrt(v[i]), 0.0
        for k in range(len(shifts)):
            a = shifts[k]
            for i in range(len(m)):
                y[i] = m[i] + a * std[i]
            interpolate(tables[k], low[k], rate[k], y[: len(m)])
            for i in range(0, len(m), lanes.WIDTH):
                term = lanes.exp(load(y, i))
                store(total, i, fma(term, 1.0, load(total, i)))
        for i in range(len(m)):
            result[i] = total[i] * f[i] * (v[i] if by_variance else 1.0)
