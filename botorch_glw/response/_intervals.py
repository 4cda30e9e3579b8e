"""Intervals on tail probabilities and quantiles, from joint posterior draws."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
from botorch_glw._compute.threads import fork_safe
from botorch_glw.posteriors._base import ScalarPosterior, stable_root
from botorch_glw.response._tails import Tail

_POINTS = 512
_DRAWS = 1024


@dataclass(frozen=True)
class TailSample:
    """A surrogate's posterior at the points of a quadrature rule."""

    posterior: ScalarPosterior
    X: Array
    weights: Array
    mean: Array
    std: Array

    def shifts(self, y: float) -> Array:
        """For each posterior draw, by how much its P(f > y) exceeds the mean's.

        Only points that may fall on the other side of `y` can change it, so the draws
        are exact and joint at a weighted subset of those.
        """
        gap = abs(self.mean - y)
        near = np.flatnonzero(gap < 7 * self.std)
        crossing = special.ndtr(-gap[near] / self.std[near])
        picked, factors = thin(self.weights[near] * np.sqrt(crossing), _POINTS)
        if not len(picked):
            return np.zeros(_DRAWS)
        i = near[picked]
        points = torch.from_numpy(self.X[i])
        root = stable_root(self.posterior.covariance_with(points)(points))
        root *= torch.from_numpy(self.std[i])[:, None] / root.norm(dim=1, keepdim=True)
        noise = (torch.from_numpy(_normals()[:, : len(i)]) @ root.T).numpy()
        crossed = (self.mean[i] + noise > y) * 1.0 - (self.mean[i] > y)
        return (crossed * (self.weights[i] * factors)).sum(axis=1)


@functools.cache
def _normals() -> Array:
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, _POINTS + 1))
    return np.vstack([half, -half])


def probability_interval(
    tail: Tail, sample: TailSample | None, y: float, level: float
) -> tuple[float, float]:
    """An interval on the probability beyond `y`, with the quadrature's error in it."""
    at = np.array(y)
    estimate = float(tail.probability(at))
    draws = estimate + tail.standard_error(at) * _normals()[:, -1]
    if sample is not None:
        draws = draws + tail.sign * fork_safe(lambda: sample.shifts(y))
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2]).clip(0, 1)
    return min(low, estimate), max(high, estimate)


def level_interval(
    tail: Tail, sample: TailSample | None, p: float, level: float
) -> tuple[float, float]:
    """The levels whose `probability_interval` holds `p`."""
    estimate = float(tail.level(np.array(p)))
    probabilities = np.array([p / 1.2, p * 1.2])
    step = float(
        np.ptp(tail.level(probabilities)) or np.ptp(tail.level(np.arange(2.0)))
    )
    if not step:
        step = 0.0 if sample is None else float(sample.std.max())

    @functools.cache
    def interval(y: float) -> tuple[float, float]:
        return probability_interval(tail, sample, y, level)

    def end(outward: bool) -> float:
        direction = tail.sign * (1 if outward else -1)

        def margin(distance: float) -> float:  # Positive while `p` is in the interval.
            low, high = interval(estimate + direction * distance)
            return high - p if outward else p - low

        near, far = 0.0, step
        if not (step and margin(near) > 0):
            return estimate
        while margin(far) > 0:
            near, far = far, 3 * far
        return estimate + direction * optimize.brentq(
            margin, near, far, xtol=1e-4 * step, rtol=0.02
        )

    ends = end(outward=False), end(outward=True)
    return min(ends), max(ends)
