"""Choosing the scales of the inputs and the response, and a trend, by evidence."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._input_maps import InputMap, InputOptions
from botorch_glw.models._likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._links import JUMP_COST, holds, is_tunable, link_options, tuned
from botorch_glw.models._selection import (
    GRID,
    KERNELS,
    Hyperparameters,
    enough_rows,
    is_constant,
)
from botorch_glw.posteriors._link import IDENTITY, Link
from botorch_glw.posteriors._trend import pooling_of, terms
from botorch_glw.sampling._design import MANY_INPUTS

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
    trend: int | None  # How many free curvatures it has, beside its slopes.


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
            + (_TREND + _TREND_EACH_RUN * n) * (variant.trend is not None)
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


def _trends(n: int, dim: int) -> list[int | None]:
    """The trends that `n` runs can settle.

    In few inputs the kernel learns a curvature itself. In many it cannot, and small
    ones add up, so they may share one or each have their own.
    """
    counts = (0, 1, dim) if dim > MANY_INPUTS else (0,)
    spare = int(np.clip(dim // 2, 1, MANY_INPUTS))
    return [None, *(k for k in counts if n >= dim + k + 2 + spare)]


def _variant_of(
    fit: Hyperparameters | None, options: InputOptions, search: _Search, n: int
) -> _Variant | None:
    """That of an earlier fit, if these `n` results allow it."""
    if fit is None or fit.inputs is None:
        return None
    choices, dim = fit.inputs.choices, len(fit.logs)
    link = dataclasses.replace(fit.link, low=-math.inf, high=math.inf)
    if any(c not in own for c, own in zip(choices, options.allowed, strict=True)):
        return None
    if link.kind == "step" or not holds(link, search.reach):
        return None
    trend = (
        None
        if fit.best.slopes is None
        else pooling_of(fit.best.curvatures, dim).shape[1]
    )
    inputs = options.build(choices, fit.inputs.whitened)
    return _Variant(inputs, link, trend if trend in _trends(n, dim) else None)


def _searched(
    search: _Search,
    X: Array,
    y: Array,
    options: InputOptions,
    earlier: Hyperparameters | None,
) -> tuple[list[_Trial], _Trial]:
    """The finalists with each kernel, and the best of them once refined."""
    (n, dim), maps = X.shape, options.starts()
    warm = {} if earlier is None else earlier.rivals
    finalists, favourite = [_Variant(maps[0], IDENTITY, None)], None
    if earlier and (own := _variant_of(earlier, options, search, n)):
        inputs = {m.key: m for m in (own.inputs, *maps)}[own.inputs.key]
        maps = list(dict.fromkeys([*maps, inputs]))
        finalists.append(dataclasses.replace(own, inputs=inputs))
        favourite = finalists[-1], earlier.best.nu
    screened = []
    for inputs in maps:
        links = link_options(inputs(X), y) if n >= dim + 3 else [IDENTITY]
        variants = [
            _Variant(inputs, link, trend)
            for link in links
            for trend in _trends(n, dim)
            if holds(link, search.reach)
        ]
        screened += [search.trial(v, 2.5, warm.get(2.5), "starts") for v in variants]
    screened.sort(key=lambda trial: round(trial.cost, 2))
    finalists += [trial.variant for trial in screened[:_FINALISTS]]
    fitted = search.race(finalists, warm, favourite)
    leader = _cheapest(fitted)
    return fitted, _cheapest([leader, search.refined(leader, options)])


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
    and the plain one are then fitted with each kernel. Of very many runs, some choose
    the variant. The link must also hold `ends`.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    (n, dim), search, chosen = X.shape, _Search(X, y, noise, ends), None
    rows = enough_rows(n, dim)
    if len(rows) < n and not is_constant(y[rows]):
        own = noise[rows] if isinstance(noise, np.ndarray) else noise
        pilot = select_scales(
            X[rows], y[rows], own, box, options, earlier, search.reach
        )[0]
        chosen = _variant_of(pilot, options, search, n)
    if chosen is None:
        fitted, won = _searched(search, X, y, options, earlier)
    else:
        same = earlier and earlier.inputs and earlier.inputs.key == chosen.inputs.key
        start = (
            earlier
            if earlier and same and earlier.link.kind == chosen.link.kind
            else pilot
        )
        fitted = search.race([chosen], start.rivals, (chosen, start.best.nu))
        won = _cheapest(fitted)
    if not won.cost < 1e9:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    leading = _cheapest(fitted).variant
    rivals = {
        t.best.nu: t.best.theta
        for t in (*fitted, won)
        if t is won or t.variant == leading
    }
    fit = Hyperparameters(
        *(box, np.zeros(dim, bool), won.centre, won.scale, won.best, rivals),
        inputs=won.variant.inputs,
        link=won.variant.link,
    )
    return fit, won.cost
