"""The borehole function, a standard case with eight inputs."""

import math

import numpy as np
from scipy.stats import lognorm, norm, uniform

from botorch_glw._checks import Array
from botorch_glw.test_functions._base import Simulator

_RANGES = [
    (63070.0, 115600.0),
    (990.0, 1110.0),
    (63.1, 116.0),
    (700.0, 820.0),
    (1120.0, 1680.0),
    (9855.0, 12045.0),
]


class Borehole(Simulator):
    """The flow of water through a borehole, in cubic metres a year.

    The inputs are its radius `rw` (normal), the radius of influence `r` (lognormal),
    and the uniform `Tu`, `Hu`, `Tl`, `Hl`, `L` and `Kw`. The box holds six standard
    deviations of the first two. The flow exceeds 197.766 with probability 1e-3, and
    304.40 with probability 1e-6. Maps `... x 8` to `...`.

    Example:
        >>> f = Borehole()
        >>> values = f(f.bounds.mean(dim=0, keepdim=True))
    """

    dim = 8
    _bounds = [
        (0.1 - 6 * 0.0161812, 0.1 + 6 * 0.0161812),
        (math.exp(7.71 - 6 * 1.0056), math.exp(7.71 + 6 * 1.0056)),
        *_RANGES,
    ]
    p_x = [
        norm(0.1, 0.0161812),
        lognorm(1.0056, scale=math.exp(7.71)),
        *(uniform(low, high - low) for low, high in _RANGES),
    ]

    def _simulate(self, X: Array) -> Array:
        rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
        log_ratio = np.log(r / rw)
        resistance = log_ratio * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw)
        return 2 * math.pi * Tu * (Hu - Hl) / resistance
