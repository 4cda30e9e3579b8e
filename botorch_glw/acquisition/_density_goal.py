"""The goal of knowing the log density of the response, at every level.

This criterion is the project's own. Each posterior draw gives a log density, whose
difference L(s) from that of the mean is the error at the response s if that draw is the
truth. A run at x is worth the integral over s of

    std(L) - sqrt(var(L) - cov(L, f(x))^2 / (var(x) + noise)).

Once those errors are negligible, a run whose result would lie past all the others is
worth more, because the intervals doubt every level that no run has reached.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from botorch_glw._arrays import safe_log, safe_sqrt, squared, thin
from botorch_glw._checks import Array
from botorch_glw.acquisition._base import Scores
from botorch_glw.acquisition._likelihood_weighted import Rarity
from botorch_glw.acquisition._reduction import variance_reduction
from botorch_glw.gp._prediction import Paths, Prediction
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._warps import Warp
from botorch_glw.response._density import smoothed
from botorch_glw.response._tails import Tail

_POOL = 8192  # Candidates that stand for all of them.
_NODES = 128  # The points at which the draws are exact and joint.
_POINTS = 1536  # The points at which the draws are binned.
_PAIRS = 256  # Of opposite draws.
_SHORTLIST = 256
_MOST_BANDWIDTHS = 200
_FLOOR = 5e-16  # Of the probability at a node: about where `log_pdf_error` clips.
# Under a warp the error is taken in the user's units, and with this weight on the
# latent scale, which alone shows the decades that the warp squeezes together.
_LATENT_WEIGHT = 0.25
_PAST = 1e-3  # A run this share of the results' range past them is worth twice as much.


@functools.cache
def _normals(member: int) -> Array:
    """Return fixed standard normals at the nodes, with a row for each pair of draws.

    Their covariance is exactly 1, so whatever is linear in them has no sampling error.
    """
    normals = np.random.default_rng(member).standard_normal((_PAIRS, _NODES))
    return np.linalg.qr(normals)[0] * _PAIRS**0.5


def _shares(values: Array) -> Array:
    return values / values.sum()


class _View(NamedTuple):
    """The response on one scale, at some weighted points.

    Attributes:
        values: The response at the posterior mean.
        slopes: Its `m x n` changes for one deviation of each process.
        bandwidth: That of its density.
        promise: The odds with which to pick points where a run may help.
        cover: The odds with which to pick points that represent every level.
    """

    values: Array
    slopes: Array
    bandwidth: float
    promise: Array
    cover: Array


def _view(points: Prediction, bandwidth: float | None, span: Array) -> _View:
    """Return the view of the levels within `span`.

    The weights of LW and GLW decide where to look: at the tails that the mean shows,
    and at those that it may have missed.
    """
    # A wide secant lets a mode count wherever it may be the worst.
    values = points.values
    slopes = points.slopes(0.1 if len(points.means) == 1 else 3.0)
    variance = squared(slopes.T).clip(1e-200)
    rarity = Rarity(values, variance, points.weights, (0.0, 3.0, -3.0), 1.0, bandwidth)
    outside = (values - values.clip(*span)) ** 2 / variance
    mass = points.weights * np.exp(-outside.clip(None, 900) / 2)
    known = _shares(rarity.terms[0] * mass)
    possible = _shares(rarity.total * mass)
    promise = _shares(known * np.sqrt(variance)) + _shares(possible * variance)
    # A density near the end of the span needs points beyond that end too.
    beyond = _shares(rarity.terms[0] * points.weights) / 2 * np.isfinite(span).any()
    return _View(
        values,
        slopes,
        rarity.densities[0].bandwidth,
        promise,
        known + possible + beyond,
    )


def _log_density_errors(
    values: Array, moves: Array, weights: Array, bandwidth: float
) -> tuple[Array, Array]:
    """Return the signed integrand of the paper's error, if each draw were the truth.

    Args:
        values: The `n` values of the surrogate.
        moves: `S x n`. The draws are `values` plus and minus each row.
        weights: The `n` quadrature weights.
        bandwidth: That of the densities. It is widened if the draws span too many.

    Returns:
        `2 S x B` differences of log densities, which are 0 outside the ranges of both
        the draw and the surrogate, and the even grid of `B` levels.
    """
    draws = np.vstack([values, values + moves, values - moves])
    first = draws.min(axis=1, keepdims=True)
    last = draws.max(axis=1, keepdims=True)
    spacing = max(bandwidth, (last.max() - first.min()) / _MOST_BANDWIDTHS) / 2
    levels = np.arange(first.min() - spacing / 2, last.max() + 2 * spacing, spacing)
    draws -= levels[0]
    draws /= spacing
    logs = np.log(smoothed(draws, weights, len(levels), 2).clip(_FLOOR))
    ends = levels.clip(first.clip(None, first[0]), last.clip(last[0]))
    inside = abs(levels - ends) <= spacing / 2
    return ((logs - logs[0]) * inside)[1:], levels


def density_scores(
    predictor: Predictor,
    whole: Prediction,
    allowed: Array,
    bandwidth: float | None,
    sign: int,
) -> Scores:
    """Return the acquisition, which chooses among a shortlist of the candidates.

    Args:
        predictor: The posterior of the response.
        whole: Its latent posterior at the candidates.
        allowed: Which candidates may be chosen.
        bandwidth: That of the response's density, or None for the default rule.
        sign: 1 or -1 to serve only that tail, and 0 to serve both.
    """
    warp = predictor.unwarped[1]
    seed = 2 * predictor.size
    span = warp.span() if warp.is_clipped else np.array([-np.inf, np.inf])
    if sign:
        span[int(sign < 0)] = (
            Tail(whole.values, whole.weights, 1).level(0.5).clip(*span)
        )
    bent = type(warp) is not Warp

    def views_of(points: Prediction) -> list[tuple[_View, float]]:
        latent = _view(points, None if bent else bandwidth, span)
        if not bent or np.isfinite(span).any():
            return [(latent, 1.0)]
        output = predictor.outputs[0]._replace(link=warp.but(step=0.0))
        real = points.but(predictor=Predictor((output,), predictor.dim))
        return [(latent, _LATENT_WEIGHT), (_view(real, bandwidth, span), 1.0)]

    pool = whole.but(weights=_shares(whole.weights * allowed))
    if len(pool.X) > _POOL:
        odds: Any = sum(view.promise + view.cover for view, _ in views_of(pool))
        pool = pool.take(*thin(odds, _POOL, 10**6 + seed))
    stds = pool.stds
    pool = pool.but(weights=_shares(pool.weights)).calibrated(0.2)
    views = views_of(pool)
    promise: Any = sum(share**0.5 * view.promise for view, share in views)
    if warp.is_clipped:
        promise = promise * pool.but(predictor=predictor).information().max(axis=0)
    shortlist, nodes = (
        pool.X[thin(promise, count, seed)[0]] for count in (_SHORTLIST, _NODES)
    )
    rows, factors = thin(sum(view.cover for view, _ in views), _POINTS, seed + 1)  # type: ignore[arg-type]
    paths = [Paths(member, nodes) for member in predictor.members]
    normals = [_normals(j)[:, : len(nodes)] for j in range(len(paths))]
    scores = [
        z @ (own.loadings(pool.X[rows]) / std[rows])
        for z, own, std in zip(normals, paths, stds, strict=True)
    ]

    variances = []
    covariances = []
    for view, share in views:
        moves: Any = sum(
            z * slope[rows] for z, slope in zip(scores, view.slopes, strict=True)
        )
        # Tiny draws are stretched, lest rounding decide.
        zoom = max(1.0, 1e-3 * view.bandwidth / max(abs(moves[0]).max(), 1e-150))
        errors, levels = _log_density_errors(
            view.values[rows],
            zoom * moves,
            pool.weights[rows] * factors,
            view.bandwidth,
        )
        errors *= abs(levels - levels.clip(*span)) < levels[1] - levels[0]
        # Each view counts by the share of its own error that a run removes.
        errors *= share / safe_sqrt(errors.var(axis=0)).sum()
        variances.append(errors.var(axis=0))
        covariances.append((errors[:_PAIRS] - errors[_PAIRS:]) / (2 * _PAIRS))
    linear = np.hstack(covariances)
    loadings = [
        own.inverse_root.T @ (z.T @ linear)
        for own, z in zip(paths, normals, strict=True)
    ]
    gain = variance_reduction(
        predictor, nodes, np.array(loadings), np.hstack(variances)
    )
    if zoom == 1 or predictor.runs is None:
        return Scores.among(shortlist, gain)

    # The surrogate is so sure that the intervals' doubt is all past the runs.
    known = whole.predictor.median(predictor.runs.X)

    def past(X: Any) -> Any:
        values = whole.predictor.moments(X)[0].clip(*span)
        return abs(values - values.clip(known.min(), known.max()))

    farthest = pool.X[thin(promise * past(pool.X), _SHORTLIST, seed)[0]]
    unit = _PAST * np.ptp(known) + 1e-150
    return Scores.among(
        np.unique(np.vstack([shortlist, farthest]), axis=0),
        lambda X: gain(X) + safe_log(1 + past(X) / unit),
    )
