"""Results that are intervals, by expectation propagation (EP).

A censored, tied or rounded result says only that the GP's value lies in an interval. EP
replaces each interval by a noisy pseudo-observation, which leaves an exact GP with
nearly the right posterior. See Rasmussen and Williams, "Gaussian Processes for Machine
Learning", section 3.6.
"""

import math

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._threads import compiled

_UNINFORMATIVE = 1e6  # The noise of a result that says nothing, over the prior's.
_SWEEPS = 4
_SOFTNESS = 1e-9  # The variance of an interval's ends, over the prior variance.


@compiled
def _mills(z: float) -> float:
    """Return Mills' ratio, the standard normal's upper tail over its density."""
    if z > 30:
        return (1 - (1 - 3 / z**2) / z**2) / z
    return math.erfc(z / 2**0.5) * math.exp(z * z / 2) * (math.pi / 2) ** 0.5


@compiled
def _truncated(a: float, b: float) -> tuple[float, float, float]:
    """Return the log mass, mean and variance of a standard normal between a and b."""
    sign = -1.0 if a + b < 0 else 1.0
    a, b = max(min(sign * a, sign * b), -30.0), max(sign * a, sign * b)
    width = min(b - a, 100.0)
    log_density = -(a * a + math.log(2 * math.pi)) / 2
    if width * max(a, 1.0) < 1e-2:  # The formulas below would cancel.
        return log_density + math.log(width), sign * (a + width / 2), width**2 / 12
    b = a + width
    ratio = math.exp((a * a - b * b) / 2)
    mass = _mills(a) - ratio * _mills(b)
    mean = (1 - ratio) / mass
    variance = 1 + (a - b * ratio) / mass - mean * mean
    return log_density + math.log(mass), sign * mean, variance


@compiled
def _log_overlap(gap: float, variance: float, precision: float) -> float:
    """Return the log integral of a normal times exp(-precision (u - value)^2 / 2)."""
    spread = 1 + precision * variance
    return -(math.log(spread) + precision * gap * gap / spread) / 2


@compiled
def _propagate(
    cov: Array, low: Array, high: Array
) -> tuple[Array, Array, Array, float]:
    """Return the means, each site's precision and value, and the log probability.

    The prior mean is 0, and the covariance `cov` is updated in place.
    """
    mean, precision, value, height = np.zeros((4, len(cov)))
    total = 0.0
    for turn in range(_SWEEPS * len(mean)):
        i = turn % len(mean)
        own = max(cov[i, i], _SOFTNESS / 10)
        if precision[i] * own > 0.999:  # The other results say nothing beside this one.
            continue
        variance = own / (1 - precision[i] * own)  # Of the cavity, without this site.
        centre = variance * (mean[i] / own - precision[i] * value[i])
        std = math.sqrt(variance + _SOFTNESS)
        a = (low[i] - centre) / std
        b = (high[i] - centre) / std
        if a < -7 and b > 7 and precision[i] == 0:
            continue
        log_mass, moved, kept = _truncated(a, b)
        lost = min(max(1 - kept, 1e-12), 1 - 1e-8)
        new = lost / (std * std - variance * lost)
        at = centre + std * moved / lost
        total += log_mass - height[i]
        total -= _log_overlap(centre - value[i], variance, precision[i])
        height[i] = log_mass - _log_overlap(centre - at, variance, new)
        more = new - precision[i]
        pull = new * at - precision[i] * value[i]
        precision[i] = new
        value[i] = at
        column = cov[i].copy()
        mean += column * ((pull - more * mean[i]) / (1 + more * own))
        shrunk = column * (more / (1 + more * own))
        for j in range(len(mean)):
            for k in range(len(mean)):
                cov[j, k] -= shrunk[j] * column[k]
    return mean, precision, value, total


def pseudo_observations(
    mean: Array, covariance: Array, low: Array, high: Array, prior: float
) -> tuple[Array, Array, float]:
    """Return what stands in for the knowledge that a normal vector is within limits.

    Args:
        mean: The `m` means before that knowledge.
        covariance: Their `m x m` covariance.
        low: The lower limits, which may be infinite.
        high: The upper limits.
        prior: The variance before any result, which sets the scale of rounding errors.

    Returns:
        The `m` pseudo-observations, their variances, and the log probability that all
        values lie in their intervals.
    """
    std = prior**0.5
    limits = (((end - mean) / std).clip(-1e6, 1e6) for end in (low, high))
    moved, precision, values, log_probability = _propagate(covariance / prior, *limits)
    least = precision.clip(1 / _UNINFORMATIVE)
    # A weak site is widened about the posterior mean, so that its pull stays the same.
    values = moved + (values - moved) * precision / least
    # A log probability above 0 means that rounding has ruined the sweeps.
    sound = log_probability if log_probability < 1 else -1e9
    return mean + std * values, prior / least, sound
