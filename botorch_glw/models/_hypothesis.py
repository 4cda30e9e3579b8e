"""A hypothesis about the response, its penalty, and its fitted hyperparameters."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw.models._input_maps import BoxMap, InputMap
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum, floored_noise
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._warps import is_tunable
from botorch_glw.posteriors._cross_validation import held_out_of
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._kernels import NO_EFFECTS, correlation, with_effects
from botorch_glw.posteriors.exact._trend import trend_at
from botorch_glw.sampling._crowding import crowding

# In nats. A warp or a trend that wins narrowly extrapolates worse than none, so each
# must also predict every run better by a margin. Any sample has a gap for a jump.
_WARP, _TREND, _PARAMETER, _INPUT, _JUMP = 3.0, 3.0, 3.0, 0.5, 9.0
_WARP_EACH_RUN, _TREND_EACH_RUN, _CURVATURE_EACH_RUN = 0.1, 0.3, 0.1
_OUTLIERS_EACH_RUN = 0.25
_AXES_EACH_RUN = 0.1  # Beside the Bayesian information criterion of two directions.
_EFFECTS_EACH_RUN = 0.1  # Beside that of their two parameters each.
_ACCURATE = 0.03  # Of the results' deviation, for the worst leave-one-out error.
_MODE, _MODE_EACH_RUN = 10.0, 0.3


@dataclass(frozen=True)
class Hypothesis:
    """What is assumed of a response, beside the kernel.

    Attributes:
        inputs: The transform of the inputs.
        warp: From the GP to the response, with any censoring.
        trend: None for a constant mean, or how many free curvatures the slopes have.
        outliers: The rows whose results are set aside.
        zero: Results below this size are the rounding errors of 0.
        quantized: Whether the results were rounded to the lattice of `warp`.
        additive: Whether the kernel has a main effect of each input.
    """

    inputs: BoxMap | InputMap
    warp: Warp = IDENTITY
    trend: int | None = None
    outliers: tuple[int, ...] = ()
    zero: float = 0.0
    quantized: bool = False
    additive: bool = False

    def but(self, **changes: Any) -> "Hypothesis":
        """The same with other attributes."""
        return dataclasses.replace(self, **changes)

    def penalty(self, n: int) -> float:
        """Minus its log prior, for `n` runs."""
        warp, dim = self.warp, len(self.inputs.choices)
        # In few inputs the kernel learns a curvature itself.
        rarity = -math.log(crowding(dim)) if self.trend else 0.0
        positions = sum(table.shape[1] for _, table in self.inputs.tables)
        return (
            (_WARP + _WARP_EACH_RUN * n) * (warp.kind not in ("identity", "step"))
            + (_TREND + _TREND_EACH_RUN * n) * (self.trend is not None)
            + _PARAMETER * (is_tunable(warp) and warp.kind != "jump")
            + _JUMP * (warp.kind == "jump")
            + _INPUT * np.count_nonzero(self.inputs.choices)
            + _CURVATURE_EACH_RUN * n * rarity
            + self.inputs.is_turned
            * (_AXES_EACH_RUN * n + (dim - 1) * math.log(n or 1))
            + self.additive * (_EFFECTS_EACH_RUN * n + dim * math.log(n or 1))
            + positions * math.log(n or 1)
            + _OUTLIERS_EACH_RUN * n * bool(self.outliers)
        )


def modes_penalty(count: int, n: int) -> float:
    """Minus the log prior of so many modes, beside the penalties of each."""
    return (count - 1) * (_MODE + _MODE_EACH_RUN * n)


@dataclass(frozen=True)
class Modes:
    """The response as the greatest of several for a `sign` of 1, or the least for -1.

    With a `sign` of 0 it jumps from the first up to the second, where the third is 1.

    Attributes:
        owners: For each run, the mode that gave its result.
    """

    sign: int
    owners: Array
    fits: tuple["Fit", ...]


@dataclass(frozen=True)
class Scatter:
    """A random simulator's scatter, in standardized units. See `ScatterLikelihood`.

    Attributes:
        best: The hyperparameters of the log deviation's GP.
        noise: The variance of each result.
    """

    best: Optimum
    targets: Array
    variances: Array
    weights: Array
    noise: Array
    shape: Array
    root: Array


@dataclass(frozen=True)
class Level:
    """One fidelity. All but `centre` and `scale` are in its standardized units.

    Attributes:
        centre: Its prior mean.
        scale: What standardizes it.
        nu: The smoothness of the difference.
        lengths: Its `d` length scales.
        variance: Its variance.
        noise: The learned noise variance, or 0.
        rho: The multiple of the standardized level below.
        constant: The variance of the difference's constant,
        trend: and of each of its slopes.
    """

    centre: float
    scale: float
    nu: float
    lengths: Array
    variance: float
    noise: float
    rho: float = 0.0
    constant: float = 0.0
    trend: float = 0.0


@dataclass(frozen=True)
class Fit:
    """A hypothesis with its hyperparameters.

    Attributes:
        score: Minus the log of its evidence in the results' own units, plus its
            penalty. The least is the best.
        best: The kernel and the mean, of the standardized GP.
        centre: The mean that standardizes the GP.
        scale: Its standard deviation.
        warm_starts: The optimum of each kernel tried, where the next search starts.
        scatter: That of a random simulator.
        levels: The fidelities from the lowest up, which then replace `best`.
        modes: Those that explain the runs better than this one GP, and have the score.
        alternatives: Other fits that the runs allow. Each score is the lag behind this.
    """

    score: float
    hypothesis: Hypothesis
    best: Optimum
    centre: float
    scale: float
    warm_starts: dict[float, Array] = field(default_factory=dict)
    scatter: Scatter | None = None
    levels: tuple[Level, ...] = ()
    modes: Modes | None = None
    alternatives: tuple["Fit", ...] = ()

    @property
    def warp(self) -> Warp:
        """That of its hypothesis."""
        return self.hypothesis.warp

    def but(self, **changes: Any) -> "Fit":
        """The same with other attributes, or other attributes of its hypothesis."""
        own = {name: changes.pop(name) for name in vars(self) if name in changes}
        own.setdefault("hypothesis", self.hypothesis.but(**changes))
        return dataclasses.replace(self, **own)

    def seen(self, runs: Runs) -> Runs:
        """The runs as its hypothesis takes them."""
        own = self.hypothesis
        return runs.rounded(own.zero).quantized(own.warp.step * own.quantized)

    def stated_noise(self, runs: Runs) -> Array:
        """The known variances, in the units of the standardized GP."""
        if not isinstance(runs.noise, np.ndarray):
            return np.zeros(len(runs))
        return runs.noise / (self.scale * self.warp.slope(runs.y)) ** 2

    def prior(self, runs: Runs) -> tuple[Array, Array]:
        """The GP's mean and covariance at the runs, with noise, beneath the warp."""
        best, U = self.best, self.hypothesis.inputs(runs.X)
        mean = best.mean + trend_at(U, best.slopes, best.curvatures)
        K, noise = covariance(best, U, U), np.array(best.noise)
        if isinstance(runs.noise, np.ndarray):
            noise = floored_noise(self.stated_noise(runs), best.variance)
        K[np.diag_indices(len(U))] += noise
        return self.centre + self.scale * mean, self.scale**2 * K

    def is_accurate(self, runs: Runs) -> bool:
        """Whether it predicts each run so well that no costlier form is worth a try."""
        (mean, K), u = self.prior(runs), self.warp.inverse(runs.y)
        return bool(abs(held_out_of(K, u - mean)[0]).max() < _ACCURATE * u.std())


def covariance(best: Optimum, A: Array, B: Array) -> Array:
    """The kernel between two sets of transformed points."""
    lengths = np.exp(best.theta[: A.shape[1]])
    squares = cdist(A / lengths, B / lengths, "sqeuclidean")
    effects = NO_EFFECTS if best.effects is None else best.effects
    return best.variance * with_effects(correlation(squares, best.nu), A, B, effects)


def best_of(fits: Iterable[Fit]) -> Fit:
    """The first that is as good as any, so that rounding breaks no tie."""
    fits = list(fits)
    lowest = min(fit.score for fit in fits)
    return next(fit for fit in fits if not fit.score > lowest + 1e-3)


def default_fit(runs: Runs) -> Fit:
    """A safe choice for data that decides nothing."""
    y, dim = runs.held(IDENTITY).y, runs.dim
    scale = (abs(y[0]) or 1.0) if is_constant(y) else y.std(ddof=1)
    theta = np.full(dim, math.log(0.15 * math.sqrt(dim)))
    plain = Hypothesis(BoxMap((0,) * dim, runs.box))
    return Fit(
        math.inf,
        plain,
        Optimum(math.inf, 2.5, theta, 0.0, 1.0, NUGGET),
        y.mean(),
        scale,
    )
