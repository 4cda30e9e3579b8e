"""Choosing the scales of the inputs and the response, and a trend, by evidence."""

import dataclasses
import math

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._input_maps import InputOptions
from botorch_glw.models._record import (
    Hyperparameters,
    enough_rows,
    is_constant,
)
from botorch_glw.models._variants import Search, Trial, Variant, cheapest
from botorch_glw.models._warps import holds, warp_options
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.posteriors.exact._trend import pooling_of
from botorch_glw.sampling._crowding import MANY_INPUTS

_FINALISTS = 2
_NO_ENDS = np.empty(0)


def _trends(n: int, dim: int) -> list[int | None]:
    """The trends that `n` runs can settle.

    In few inputs the kernel learns a curvature itself. In many it cannot, and small
    ones add up, so they may share one or each have their own.
    """
    counts = (0, 1, dim) if dim > MANY_INPUTS else (0,)
    spare = int(np.clip(dim // 2, 1, MANY_INPUTS))
    return [None, *(k for k in counts if n >= dim + k + 2 + spare)]


def _variant_of(
    fit: Hyperparameters | None, options: InputOptions, search: Search, n: int
) -> Variant | None:
    """That of an earlier fit, if these `n` results allow it."""
    if fit is None or fit.inputs is None:
        return None
    choices, dim = fit.inputs.choices, len(fit.logs)
    warp = dataclasses.replace(fit.warp, low=-math.inf, high=math.inf)
    if any(c not in own for c, own in zip(choices, options.allowed, strict=True)):
        return None
    if warp.kind == "step" or not holds(warp, search.reach):
        return None
    trend = (
        None
        if fit.best.slopes is None
        else pooling_of(fit.best.curvatures, dim).shape[1]
    )
    inputs = options.build(choices, fit.inputs.whitened)
    return Variant(inputs, warp, trend if trend in _trends(n, dim) else None)


def _searched(
    search: Search,
    X: Array,
    y: Array,
    options: InputOptions,
    earlier: Hyperparameters | None,
) -> tuple[list[Trial], Trial]:
    """The finalists with each kernel, and the best of them once refined."""
    (n, dim), maps = X.shape, options.starts()
    warm = {} if earlier is None else earlier.warm_starts
    finalists, favourite = [Variant(maps[0], IDENTITY, None)], None
    if earlier and (own := _variant_of(earlier, options, search, n)):
        inputs = {m.key: m for m in (own.inputs, *maps)}[own.inputs.key]
        maps = list(dict.fromkeys([*maps, inputs]))
        finalists.append(dataclasses.replace(own, inputs=inputs))
        favourite = finalists[-1], earlier.best.nu
    screened = []
    for inputs in maps:
        warps = warp_options(inputs(X), y) if n >= dim + 3 else [IDENTITY]
        variants = [
            Variant(inputs, warp, trend)
            for warp in warps
            for trend in _trends(n, dim)
            if holds(warp, search.reach)
        ]
        screened += [search.trial(v, 2.5, warm.get(2.5), "starts") for v in variants]
    screened.sort(key=lambda trial: round(trial.cost, 2))
    finalists += [trial.variant for trial in screened[:_FINALISTS]]
    fitted = search.race(finalists, warm, favourite)
    leader = cheapest(fitted)
    return fitted, cheapest([leader, search.refined(leader, options)])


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
    the variant. The warp must also hold `ends`.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    (n, dim), search, chosen = X.shape, Search(X, y, noise, ends), None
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
            if earlier and same and earlier.warp.kind == chosen.warp.kind
            else pilot
        )
        fitted = search.race([chosen], start.warm_starts, (chosen, start.best.nu))
        won = cheapest(fitted)
    if not won.cost < 1e9:
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    leading = cheapest(fitted).variant
    warm_starts = {
        t.best.nu: t.best.theta
        for t in (*fitted, won)
        if t is won or t.variant == leading
    }
    fit = Hyperparameters(
        *(box, np.zeros(dim, bool), won.centre, won.scale, won.best, warm_starts),
        inputs=won.variant.inputs,
        warp=won.variant.warp,
    )
    return fit, won.cost
