"""The paper's error: the integral of the gap between two log densities."""

import math

import numpy as np

from botorch_glw.density._estimate import Density

_NODES = 1024
_CLIP = 1e-14


def log_gap(a: Density, b: Density) -> float:
    """The integral of |log10 a - log10 b| over both ranges, each clipped at 1e-14."""
    low, high = min(a.low, b.low), max(a.high, b.high)
    margin = 0.01 * (high - low)
    y = np.linspace(low - margin, high + margin, _NODES)
    first, second = (p.log_pdf(y).clip(math.log(_CLIP)) for p in (a, b))
    return float(np.trapezoid(abs(first - second), y)) / math.log(10)
