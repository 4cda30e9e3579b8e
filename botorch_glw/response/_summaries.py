"""Means over the response's distribution: moments, shortfall and Sobol indices.

Each is the median over posterior draws. The whole sample gives the statistic of the
surrogate's mean, and a part of it shows how each draw differs from that.

The indices are by pick and freeze. A and B are independent samples of p_x, and C_i is A
with group i of the inputs from B. Over the variance, the first-order index is
Saltelli's mean of f(B) (f(C_i) - f(A)), and the total index is Jansen's mean of
(f(C_i) - f(A))^2 / 2. Both are 0 for an input of no effect.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pandas import DataFrame
from scipy.sparse.csgraph import connected_components

from botorch_glw._arrays import thin
from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.gp._prediction import Paths, Prediction
from botorch_glw.inputs._independence import independent_groups, two_samples
from botorch_glw.response._bands import fixed_normals, student_normals
from botorch_glw.response._diagnostics import Diagnostic, diagnose, warn_of
from botorch_glw.response._estimate import Estimate, ModelEstimate
from botorch_glw.response._field_estimate import FieldEstimate
from botorch_glw.response._limits import mass_beyond

_MOMENTS = ["mean", "std", "skewness", "kurtosis"]
_NODES = 256  # The points at which the draws are exact.

_POINTS = 4096  # The points at which the draws are made.
_BATCHES = 16
_FIELD_ROWS = 4096
_COLUMNS = [kind + end for kind in ("first", "total") for end in ("", "_low", "_high")]
_FOR_MEAN, _FOR_DRAWS = 2**19, 2**14  # Points of the Sobol indices.
# An index rests on errors that are correlated over the whole box, which leave-one-out
# cannot check. The draws' own 90% intervals held 60% to 73% on rough functions.
_WIDENING = 2.0


def _drawn(
    estimate: Estimate, at: Prediction, nodes: Array, p: float, sign: int = 1
) -> Array:
    """Return the responses of the mean and then of each draw, as rows.

    The draws are as uncertain as the runs show near the level with `p` beyond it.
    """
    paths = [Paths(member, nodes) for member in at.predictor.members]
    normals = student_normals(estimate.degrees(float(estimate.tails[sign].level(p))))
    return estimate.finite(np.vstack([at.values, at.draws(paths, normals[::2])]))


def _interval(plain: Array, each: Array, batches: Any, level: float) -> Array:
    """Return the median and a central interval of a statistic.

    Args:
        plain: The statistic of the surrogate's mean on the whole sample.
        each: That of the mean and then of each draw, on a part of the sample.
        batches: That of the mean on some batches, which show the sampling error.
        level: The interval's level.
    """
    error = np.std(batches, axis=0) / max(len(batches) - 1, 1) ** 0.5
    z = fixed_normals()[::2, -1]  # In opposite pairs, as the draws are.
    z = np.append(z, -z) / z.std()
    draws = plain + each[1:] - each[0] + np.multiply.outer(z, error)
    return np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)


def _summary(
    estimate: Estimate,
    statistics: Callable[[Array, Array], Array],
    importance: Callable[[Prediction], Array],
    level: float,
    *near: Any,
) -> Array:
    """Return the median and the interval of `statistics` of weighted responses.

    The draws are made at points that are picked by their `importance`. `near` are the
    last arguments of `_drawn`.
    """
    _, weights, values = estimate.sample
    pool = estimate.pool
    y = estimate.finite(values)
    each = np.zeros((2, 1))
    if pool is not None:
        rows, factors = thin(mass := importance(pool), _POINTS)
        part = pool.take(rows, factors)
        nodes = part.inputs[thin(mass[rows] * factors, _NODES, 1)[0]]
        each = statistics(_drawn(estimate, part, nodes, *near), part.weights)
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    parts = np.array_split(order, min(_BATCHES, len(order)))
    batches = [statistics(y[i], weights[i] / weights[i].sum()) for i in parts]
    return _interval(statistics(y, weights), each, batches, level)


def _doubts(estimate: Estimate, what: str, *signs: int) -> list[Diagnostic]:
    """Return the reasons to doubt a mean over the tails with these `signs`."""
    if not isinstance(estimate, ModelEstimate):
        return []
    found = []
    runs = estimate.predictor.runs
    # An objective may turn a censored output either way.
    if (
        runs
        and np.isin(runs.sides, (1, -1) if estimate.question.objective else signs).any()
    ):
        found = [Diagnostic("censored", what=what)]
    if len(signs) > 1:  # At a probability of 1/2, the sample's size raises no doubt.
        y = estimate.level(-1, np.linspace(0.2, 0.8, 3))
        found += diagnose(estimate, -1, y, np.full(3, 0.5))
    return found


def _is_heavy(estimate: Estimate, terms: Array, share: float = 0.005) -> bool:
    """Return whether the box's rarest responses add a `share` to a sum of `terms`."""
    u = estimate.sample.values
    upper, lower = (estimate.tails[s].level(3 * estimate.cut) for s in (1, -1))
    return bool(terms[(u > upper) | (u < lower)].sum() > share * terms.sum())


def _moments(y: Array, weights: Array) -> Array:
    weights = weights[:, None] / weights.sum()
    first = y[..., :1]  # So that a constant has no deviation.
    mean = first + (y - first) @ weights
    std = np.sqrt((y - mean) ** 2 @ weights)
    z = (y - mean) / np.where(std > 0, std, 1.0)
    return np.hstack([mean, std, z**2 * z @ weights, (z**2) ** 2 @ weights])


def moments(estimate: Estimate, level: float) -> DataFrame:
    """Return the table of `ResponseDistribution.moments`, and raise its warnings."""
    y = estimate.finite(estimate.sample.values)
    weights = estimate.sample.weights
    mean, std = _moments(y, weights)[:2]

    def importance(pool: Prediction) -> Array:
        ends = estimate.finite(np.array([pool.shifted(step) for step in (2.0, -2.0)]))
        return pool.weights * (
            1 + (abs(ends - mean).max(axis=0) / (std or 1.0)).clip(None, 1e50) ** 3
        )

    least = -np.inf, 0, -np.inf, 1
    table = _summary(estimate, _moments, importance, level, 0.5).clip(least).T
    found = _doubts(estimate, "The moments", 1, -1)
    if not std:
        table[0, 0] = mean
        table[1, :2] = 0.0
        table[2:] = np.nan
    elif estimate.pool and np.ptp(table[:2], axis=1).max() > std / 2:
        found.append(Diagnostic("wide summary", what="the moments"))
    for k in range(4):
        if std and _is_heavy(estimate, weights * abs((y - mean) / std) ** (k + 1)):
            found.append(
                Diagnostic("heavy tail", what=f"the {', '.join(_MOMENTS[k:])}")
            )
            break
    warn_of(found)
    return DataFrame(table, _MOMENTS, ["estimate", "low", "high"])


def inputs(estimate: ModelEstimate, level: float, prior: bool = False) -> DataFrame:
    """Return the table of `ResponseDistribution.inputs`, or that of the `prior`."""
    own = estimate.prior if prior else estimate.candidates
    X, weights = own.points, own.masses
    if isinstance(estimate, FieldEstimate):
        X = estimate.points.scalars
        weights = estimate.points.prior if prior else estimate.points.weights
    X = X[:, list(map(own.input_names.index, own.numbers))]
    shares = (1 - level) / 2, (1 + level) / 2
    ends = np.quantile(X, shares, 0, weights=weights, method="inverted_cdf")
    table = np.c_[_moments(X.T, weights)[:, :2], ends.T]
    return DataFrame(table, own.numbers, ["mean", "std", "low", "high"])


def shortfall(estimate: Estimate, sign: int, p: float, level: float) -> Array:
    """Return the mean of the tail of probability `p`, and the ends of its interval."""
    _, weights, values = estimate.sample
    edge = float(estimate.tails[sign].level(p))

    def tail_mean(y: Array, weights: Array) -> Array:
        order = np.argsort(-sign * y)
        mass = np.diff(weights[order].cumsum(axis=-1).clip(None, p), prepend=0.0)
        total = (np.take_along_axis(y, order, -1) * mass).sum(axis=-1, keepdims=True)
        return total / mass.sum(axis=-1, keepdims=True)

    def importance(pool: Prediction) -> Array:
        return np.sqrt(
            pool.weights * (mass_beyond(pool, edge, sign) + 1e-3 * p * p * pool.weights)
        )

    found = _doubts(estimate, "The shortfall", sign)
    excess = abs(estimate.finite(values) - estimate.level(sign, 0.5))
    excess *= sign * (values - edge) > 0
    # A tail's mean rests more on the rarest responses than a moment does anyway.
    if _is_heavy(estimate, weights * excess, 0.1):
        found.append(Diagnostic("heavy tail", what="the shortfall"))
    warn_of(found)
    return _summary(estimate, tail_mean, importance, level, p, sign)[:, 0]


def _indices(Y: Array, weights: Array) -> tuple[Array, Array]:
    """Return both indices and the variance of `... x (2 + groups) x n` responses."""
    weights = weights / weights.sum()
    Y = Y - Y[..., :1, :1]  # So that a constant has no variance.
    both = Y[..., :2, :] - (Y[..., :2, :] @ weights).mean(axis=-1)[..., None, None]
    changes = Y[..., 2:, :] - Y[..., :1, :]
    variance = (both**2 @ weights).mean(axis=-1)
    parts = (both[..., 1:, :] * changes) @ weights, changes**2 @ weights / 2
    return np.stack(parts, axis=-2) / variance.clip(1e-300)[..., None, None], variance


def _rows(points: int, matrices: int) -> int:
    return int(np.clip(2 ** int(np.log2(points / matrices)), 128, 2**15))


def _indices_of_fields(estimate: FieldEstimate, level: float) -> DataFrame:
    """Return the indices of the prediction, with one row for each field.

    The variance that the surrogate does not explain may belong to any input, so it is
    added to the high end of every interval.
    """
    law = estimate.model.law
    names = list(law.columns)
    linked = connected_components(law.joint.sources(), directed=False)[1]
    groups = [np.compress(linked == k, names) for k in dict.fromkeys(linked)]
    masks: Any = [
        np.isin(range(law.dim), [i for n in group for i in law.columns[n]])
        for group in groups
    ]
    batches = []
    for seed in range(_FIELD_ROWS // (rows := min(128, 2**20 // law.dim + 1))):
        A, B = np.random.default_rng(seed).standard_normal((2, rows, law.dim))
        each = (
            law.inputs(torch.tensor(np.where(m, B, A))) for m in (False, True, *masks)
        )
        batches.append(
            [estimate.respond(estimate.model.predict(X)[0], X).numpy() for X in each]
        )
    Y = estimate.residuals.mean(np.concatenate(batches, axis=1))
    plain, variance = _indices(Y, ones := np.ones(len(Y.T)))
    parts = [
        _indices(part, ones[: len(part.T)])[0]
        for part in np.array_split(Y, _BATCHES, axis=1)
    ]
    middle, low, high = _interval(plain, np.zeros((2, 1, 1)), parts, level)
    left = np.mean(estimate.residuals.std(Y) ** 2)
    left /= left + variance
    if left > 0.3:
        warn_of([Diagnostic("wide summary", what="the indices")])
    table = np.hstack([*np.dstack([middle, low * (1 - left), high + left])]).clip(0, 1)
    return DataFrame(table, list(map("+".join, groups)), _COLUMNS)


def sobol_indices(estimate: ModelEstimate, level: float) -> DataFrame:
    """Return the table of `ResponseDistribution.sobol`, and raise its warnings."""
    if estimate.prior.observed:
        raise InputError(
            "Sobol indices need independent inputs, and `observed` makes them "
            "dependent. Ask with `observed=[]`, or see an event's `importance`."
        )
    if isinstance(estimate, FieldEstimate):
        return _indices_of_fields(estimate, level)
    own = estimate.candidates
    latent = estimate.latent
    groups = independent_groups(own)
    names = ["+".join(own.column_names[i] for i in group) for group in groups]
    found = _doubts(estimate, "The Sobol indices", 1, -1)
    varying = [group for group in groups if np.ptp(own.box[:, group], axis=0).any()]
    if len(varying) == 1 < len(varying[0]):
        found.append(Diagnostic("dependent inputs"))
    every = list(range(estimate.space.dim))
    if latent.scores:
        groups.append(every[own.dim :])
        names.append("(scatter)")
    masks = np.array([np.isin(every, columns) for columns in ([], every, *groups)])
    A, B, weights = two_samples(
        own, latent.scores, _rows(_FOR_MEAN, len(masks)), _BATCHES
    )
    Y = estimate.finite(
        np.array([latent.median(np.where(mask, B, A)) for mask in masks])
    )
    plain, variance = _indices(Y, weights)
    parts = np.hsplit(Y, _BATCHES), np.split(weights, _BATCHES)
    batches = np.array([indices for indices, _ in map(_indices, *parts)])
    if own.joint is None:  # The error of bootstrapped batches does not average out.
        batches *= _BATCHES**0.5

    n = _rows(_FOR_DRAWS, len(masks))
    X = np.vstack([np.where(mask, B[:n], A[:n]) for mask in masks])
    part = Prediction.of(latent, X, np.ones(len(X))).calibrated()
    draws = _drawn(estimate, part, A[:_NODES, : own.dim], 0.5)
    each = _indices(draws.reshape(-1, len(masks), n), weights[:n])[0]
    middle, low, high = _interval(plain, each, batches, level)
    # Any draw's own wiggles add to an index, so no quantile of the draws reaches 0.
    low = middle - _WIDENING * np.maximum(middle - low, high - middle)
    high = middle + _WIDENING * (high - middle)
    # Any function has 0 <= first <= total <= 1, and first-order indices that sum to 1
    # at most.
    middle = middle.clip(0, middle[1].clip(0, 1))
    middle[0] /= max(middle[0].sum() * (1 + 1e-12), 1)
    table = np.hstack([*np.dstack([middle, low.clip(0, middle), high.clip(middle, 1)])])
    if latent.scores:  # No run tells which effects the scatter shares with the inputs.
        table[-1, :3] = np.nan

    y = estimate.finite(estimate.sample.values)
    masses = estimate.sample.weights
    terms = masses * (y - masses @ y) ** 2
    if variance and np.nanmax(table[:, 2::3] - table[:, 1::3]) > 0.3:
        found.append(Diagnostic("wide summary", what="the indices"))
    if variance and (terms.sum() > 1.25 * variance or _is_heavy(estimate, terms)):
        found.append(Diagnostic("rare variance"))
    warn_of(found)
    return DataFrame(table if variance else np.nan * table, names, _COLUMNS)
