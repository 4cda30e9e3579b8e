"""Several fidelities, which share their transforms, fitted from below.

The likelihood of all runs is that of the lowest level's, times that of each next
level's given those below. Each factor is maximized in turn, so a poor low fidelity
can be given a multiple of 0, and then leaves the target's fit as it would be alone.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg

from botorch_glw._checks import Array
from botorch_glw.models._evidence import GRID, Evidence
from botorch_glw.models._hypothesis import Fit, Hypothesis, Level, best_of, default_fit
from botorch_glw.models._marginal_likelihood import floored_noise
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._transforms import best_transforms
from botorch_glw.models.parts._difference import CONSTANT, Below, fit_difference
from botorch_glw.posteriors._level_parts import LevelKernel
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.posteriors.exact._level_loop import level_covariance


def latent(runs: Runs, hypothesis: Hypothesis) -> Runs:
    """The runs as the GP sees them."""
    noise, warp = runs.noise, hypothesis.warp
    if isinstance(noise, np.ndarray):
        noise = noise / warp.slope(runs.y) ** 2
    return runs.but(X=hypothesis.inputs(runs.X), y=warp.inverse(runs.y), noise=noise)


def kernel_of(levels: list[Level], fidelities: Array, unit: float) -> LevelKernel:
    """The covariance of the GPs over `unit`."""
    loadings = np.eye(len(levels))
    for i, level in enumerate(levels[1:], 1):
        loadings[i] += level.rho * loadings[i - 1]
    arrays = {
        "levels": fidelities,
        "loadings": loadings * [[level.scale / unit] for level in levels],
        "lengths": np.array([level.lengths for level in levels]),
        "variances": [level.variance for level in levels],
        "constants": [level.constant for level in levels],
        "trends": [level.trend for level in levels],
        "nus": [level.nu for level in levels],
    }
    return LevelKernel(
        **{name: torch.tensor(a, dtype=torch.double) for name, a in arrays.items()}
    )


def noise_of(runs: Runs, levels: list[Level], unit: float) -> Array:
    """Each run's noise variance over `unit` squared, with its level's nugget."""
    result, prior = np.empty(len(runs.y)), 0.0
    for i, level in enumerate(levels):
        rows, size = runs.level == i, level.scale**2
        prior = level.rho**2 * prior + level.variance + level.constant
        stated = runs.at(rows).noise
        given = stated if isinstance(stated, np.ndarray) else level.noise * size
        result[rows] = floored_noise(np.asarray(given), prior * size) / unit**2
    return result


def _below(lower: Runs, levels: list[Level], U: Array) -> Below:
    """The last of `levels` at `U`, given their runs."""
    unit, n = levels[-1].scale, len(lower.y)
    kernel = kernel_of(levels, np.arange(len(levels)), unit)
    index = np.append(lower.level, np.full(len(U), len(levels) - 1))
    points = torch.from_numpy(np.c_[np.vstack([lower.X, U]), index])
    K = level_covariance(kernel, points, points).numpy()
    L = linalg.cholesky(K[:n, :n] + np.diag(noise_of(lower, levels, unit)), lower=True)
    gaps = (lower.y - np.array([level.centre for level in levels])[lower.level]) / unit
    solved = linalg.solve_triangular(L, np.c_[gaps, K[:n, n:]], lower=True)
    prior = float(kernel.loadings[-1] ** 2 @ (kernel.variances + kernel.constants))
    z, V = solved[:, 0], solved[:, 1:]
    return Below(z @ V, K[n:, n:] - V.T @ V, prior)


def _undecided(own: Runs, below: Level | None) -> Level:
    """A safe choice for results that decide nothing."""
    fit = default_fit(own)
    scale = below.scale if below and is_constant(own.y) else fit.scale
    rho, constant = (0.5, CONSTANT) if below else (0.0, 0.0)
    return Level(fit.centre, scale, 2.5, np.exp(fit.best.theta), 1.0, 0, rho, constant)


def default_levels(runs: Runs) -> list[Level]:
    """What stands in for a fit."""
    levels: list[Level] = []
    for i in range(len(runs.counts)):
        levels.append(_undecided(runs.at(runs.level == i), levels[-1] if i else None))
    return levels


def _lowest(own: Runs, start: Fit) -> tuple[Level, float]:
    fit = best_of(Evidence(own).race([start.hypothesis], start.warm_starts))
    best, evidence = fit.best, fit.score - fit.hypothesis.penalty(len(own))
    shape = best.nu, np.exp(best.theta[: own.dim]), best.variance
    noise = best.noise if own.noise is None else 0.0
    return Level(fit.centre + fit.scale * best.mean, fit.scale, *shape, noise), evidence


def _next(runs: Runs, levels: list[Level]) -> tuple[Level, float]:
    own, dim = runs.at(runs.level == len(levels)), runs.X.shape[1]
    below = _below(runs.at(runs.level < len(levels)), levels, own.X)
    # A few results may happen to be close, so the level below counts as one more.
    share = 1 / len(own.y)
    centre = own.y.mean()
    scale = own.y.std(ddof=1) ** (1 - share) * levels[-1].scale ** share
    y, spread = np.round((own.y - centre) / scale / GRID) * GRID, np.ptp(runs.X, axis=0)
    stated = None if own.noise is None else own.noise / scale**2
    usual = np.where(spread > 0, spread, 1.0) * dim**0.5 / 4
    # The prior mean of a smooth GP may lie far from its values, so both are centred.
    middle = below.mean.mean()
    below = dataclasses.replace(below, mean=below.mean - middle)
    cost, nu, theta, trend = fit_difference(own.X, y, stated, below, usual)
    shape = nu, np.exp(theta[:dim]), math.exp(theta[dim])
    noise = math.exp(theta[-1]) if own.noise is None else 0.0
    rho = float(theta[dim + 1])
    centre -= scale * rho * middle
    return Level(centre, scale, *shape, noise, rho, CONSTANT, trend), cost + len(
        y
    ) * math.log(scale)


def _upwards(runs: Runs, start: Fit) -> Fit:
    """Every level on the transforms of `start`, scored by the target's results."""
    seen, levels = latent(runs, start.hypothesis), list[Level]()
    for i in range(len(runs.counts)):
        own = runs.at(rows := runs.level == i)
        if is_constant(own.y):
            level, score = _undecided(seen.at(rows), levels[-1] if i else None), 0.0
        elif i:
            level, score = _next(seen, levels)
            score += np.log(start.warp.slope(own.y)).sum()
        else:
            level, score = _lowest(own, start)
        levels.append(level)
    score += start.hypothesis.penalty(len(own))
    return start.but(score=round(score, 2), levels=tuple(levels))


def with_levels(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    """Of the transforms that each level would choose alone, the target's best."""
    if runs.fidelities is None:
        return search(runs)
    each = (runs.at(runs.level == i) for i in range(len(runs.counts)))
    proposed = [
        best_transforms(own.but(limits=runs.y), earlier).but(
            trend=None, alternatives=()
        )
        for own in each
        if len(own) >= runs.dim + 3 and not is_constant(own.y)
    ]
    starts: dict[object, Fit] = {}
    for fit in (
        *(p.but(warp=IDENTITY) for p in proposed),
        *proposed,
        default_fit(runs),
    ):
        if fit.warp.kind != "jump":  # Each level would jump between values of its own.
            starts.setdefault((fit.hypothesis.inputs.key, fit.warp), fit)
    return best_of(_upwards(runs, start) for start in starts.values())
