"""Choosing the scales of the inputs and the response, and a trend, by evidence."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._input_maps import InputMap, InputOptions
from botorch_glw.models._likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._links import JUMP_COST, holds, is_tunable, link_options, tuned
from botorch_glw.models._selection import GRID, KERNELS, Hyperparameters
from botorch_glw.posteriors._link import IDENTITY, Link

# A scale or a trend that wins narrowly extrapolates worse than none. So each has a cost
# in nats, and a link and a trend must also predict every run better by a margin.
_LINK, _TREND, _PARAMETER, _INPUT = 3.0, 3.0, 3.0, 0.5
_LINK_EACH_RUN, _TREND_EACH_RUN = 0.1, 0.3
_SLOPE_STD = 10.0  # The prior of a trend across the box, in the data's deviations.
_EXACT = 2.0**-36  # A trend's residuals are rounded to this share of the data's spread.
_EXACT_SIZE = 4 * _EXACT
_FINALISTS = 2
_NO_ENDS = np.empty(0)


@dataclass(frozen=True)
class _Variant:
    inputs: InputMap
    link: Link
    trend: bool


@dataclass(frozen=True)
class _Trial:
    """A variant's hyperparameters, in the units of its standardized latent values."""

    cost: float
    variant: _Variant
    best: Optimum
    centre: float
    scale: float


class _Search:
    def __init__(
        self, X: Array, y: Array, noise: Array | float | None, ends: Array
    ) -> None:
        self._X, self._y, self._noise = X, y, noise
        self.reach = np.append(y, ends)  # What a link must hold.
        self._geometry: tuple[InputMap, Array, MarginalLikelihood] | None = None

    def _for(self, inputs: InputMap) -> tuple[Array, MarginalLikelihood]:
        if self._geometry is None or self._geometry[0] is not inputs:
            U = inputs(self._X)
            self._geometry = inputs, U, MarginalLikelihood(U, self._y, 0.0)
        return self._geometry[1:]

    def _penalty(self, variant: _Variant) -> float:
        link, n = variant.link, len(self._y)
        return (
            (_LINK + _LINK_EACH_RUN * n) * (link != IDENTITY)
            + (_TREND + _TREND_EACH_RUN * n) * variant.trend
            + _PARAMETER * (is_tunable(link) and link.kind != "jump")
            + JUMP_COST * (link.kind == "jump")
            + _INPUT * len(variant.inputs.bent)
        )

    def trial(
        self,
        variant: _Variant,
        nu: float,
        warm: Array | None,
        effort: str,
        rival: float = math.inf,
    ) -> _Trial:
        """The variant at `warm` ("fixed"), at a few "starts", or at its "best".

        The last is not pursued if it cannot reach the cost of a `rival`.
        """
        (U, likelihood), link, n = self._for(variant.inputs), variant.link, len(self._y)
        u, slope = link.inverse(self._y), link.slope(self._y)
        centre, scale = u.mean(), u.std(ddof=1)
        values, line, size = (u - centre) / scale, np.zeros(U.shape[1] + 1), 1.0
        if variant.trend:  # Taken out first, so that the residuals keep their digits.
            basis = np.c_[np.ones(n), U]
            line = np.linalg.lstsq(basis, values, rcond=1e-12)[0]
            values = np.round((values - basis @ line) / _EXACT) * _EXACT
            size = 2.0 ** math.ceil(math.log2(max(values.std(), _EXACT)))
        noise = self._noise
        if isinstance(noise, np.ndarray):
            noise = noise / (slope * scale) ** 2
            size = max(size, min(float(np.median(noise)) ** 0.5, 1.0))
            noise = noise / size**2
        values = np.round(values / size / GRID) * GRID
        slope_std = _SLOPE_STD / size if variant.trend and size > _EXACT_SIZE else None
        likelihood = likelihood.of(values, noise, slope_std)
        # Of the results in their own units, so that all variants compare.
        units = n * math.log(max(size, _EXACT_SIZE) * scale) + np.log(slope).sum()
        added = units + self._penalty(variant)
        if size <= _EXACT_SIZE:  # Only rounding is left, which no other fit may beat.
            theta, flat = (
                likelihood.start(1.5, None, (0.0,)).theta,
                np.zeros(U.shape[1]),
            )
            size, best = (
                _EXACT_SIZE,
                Optimum(-5.0 * n, 1.5, theta, 0.0, 1.0, NUGGET, flat),
            )
        elif effort == "best":
            found = likelihood.maximize(nu, warm, rival - added)
            best = found or likelihood.start(nu, warm, (-2.0,))
        else:
            best = likelihood.start(nu, warm, (-0.7, 0.7) if effort == "starts" else ())
        best = dataclasses.replace(
            best,
            mean=line[0] + size * best.mean,
            variance=size**2 * best.variance,
            noise=size**2 * best.noise,
            slopes=None if best.slopes is None else line[1:] + size * best.slopes,
        )
        return _Trial(best.cost + added, variant, best, centre, scale)

    def race(
        self, variants: list[_Variant], warm: dict[float, Array], first: object
    ) -> list[_Trial]:
        """Each variant's best with each kernel. `first` is the likely winning pair."""
        pairs = [(variant, nu) for variant in dict.fromkeys(variants) for nu in KERNELS]
        found: dict[object, _Trial] = {}
        for variant, nu in sorted(pairs, key=lambda pair: pair != first):
            # Only a start from an earlier optimum shows early where it will end.
            costs = [trial.cost for trial in found.values() if nu in warm]
            rival = min(costs, default=math.inf)
            found[variant, nu] = self.trial(variant, nu, warm.get(nu), "best", rival)
        return [found[pair] for pair in pairs]

    def moved(self, trial: _Trial, **changes: object) -> _Trial:
        """Another variant at the trial's hyperparameters."""
        variant = dataclasses.replace(trial.variant, **changes)  # type: ignore[arg-type]
        theta, old = trial.best.theta.copy(), trial.variant.inputs
        if (
            variant.inputs is not old
        ):  # Each length keeps its share of the data's spread.
            before, after = (
                m(self._X).std(axis=0) + 1e-300 for m in (old, variant.inputs)
            )
            theta[: len(before)] += np.log(after / before)
        return self.trial(variant, trial.best.nu, theta, "fixed")

    def refined(self, trial: _Trial, options: InputOptions) -> _Trial:
        """The trial after changing each input's scale, and the link's parameter."""
        start = trial
        for i, allowed in enumerate(options.allowed):
            for choice in allowed:
                old = trial.variant.inputs
                if choice != old.choices[i]:
                    choices = (*old.choices[:i], choice, *old.choices[i + 1 :])
                    other = self.moved(
                        trial, inputs=options.build(choices, old.whitened)
                    )
                    trial = _cheapest([trial, other])
        if is_tunable(trial.variant.link):

            def cost(link: Link) -> float:
                return (
                    self.moved(trial, link=link).cost
                    if holds(link, self.reach)
                    else math.inf
                )

            link = tuned(trial.variant.link, self._y, cost, 2.0**-7)
            trial = _cheapest([trial, self.moved(trial, link=link)])
        if trial is start:
            return trial
        return self.trial(trial.variant, trial.best.nu, trial.best.theta, "best")


def _cheapest(trials: list[_Trial]) -> _Trial:
    """The first that is as good as any, so that rounding breaks no tie."""
    lowest = min(trial.cost for trial in trials)
    return next(trial for trial in trials if not trial.cost > lowest + 1e-3)


def select_scales(
    X: Array,
    y: Array,
    noise: Array | float | None,
    box: Array,
    options: InputOptions,
    earlier: Hyperparameters | None,
    ends: Array = _NO_ENDS,
) -> tuple[Hyperparameters, float]:
    """The best hyperparameters and scales, and minus the log of their evidence.

    Every variant is tried at a few hyperparameters. The best of them, the earlier one
    and the plain one are then fitted with each kernel. The link must also hold `ends`.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    (n, dim), search, maps = X.shape, _Search(X, y, noise, ends), options.starts()
    warm = {} if earlier is None else earlier.rivals
    trends = (False, True) if n >= dim + 2 + max(1, dim // 2) else (False,)
    finalists, favourite = [_Variant(maps[0], IDENTITY, False)], None
    if earlier is not None and earlier.inputs is not None:
        choices = earlier.inputs.choices
        if all(
            c in allowed for c, allowed in zip(choices, options.allowed, strict=True)
        ):
            inputs = options.build(choices, earlier.inputs.whitened)
            inputs = {m.key: m for m in (inputs, *maps)}[inputs.key]
            maps = list(dict.fromkeys([*maps, inputs]))
            link = dataclasses.replace(earlier.link, low=-math.inf, high=math.inf)
            if link.kind != "step" and holds(link, search.reach):
                trend = earlier.best.slopes is not None and True in trends
                finalists.append(_Variant(inputs, link, trend))
                favourite = finalists[-1], earlier.best.nu
    screened = []
    for inputs in maps:
        links = link_options(inputs(X), y) if n >= dim + 3 else [IDENTITY]
        variants = [
            _Variant(inputs, link, trend)
            for link in links
            for trend in trends
            if holds(link, search.reach)
        ]
        screened += [search.trial(v, 2.5, warm.get(2.5), "starts") for v in variants]
    screened.sort(key=lambda trial: round(trial.cost, 2))
    finalists += [trial.variant for trial in screened[:_FINALISTS]]

    fitted = search.race(finalists, warm, favourite)
    leader = _cheapest(fitted)
    won = _cheapest([leader, search.refined(leader, options)])
    if not won.cost < 1e9:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    same = (trial for trial in fitted if trial.variant == leader.variant)
    rivals = {trial.best.nu: trial.best.theta for trial in (*same, won)}
    fit = Hyperparameters(
        *(box, np.zeros(dim, bool), won.centre, won.scale, won.best, rivals),
        inputs=won.variant.inputs,
        link=won.variant.link,
    )
    return fit, won.cost
