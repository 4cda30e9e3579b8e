"""The fit with learned scales, for results as simulators give them."""

import dataclasses
import math

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._censoring import (
    UNINFORMATIVE,
    find_clip,
    sides,
    sites,
    with_bounds,
)
from botorch_glw.models._input_maps import InputOptions
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum
from botorch_glw.models._record import (
    Hyperparameters,
    is_constant,
    model_inputs,
    prior,
)
from botorch_glw.models._scales import select_scales
from botorch_glw.models._warps import across
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.sampling._quadrature import Quadrature

_MOST_WILD = 3
_GROSS = 3.0  # A result this many ranges of the others beyond them is a suspect,
_SUSPECT = (
    3.5  # and so is the worst, if its leave-one-out error is this many deviations.
)
_WILD = 25.0  # A wild one is this many deviations from what the others predict.


def clip_of(X: Array, y: Array, noise: Array | float | None) -> Warp:
    """The clip that the results show. Noisy ones show none."""
    return find_clip(X, y) if isinstance(noise, float) else IDENTITY


def pseudo_observed(X: Array, y: Array, fit: Hyperparameters) -> tuple[Array, Array]:
    """The GP's value for each result, and the noise that makes up for a made-up one."""
    if not (fit.warp.censored or fit.outliers):
        return fit.warp.inverse(y), np.zeros(len(y))
    with serial_blas():
        if fit.warp.censored:
            return sites(X, y, fit)[:2]
        u, extra, outliers = fit.warp.inverse(y), np.zeros(len(y)), list(fit.outliers)
        u[outliers], covariance = prior(X[outliers], fit)
    extra[outliers] = UNINFORMATIVE * covariance.diagonal()
    return u, extra


def _predicted(
    X: Array, y: Array, fit: Hyperparameters, rows: list[int]
) -> tuple[Array, Array]:
    """The mean and deviation of the GP at `rows`, given all the other results."""
    (mean, K), rest = prior(X, fit), np.setdiff1d(np.arange(len(y)), rows)
    factor = linalg.cho_factor(K[np.ix_(rest, rest)])
    weights = linalg.cho_solve(factor, K[rest][:, rows])
    variance = K[rows, rows] - (K[rest][:, rows] * weights).sum(axis=0)
    gaps = fit.warp.inverse(y[rest]) - mean[rest]
    return mean[rows] + gaps @ weights, np.sqrt(variance.clip(NUGGET * K[0, 0]))


def _is_gross(values: Array, others: Array) -> Array:
    low, high = others.min(), others.max()
    return np.maximum(low - values, values - high) > _GROSS * (high - low)


def _suspects(
    X: Array, y: Array, fit: Hyperparameters, known: tuple[int, ...]
) -> list[int]:
    """The results that may be wild: far beyond the rest, or the worst predicted."""
    rows, order = set(known), np.argsort(-abs(y - np.median(y)), kind="stable")
    for count in range(1, _MOST_WILD + 1):
        if _is_gross(y[order[:count]], y[order[count:]]).all():
            rows.update(order[:count].tolist())
    mean, K = prior(X, fit)
    precision = linalg.cho_solve(linalg.cho_factor(K), np.eye(len(y)))
    errors = precision @ (fit.warp.inverse(y) - mean) / np.sqrt(precision.diagonal())
    if not rows and abs(errors).max() > _SUSPECT:
        rows.add(int(abs(errors).argmax()))
    return sorted(rows)[:_MOST_WILD]


def _are_wild(X: Array, y: Array, fit: Hyperparameters, rows: list[int]) -> Array:
    """Which of `rows` are far from the fit to the others, and alone in that.

    One within the others' range must also have a close neighbour that contradicts it.
    Otherwise it may be the first sign of a mode that the other runs have not met.
    """
    mean, std = _predicted(X, y, fit, rows)
    u, U = fit.warp.inverse(y), model_inputs(X, fit)
    distances = cdist(U, U)
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    gross = _is_gross(y[rows], np.delete(y, rows)) & _is_gross(
        u[rows], np.delete(u, rows)
    )
    close = (nearest[rows] < 0.3 * np.median(nearest)) & (fit.warp.kind != "jump")
    close &= abs(u[rows] - mean) > 0.1 * np.ptp(np.delete(u, rows))
    alone = ~np.isin(distances[rows].argmin(axis=1), rows)
    return (abs(u[rows] - mean) > _WILD * std) & (gross | close) & alone


def _censored(
    X: Array,
    y: Array,
    clip: Warp,
    box: Array,
    options: InputOptions,
    earlier: Hyperparameters | None,
) -> Hyperparameters:
    """Hyperparameters from the results within the clip, or from a smooth default."""
    dim, seen = X.shape[1], sides(clip, y) == 0
    ends = [end for end in (clip.low, clip.high) if math.isfinite(end)]
    starts = [
        Hyperparameters(
            *(box, np.zeros(dim, bool), float(np.mean(ends)), float(np.ptp(y))),
            Optimum(0.0, nu, np.full(dim, math.log(dim**0.5)), 0.0, 1.0, NUGGET),
            warm_starts={},
            inputs=inputs,
            warp=clip,
        )
        for inputs in options.starts()[:2]
        for nu in (math.inf, 2.5)
    ]
    if seen.sum() >= dim + 3 and not is_constant(y[seen]):
        fit = select_scales(
            X[seen], y[seen], 0.0, box, options, earlier, np.array(ends)
        )[0]
        warp = dataclasses.replace(fit.warp, low=clip.low, high=clip.high)
        starts.append(dataclasses.replace(fit, warp=warp))
        gap = abs(y[seen] - ends[0]).min() / np.ptp(y)
        if (
            fit.warp == IDENTITY and len(ends) == 1 and gap > 0.15
        ):  # A jump to the clip.
            jump = across(*sorted([ends[0], y[seen][abs(y[seen] - ends[0]).argmin()]]))
            warp = dataclasses.replace(jump, low=clip.low, high=clip.high)
            centre = float(warp.inverse(np.array(fit.centre)))
            starts.append(dataclasses.replace(fit, warp=warp, centre=centre))
    return with_bounds(X, y, starts)


def learn(
    X: Array,
    y: Array,
    noise: Array | float | None,
    box: Array,
    quadrature: Quadrature,
    earlier: Hyperparameters | None,
) -> Hyperparameters:
    """Hyperparameters with scales, a clip if the results show one, and the wild ones.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    with serial_blas():
        options, clip = InputOptions(quadrature, X, box), clip_of(X, y, noise)
        if clip.censored:
            return _censored(X, y, clip, box, options, earlier)
        fit, cost = select_scales(X, y, noise, box, options, earlier)
        if isinstance(noise, np.ndarray) or len(y) < X.shape[1] + 2 * _MOST_WILD + 2:
            return fit
        known = tuple(i for i in earlier.outliers if i < len(y)) if earlier else ()
        rows = _suspects(X, y, fit, known)
        while rows:
            rest = np.setdiff1d(np.arange(len(y)), rows)
            if is_constant(y[rest]):
                break
            without, less = select_scales(
                X[rest], y[rest], noise, box, options, earlier
            )
            outliers = _are_wild(X, y, without, rows)
            if outliers.all():
                # An outlier may be any run, of any size. The rest must gain clearly.
                size = abs(y[rows] - np.median(y)) + np.ptp(y[rest])
                if less + np.log(1e3 * len(y) * size).sum() + 0.25 * len(y) < cost:
                    return dataclasses.replace(without, outliers=tuple(rows))
                break
            rows = np.array(rows)[outliers].tolist()
        return fit
