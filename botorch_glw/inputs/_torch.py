"""The reader for torch's distributions of one variable.

torch has no inverse CDF for many families and no upper tail for any, and it computes in
the precision of the parameters. So each named family is read as its twin in SciPy.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from botorch_glw._checks import Array, as_array
from botorch_glw.inputs._laws import (
    FAMILIES,
    PERIODIC,
    Atoms,
    Function,
    Law,
    least_float,
    on_lattice,
    read_scipy,
)
from botorch_glw.inputs._normals import WHOLE_LINE

# The twins that need arithmetic are functions of `p`, which gives a parameter by name.
TWINS = FAMILIES["twins"] | {
    "Exponential": lambda p: stats.expon(0, 1 / p("rate")),
    "Gamma": lambda p: stats.gamma(p("concentration"), 0, 1 / p("rate")),
    "LogNormal": lambda p: stats.lognorm(p("scale"), 0, np.exp(p("loc"))),
    "LogitRelaxedBernoulli": lambda p: stats.logistic(
        p("logits") / p("temperature"), 1 / p("temperature")
    ),
    "NegativeBinomial": lambda p: stats.nbinom(p("total_count"), 1 - p("probs")),
    "Uniform": lambda p: stats.uniform(p("low"), p("high") - p("low")),
}


def _name(kind: type) -> str:
    """Return the name of one of torch's own classes, and "" for any other class."""
    return kind.__name__ if kind.__module__.startswith("torch.") else ""


def _twin(source: Any, name: str, part: int = 0) -> Any:
    def parameter(key: Any) -> float:
        if not isinstance(key, str):
            return key
        return getattr(source, key).expand(source.batch_shape).ravel()[part].item()

    if callable(twin := TWINS[name]):
        return twin(parameter)
    return getattr(stats, twin[0])(*map(parameter, twin[1:]))


def without_tensors(source: Any) -> Any:
    """Return SciPy's twin of a named family, which later changes cannot reach.

    Anything else is returned as it is. So are three families for which study files of
    format 1 recorded torch's own quantiles.
    """
    name = _name(type(source))
    kept = name in FAMILIES["kept_in_torch"]
    return _twin(source, name) if name in TWINS and not kept else source


@torch.no_grad()
def evaluate(function: Any, x: Array) -> Array:
    """Apply an elementwise function of torch to an array, in float64."""
    column = torch.tensor(x, dtype=torch.double).reshape(-1, 1)
    return (function(column) if len(column) else column).reshape(np.shape(x)).numpy()


def _within(ends: Array, function: Any) -> Function:
    """Return a function of torch for arrays, which is asked only between `ends`."""
    return lambda x: evaluate(function, x.clip(*np.nextafter(ends, ends[::-1])))


def _mixture(parts: list[Any], weights: Array) -> Law | Atoms:
    if isinstance(parts[0], Atoms):
        masses = [w * part.masses for w, part in zip(weights, parts, strict=True)]
        values = np.hstack([part.values for part in parts])
        return Atoms(values, np.hstack(masses), parts[0].endless)
    if parts[0].family in PERIODIC:
        raise ValueError("it is a mixture of periodic distributions")

    def each(name: str, x: Array) -> Array:
        return np.stack([getattr(part, name)(x) for part in parts], axis=-1)

    ends = np.sort([part.ends for part in parts], axis=None)[[0, -1]]
    return Law(
        lambda x: special.logsumexp(each("logpdf", x) + np.log(weights), -1),
        cdf := lambda x: each("cdf", x) @ weights,
        sf := lambda x: each("sf", x) @ weights,
        ends,
        lambda u: least_float(lambda x: cdf(x) >= u, *ends),
        lambda u: least_float(lambda x: sf(x) <= u, *ends),
    )


def _transformed(base: Law | Atoms, transform: Any) -> Law | Atoms:
    """Return the law of a monotone function of `base`, which keeps the base's tails."""
    if isinstance(base, Atoms):
        values = evaluate(transform, base.values)
        rising = values[base.values.argmin()] <= values[base.values.argmax()]
        return Atoms(values, base.masses, base.endless[:: 1 if rising else -1])
    inner = base.ppf(np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6]))
    images = evaluate(transform, np.insert(base.ends, 1, inner))
    step = 1 if images[2] < images[4] else -1
    images = images[::step]
    if not (transform.bijective and (images[:-1] <= images[1:]).all()):
        raise ValueError("its transforms are not monotone where its base lies")
    ends = images = images[[0, -1]]
    # Some transforms clamp, as the logit does at 0 and 1. The true end is infinite.
    with suppress(ValueError):  # From torch's own check of the support.
        gap = evaluate(transform.inv, WHOLE_LINE) - base.ends[::step]
        ends = np.where(abs(gap) < 1e-12 * base.spread, WHOLE_LINE, images)
    back = _within(ends, transform.inv)
    stretch = _within(
        ends, lambda y: transform.log_abs_det_jacobian(transform.inv(y), y)
    )
    (cdf, ppf), (sf, isf) = [(base.cdf, base.ppf), (base.sf, base.isf)][::step]
    return Law(
        lambda x: base.logpdf(back(x).clip(*base.ends)) - stretch(x),
        lambda x: cdf(back(x)),
        lambda x: sf(back(x)),
        ends,
        lambda u: evaluate(transform, ppf(u)),
        lambda u: evaluate(transform, isf(u)),
        fast_inverse=True,
        images=images,
    )


def _custom(source: Any) -> Law | Atoms:
    """Read a distribution that is known only by `log_prob`, `cdf` and `icdf`."""
    support = None
    with suppress(AssertionError, NotImplementedError):  # Broken by a pickle, or unset.
        support = source.support
    lower = float(getattr(support, "lower_bound", -np.inf))
    upper = float(getattr(support, "upper_bound", np.inf))
    if support is torch.distributions.constraints.boolean:
        lower = 0
        upper = 1
    if getattr(support, "is_discrete", False):
        start = np.clip(0.0, lower, upper)
        return on_lattice(
            lambda x: np.exp(evaluate(source.log_prob, x)), start, lower, upper
        )
    # The declared support can be too wide, and the range of `icdf` too narrow, as it is
    # often clamped. The density just beyond that range tells which is the case.
    u = np.array([0, 0.25, 0.75, 1])
    first, low, high, last = np.sort(evaluate(source.icdf, u))
    ends = np.clip([first, last], lower, upper)
    for side, (x, sign) in enumerate([(first, -1), (last, 1)]):
        beyond = x + sign * (1e-3 * (high - low) + 1e-6 * abs(x))
        with suppress(ValueError):  # From torch's own check of the support.
            if np.isfinite(evaluate(source.log_prob, beyond)):
                ends[side] = (lower, upper)[side]
    return Law(
        _within(ends, source.log_prob),
        cdf := _within(ends, source.cdf),
        lambda x: 1 - cdf(x),
        ends,
        ppf := lambda u: evaluate(source.icdf, u),
        lambda u: ppf(1 - u),
        fast_inverse=True,
    )


def read_torch(source: Any, part: int | None = None) -> Law | Atoms:
    """Read a distribution of torch, or the component `part` of a mixture's batch."""
    if part is None and (source.batch_shape + source.event_shape).numel() != 1:
        raise ValueError("it has several dimensions; give one marginal for each input")
    for kind in type(source).__mro__:
        name = _name(kind)
        if name in TWINS:
            return read_scipy(_twin(source, name, part or 0))
        if name == "Categorical":
            table = as_array(source.probs, "probs").reshape(-1, source.probs.shape[-1])
            return Atoms(np.arange(table.shape[1]), table[part or 0])
        if name == "Independent":
            return read_torch(source.base_dist, part)
        if name == "TransformedDistribution" and part is None:
            transform = torch.distributions.ComposeTransform(source.transforms)
            return _transformed(read_torch(source.base_dist), transform)
        if name == "MixtureSameFamily" and part is None:
            weights = as_array(source.mixture_distribution.probs, "probs").ravel()
            used = np.flatnonzero(weights).tolist()
            parts = [read_torch(source.component_distribution, i) for i in used]
            return _mixture(parts, weights[used] / weights.sum())
        if {"log_prob", "cdf", "icdf"} & vars(kind).keys():
            break  # A class with methods of its own is no longer what its parents are.
    if part is not None:
        raise ValueError(f"its components are of the class {type(source).__name__}")
    return _custom(source)
