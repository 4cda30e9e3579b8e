"""What a model is given for results that only bound the GP, or are set aside.

Expectation propagation replaces each bound by a noisy pseudo-observation, its site,
which leaves an exact GP with nearly the right posterior.
"""

import math

import numpy as np
from scipy import linalg, special
from scipy.linalg import blas

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._marginal_likelihood import NUGGET
from botorch_glw.models._runs import Runs
from botorch_glw.posteriors._cross_validation import held_out_of
from botorch_glw.posteriors._warp import Warp

_SWEEPS = 4
_UNINFORMATIVE = 1e8  # The noise of a site that says nothing, over the GP's variance.
_SOFT_STEP = 1e-3  # The share of its rounding noise that an interval keeps.
_SOFTNESS = 1e-8  # The variance of a bound itself, over the GP's.


def sides(warp: Warp, runs: Runs) -> Array:
    """1 where the GP is only known to be above a bound, -1 below, and otherwise 0."""
    at_a_limit = (runs.y >= warp.high) * 1.0 - (runs.y <= warp.low)
    return np.where(runs.sides, runs.sides, at_a_limit)


def _truncated(z: float, width: float) -> tuple[float, float]:
    """How far N(z, 1) moves when held to (0, width), and the variance it loses."""
    if z > width / 2:
        moved, lost = _truncated(width - z, width)
        return -moved, lost
    z = min(max(z, -1e3), 30.0)
    near = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
    if width - z > 1e4:
        return near, near * (z + near)
    share = math.exp(special.log_ndtr(z - width) - special.log_ndtr(z))
    far = share * math.sqrt(2 / math.pi) / special.erfcx((width - z) / math.sqrt(2))
    moved = (near - far) / (1 - share)
    return moved, moved**2 + (z * near + (width - z) * far) / (1 - share)


def _propagate(
    mean: Array, cov: Array, sweeps: int, widths: Array | float = math.inf
) -> tuple[Array, Array, Array, float]:
    """The sites and mean of N(mean, cov) between 0 and `widths`, and log P(above 0).

    A site is a precision, and that times its value. The chance is the first sweep's.
    """
    mean, cov = mean.copy(), np.asfortranarray(cov)
    tops = np.broadcast_to(widths, len(mean)).tolist()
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
            width = tops[i] / math.sqrt(total)
            if 7 < z < width - 7 and not precision[i]:
                continue
            ratio, shrink = _truncated(z, width)
            shrink = min(max(shrink, 1e-300), 1 - 1e-6)
            new = shrink / (total - variance * shrink)
            value = centre + math.sqrt(total) * ratio / shrink
            more, harder = new - precision[i], new * value - pull[i]
            precision[i], pull[i], column = new, new * value, cov[:, i].copy()
            mean += column * ((harder - more * mean[i]) / (1 + more * own))
            cov = blas.dger(
                -more / (1 + more * own), column, column, a=cov, overwrite_a=1
            )
    return precision, pull, mean, log_chance


def sites(
    runs: Runs, fit: Fit, sweeps: int, widths: Array | None = None
) -> tuple[Array, Array, float]:
    """The values and added noises that stand for `y`, and minus the log evidence.

    `widths` are how far above its bound each run may lie, on the scale of the GP.
    """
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
        margin,
        cov * np.outer(side, side),
        sweeps,
        np.inf if widths is None else widths[bound] / std,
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


def not_outlying(runs: Runs, fit: Fit) -> Array:
    """Which runs the fit does not set aside."""
    return ~np.isin(runs.rows, fit.hypothesis.outliers)


def _as_intervals(runs: Runs, fit: Fit) -> tuple[Runs, Array]:
    """With each rounded result that the GP knows better than its step as an interval.

    As a noise, the rounding would blur a limit that such runs have bracketed.
    """
    warp, widths = fit.warp, np.full(len(runs), np.inf)
    if (
        not fit.hypothesis.quantized
        or fit.hypothesis.trend is not None
        or runs.noise is None
    ):
        return runs, widths
    (mean, K), half = fit.prior(runs), warp.step / 2
    low, high = (warp.inverse(runs.y + side * half) for side in (-1, 1))
    std = held_out_of(K, mean)[1]
    rows = (sides(warp, runs) == 0) & np.isfinite(high - low) & (std < (high - low) / 2)
    rows &= runs.y - half > warp.low
    changes = {"y": runs.y - rows * half, "sides": np.where(rows, 1, runs.sides)}
    noise = runs.noise - rows * (1 - _SOFT_STEP) * warp.step**2 / 12
    return runs.but(noise=noise, **changes), np.where(rows, high - low, np.inf)


def pseudo_observations(runs: Runs, fit: Fit) -> tuple[Array, Array]:
    """The GP's value for each result, and the noise that makes up for a made-up one."""
    u, extra, kept = (
        fit.warp.inverse(runs.y),
        np.zeros(len(runs)),
        not_outlying(runs, fit),
    )
    bounds, widths = _as_intervals(runs.at(kept), fit)
    if sides(fit.warp, bounds).any():
        u[kept], extra[kept], _ = sites(bounds, fit, _SWEEPS, widths)
        extra[kept] += fit.scale**2 * (
            fit.stated_noise(bounds) - fit.stated_noise(runs)[kept]
        )
    if not kept.all():
        u[~kept], covariance = fit.prior(runs.at(~kept).but(noise=0.0))
        extra[~kept] = _UNINFORMATIVE * covariance.diagonal()
    return u, extra
