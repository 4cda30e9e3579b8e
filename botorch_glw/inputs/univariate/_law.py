"""One interface to the continuous distributions of one variable, and what they are."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
from scipy import special

from botorch_glw._checks import Array

# Scores are resolved this far, where 3e-89 lies beyond. No draw in a box goes further.
REACH = 20.0

# These have an inverse of their own, which costs from 3 microseconds a point upwards.
_SLOW_INVERSE = {
    *("invgauss", "ksone", "kstwo", "ncf", "nct", "ncx2", "norminvgauss"),
    *("skewnorm", "wald"),
}
_SLOW_DENSITY = {"irwinhall", "ksone", "kstwo", "levy_stable", "studentized_range"}


class ScoreMap(Protocol):
    """The rising map between the values x of an input and their normal scores z."""

    @property
    def reach(self) -> Array:
        """The least and the greatest score that it resolves."""

    def to_normal(self, x: Array) -> Array:
        """The scores of values within the support. NaN where they are unknown."""

    def from_normal(self, z: Array) -> Array:
        """The inverse of `to_normal`."""


def log_normal_density(z: Array) -> Array:
    """log phi(z)."""
    return -0.5 * (z * z + math.log(2 * math.pi))


def scores_of(below: Array, above: Array) -> Array:
    """Scores from the probabilities on both sides. NaN if those are not such."""
    tail = np.minimum(below, above)
    valid = (tail > -1e-12) & (abs(below + above - 1) < 1e-4)
    z = special.ndtri(np.where(valid, tail.clip(0, None), np.nan))
    return np.where(below < above, z, -z)


@dataclass(frozen=True)
class Law:
    """A distribution's own functions, none of which is trusted yet.

    Attributes:
        family: SciPy's name for it, if it is one of SciPy's own.
        parameters: Then its shapes, `loc` and `scale`.
        fast_inverse: Whether `ppf` can be called on a million points.
        fast_density: Whether `logpdf` can, and is its own.
        own_density: Whether `logpdf` is more than a difference of the CDF.
        whole: The law that this one is a truncation of, if any.
    """

    logpdf: Any
    cdf: Any
    sf: Any
    ppf: Any
    isf: Any
    lower: float
    upper: float
    quartiles: Array
    family: str | None = None
    parameters: tuple[float, ...] = ()
    fast_inverse: bool = True
    fast_density: bool = True
    own_density: bool = True
    whole: "Law | None" = None

    @property
    def spread(self) -> float:
        """The interquartile range."""
        return float(self.quartiles[2] - self.quartiles[0])

    def grain(self, x: Array) -> Array:
        """The distance from `x` that is as good as none."""
        return 1e-9 * self.spread + 8 * np.spacing(abs(x))

    def scores(self, x: Array) -> Array:
        """Normal scores, by `cdf` and `sf`."""
        return scores_of(self.cdf(x), self.sf(x))

    def quantiles(self, z: Array) -> Array:
        """The values at normal scores, by `ppf` and `isf`."""
        x, low, tail = np.empty_like(z), z < 0, special.ndtr(-abs(z))
        x[low], x[~low] = self.ppf(tail[low]), self.isf(tail[~low])
        return x


def functions_of(source: Any) -> list[Any]:
    """The first five fields of a `Law`, in either of SciPy's namings."""
    newer = hasattr(source, "iccdf")
    names = ("ccdf", "icdf", "iccdf") if newer else ("sf", "ppf", "isf")
    density = "logpmf" if hasattr(source, "pmf") and not newer else "logpdf"
    return [getattr(source, name) for name in (density, "cdf", *names)]


def restore_normals(source: Any) -> None:
    """Repair each `scipy.stats.Normal` within `source`, after a pickle.

    A pickle calls its `__new__` with no arguments, which makes a standard normal. That
    keeps `mu` and `sigma` in its state, and ignores them.
    """
    state = getattr(source, "__dict__", {})
    if type(source) is type(scipy.stats.Normal()) and state.get("_parameters"):
        source.__class__ = scipy.stats.Normal
        source.reset_cache()  # It holds methods of the wrong class.
    for part in (state.get("_dist"), *state.get("_components", ())):
        if part is not None:
            restore_normals(part)


def _number(value: Any) -> float:
    return float(np.ravel(value).item())


def _family(source: Any) -> tuple[str | None, tuple[float, ...]]:
    stats = scipy.stats
    if type(source) in (stats.Normal, type(stats.Normal())):
        return "norm", (_number(source.mean()), _number(source.standard_deviation()))
    if type(source) is stats.Uniform:
        return "uniform", (_number(source.a), _number(source.b - source.a))
    generator: Any = getattr(source, "dist", source)
    if not isinstance(generator, stats.rv_continuous):
        return None, ()
    family, shapes = generator.name, generator.shapes or ""
    if type(generator) is not type(getattr(stats, family, None)):  # A user's class.
        return None, ()
    names = [*shapes.replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | getattr(source, "kwds", {})
    given |= zip(names, getattr(source, "args", ()), strict=False)
    return family, tuple(_number(given[name]) for name in names)


def inherits(source: Any, *methods: str) -> bool:
    """Whether SciPy's generic numerics stand in for all of these methods."""
    kind, base = type(getattr(source, "dist", source)), scipy.stats.rv_continuous
    return issubclass(kind, base) and all(
        getattr(kind, name) is getattr(base, name) for name in methods
    )


def _whole(
    source: Any, family: str | None, parameters: tuple[float, ...]
) -> Law | None:
    if family == "truncnorm":
        return read_law(scipy.stats.norm(*parameters[2:]))
    if hasattr(getattr(source, "dist", None), "whole") and hasattr(source, "call"):
        return read_law(source.dist.whole(*source.args[:-2], **source.kwds))
    return None


def read_law(source: Any) -> Law:
    """Read anything that has the methods of a SciPy distribution."""
    logpdf, cdf, sf, ppf, isf = functions_of(source)
    if np.size(ppf(np.array(0.5))) != 1:
        raise ValueError("its parameters are arrays; give one for each input")
    lower, upper = map(_number, source.support())
    quartiles = np.ravel(ppf(np.array([0.25, 0.5, 0.75]))).astype(float)
    if not 0 < quartiles[2] - quartiles[0] < math.inf:
        raise ValueError("its parameters are not valid")
    family, parameters = _family(source)
    # The newer random variables do not tell whether they search for their inverse.
    searches = hasattr(source, "iccdf") or inherits(source, "_ppf", "ppf")
    differences = inherits(source, "_pdf", "_logpdf", "logpdf")
    return Law(
        *(logpdf, cdf, sf, ppf, isf),
        lower=lower,
        upper=upper,
        quartiles=quartiles,
        family=family,
        parameters=parameters,
        fast_inverse=not (searches or family in _SLOW_INVERSE),
        fast_density=not (differences or family in _SLOW_DENSITY),
        own_density=not differences,
        whole=_whole(source, family, parameters),
    )
