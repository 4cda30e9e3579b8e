"""The stationary kernels of the fast path, as functions of the scaled distance.

`nu` is the Matern smoothness: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
"""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute import lanes
from botorch_glw._compute.jit import jit

Values = TypeVar("Values", Array, Tensor)

# Correlations stop falling near exp(-80). Smaller ones change no result, but their
# products are subnormal numbers, which are a hundred times slower.
_MAX_DECAY = 80.0


def correlation(r2: Values, nu: float) -> Values:
    """k / k(0) at squared scaled distances `r2`, in NumPy or in torch."""
    xp: Any = torch if isinstance(r2, Tensor) else np
    if nu == math.inf:
        return xp.exp(-(0.5 * r2).clip(None, _MAX_DECAY))
    r = xp.sqrt((2 * nu * r2).clip(1e-36, _MAX_DECAY**2))
    if nu == 0.5:
        return xp.exp(-r)
    return (1 + r if nu == 1.5 else 1 + r * (1 + r / 3)) * xp.exp(-r)


def decay_rate(r2: Array, nu: float) -> Array | float:
    """-2 d(log k) / d(r2), for the kernels that `fit_surrogate` tries."""
    if nu == math.inf:
        return 1.0
    r = np.sqrt(2 * nu * r2)
    return 3 / (1 + r) if nu == 1.5 else 5 * (1 + r) / (3 + r * (3 + r))


@jit(inline="always")
def correlation_lanes(r2: Any, nu: float) -> Any:
    """`correlation` on SIMD lanes."""
    if nu == math.inf:
        return lanes.exp(lanes.minimum(r2, 2 * _MAX_DECAY) * -0.5)
    r = lanes.minimum(lanes.sqrt(r2 * (2 * nu)), _MAX_DECAY)
    linear = 1.0 if nu > 1 else 0.0
    quadratic = 1 / 3 if nu > 2 else 0.0
    return lanes.fma(lanes.fma(r, quadratic, linear), r, 1.0) * lanes.exp(r * -1.0)


@jit(inline="always")
def squared_distance_lanes(
    C: Array, column: int, X: Array, i: int, rates: Array
) -> Any:
    """From `X[i]` to one tile of the points `C`, which are `d x width`."""
    r2 = lanes.fill(0.0)
    for k in range(len(rates)):
        gap = (lanes.load(C, k * C.shape[1] + column) - X[i, k]) * rates[k]
        r2 = lanes.fma(gap, gap, r2)
    return r2
