"""One GP's hypothesis and hyperparameters, and its posterior given some runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_glw._arrays import Frozen, is_constant
from botorch_glw._checks import Array
from botorch_glw.gp._exact import GP, Prior
from botorch_glw.gp._features import Features
from botorch_glw.gp._intervals import pseudo_observations
from botorch_glw.gp._kernels import NUGGET, Kernel, Term
from botorch_glw.gp._warps import IDENTITY, Step, Warp
from botorch_glw.models._input_maps import Choice
from botorch_glw.models._observations import MOST_COMPARED, Runs

# A stated noise is kept down to this share of the prior variance. Below it the
# covariance is singular in float64.
LEAST_NOISE = 1e-12


def complexity(n: int) -> float:
    """Return the penalty in nats for one more part of a hypothesis, after `n` runs.

    A part that wins narrowly extrapolates worse than none. So it must also predict each
    run better by a margin.
    """
    return 3 + 0.1 * n


def best_of(fits: Iterable[Any]) -> Any:
    """Return the first fit or division with the least score, up to rounding."""
    fits = list(fits)
    lowest = min(fit.score for fit in fits)
    return next(fit for fit in fits if not fit.score > lowest + 1e-3)


@dataclass(frozen=True, eq=False)
class Component(Term, Frozen):
    """A term of the kernel, with what a fit must know of it.

    Attributes:
        name: Its role. The directions of the "ridge" are learned, and "noise" stands
            for a learned noise, which is no part of the kernel.
        usual: The mean of the normal prior on its log variance.
        spread: The deviation of that prior.
    """

    name: str = "joint"
    usual: float = 0.0
    spread: float = 8.0


def spans_of(U: Array) -> Array:
    """Return each feature's range in some runs, or 1 for a feature that has none."""
    spans = np.ptp(U, axis=0)
    return np.where(spans > 0, spans, 1.0)


def joint_term(U: Array, nu: float = 2.5, stretch: float = 1.0) -> Component:
    """Return a stationary term whose lengths are `stretch` times the usual ones."""
    return Component(np.diag(4 / (stretch * spans_of(U) * U.shape[1] ** 0.5)), nu=nu)


def noise_term(U: Array, variance: float = 0.01) -> Component:
    """Return the term that stands for a learned noise."""
    return Component(0 * U[:1].T, variance, name="noise")


def trend_term(U: Array, variance: float) -> Component:
    """Return a term that is linear in the features, with the variance of its slopes."""
    return Component(np.eye(U.shape[1]), variance, kind="linear", name="trend")


@dataclass(frozen=True, eq=False)
class Fit(Frozen):
    """A hypothesis with its hyperparameters.

    Attributes:
        choice: The transforms of the inputs.
        features: The map that applies them.
        terms: The terms of the kernel, of the standardized GP.
        warp: The map from the GP to the response, with any clipping and rounding.
        learned: The learned parameters of the warp: "shift", "scale" or "power".
        centre: The mean that standardizes the GP.
        scale: The deviation that does.
        constant: The constant of the standardized GP's mean.
        slopes: The slopes of that mean, which only fidelities have.
        misfit: Minus the log density of the results, in their own units.
        penalty: Minus the log prior of the hypothesis and its hyperparameters.
        count: The number of exact results that it was fitted to.
        outliers: The rows whose results are set aside.
        scatter: The `ScatterFit` of a random simulator.
    """

    choice: Choice
    features: Features
    terms: tuple[Component, ...]
    warp: Warp = IDENTITY
    learned: tuple[str, ...] = ()
    centre: float = 0.0
    scale: float = 1.0
    constant: float = 0.0
    slopes: Array | None = None
    misfit: float = math.inf
    penalty: float = 0.0
    count: float = math.inf
    outliers: tuple[int, ...] = ()
    scatter: Any = None

    @property
    def score(self) -> float:
        """The sum by which fits are compared. The least is the best."""
        return self.misfit + self.penalty

    @property
    def single(self) -> "Fit":
        """The fit itself, as a `Division` has its best single GP under this name."""
        return self

    @property
    def kernel(self) -> Kernel:
        """The terms other than the noise."""
        return Kernel(term for term in self.terms if term.name != "noise")

    @property
    def learned_noise(self) -> Kernel:
        """The terms whose diagonal is the learned noise."""
        return Kernel(term for term in self.terms if term.name == "noise")

    def term(self, name: str) -> Component | None:
        """Return the first term with a name, if there is one."""
        return next((term for term in self.terms if term.name == name), None)

    def with_terms(self, *terms: Component, without: Iterable[str] = ()) -> "Fit":
        """Return a copy in which `terms` replace those of the same names."""
        dropped = {*without, *(term.name for term in terms)}
        return self.but(
            terms=(*(t for t in self.terms if t.name not in dropped), *terms)
        )

    def limited(self, limits: Warp) -> "Fit":
        """Return a copy whose warp clips and rounds as `limits` does."""
        names = "low", "high", "step", "origin"
        warp = self.warp.but(**{name: getattr(limits, name) for name in names})
        return self.but(warp=limits if isinstance(limits, Step) else warp)

    def noises(self, runs: Runs, stated: Array) -> Array:
        """Return each run's standardized noise, given the `stated` variances."""
        U = self.features(runs.X)
        with np.errstate(all="ignore"):  # An outlier may lie outside the warp's range.
            noises = np.nan_to_num(stated / (self.scale * self.warp.slope(runs.y)) ** 2)
        noises = (
            self.scatter.noises
            if self.scatter
            else noises + self.learned_noise.diagonal(U)
        )
        floor = np.where(noises > 0, LEAST_NOISE, NUGGET)
        return np.maximum(noises, floor * self.kernel.diagonal(U) + 1e-15)


def default_fit(runs: Runs) -> Fit:
    """Return a safe choice for results that decide nothing."""
    choice = runs.maps.starts[0]
    y = runs.y[np.isfinite(runs.y)]
    term = joint_term(runs.features(), stretch=0.6)
    scale = (abs(y[0]) or 1.0) if is_constant(y) else y.std(ddof=1)
    return Fit(
        choice, runs.maps.features(choice), (term,), centre=y.mean(), scale=scale
    )


def _conditioned(
    fit: Fit, runs: Runs, low: Array, high: Array, noises: Array
) -> tuple[GP, float]:
    """Return the GP given standardized intervals, and minus their log evidence."""
    prior = Prior(fit.features, fit.kernel, fit.constant, fit.slopes)
    U = runs.features(fit.features)
    wide = low < high
    gp = GP(prior.but(features=np.asarray), U[~wide], low[~wide], noises[~wide])
    z = gp.innovations
    sizes = gp.root.diagonal() * fit.scale * fit.warp.slope(runs.y[~wide])
    misfit = z @ z / 2 + np.log(math.sqrt(2 * math.pi) * sizes).sum()
    if wide.any():
        U = U[wide]
        covariance = gp.covariance_with(U)(U) + np.diag(noises[wide])
        height = fit.kernel.diagonal(U).mean()
        low[wide], added, log_probability = pseudo_observations(
            gp.mean(U), covariance, low[wide], high[wide], height
        )
        noises[wide] += added
        misfit -= log_probability
    return GP(prior, runs.X, low, noises), misfit


def _intervals(fit: Fit, runs: Runs, warp: Warp) -> Array:
    aside = np.isnan(runs.sides)
    ends = np.array(
        warp.interval(np.where(aside, np.median(runs.y), runs.y), runs.sides)
    )
    ends[:, aside] = [[-np.inf], [np.inf]]
    return (ends - fit.centre) / fit.scale


def evidence(fit: Fit, runs: Runs) -> tuple[GP, float]:
    """Return the standardized GP given the runs, and minus the log of their evidence.

    Here a rounding counts as a noise, so that the evidence of such results is a
    density.
    """
    low, high = _intervals(fit, runs, fit.warp.but(step=0.0))
    return _conditioned(fit, runs, low, high, fit.noises(runs, runs.noise))


def posterior(fit: Fit, runs: Runs) -> GP:
    """Return the standardized GP given the runs, as a model is to hold it."""
    gp = evidence(fit, runs)[0]
    if not runs.rounding or len(runs) > MOST_COMPARED:
        return gp
    low, high = _intervals(fit, runs, fit.warp)
    check = gp.leave_one_out
    # As a noise, the rounding would blur a limit that runs have bracketed. So a result
    # that the other runs predict to within its step is taken as the interval that it
    # is.
    loose = runs.exact & ~(check.variance < (high - low) ** 2 / 4)
    low[loose] = high[loose] = gp.targets[loose]
    stated = np.where(loose, runs.noise, runs.variances + 1e-3 * runs.noise)
    return _conditioned(fit, runs, low, high, fit.noises(runs, stated))[0]


def held_out(fit: Fit, runs: Runs, others: Runs) -> tuple[Array, Array]:
    """Return how a fit to `runs` predicts each of `others`, without that run itself.

    Returns:
        The errors in deviations, and the log of each deviation in the results' units.
    """
    mean, variance = evidence(fit, runs)[0].held_out(others.X)
    std = np.sqrt(variance + fit.noises(others, others.noise))
    z = ((fit.warp.inverse(others.y) - fit.centre) / fit.scale - mean) / std
    return z.clip(-1e6, 1e6), np.log(std * fit.scale * fit.warp.slope(others.y))
