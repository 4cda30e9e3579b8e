"""Means over the response's distribution: its moments, and the mean of a tail."""

from collections.abc import Callable
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
from botorch_glw.response.estimation._draws import TailSample
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.response.estimation._limit import chance_beyond
from botorch_glw.response.summaries._paths import (
    NODES,
    PAIRS,
    drawn,
    finite_response,
    summary,
    with_sampling_error,
)

MOMENTS = ["mean", "std", "skewness", "kurtosis"]
_POINTS = 4096  # Where the draws are made.
_BATCHES = 16


def values_of(estimate: Estimate) -> tuple[Array, Array]:
    """The responses that the probabilities come from, and their weights."""
    if (sample := estimate.sample) is None:
        return estimate.values, estimate.weights
    return finite_response(estimate.warp, sample.mean), sample.weights


def _draws_of(
    estimate: Estimate,
    statistics: Callable[[Array, Array], Array],
    importance: Callable[[TailSample], Array],
    level: float,
) -> Array:
    """Posterior draws of some `statistics` of `... x n` values and their weights.

    The whole sample gives those of the surrogate's mean. How a draw differs from that
    is taken on a part of it, which is picked by `importance`.
    """
    (y, weights), pool = values_of(estimate), estimate.pool
    found = np.tile(statistics(y, weights), (2 * PAIRS, 1))
    if pool is not None:
        mass = pool.weights * importance(pool)
        rows, factors = thin(mass, _POINTS)
        X, own = pool.X[rows], pool.weights[rows] * factors
        nodes = X[thin(mass[rows] * factors, NODES, 1)[0]]
        found += statistics(drawn(estimate, X, nodes, level), own)
        found -= statistics(finite_response(estimate.warp, pool.mean[rows]), own)
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    if len(order) < 2:
        return found
    parts = np.array_split(order, min(_BATCHES, len(order)))
    batches = [statistics(y[i], weights[i] / weights[i].sum()) for i in parts]
    return with_sampling_error(found, np.array(batches))


def _moments(y: Array, weights: Array) -> Array:
    def mean_of(values: Array) -> Any:
        return np.einsum("...i,i", values, weights)[..., None] / weights.sum()

    first = y[..., :1]  # So that a constant has no deviation.
    mean = first + mean_of(y - first)
    std = np.sqrt(mean_of((y - mean) ** 2))
    z = (y - mean) / np.where(std > 0, std, 1.0)
    squares = z * z
    return np.hstack([mean, std, mean_of(squares * z), mean_of(squares * squares)])


def median_level(estimate: Estimate) -> float:
    """The latent level in the middle of the distribution."""
    return float(estimate.tails[1].level(np.array(0.5)))


def moments(estimate: Estimate, level: float) -> Array:
    """A row for each of `MOMENTS`: the estimate, and the ends of its interval."""
    centre, std = _moments(*values_of(estimate))[:2]

    def importance(pool: TailSample) -> Array:
        ends = [estimate.warp(pool.mean + a * pool.std) for a in (2, -2)]
        z = abs(np.array(ends) - centre).max(axis=0) / (std or 1.0)
        return 1 + z.clip(None, 1e50) ** 3

    draws = _draws_of(estimate, _moments, importance, median_level(estimate))
    found = summary(draws.clip([-np.inf, 0.0, -np.inf, 1.0]), level).T
    found[2:] = found[2:] if std else np.nan
    return found


def shortfall(estimate: Estimate, sign: int, p: float, level: float) -> Array:
    """The mean of the tail with the probability `p`, and the ends of its interval."""
    edge = float(estimate.tails[sign].level(np.array(p)))

    def tail_mean(y: Array, weights: Array) -> Array:
        order = np.argsort(-sign * y)
        mass = np.diff(weights[order].cumsum(axis=-1).clip(None, p), prepend=0.0)
        total = (np.take_along_axis(y, order, -1) * mass).sum(axis=-1, keepdims=True)
        return total / mass.sum(axis=-1, keepdims=True)

    def importance(pool: TailSample) -> Array:
        return np.sqrt(chance_beyond(pool, edge, sign) + 1e-3 * p * p)

    return summary(_draws_of(estimate, tail_mean, importance, edge), level)[:, 0]
