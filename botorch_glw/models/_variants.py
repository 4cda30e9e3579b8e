"""The evidence for one choice of scales and trend, in units that all share."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._input_maps import InputMap, InputOptions
from botorch_glw.models._marginal_likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._record import (
    GRID,
    KERNELS,
)
from botorch_glw.models._warps import JUMP_COST, holds, is_tunable, tuned
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._trend import terms

# A scale or a trend that wins narrowly extrapolates worse than none. So each has a cost
# in nats, and a warp and a trend must also predict every run better by a margin.
_LINK, _TREND, _PARAMETER, _INPUT = 3.0, 3.0, 3.0, 0.5
_LINK_EACH_RUN, _TREND_EACH_RUN = 0.1, 0.3
_SLOPE_STD = 10.0  # The prior of a trend across the box, in the data's deviations.
_EXACT = 2.0**-36  # A trend's residuals are rounded to this share of the data's spread.
_EXACT_SIZE = 4 * _EXACT


@dataclass(frozen=True)
class Variant:
    """The scales of the inputs and the response, and the form of the mean."""

    inputs: InputMap
    warp: Warp
    trend: int | None  # How many free curvatures it has, beside its slopes.


@dataclass(frozen=True)
class Trial:
    """A variant's hyperparameters, in the units of its standardized latent values."""

    cost: float
    variant: Variant
    best: Optimum
    centre: float
    scale: float


class Search:
    """Fits variants to the results `y`. Their links must hold `ends` too."""

    def __init__(
        self, X: Array, y: Array, noise: Array | float | None, ends: Array
    ) -> None:
        self._X, self._y, self._noise = X, y, noise
        self.reach = np.append(y, ends)  # What a warp must hold.
        self._geometry: tuple[InputMap, Array, MarginalLikelihood] | None = None

    def _for(self, inputs: InputMap) -> tuple[Array, MarginalLikelihood]:
        if self._geometry is None or self._geometry[0] is not inputs:
            U = inputs(self._X)
            self._geometry = inputs, U, MarginalLikelihood(U, self._y, 0.0)
        return self._geometry[1:]

    def _penalty(self, variant: Variant) -> float:
        warp, n = variant.warp, len(self._y)
        return (
            (_LINK + _LINK_EACH_RUN * n) * (warp != IDENTITY)
            + (_TREND + _TREND_EACH_RUN * n) * (variant.trend is not None)
            + _PARAMETER * (is_tunable(warp) and warp.kind != "jump")
            + JUMP_COST * (warp.kind == "jump")
            + _INPUT * len(variant.inputs.bent)
        )

    def trial(
        self,
        variant: Variant,
        nu: float,
        warm: Array | None,
        effort: str,
        rival: float = math.inf,
    ) -> Trial:
        """The variant at `warm` ("fixed"), at a few "starts", or at its "best".

        The last is not pursued if it cannot reach the cost of a `rival`.
        """
        (U, likelihood), warp, n = self._for(variant.inputs), variant.warp, len(self._y)
        u, slope = warp.inverse(self._y), warp.slope(self._y)
        centre, scale = u.mean(), u.std(ddof=1)
        dim, trend = U.shape[1], variant.trend is not None
        pooling = (
            np.eye(dim) if variant.trend == dim else np.ones((dim, variant.trend or 0))
        )
        values = (u - centre) / scale
        basis = np.c_[np.ones(n), terms(U, pooling)]
        size = 1.0
        line = np.zeros(basis.shape[1])
        if trend:  # Taken out first, so that the residuals keep their digits.
            line = np.linalg.lstsq(basis, values, rcond=1e-12)[0]
            values = np.round((values - basis @ line) / _EXACT) * _EXACT
            size = 2.0 ** math.ceil(math.log2(max(values.std(), _EXACT)))
        noise = self._noise
        if isinstance(noise, np.ndarray):
            noise = noise / (slope * scale) ** 2
            size = max(size, min(float(np.median(noise)) ** 0.5, 1.0))
            noise = noise / size**2
        values = np.round(values / size / GRID) * GRID
        slope_std = _SLOPE_STD / size if trend and size > _EXACT_SIZE else None
        likelihood = likelihood.of(values, noise, slope_std, basis[:, 1:])
        # Of the results in their own units, so that all variants compare.
        units = n * math.log(max(size, _EXACT_SIZE) * scale) + np.log(slope).sum()
        added = units + self._penalty(variant)
        if size <= _EXACT_SIZE:  # Only rounding is left, which no other fit may beat.
            theta, size = likelihood.start(1.5, None, (0.0,)).theta, _EXACT_SIZE
            best = Optimum(-5.0 * n, 1.5, theta, 0.0, 1.0, NUGGET, 0 * line[1:])
        elif effort == "best":
            found = likelihood.maximize(nu, warm, rival - added)
            best = found or likelihood.start(nu, warm, (-2.0,))
        else:
            best = likelihood.start(nu, warm, (-0.7, 0.7) if effort == "starts" else ())
        factors = line[1:] + size * (0.0 if best.slopes is None else best.slopes)
        best = dataclasses.replace(
            best,
            mean=line[0] + size * best.mean,
            variance=size**2 * best.variance,
            noise=size**2 * best.noise,
            slopes=factors[:dim] if trend else None,
            curvatures=pooling @ factors[dim:] if variant.trend else None,
        )
        return Trial(best.cost + added, variant, best, centre, scale)

    def race(
        self, variants: list[Variant], warm: dict[float, Array], first: object
    ) -> list[Trial]:
        """Each variant's best with each kernel. `first` is the likely winning pair."""
        pairs = [(variant, nu) for variant in dict.fromkeys(variants) for nu in KERNELS]
        found: dict[object, Trial] = {}
        for variant, nu in sorted(pairs, key=lambda pair: pair != first):
            # Only a start from an earlier optimum shows early where it will end.
            costs = [trial.cost for trial in found.values() if nu in warm]
            rival = min(costs, default=math.inf)
            found[variant, nu] = self.trial(variant, nu, warm.get(nu), "best", rival)
        return [found[pair] for pair in pairs]

    def moved(self, trial: Trial, **changes: object) -> Trial:
        """Another variant at the trial's hyperparameters."""
        variant = dataclasses.replace(trial.variant, **changes)  # type: ignore[arg-type]
        theta, old = trial.best.theta.copy(), trial.variant.inputs
        if variant.inputs is not old:  # Each length keeps its share of the spread.
            before, after = (
                m(self._X).std(axis=0) + 1e-300 for m in (old, variant.inputs)
            )
            theta[: len(before)] += np.log(after / before)
        return self.trial(variant, trial.best.nu, theta, "fixed")

    def refined(self, trial: Trial, options: InputOptions) -> Trial:
        """The trial after changing each input's scale, and the warp's parameter."""
        start = trial
        for i, allowed in enumerate(options.allowed):
            for choice in allowed:
                old = trial.variant.inputs
                if choice != old.choices[i]:
                    choices = (*old.choices[:i], choice, *old.choices[i + 1 :])
                    other = self.moved(
                        trial, inputs=options.build(choices, old.whitened)
                    )
                    trial = cheapest([trial, other])
        if is_tunable(trial.variant.warp):

            def cost(warp: Warp) -> float:
                return (
                    self.moved(trial, warp=warp).cost
                    if holds(warp, self.reach)
                    else math.inf
                )

            warp = tuned(trial.variant.warp, self._y, cost, 2.0**-7)
            trial = cheapest([trial, self.moved(trial, warp=warp)])
        if trial is start:
            return trial
        return self.trial(trial.variant, trial.best.nu, trial.best.theta, "best")


def cheapest(trials: list[Trial]) -> Trial:
    """The first that is as good as any, so that rounding breaks no tie."""
    lowest = min(trial.cost for trial in trials)
    return next(trial for trial in trials if not trial.cost > lowest + 1e-3)
