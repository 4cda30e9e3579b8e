"""A few results that are far from all the others, as when a solver has diverged."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, best_of
from botorch_glw.models._marginal_likelihood import NUGGET
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.posteriors._cross_validation import held_out_of

_MOST = 3
_GROSS = 3.0  # A result this many ranges of the others beyond them is a suspect,
_SUSPECT = 3.5  # as is the worst, if its leave-one-out error is this many deviations.
_OUTLYING = 25.0  # An outlier is this many deviations from what the others predict.


def predicted(runs: Runs, fit: Fit, rows: Array) -> tuple[Array, Array]:
    """The mean and deviation of the GP at `rows`, given all the other results."""
    (mean, K), rest = fit.prior(runs), np.setdiff1d(np.arange(len(runs)), rows)
    factor = linalg.cho_factor(K[np.ix_(rest, rest)])
    weights = linalg.cho_solve(factor, K[rest][:, rows])
    variance = K[rows, rows] - (K[rest][:, rows] * weights).sum(axis=0)
    gaps = fit.warp.inverse(runs.y[rest]) - mean[rest]
    return mean[rows] + gaps @ weights, np.sqrt(variance.clip(NUGGET * K[0, 0]))


def _is_gross(values: Array, others: Array) -> Array:
    low, high = others.min(), others.max()
    return np.maximum(low - values, values - high) > _GROSS * (high - low)


def _suspects(runs: Runs, fit: Fit, known: tuple[int, ...]) -> Array:
    """The earlier outliers and those far beyond the rest, or the worst predicted."""
    y, rows = runs.y, np.isin(runs.rows, known)
    order = np.argsort(-abs(y - np.median(y)), kind="stable")
    for count in range(1, _MOST + 1):
        rows[order[:count]] |= _is_gross(y[order[:count]], y[order[count:]]).all()
    if not rows.any():
        mean, K = fit.prior(runs)
        errors = abs(np.divide(*held_out_of(K, fit.warp.inverse(y) - mean)))
        rows[errors.argmax()] = errors.max() > _SUSPECT
    return np.flatnonzero(rows)[:_MOST]


def _are_outliers(runs: Runs, fit: Fit, rows: Array) -> Array:
    """Which of `rows` are far from the fit to the others, and alone in that.

    One within the others' range must also have a close neighbour that contradicts it.
    Otherwise it may be the first sign of a mode that the other runs have not met.
    """
    (mean, std), y = predicted(runs, fit, rows), runs.y
    u, U = fit.warp.inverse(y), fit.hypothesis.inputs(runs.X)
    distances = cdist(U, U)
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    gross = _is_gross(y[rows], np.delete(y, rows))
    gross &= _is_gross(u[rows], np.delete(u, rows))
    close = (nearest[rows] < 0.3 * np.median(nearest)) & (fit.warp.kind != "jump")
    close &= abs(u[rows] - mean) > 0.1 * np.ptp(np.delete(u, rows))
    alone = ~np.isin(distances[rows].argmin(axis=1), rows)
    return (abs(u[rows] - mean) > _OUTLYING * std) & (gross | close) & alone


def with_outliers(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The fit without up to three runs, each of which may have been of any size."""
    fit, y, n = search(runs), runs.y, len(runs)
    if n < runs.dim + 2 * _MOST + 2:
        return fit
    rows = _suspects(runs, fit, earlier.hypothesis.outliers if earlier else ())
    while len(rows):
        rest = runs.at(np.setdiff1d(np.arange(n), rows))
        if is_constant(rest.y):
            break
        less = search(rest)
        if (outlying := _are_outliers(runs, less, rows)).all():
            other = less.but(outliers=tuple(runs.rows[rows].tolist()))
            sizes = abs(y[rows] - np.median(y)) + np.ptp(rest.y)
            added = other.hypothesis.penalty(n) - less.hypothesis.penalty(n)
            score = less.score + np.log(1e3 * n * sizes).sum() + added
            return best_of([fit, other.but(score=score)])
        rows = rows[outlying]
    return fit
