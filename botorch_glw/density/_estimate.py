"""A weighted Gaussian kernel density estimate that stays accurate far into the tails.

Values are binned linearly and convolved directly. An FFT would leave noise near 1e-16
of the peak, and the likelihood weights divide by exactly that part.
"""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import jit
from botorch_glw._exceptions import InputError

_NODES = 32  # Per bandwidth, which keeps binning errors under 0.5% down to the floor.
_REACH = 9 * _NODES  # The kernel is 3e-18 of its peak here.
_MAX_SPAN = 2**17  # In bandwidths.


@jit(fastmath=True)
def _summarize(values: Array, weights: Array) -> tuple[float, float, float]:
    """The least value, the greatest and the weighted standard deviation."""
    low = high = values[0]
    centre = spread = 0.0
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
        centre += weights[i] * values[i]
    for i in range(len(values)):
        spread += weights[i] * (values[i] - centre) ** 2
    return low, high, math.sqrt(spread)


@jit(inline="always")
def _locate(y: float, low: float, rate: float, size: int) -> tuple[np.uintp, float]:
    """The node below `y` and the distance past it. Any input gives a valid node."""
    position = (y - low) * rate + _REACH
    position = position if position > 0.0 else 0.0
    position = position if position < size - 1.5 else size - 1.5
    node = np.uintp(np.intp(position))
    return node, position - np.intp(position)


@jit(fastmath={"contract"})
def _smooth(
    values: Array, weights: Array, low: float, rate: float, size: int, kernel: Array
) -> Array:
    mass, density = np.zeros(size), np.zeros(size)
    for i in range(len(values)):
        node, part = _locate(values[i], low, rate, size)
        mass[node] += weights[i] * (1 - part)
        mass[node + np.uintp(1)] += weights[i] * part
    for centre in range(_REACH, size - _REACH):
        weight = mass[centre]
        if weight > 1e-200:
            window = density[centre - _REACH : centre + _REACH + 1]
            for k in range(len(window)):
                window[k] += weight * kernel[k]
    return density


@jit(fastmath={"contract"})
def _interpolate(table: Array, y: Array, low: float, rate: float) -> Array:
    result = np.empty(len(y))
    for i in range(len(y)):
        node, part = _locate(y[i], low, rate, len(table))
        result[i] = table[node] + part * (table[node + np.uintp(1)] - table[node])
    return result


# Linear binning adds 1/6 of a node squared to the variance, so the kernel lacks that.
_VARIANCE = _NODES**2 - 1 / 6
_KERNEL = np.exp(-0.5 * np.arange(-_REACH, _REACH + 1) ** 2 / _VARIANCE)
_KERNEL /= math.sqrt(2 * math.pi * _VARIANCE)


class Density:
    """The density of finite `values`, whose `weights` sum to 1.

    The default bandwidth is the larger of a tenth of the weighted standard deviation
    and 1/200 of the range. It does not shrink with N: the weights fall by orders of
    magnitude towards the tails, where few points count however many there are.

    The density is at least `floor` over the standard deviation. Being relative, that
    lets no change of units change a choice.

    Attributes:
        low: The least value.
        high: The greatest value.
        bandwidth: The kernel's standard deviation.
    """

    def __init__(
        self,
        values: Array,
        weights: Array,
        bandwidth: float | None,
        floor: float = 1e-16,
    ) -> None:
        if values.shape != weights.shape or not len(values):
            raise AssertionError("The loops check no index, and these shapes disagree.")
        self.low, self.high, std = _summarize(values, weights)
        span = self.high - self.low
        if bandwidth is None:
            rounding = 1e-13 * max(abs(self.low), abs(self.high))
            bandwidth = max(std / 10, span / 200, rounding) or 1e-13
        if not (bandwidth > 0 and span <= _MAX_SPAN * bandwidth):
            raise InputError(
                f"`bandwidth` is {bandwidth:g}, too small for responses that span "
                f"{span:g}. Give at least {span / _MAX_SPAN:.2g}, or leave it out."
            )
        self.bandwidth, self._rate = bandwidth, _NODES / bandwidth
        size = int(span * self._rate) + 2 * _REACH + 3
        table = (
            _smooth(values, weights, self.low, self._rate, size, _KERNEL) * self._rate
        )
        self._table = np.log(np.maximum(table, floor / max(std, bandwidth)))

    def log_pdf(self, y: Array) -> Array:
        """The log density at a vector of responses."""
        return _interpolate(self._table, y, self.low, self._rate)

    def differentiable_log_pdf(self, y: Tensor) -> Tensor:
        """`log_pdf` in torch."""
        table = torch.from_numpy(self._table)
        position = ((y - self.low) * self._rate + _REACH).clamp(0, len(table) - 1.5)
        node = position.detach().nan_to_num().long()
        return torch.lerp(table[node], table[node + 1], position - node)
