"""Choosing the scales and the hyperparameters of several fidelities, from below.

The likelihood of all runs is that of the lowest level's, times that of each next
level's given those below. Each factor is maximized in turn, so a poor low fidelity
can be given a multiple of 0, and then leaves the target's fit as it would be alone.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg

from botorch_glw._checks import Array
from botorch_glw.models._difference import CONSTANT, Below, Level, fit_difference
from botorch_glw.models._input_maps import InputOptions
from botorch_glw.models._marginal_likelihood import MarginalLikelihood, floored_noise
from botorch_glw.models._record import (
    GRID,
    KERNELS,
    Hyperparameters,
    default_hyperparameters,
    is_constant,
    model_inputs,
    select,
)
from botorch_glw.models._scales import select_scales
from botorch_glw.models._warps import holds
from botorch_glw.posteriors._level_parts import LevelKernel
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.posteriors.exact._level_loop import level_covariance
from botorch_glw.sampling._quadrature import Quadrature

# In nats, what a scale of the response must gain on the target's runs. It has already
# passed the test of a single fidelity, on some level.
_LINK, _LINK_EACH_RUN = 1.0, 0.1


@dataclass(frozen=True)
class Runs:
    """The data.

    Attributes:
        X: The `n x d` inputs, without the fidelity.
        y: The results.
        noise: 0.0, None to learn it, or their stated variances.
        level: The index of each one's fidelity.
        box: The `2 x d` box.
    """

    X: Array
    y: Array
    noise: Array | float | None
    level: Array
    box: Array

    @property
    def counts(self) -> Array:
        """The number of runs at each level."""
        return np.bincount(self.level)

    def at(self, rows: Array) -> "Runs":
        """Some of them."""
        noise = self.noise[rows] if isinstance(self.noise, np.ndarray) else self.noise
        return Runs(self.X[rows], self.y[rows], noise, self.level[rows], self.box)

    def on(self, scales: Hyperparameters) -> "Runs":
        """As the GP sees them."""
        noise, warp = self.noise, scales.warp
        if isinstance(noise, np.ndarray):
            noise = noise / warp.slope(self.y) ** 2
        U = model_inputs(self.X, scales)
        return Runs(U, warp.inverse(self.y), noise, self.level, self.box)

    def standardized(self, centre: float, scale: float) -> "Runs":
        """Rounded, so that other units give the very same hyperparameters."""
        y = np.round((self.y - centre) / scale / GRID) * GRID
        noise = None if self.noise is None else self.noise / scale**2
        return dataclasses.replace(self, y=y, noise=noise)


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
    fit = default_hyperparameters(own.y, own.box)
    scale = below.scale if below and is_constant(own.y) else fit.scale
    rho, constant = (0.5, CONSTANT) if below else (0.0, 0.0)
    return Level(fit.centre, scale, 2.5, np.exp(fit.best.theta), 1.0, 0, rho, constant)


def default_levels(runs: Runs) -> list[Level]:
    """What stands in for a fit."""
    levels: list[Level] = []
    for i in range(len(runs.counts)):
        levels.append(_undecided(runs.at(runs.level == i), levels[-1] if i else None))
    return levels


def _lowest(own: Runs, warm: dict[float, Array]) -> tuple[Level, float]:
    centre, scale = own.y.mean(), own.y.std(ddof=1)
    data = own.standardized(centre, scale)
    likelihood = MarginalLikelihood(data.X, data.y, data.noise)
    optima = list(filter(None, (likelihood.maximize(k, warm.get(k)) for k in KERNELS)))
    if not optima:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    best = min(optima, key=lambda optimum: optimum.cost)
    shape = best.nu, np.exp(best.theta[: own.X.shape[1]]), best.variance
    noise = best.noise if own.noise is None else 0.0
    return Level(centre + scale * best.mean, scale, *shape, noise), best.cost


def _next(runs: Runs, levels: list[Level]) -> tuple[Level, float]:
    own, dim = runs.at(runs.level == len(levels)), runs.X.shape[1]
    below = _below(runs.at(runs.level < len(levels)), levels, own.X)
    # A few results may happen to be close, so the level below counts as one more.
    share = 1 / len(own.y)
    centre = own.y.mean()
    scale = own.y.std(ddof=1) ** (1 - share) * levels[-1].scale ** share
    data, spread = own.standardized(centre, scale), np.ptp(runs.X, axis=0)
    usual = np.where(spread > 0, spread, 1.0) * dim**0.5 / 4
    # The prior mean of a smooth GP may lie far from its values, so both are centred.
    middle = below.mean.mean()
    below = dataclasses.replace(below, mean=below.mean - middle)
    cost, nu, theta, trend = fit_difference(data.X, data.y, data.noise, below, usual)
    shape = nu, np.exp(theta[:dim]), math.exp(theta[dim])
    noise = math.exp(theta[-1]) if own.noise is None else 0.0
    rho = float(theta[dim + 1])
    centre -= scale * rho * middle
    return Level(centre, scale, *shape, noise, rho, CONSTANT, trend), cost


def fit_upwards(
    runs: Runs, scales: Hyperparameters, kept: list[Level]
) -> tuple[list[Level], float]:
    """The levels above `kept`, and minus the log evidence of the target's results.

    Raises:
        LinAlgError: If a covariance cannot be factorized.
    """
    latent, levels, cost = runs.on(scales), list(kept), 0.0
    for i in range(len(kept), len(runs.counts)):
        own = latent.at(latent.level == i)
        if is_constant(own.y):
            level, cost = _undecided(own, levels[-1] if i else None), 0.0
        else:
            level, cost = (
                _next(latent, levels) if i else _lowest(own, scales.warm_starts)
            )
            cost += len(own.y) * math.log(level.scale)
            cost += np.log(scales.warp.slope(runs.y[runs.level == i])).sum()
        levels.append(level)
    return levels, cost


def propose_scales(
    runs: Runs, quadrature: Quadrature | None, earlier: dict[int, Hyperparameters]
) -> dict[int, Hyperparameters]:
    """What each level with enough runs would choose alone, by the level's index."""
    found = {}
    options = None if quadrature is None else InputOptions(quadrature, runs.X, runs.box)
    for i in np.flatnonzero(runs.counts >= runs.X.shape[1] + 3).tolist():
        own = runs.at(runs.level == i)
        if is_constant(own.y):
            continue
        data = own.X, own.y, own.noise, own.box
        found[i] = (
            select(*data, earlier.get(i))
            if options is None
            else select_scales(*data, options, earlier.get(i), runs.y)[0]
        )
    return found


def suits(scales: Hyperparameters, runs: Runs) -> bool:
    """Whether the runs of all levels can be put on these scales."""
    return bool((runs.X[:, scales.logs] > 0).all()) and holds(scales.warp, runs.y)


def choose_scales(
    runs: Runs, proposed: list[Hyperparameters]
) -> tuple[Hyperparameters, list[Level]]:
    """The scales, shared by all levels, that best predict the target from the others.

    Raises:
        LinAlgError: If a covariance cannot be factorized.
    """
    plain = [dataclasses.replace(scales, warp=IDENTITY) for scales in proposed]
    options: dict[object, Hyperparameters] = {}
    for scales in (*plain, *proposed, default_hyperparameters(runs.y, runs.box)):
        inputs = scales.inputs.key if scales.inputs else (tuple(scales.logs), False)
        # Each level would jump between values of its own.
        if scales.warp.kind != "jump" and suits(scales, runs):
            options.setdefault((inputs, scales.warp), scales)
    margin, trials = _LINK + _LINK_EACH_RUN * runs.counts[-1], []
    for scales in options.values():
        levels, cost = fit_upwards(runs, scales, [])
        trials.append((cost + margin * (scales.warp != IDENTITY), scales, levels))
    return min(trials, key=lambda trial: round(trial[0], 2))[1:]
