"""One interface to the one-dimensional distributions of SciPy and torch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
import torch
from scipy import special
from torch import distributions

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError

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
}


class FromTorch:
    """SciPy's method names on a torch distribution that has `cdf` and `icdf`."""

    def __init__(self, source: distributions.Distribution) -> None:
        self._source = source
        # The support that a transformed distribution declares can be too wide.
        self._ends = np.sort(self._apply("icdf", np.array([0.0, 1.0])))
        self._inside = np.nextafter(self._ends, self._ends[::-1])

    def _apply(self, method: str, x: Array) -> Array:
        with torch.no_grad():
            values = getattr(self._source, method)(torch.tensor(x, dtype=torch.double))
        return values.reshape(np.shape(x)).numpy()

    def support(self) -> Array:
        return self._ends

    def logpdf(self, x: Array) -> Array:
        outside = (x < self._ends[0]) | (x > self._ends[1])
        return np.where(
            outside, -np.inf, self._apply("log_prob", x.clip(*self._inside))
        )

    def cdf(self, x: Array) -> Array:
        return self._apply("cdf", x.clip(*self._inside))

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)

    def ppf(self, u: Array) -> Array:
        return self._apply("icdf", u)

    def isf(self, u: Array) -> Array:
        return self._apply("icdf", 1 - u.clip(1e-16, None))


def _is_discrete(source: Any) -> bool:
    if isinstance(source, distributions.Distribution):
        return bool(getattr(source.support, "is_discrete", False))
    kinds = type(getattr(source, "dist", source)).__mro__
    return any(k.__name__ in ("rv_discrete", "DiscreteDistribution") for k in kinds)


def _from_torch(source: distributions.Distribution) -> Any:
    if (source.batch_shape + source.event_shape).numel() != 1:
        raise ValueError("it has several dimensions; give one marginal for each input")
    if type(source) in _SCIPY_TWINS:
        return _SCIPY_TWINS[type(source)](lambda name: getattr(source, name).item())
    return FromTorch(source)


class Marginal:
    """The continuous distribution of one input, with both tails at full precision."""

    def __init__(self, source: Any, name: str) -> None:
        label = getattr(getattr(source, "dist", None), "name", type(source).__name__)
        if _is_discrete(source):
            raise InputError(
                f"`{name}` ({label}) is discrete, but inputs must be continuous."
            )
        try:
            if isinstance(source, distributions.Distribution):
                source = _from_torch(source)
            newer = hasattr(source, "iccdf")
            names = ("ccdf", "icdf", "iccdf") if newer else ("sf", "ppf", "isf")
            self._sf, self._ppf, self._isf = (getattr(source, n) for n in names)
            self._cdf, self._logpdf = source.cdf, source.logpdf
            if np.size(self._ppf(np.array(0.5))) != 1:
                raise ValueError("its parameters are arrays; give one for each input")
            self.lower, self.upper = (np.ravel(x).item() for x in source.support())
            self.spread = float(np.ptp(self._ppf(np.array([0.25, 0.75]))))
            if not 0 < self.spread < math.inf:
                raise ValueError("its parameters are not valid")
        except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"`{name}` ({label}) is not supported: "
                f"{str(error) or 'it has no inverse CDF'}. Give a continuous "
                "distribution of one variable, such as `scipy.stats.norm(0, 1)`."
            ) from error
        self.ceiling = self._find_ceiling()

    def _find_ceiling(self) -> float:
        """The log density 1% of the probability away from a pole, or infinity."""
        ceiling = -math.inf
        for end, inverse in ((self.lower, self._ppf), (self.upper, self._isf)):
            if math.isfinite(end):
                near, far = self.log_pdf(inverse(np.array([1e-6, 1e-2])))
                if near > far + 1:
                    ceiling = max(ceiling, far)
        return ceiling if ceiling > -math.inf else math.inf

    def log_pdf(self, x: Array) -> Array:
        """The log density, finite at a pole."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                self._logpdf(x), nan=-np.inf, neginf=-np.inf, posinf=80
            )

    def to_normal(self, x: Array) -> Array:
        """The standard normal values that have the same CDF."""
        with np.errstate(all="ignore"):
            below, above = self._cdf(x), self._sf(x)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def from_normal(self, z: Array) -> Array:
        """The inverse of `to_normal`."""
        x, low, tail = np.empty_like(z), z < 0, special.ndtr(-abs(z))
        with np.errstate(all="ignore"):
            x[low], x[~low] = self._ppf(tail[low]), self._isf(tail[~low])
        return x
