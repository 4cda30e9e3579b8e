"""Results that only bound the GP: a response censored at an end, or only 0 or 1.

Expectation propagation replaces each by a noisy pseudo-observation, its site, which
leaves an exact GP with nearly the right posterior.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, special
from scipy.linalg import blas

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, Hypothesis, best_of
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._warps import across, pattern_search
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._posterior import EXACT_TREND

_LEAST_TIES = 3
_SWEEPS = 4
_UNINFORMATIVE = 1e8  # The noise of a site that says nothing, over the GP's variance.
_STEP_PRIOR = np.array(
    [0.5, 0.05, 0.3]
)  # In nats, for squared moves of the lengths, amplitude and mean.
_JUMP_TO_THE_LIMIT = 0.15  # The least gap before it, as a share of the range.
_SOFTNESS = 1e-8  # The variance of a bound itself, over the GP's.


def censoring_of(runs: Runs) -> Warp:
    """A warp that censors where different inputs give the very same extreme result."""
    distinct = np.unique(np.c_[runs.X, runs.y], axis=0)[:, -1]
    values, counts = np.unique(distinct, return_counts=True)
    if len(values) < 2 or counts.max() < _LEAST_TIES:
        return IDENTITY
    if len(values) == 2 and counts.min() > 1:
        return Warp("step", low=values[0], high=values[1])
    # Ties inside the range too mean a rounded response, or a symmetry.
    low, high = counts[[0, -1]] >= max(_LEAST_TIES, 3 * counts[1:-1].max(initial=0))
    return Warp(
        low=values[0] if low else -math.inf, high=values[-1] if high else math.inf
    )


def sides(warp: Warp, runs: Runs) -> Array:
    """1 where the GP is only known to be above a bound, -1 below, and otherwise 0."""
    at_a_limit = (runs.y >= warp.high) * 1.0 - (runs.y <= warp.low)
    return np.where(runs.sides, runs.sides, at_a_limit)


def _propagate(
    mean: Array, cov: Array, sweeps: int
) -> tuple[Array, Array, Array, float]:
    """The sites and mean of N(mean, cov) given that it is positive, and log P(that).

    A site is a precision, and that times its value. The chance is the first sweep's.
    """
    mean, cov = mean.copy(), np.asfortranarray(cov)
    precision, pull, log_chance = np.zeros(len(mean)), np.zeros(len(mean)), 0.0
    order = np.argsort(mean / np.sqrt(cov.diagonal().clip(NUGGET)), kind="stable")
    for sweep in range(sweeps):
        for i in order.tolist():
            own = max(cov[i, i], NUGGET)
            if 1 / own - precision[i] <= 1e-3 / own:
                continue
            variance = 1 / (1 / own - precision[i])
            centre = variance * (mean[i] / own - pull[i])
            total = variance + _SOFTNESS
            z = centre / math.sqrt(total)
            if not sweep:
                log_chance += special.log_ndtr(z)
            if z > 7 and not precision[i]:
                continue
            z = min(max(z, -1e3), 30.0)
            ratio = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
            shrink = min(max(ratio * (z + ratio), 1e-300), 1 - 1e-6)
            new = shrink / (total - variance * shrink)
            value = centre + math.sqrt(total) * ratio / shrink
            more, harder = new - precision[i], new * value - pull[i]
            precision[i], pull[i], column = new, new * value, cov[:, i].copy()
            mean += column * ((harder - more * mean[i]) / (1 + more * own))
            cov = blas.dger(
                -more / (1 + more * own), column, column, a=cov, overwrite_a=1
            )
    return precision, pull, mean, log_chance


def _sites(runs: Runs, fit: Fit, sweeps: int) -> tuple[Array, Array, float]:
    """The values and added noises that stand for `y`, and minus the log evidence."""
    warp, y, (mean, K) = fit.warp, runs.y, fit.prior(runs)
    side, std = sides(warp, runs), fit.scale * math.sqrt(fit.best.variance)
    seen, bound = side == 0, side != 0
    ends = np.full(len(y), (warp.low + warp.high) / 2) if warp.kind == "step" else y
    u, K = warp.inverse(ends), K / std**2
    gaps = (u - mean) / std
    L = linalg.cholesky(K[np.ix_(seen, seen)], lower=True)
    solved = linalg.solve_triangular(
        L, np.c_[gaps[seen], K[np.ix_(seen, bound)]], lower=True
    )
    z, V, side = solved[:, 0], solved[:, 1:], side[bound]
    margin, cov = side * (z @ V - gaps[bound]), K[np.ix_(bound, bound)] - V.T @ V
    precision, pull, margin, log_chance = _propagate(
        margin, cov * np.outer(side, side), sweeps
    )
    cost = (
        z @ z / 2 + np.log(std * L.diagonal() * warp.slope(y[seen])).sum() - log_chance
    )
    if warp.kind == "step":
        # Signs leave the amplitude so loose that Gaussian draws would flip it. Any
        # amplitude gives the same signs, so one value may be fixed.
        deepest = margin.argmax()
        precision[deepest], pull[deepest] = 1e4, 1e4 * margin[deepest]
    weak, noise = precision < 1 / _UNINFORMATIVE, np.zeros(len(y))
    noise[bound] = 1 / np.where(weak, 1 / _UNINFORMATIVE, precision)
    u[bound] += side * std * np.where(weak, margin, pull * noise[bound])
    return u, noise * std**2, cost


def _kept(runs: Runs, fit: Fit) -> Array:
    return ~np.isin(runs.rows, fit.hypothesis.outliers)


def pseudo_observations(runs: Runs, fit: Fit) -> tuple[Array, Array]:
    """The GP's value for each result, and the noise that makes up for a made-up one."""
    u, extra, kept = fit.warp.inverse(runs.y), np.zeros(len(runs)), _kept(runs, fit)
    if sides(fit.warp, runs).any():
        u[kept], extra[kept], _ = _sites(runs.at(kept), fit, _SWEEPS)
    if not kept.all():
        u[~kept], covariance = fit.prior(runs.at(~kept).but(noise=0.0))
        extra[~kept] = _UNINFORMATIVE * covariance.diagonal()
    return u, extra


def _rescaled(fit: Fit, steps: Array) -> Fit:
    best, factor = fit.best, math.exp(2 * steps[1] * (fit.warp.kind != "step"))
    changed = dataclasses.replace(
        best,
        theta=best.theta + steps[0],
        variance=best.variance * factor,
        noise=best.noise * factor,
        mean=best.mean + steps[2] * math.sqrt(best.variance * factor),
    )
    return fit.but(best=changed)


def _with_bounds(runs: Runs, fit: Fit) -> Fit:
    """A start, with its lengths, amplitude and mean moved to suit the bounds too."""
    own = runs.at(_kept(runs, fit))

    def score(steps: Array) -> float:
        try:
            return _sites(own, _rescaled(fit, steps), 1)[2] + steps**2 @ _STEP_PRIOR
        except np.linalg.LinAlgError:
            return math.inf

    steps = np.zeros(3)
    if fit.best.variance > EXACT_TREND**2:
        steps = pattern_search(score, steps, 1.0, 0.4)
    penalty = fit.hypothesis.penalty(int((sides(fit.warp, runs) == 0).sum()))
    return _rescaled(fit, steps).but(score=score(steps) + penalty)


def with_censoring(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The fit of the results that are not censored, or else a smooth default."""
    limits, y, dim = censoring_of(runs), runs.y, runs.dim
    if (seen := sides(limits, runs) == 0).all():
        return search(runs)
    ends = np.unique(y[~seen])
    theta, units = np.full(dim, math.log(dim**0.5)), (ends.mean(), np.ptp(y))
    starts = [
        Fit(
            0.0,
            Hypothesis(inputs, limits),
            Optimum(0.0, nu, theta, 0.0, 1.0, NUGGET),
            *units,
        )
        for inputs in runs.options.starts()[:2]
        for nu in (math.inf, 2.5)
    ]
    if seen.sum() >= dim + 3 and not is_constant(y[seen]):
        fit = search(runs.at(seen).but(limits=ends))
        starts.append(fit.but(warp=fit.warp.within(limits)))
        nearest = y[seen][abs(y[seen] - ends[0]).argmin()]
        apart = abs(nearest - ends[0]) > _JUMP_TO_THE_LIMIT * np.ptp(y)
        if fit.warp == IDENTITY and limits.censored and len(ends) == 1 and apart:
            jump = across(*sorted([ends[0], nearest])).within(limits)
            centre = float(jump.inverse(np.array(fit.centre)))
            starts.append(fit.but(warp=jump, centre=centre))
    return best_of(_with_bounds(runs, start) for start in starts)
