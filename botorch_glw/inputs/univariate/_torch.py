"""torch's distributions under the method names of SciPy's."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
import torch
from torch import distributions
from torch.distributions.relaxed_bernoulli import LogitRelaxedBernoulli

from botorch_glw._checks import Array, as_array
from botorch_glw.inputs.univariate._mixed import Mixed

# torch has no inverse CDF for many of these, and no upper tail for any.
_SCIPY_TWINS: dict[type, Callable[[Callable[[str], float]], Any]] = {
    distributions.Normal: lambda p: scipy.stats.norm(p("loc"), p("scale")),
    distributions.LogNormal: lambda p: scipy.stats.lognorm(
        p("scale"), 0, math.exp(p("loc"))
    ),
    distributions.Uniform: lambda p: scipy.stats.uniform(
        p("low"), p("high") - p("low")
    ),
    distributions.Beta: lambda p: scipy.stats.beta(
        p("concentration1"), p("concentration0")
    ),
    distributions.Gamma: lambda p: scipy.stats.gamma(
        p("concentration"), 0, 1 / p("rate")
    ),
    distributions.InverseGamma: lambda p: scipy.stats.invgamma(
        p("concentration"), 0, p("rate")
    ),
    distributions.Chi2: lambda p: scipy.stats.chi2(p("df")),
    distributions.Exponential: lambda p: scipy.stats.expon(0, 1 / p("rate")),
    distributions.Weibull: lambda p: scipy.stats.weibull_min(
        p("concentration"), 0, p("scale")
    ),
    distributions.Gumbel: lambda p: scipy.stats.gumbel_r(p("loc"), p("scale")),
    distributions.Laplace: lambda p: scipy.stats.laplace(p("loc"), p("scale")),
    distributions.StudentT: lambda p: scipy.stats.t(p("df"), p("loc"), p("scale")),
    distributions.Cauchy: lambda p: scipy.stats.cauchy(p("loc"), p("scale")),
    distributions.HalfNormal: lambda p: scipy.stats.halfnorm(0, p("scale")),
    distributions.HalfCauchy: lambda p: scipy.stats.halfcauchy(0, p("scale")),
    distributions.Pareto: lambda p: scipy.stats.pareto(p("alpha"), 0, p("scale")),
    distributions.FisherSnedecor: lambda p: scipy.stats.f(p("df1"), p("df2")),
    distributions.VonMises: lambda p: scipy.stats.vonmises(
        p("concentration"), p("loc")
    ),
    LogitRelaxedBernoulli: lambda p: scipy.stats.logistic(
        p("logits") / p("temperature"), 1 / p("temperature")
    ),
}
if hasattr(distributions, "GeneralizedPareto"):  # Not in the oldest torch supported.
    _SCIPY_TWINS[distributions.GeneralizedPareto] = lambda p: scipy.stats.genpareto(
        p("concentration"), p("loc"), p("scale")
    )


def evaluate(function: Callable[[torch.Tensor], torch.Tensor], x: Array) -> Array:
    """An elementwise function of torch's, on an array and in float64."""
    if not np.size(x):
        return np.empty(np.shape(x))
    with torch.no_grad():
        values = function(torch.tensor(x, dtype=torch.double).reshape(-1, 1))
    return values.reshape(np.shape(x)).numpy()


class FromTorch:
    """A distribution that is known only by its `log_prob`, `cdf` and `icdf`."""

    def __init__(self, source: distributions.Distribution) -> None:
        self._source = source
        # The declared support can be too wide, and the range of `icdf` too narrow: it
        # is often clamped. The density just beyond that range tells which it is.
        reached = np.sort(self.ppf(np.array([0.0, 1.0])))
        step = 1e-3 * np.ptp(self.ppf(np.array([0.25, 0.75])))
        step += 1e-6 * abs(reached)  # Past the rounding of float32 parameters.
        declared = [
            float(getattr(_declared_support(source), name, default))
            for name, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        ]
        goes_on = [self._has_density(x) for x in reached + step * [-1, 1]]
        self._ends = np.where(goes_on, declared, reached.clip(declared[0], declared[1]))
        self._inside = np.nextafter(self._ends, self._ends[::-1])

    def _has_density(self, x: Array) -> bool:
        try:
            return bool(np.isfinite(evaluate(self._source.log_prob, x)))
        except ValueError:  # torch's own check of the support.
            return False

    def support(self) -> Array:
        return self._ends

    def logpdf(self, x: Array) -> Array:
        values = evaluate(self._source.log_prob, x.clip(*self._inside))
        return np.where((x < self._ends[0]) | (x > self._ends[1]), -np.inf, values)

    def cdf(self, x: Array) -> Array:
        return evaluate(self._source.cdf, x.clip(*self._inside))

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)

    def ppf(self, u: Array) -> Array:
        return evaluate(self._source.icdf, u)

    def isf(self, u: Array) -> Array:
        return self.ppf(1 - u)


def _declared_support(source: distributions.Distribution) -> Any:
    try:
        return source.support
    except (AssertionError, NotImplementedError):  # Broken by a pickle, or unstated.
        return None


class _Transformed:
    """A monotone function of a distribution, whose support and tails it inherits.

    Attributes:
        images: Those of the base's ends, rising, as torch computes them.
    """

    def __init__(self, base: Any, transforms: list[distributions.Transform]) -> None:
        self._base = base
        self._map = distributions.ComposeTransform(transforms)
        lower, upper = base.support()
        inner = base.ppf(np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6]))
        images = evaluate(self._map, np.r_[lower, inner, upper])
        self._rising = bool(images[2] < images[4])
        images = images if self._rising else images[::-1]
        if not (self._map.bijective and (images[:-1] <= images[1:]).all()):
            raise ValueError("its transforms are not monotone where its base lies")
        # Some transforms clamp, as the logit does at 0 and 1. The end is then infinite.
        endless, ends = np.array([-np.inf, np.inf]), np.array([lower, upper])
        clamped = np.zeros(2, bool)
        with suppress(ValueError):  # torch's own check of the support.
            gap = evaluate(self._map.inv, endless) - ends[:: 1 if self._rising else -1]
            clamped = abs(gap) < 1e-12 * np.ptp(inner[[1, 3]])
        self._ends = np.where(clamped, endless, images[[0, -1]])
        self.images = images[[0, -1]]
        self._inside = np.nextafter(self._ends, self._ends[::-1])

    def _back(self, x: Array) -> Array:
        return evaluate(self._map.inv, x.clip(*self._inside))

    def support(self) -> Array:
        return self._ends

    def logpdf(self, x: Array) -> Array:
        stretch = evaluate(
            lambda y: self._map.log_abs_det_jacobian(self._map.inv(y), y),
            x.clip(*self._inside),
        )
        values = self._base.logpdf(self._back(x).clip(*self._base.support())) - stretch
        return np.where((x < self._ends[0]) | (x > self._ends[1]), -np.inf, values)

    def cdf(self, x: Array) -> Array:
        return (self._base.cdf if self._rising else self._base.sf)(self._back(x))

    def sf(self, x: Array) -> Array:
        return (self._base.sf if self._rising else self._base.cdf)(self._back(x))

    def ppf(self, u: Array) -> Array:
        inverse = self._base.ppf if self._rising else self._base.isf
        return evaluate(self._map, inverse(u))

    def isf(self, u: Array) -> Array:
        inverse = self._base.isf if self._rising else self._base.ppf
        return evaluate(self._map, inverse(u))


def inverse_transforms(source: Any) -> list[tuple[Any, Any]]:
    """Each `transform.inv` within `source`, with the transform that a pickle drops."""
    if not isinstance(source, distributions.Distribution | distributions.Transform):
        return []
    state = vars(source)
    parts = [*state.get("transforms", ()), *state.get("parts", ())]
    parts += [state.get("base_dist"), state.get("distribution")]
    parts += [state.get("_component_distribution")]
    if type(source).__name__ == "_InverseTransform":
        return [(source, state["_inv"]), *inverse_transforms(state["_inv"])]
    return [pair for part in parts for pair in inverse_transforms(part)]


def relink(pairs: list[tuple[Any, Any]]) -> None:
    """Repair what `inverse_transforms` found, after a pickle."""
    for inverse, forward in pairs:
        vars(inverse)["_inv"] = forward


def is_discrete(source: distributions.Distribution) -> bool:
    """Whether it, or the distribution that it is a function of, is discrete."""
    base = getattr(source, "base_dist", getattr(source, "component_distribution", None))
    if isinstance(base, distributions.Distribution) and is_discrete(base):
        return True
    return bool(getattr(_declared_support(source), "is_discrete", False))


def require_one_variable(source: distributions.Distribution) -> None:
    """Refuse a batch, or a distribution of vectors."""
    if (source.batch_shape + source.event_shape).numel() != 1:
        raise ValueError("it has several dimensions; give one marginal for each input")


def parameters_of(source: Any, part: int | None) -> Callable[[str], float]:
    """Its parameters by name, or those of one `part` of a batch."""
    return lambda name: (
        getattr(source, name).expand(source.batch_shape).reshape(-1)[part or 0].item()
    )


def mixture_weights(source: distributions.MixtureSameFamily) -> Array:
    """The probabilities of its components."""
    weights = as_array(source.mixture_distribution.probs, "probs").reshape(-1)
    return weights / weights.sum()


def from_torch(source: Any, part: int | None = None) -> Any:
    """SciPy's own version of a torch distribution, or else one with SciPy's names.

    `part` picks one of a batch, which is how a mixture holds its components.
    """
    if part is None:
        require_one_variable(source)
    for kind in type(source).__mro__:
        if kind in _SCIPY_TWINS:
            return _SCIPY_TWINS[kind](parameters_of(source, part))
        if kind is distributions.Independent:
            return from_torch(source.base_dist, part)
        if kind is distributions.TransformedDistribution and part is None:
            return _Transformed(from_torch(source.base_dist), source.transforms)
        if type(source) is distributions.MixtureSameFamily and part is None:
            weights, batch = mixture_weights(source), source.component_distribution
            return Mixed([from_torch(batch, i) for i in range(len(weights))], weights)
        if {"log_prob", "cdf", "icdf"} & vars(kind).keys():
            break  # It is no longer what its parents are.
    if part is not None:
        raise ValueError(f"its components are of the class {type(source).__name__}")
    return FromTorch(source)


def as_held(source: Any) -> Any:
    """SciPy's version of one of torch's own families, as that holds no tensors.

    The three exceptions are those for which stored studies know torch's own quantiles.
    """
    kept = ("VonMises", "LogitRelaxedBernoulli", "GeneralizedPareto")
    twinned = type(source) in _SCIPY_TWINS and type(source).__name__ not in kept
    return from_torch(source) if twinned else source
