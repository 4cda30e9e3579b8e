"""A weighted Gaussian kernel density estimate that stays accurate far into the tails.

Values are binned linearly and convolved directly. An FFT would leave noise near 1e-16
of the peak, and the likelihood weights divide by exactly that part.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.lanes import WIDTH
from botorch_glw._compute.memory import aligned_rows, recycled_rows
from botorch_glw._compute.threads import parallel_map
from botorch_glw._exceptions import InputError
from botorch_glw.density import _loops

_MAX_SPAN = 2**17  # In bandwidths.
_LEAST_TASK = 2**14


@dataclass(frozen=True)
class Density:
    """A log density, tabulated on an even grid.

    Attributes:
        low: The least value.
        high: The greatest value.
        bandwidth: The kernel's standard deviation.
        table: The log density, from `REACH` nodes below `low`.
    """

    low: float
    high: float
    bandwidth: float
    table: Array

    @property
    def rate(self) -> float:
        """Nodes for each unit of the response."""
        return _loops.NODES / self.bandwidth

    def levels(self, count: int) -> Array:
        """Even responses from `low` to `high`."""
        return np.linspace(self.low, self.high, count)

    def log_pdf(self, y: Array) -> Array:
        """The log density at a vector of responses."""
        result = np.append(y, np.zeros(-len(y) % WIDTH))
        _loops.interpolate(self.table, self.low, self.rate, result)
        return result[: len(y)]

    def differentiable_log_pdf(self, y: Tensor) -> Tensor:
        """`log_pdf` in torch."""
        table = torch.from_numpy(self.table)
        position = ((y - self.low) * self.rate + _loops.REACH).clamp(
            0, len(table) - 1.5
        )
        node = position.detach().nan_to_num().long()
        return torch.lerp(table[node], table[node + 1], position - node)


def _in_pieces(
    loop: Callable[..., None],
    vectors: tuple[Array, ...],
    start: Array | None,
    *args: Any,
) -> list[Array]:
    """Run a loop on pieces of the vectors that depend on their length alone.

    Each piece gets scratch and, if there is a `start`, a copy of it for its results.
    """
    size = len(vectors[0])
    if not size or any(v.shape != (size,) or not v.flags.c_contiguous for v in vectors):
        raise AssertionError("The loops check no index, and these shapes disagree.")
    count = min(2 ** max((size // _LEAST_TASK).bit_length() - 1, 0), 4)
    step = -(-size // count)

    def task(first: int) -> list[Array]:
        results = [] if start is None else [start.copy()]
        pieces = (v[first : first + step] for v in vectors)
        loop(*pieces, *results, aligned_rows(6, _loops.BLOCK), *args)
        return results

    return sum(parallel_map(task, range(0, size, step)), [])


def _bandwidth(given: float | None, low: float, high: float, std: float) -> float:
    """By default, the larger of a tenth of the std and 1/200 of the range.

    It does not shrink with N: the weights fall by orders of magnitude towards the
    tails, where few points count however many there are.
    """
    span, rounding = high - low, 1e-13 * max(abs(low), abs(high))
    bandwidth = (
        (max(std / 10, span / 200, rounding) or 1e-13) if given is None else given
    )
    if not (bandwidth > 0 and span <= _MAX_SPAN * bandwidth):
        raise InputError(
            f"`bandwidth` is {bandwidth:g}, too small for values that span {span:g}. "
            f"Give at least {span / _MAX_SPAN:.2g}, or leave it out."
        )
    return bandwidth


def shifted_densities(
    mean: Array,
    variance: Array,
    weights: Array,
    shifts: tuple[float, ...],
    bandwidth: float | None,
    floor: float = 1e-16,
) -> list[Density]:
    """The density of mean + a std for each shift a, under `weights` that sum to 1.

    Each is at least `floor` over its standard deviation. Being relative, that lets no
    change of units change a choice.
    """
    vectors, a = (mean, variance, weights), np.array(shifts, dtype=np.float64)
    nothing = np.zeros((len(a), 4, WIDTH))
    nothing[:, :2] = np.inf
    parts = np.dstack(_in_pieces(_loops.summarize, vectors, nothing, a, float(mean[0])))
    low, high = parts[:, 0].min(axis=1), -parts[:, 1].min(axis=1)
    first, second = parts[:, 2:].sum(axis=2).T
    std = np.sqrt((second - first**2).clip(0))
    widths = np.array(
        [_bandwidth(bandwidth, *s) for s in zip(low, high, std, strict=True)]
    )
    rate = _loops.NODES / widths
    size = int(((high - low) * rate).max()) + 2 * _loops.REACH + 3
    empty = np.zeros((len(a), size))
    mass = sum(_in_pieces(_loops.bin_linearly, vectors, empty, a, low, rate), empty)

    def tabulate(k: int) -> Density:
        least = floor / max(std[k], widths[k])
        smoothed = _loops.smooth(mass[k], _loops.KERNEL)
        table = np.log(np.maximum(smoothed * rate[k], least))
        return Density(float(low[k]), float(high[k]), float(widths[k]), table)

    return parallel_map(tabulate, range(len(shifts)))


def density_of(
    values: Array, weights: Array, bandwidth: float | None, floor: float = 1e-16
) -> Density:
    """The density of finite `values`: see `shifted_densities`."""
    zero = np.zeros_like(values)
    return shifted_densities(values, zero, weights, (0.0,), bandwidth, floor)[0]


def sum_of_powers(
    densities: dict[float, Density],
    shifts: tuple[float, ...],
    t: float,
    mean: Array,
    variance: Array,
    factor: Array,
    by_variance: bool,
) -> tuple[Array, float]:
    """`factor` (times `variance`) times the sum over `shifts` of p_a(mean + a std)^-t.

    Returns:
        The values over a common unit that prevents overflow, and the unit's logarithm.
    """
    tables = np.array(
        [math.log(shifts.count(a)) - t * p.table for a, p in densities.items()]
    )
    log_unit, out = float(tables.max()), recycled_rows(1, len(mean))[0]
    a, low, rate = np.array([(a, p.low, p.rate) for a, p in densities.items()]).T.copy()
    args = a, low, rate, (tables - log_unit).clip(-700), by_variance
    _in_pieces(_loops.sum_exponentials, (mean, variance, factor, out), None, *args)
    return out, log_unit
