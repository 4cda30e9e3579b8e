"""The two forms in which a library's distribution is read, and the reader for SciPy.

A continuous distribution becomes a `Law`, and a discrete one becomes `Atoms`. A reader
raises a `ValueError` that gives the cause if it cannot read a distribution.
"""

import dataclasses
import functools
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from torch.distributions.transforms import _InverseTransform

from botorch_glw._checks import Array
from botorch_glw.inputs._normals import score_of

Function = Callable[[Array], Array]

# Where the turn of each periodic family starts, in units of `scale` from `loc`.
PERIODIC = {"vonmises": -np.pi, "wrapcauchy": 0.0}
FAMILIES = tomllib.loads(Path(__file__).with_name("families.toml").read_text())
_NEGLIGIBLE = 1e-40
_STANDARD_NORMAL = type(stats.Normal())
# Decorates code that calls a law in its far tails, and deals with NaN and infinity.
quietly = np.errstate(all="ignore")


@dataclasses.dataclass
class Law:
    """A continuous distribution's own functions, none of which has been checked yet.

    Attributes:
        ends: The lower and the upper end of the support.
        isf: The inverse of `sf`, which only a fast inverse or a transform needs.
        fast_inverse: Whether `ppf` and `isf` can be called on thousands of points.
        family: SciPy's name for the distribution, if it is one of SciPy's own.
        parameters: The shapes, `loc` and `scale` of such a family.
        own_density: Whether `logpdf` is more than a difference of the CDF.
        whole: The SciPy distribution that this one is a truncation of, if any.
        images: The ends of a transformed support, as torch computes them.
    """

    logpdf: Function
    cdf: Function
    sf: Function
    ends: Array
    ppf: Function
    isf: Any = None
    fast_inverse: bool = False
    family: str = ""
    parameters: Any = ()
    own_density: bool = True
    whole: Any = None
    images: Any = np.inf

    @functools.cached_property
    def quartiles(self) -> Array:
        """The quantiles at 1/4, 1/2 and 3/4."""
        return self.ppf(np.array([0.25, 0.5, 0.75]))

    @property
    def spread(self) -> float:
        """The interquartile range."""
        return float(self.quartiles[2] - self.quartiles[0])

    def resolution(self, x: Array) -> Array:
        """Return the distance within which a value cannot be told from each of `x`."""
        return 1e-9 * self.spread + 8 * np.spacing(abs(x))

    def scores(self, x: Array) -> Array:
        """Return normal scores, or NaN where `cdf` and `sf` are no probabilities."""
        below = self.cdf(x)
        above = self.sf(x)
        valid = (np.minimum(below, above) > -1e-12) & (abs(below + above - 1) < 1e-4)
        return np.where(valid, score_of(below, above), np.nan)

    def quantiles(self, z: Array) -> Array:
        """Return the values at the normal scores `z`, by `ppf` and `isf`."""
        return by_tail(z >= 0, self.ppf, self.isf, special.ndtr(-abs(z)))


class Atoms(NamedTuple):
    """The values of a discrete distribution and their probabilities.

    Attributes:
        endless: Whether more values, of negligible probability, lie past each end.
    """

    values: Array
    masses: Array
    endless: tuple[bool, ...] = (False, False)

    def checked(self) -> "Atoms":
        """Return distinct rising values whose masses sum to 1."""
        total = self.masses.sum()
        if not abs(total - 1) < 1e-5 or self.masses.min() < 0:
            raise ValueError(
                f"its probabilities sum to {total:.6g}, or one is negative"
            )
        keep = self.masses > _NEGLIGIBLE
        values, index = np.unique(self.values[keep].astype(float), return_inverse=True)
        if not np.isfinite(values).all():
            raise ValueError("its values are not finite")
        return Atoms(
            values, np.bincount(index, self.masses[keep]) / total, self.endless
        )


def on_lattice(pmf: Function, start: float, lower: float, upper: float) -> Atoms:
    """List ever more whole numbers around `start`, until no probability is left."""
    for width in 8.0 ** np.arange(2, 8):
        x = np.arange(max(lower, start - width), min(upper, start + width) + 1)
        masses = pmf(x)
        goes_on = np.where(x < start, lower < x[0], x[-1] < upper)
        last = masses[goes_on & (abs(x - start) > width / 2)].sum()
        if last <= _NEGLIGIBLE and masses.sum() > 1 - 1e-6:
            break
    if last > 1e-11:
        raise ValueError(f"it has over {width:,.0f} values; give a continuous one")
    return Atoms(x, masses, tuple(np.isinf([lower, upper])))


def by_tail(upper: Array, below: Function, above: Function, x: Array) -> Array:
    """Apply SciPy's function `above` to `x` where `upper` holds, and else `below`.

    SciPy skips a NaN, so each point is evaluated once, with its own array parameters.
    """
    return np.where(
        upper, above(np.where(upper, x, np.nan)), below(np.where(upper, np.nan, x))
    )


def least_integer(reached: Function, low: Array, high: Array) -> Array:
    """Bisect for the least integers in (low, high] from which `reached` holds."""
    # The mean is taken in this way because the sum may overflow.
    while ((middle := (low >> 1) + (high >> 1) + (low & high & 1)) > low).any():
        passed = reached(middle) & (middle > low)
        low = np.where(passed, low, middle)
        high = np.where(passed, middle, high)
    return high


def least_float(reached: Function, low: Array, high: Array) -> Array:
    """Bisect for the least floats in (low, high] from which `reached` holds.

    Each step halves the count of floats that are left, so their scale does not matter.
    """

    def value(rank: Array) -> Array:
        return np.copysign(abs(rank).view(float), rank)

    ends = np.array([low, high], float)
    ranks = np.where(ends < 0, -1, 1) * abs(ends).view(np.int64)
    return value(least_integer(lambda rank: reached(value(rank)), *ranks))


def is_discrete(source: Any) -> bool:
    """Return whether `source` is a discrete distribution of SciPy."""
    kinds = type(getattr(source, "dist", source)).__mro__
    return any(k.__name__ in ("rv_discrete", "DiscreteDistribution") for k in kinds)


def inherits(source: Any, *methods: str) -> bool:
    """Return whether SciPy's generic numerics stand in for all of the `methods`."""
    kind = type(getattr(source, "dist", source))
    base = stats.rv_continuous
    return issubclass(kind, base) and all(
        getattr(kind, name) is getattr(base, name) for name in methods
    )


def shapes_of(family: Any) -> list[str]:
    """Return the names of a SciPy family's shape parameters."""
    return (family.shapes or "").replace(",", " ").split()


def functions_of(source: Any) -> Law:
    """Return the functions of a SciPy distribution, whose parameters may be arrays."""
    logpdf = source.logpmf if is_discrete(source) else source.logpdf
    ends = np.array(np.broadcast_arrays(*source.support()), float)
    if hasattr(source, "iccdf"):  # One of the newer random variables.
        return Law(logpdf, source.cdf, source.ccdf, ends, source.icdf, source.iccdf)
    return Law(logpdf, source.cdf, source.sf, ends, source.ppf, source.isf)


def read_scipy(source: Any) -> Law | Atoms:
    """Read one of SciPy's frozen distributions, or of its newer random variables."""
    if type(source) in (stats.Normal, _STANDARD_NORMAL):
        source = stats.norm(source.mean(), source.standard_deviation())
    elif type(source) is stats.Uniform:
        source = stats.uniform(source.a, source.b - source.a)
    law = functions_of(source)
    family = getattr(source, "dist", source)
    if np.size(median := law.ppf(np.array(0.5))) != 1:
        raise ValueError("its parameters are arrays; give one for each input")
    if not np.isfinite(median):
        raise ValueError("its parameters are not valid")
    law.ends = law.ends.ravel()
    if hasattr(family, "xk"):  # Made with `values=`, and perhaps shifted.
        return Atoms(family.xk + (law.ends[0] - family.xk[0]), family.pk)
    if hasattr(source, "kwds"):
        names = [*shapes_of(family), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | source.kwds
        given |= zip(names, source.args, strict=False)
        law.parameters = [np.asarray(given[name], float).squeeze() for name in names]
    *shapes, loc, _ = law.parameters = law.parameters or (0.0, 1.0)
    if is_discrete(source):  # A frozen `pmf` misses a value that `loc` has rounded.
        ends = np.round(np.r_[median, law.ends] - loc)
        atoms = on_lattice(lambda x: np.ravel(family.pmf(x, *shapes)), *ends)
        return atoms._replace(values=atoms.values + loc)
    if type(family) is type(vars(stats).get(name := getattr(family, "name", ""))):
        law.family = name
    if law.family == "truncnorm":
        law.whole = stats.norm(*law.parameters[2:])
    elif hasattr(family, "whole") and hasattr(source, "call"):  # From `distribution`.
        law.whole = family.whole(*shapes[:-2], **source.kwds)
    # The newer random variables do not tell whether they search for their inverse.
    searches = hasattr(source, "iccdf") or inherits(source, "_ppf", "ppf")
    law.fast_inverse = not (searches or law.family in FAMILIES["slow_inverse"])
    law.own_density = not inherits(source, "_pdf", "_logpdf", "logpdf")
    return law


def _nested(sources: Iterable[Any]) -> Iterator[Any]:
    """Yield the distributions, and all distributions and transforms within them."""
    for source in sources:
        yield source
        state = getattr(source, "__dict__", {})
        for key in ("transforms", "parts", "_components"):
            yield from _nested(state.get(key, ()))
        keys = {"base_dist", "distribution", "_component_distribution", "_dist"}
        if isinstance(source, _InverseTransform):
            keys = {"_inv"}
        yield from _nested(part for key, part in state.items() if key in keys)


def dropped_from(sources: Iterable[Any]) -> list[Any]:
    """Return each `transform.inv` of torch with its transform, which a pickle drops."""
    return [(p, p._inv) for p in _nested(sources) if isinstance(p, _InverseTransform)]


def repair(sources: Iterable[Any], dropped: Iterable[Any] = ()) -> None:
    """Undo, in place, what a pickle does to distributions of torch and SciPy.

    A pickle calls `stats.Normal.__new__` with no arguments, which makes a standard
    normal. That object keeps `mu` and `sigma` in its state, and ignores them.
    """
    for inverse, transform in dropped:
        inverse._inv = transform
    for part in _nested(sources):
        if type(part) is _STANDARD_NORMAL and part._parameters:
            part.__class__ = stats.Normal
            part.reset_cache()  # The cache holds methods of the wrong class.
