"""The parameters of a SciPy family that has a given mean and standard deviation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._search import least_float

Parameters = dict[str, Any]


def _lognormal(mean: Array, std: Array) -> Parameters:
    variance = np.log1p((std / mean) ** 2)
    return {"s": np.sqrt(variance), "scale": mean * np.exp(-variance / 2)}


def _gumbel(mean: Array, std: Array) -> Parameters:
    scale = std * math.sqrt(6) / math.pi
    return {"loc": mean - np.euler_gamma * scale, "scale": scale}


def _weibull(mean: Array, std: Array) -> Parameters:
    """With t = 1 / shape, 1 + cov^2 is Gamma(1 + 2t) / Gamma(1 + t)^2, which rises."""
    target = np.atleast_1d(np.log1p((std / mean) ** 2))

    def reached(t: Array) -> Array:
        exact = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        series = t**2 * (special.zeta(2) - 2 * special.zeta(3) * t)  # Where it cancels.
        return np.where(t < 1e-4, series, exact) >= target

    t = least_float(reached, 0 * target, 0 * target + 1e3).reshape(np.shape(std / mean))
    return {"c": 1 / t, "scale": mean / special.gamma(1 + t)}


# SciPy's family, and its parameters from a mean and a standard deviation.
BY_MOMENTS: dict[str, tuple[str, Callable[[Array, Array], Parameters]]] = {
    "normal": ("norm", lambda mean, std: {"loc": mean, "scale": std}),
    "lognormal": ("lognorm", _lognormal),
    "gumbel": ("gumbel_r", _gumbel),
    "weibull": ("weibull_min", _weibull),
    "gamma": (
        "gamma",
        lambda mean, std: {"a": (mean / std) ** 2, "scale": std**2 / mean},
    ),
}
