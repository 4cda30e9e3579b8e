"""Distributions from the parameters that an engineer has."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from botorch_glw._checks import Array, as_array
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._text import suggestion
from botorch_glw.inputs._continuous import read_law, reading
from botorch_glw.inputs._laws import PERIODIC, least_float, shapes_of
from botorch_glw.inputs._predictive import Predictive

Parameters = dict[str, Any]

_MOMENTS = ["mean", "std", "cov"]
_ENDS = ["low", "high"]
_FAMILIES = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}


def _lognormal(mean: Array, std: Array) -> Any:
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(s=np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _gumbel(mean: Array, std: Array) -> Any:
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(loc=mean - np.euler_gamma * scale, scale=scale)


def _weibull(mean: Array, std: Array) -> Any:
    """Solve 1 + cov^2 = Gamma(1 + 2t) / Gamma(1 + t)^2 for t = 1 / shape."""
    target = np.log1p((std / mean) ** 2)

    def reached(t: Array) -> Array:
        exact = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        series = t**2 * (special.zeta(2) - 2 * special.zeta(3) * t)  # Where it cancels.
        return np.where(t < 1e-4, series, exact) >= target

    t = least_float(reached, 0 * target, 0 * target + 1e3)
    return stats.weibull_min(c=1 / t, scale=mean / special.gamma(1 + t))


# Each law from its mean and its standard deviation. The parameters go by keyword, which
# is how `_truncate` finds them.
_BY_MOMENTS: dict[str, Any] = {
    "normal": lambda mean, std: stats.norm(loc=mean, scale=std),
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "weibull": _weibull,
    "gamma": lambda mean, std: stats.gamma(a=(mean / std) ** 2, scale=std**2 / mean),
}


class _Truncated(stats.rv_continuous):
    """The family `whole`, with an interval's ends as two more shapes, as `truncnorm`.

    Each probability is a difference within the nearer tail of `whole`, so an interval
    far out in either tail keeps its precision.
    """

    def __init__(self, whole: Any, **options: Any) -> None:
        self.whole = whole
        shapes = ", ".join([*shapes_of(whole), "cut_low", "cut_high"])
        super().__init__(
            **{"name": f"truncated {whole.name}", "shapes": shapes} | options
        )

    def _updated_ctor_param(self) -> Parameters:  # Freezing makes a copy with these.
        return super()._updated_ctor_param() | {"whole": self.whole}

    def _get_support(self, *shapes: Array) -> tuple[Array, Array]:
        lower, upper = self.whole.support(*shapes[:-2])
        return np.maximum(lower, shapes[-2]), np.minimum(upper, shapes[-1])

    def _mass(self, *shapes: Array) -> Array:
        *own, a, b = shapes
        cdf = self.whole.cdf
        sf = self.whole.sf
        below = cdf(a, *own)
        return np.where(below < 0.5, cdf(b, *own) - below, sf(a, *own) - sf(b, *own))

    def _argcheck(self, *shapes: Array) -> Array:
        return self._mass(*shapes) > 0

    def _logpdf(self, x: Array, *shapes: Array) -> Array:
        return self.whole.logpdf(x, *shapes[:-2]) - np.log(self._mass(*shapes))

    def _pdf(self, x: Array, *shapes: Array) -> Array:
        return np.exp(self._logpdf(x, *shapes))

    def _cdf(self, x: Array, *shapes: Array) -> Array:
        return self._mass(*shapes[:-1], x) / self._mass(*shapes)

    def _sf(self, x: Array, *shapes: Array) -> Array:
        return self._mass(*shapes[:-2], x, shapes[-1]) / self._mass(*shapes)

    def _quantile(self, below: Array, above: Array, *shapes: Array) -> Array:
        *own, low, high = shapes
        mass = self._mass(*shapes)
        below = self.whole.cdf(low, *own) + below * mass
        above = self.whole.sf(high, *own) + above * mass
        return np.fmin(  # SciPy skips the NaN, so each point costs one inverse.
            self.whole.ppf(np.where(below < above, below, np.nan), *own),
            self.whole.isf(np.where(below < above, np.nan, above), *own),
        ).clip(low, high)

    def _ppf(self, u: Array, *shapes: Array) -> Array:
        return self._quantile(u, 1 - u, *shapes)

    def _isf(self, u: Array, *shapes: Array) -> Array:
        return self._quantile(1 - u, u, *shapes)


class Declared(Stored, type(stats.norm())):  # type: ignore[misc]
    """A frozen distribution that is copied and stored as the `call` that made it."""

    call: functools.partial[Any]

    def __getstate__(self) -> dict[str, Any]:
        return {"law": self.call.args[0]} | self.call.keywords

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = vars(truncated(**state))


def _check_names(
    law: str, given: Parameters, needed: list[str], optional: Iterable[str] = ()
) -> None:
    known = list(dict.fromkeys([*needed, *optional]))
    for name in [*given, *needed]:
        if name not in known or name not in given:
            raise InputError(
                f"The law {law!r} {'takes no' if name in given else 'needs'} `{name}`. "
                f"Its parameters are {known}. The laws that go by their moments are "
                f"{list(_BY_MOMENTS)}."
            )


def _require(holds: Any, law: str, name: str, value: Any, needed: str) -> None:
    if not np.all(holds):
        raise InputError(
            f"`{name}` of the law {law!r} must be {needed}, not {value!s:.200}."
        )


def _freeze(law: str, given: Parameters) -> Any:
    """Return the law before any truncation."""
    if "data" in given:
        _check_names(law, given, ["data"], _ENDS)
        found = Declared(Predictive(law, given["data"]))
        found.call = functools.partial(truncated, law, data=given["data"].tolist())
        return found
    if law in _BY_MOMENTS and not (law == "gamma" and "a" in given):
        _check_names(law, given, ["mean"], _MOMENTS + _ENDS)
        if ("std" in given) == ("cov" in given):
            raise InputError(
                f"The law {law!r} needs one of `std` and `cov`, and not both."
            )
        mean = given["mean"]
        name = "std" if "std" in given else "cov"
        _require(given[name] > 0, law, name, given[name], "positive")
        std = given[name] * (abs(mean) if name == "cov" else 1)
        return _BY_MOMENTS[law](mean, std)
    family = _FAMILIES.get(law)
    if family is None:
        own = [*_BY_MOMENTS, "uniform", "discrete_uniform", "categorical"]
        raise InputError(
            f"`law` must be one of {own} or a distribution of `scipy.stats`, not "
            f"{law!r}. {suggestion(law, [*own, *_FAMILIES])}"
        )
    shapes = shapes_of(family)
    placing = ["loc", "scale"][: 1 + hasattr(family, "pdf")]
    _check_names(law, given, shapes, placing + _ENDS)
    return family(**{name: given[name] for name in shapes + placing if name in given})


def _categorical(shares: Any) -> Any:
    listed = isinstance(shares, Mapping | pd.Series)
    labels = list(shares.keys()) if listed else []
    texts = {label.strip() for label in labels if isinstance(label, str)} - {""}
    if not labels or len(texts) < len(labels):
        raise InputError(
            "`shares` must map distinct text labels to probabilities, as in "
            f'{{"weld": 0.3, "bolt": 0.7}}, not {shares!r:.80}.'
        )
    masses = as_array([shares[label] for label in labels], "shares")
    if not (masses.ndim == 1 and masses.min() >= 0 and abs(masses.sum() - 1) < 1.1e-3):
        raise InputError(
            f"`shares` must be probabilities that sum to 1, but are {masses.tolist()}."
        )
    frozen = stats.rv_discrete(values=(range(len(masses)), masses / masses.sum()))()
    frozen.labels = tuple(map(str, labels))  # SciPy pickles this with the rest.
    return frozen


def _standardized(end: Any, loc: Any, scale: Any, inwards: int) -> Any:
    """Return an end at `loc` 0 and `scale` 1, so that rounding never passes it."""
    t = (end - loc) / scale
    for _ in range(4):
        outside = inwards * (t * scale + loc - end) < 0
        t = np.where(outside, np.nextafter(t, inwards * np.inf), t)
    return t[()]


def _truncate(law: str, whole: Any, given: Parameters, low: Any, high: Any) -> Any:
    if law in PERIODIC:
        raise InputError(f"The law {law!r} is periodic: give its arc as `bounds`.")
    if hasattr(whole, "pmf"):
        with reading("law"):
            values, masses, _ = read_law(whole).checked()
        keep = (low <= values) & (values <= high)
        if keep.any():
            masses = masses[keep] / masses[keep].sum()
            return stats.rv_discrete(values=(values[keep], masses))()
    else:
        loc = whole.kwds.get("loc", 0.0)
        scale = whole.kwds.get("scale", 1.0)
        shapes = map(whole.kwds.get, shapes_of(whole.dist))
        ends = _standardized(low, loc, scale, 1), _standardized(high, loc, scale, -1)
        found = Declared(_Truncated(whole.dist), *shapes, *ends, loc=loc, scale=scale)
        plain = {name: value.tolist() for name, value in given.items()}
        found.call = functools.partial(truncated, law, **plain)
        if not np.isnan(found.support()).any():
            return found
    raise InputError(
        f"The law {law!r} has no probability between `low` and `high`, {low} and "
        f"{high}. Are they in the same units as its other parameters?"
    )


def distribution(law: str, **parameters: Any) -> Any:
    """Return a frozen SciPy distribution, from the parameters that an engineer has.

    Args:
        law: "normal", "lognormal", "gumbel" (of maxima), "weibull" or "gamma", which
            take `mean` with `std` or `cov`, the coefficient of variation. "uniform",
            and "discrete_uniform" for whole numbers, which take their ends `low` and
            `high`. "categorical", which takes `shares`, the probability of each text
            label. Or the name of any other distribution in `scipy.stats`, with its own
            parameters.
        **parameters: The parameters of the law, and `low` or `high` to truncate it. The
            others describe the law before it is truncated. For a law with two ends,
            such as "triang" or "beta", `low` and `high` without `loc` and `scale` are
            those ends. In a conditional the parameters may be arrays. For "normal",
            "lognormal", "gumbel" and "weibull", `data` may take their place: a list of
            test results. The law is then that of one more result, and holds the doubt
            about its parameters, as in Annex D of EN 1990.

    Example:
        >>> p_x = {
        ...     "load": distribution("gumbel", mean=1000, std=150),
        ...     "strength": distribution("normal", mean=355, cov=0.07, low=300),
        ...     "joint": distribution("categorical", shares={"weld": 0.3, "bolt": 0.7}),
        ... }
    """
    if not isinstance(law, str):
        raise InputError(f'`law` must be a name, such as "normal", not {law!r:.60}.')
    if law == "categorical":
        _check_names(law, parameters, ["shares"])
        return _categorical(parameters["shares"])
    if law == "randint":
        raise InputError(
            "The law 'randint' leaves out its `high`. Use 'discrete_uniform', which "
            "has both ends. For the same law as before, lower `high` by 1."
        )
    family: Any = _FAMILIES.get(law)
    is_bounded = hasattr(family, "pdf") and np.isfinite(family.b - family.a)
    is_placed = parameters.keys() & {"loc", "scale", *_ENDS} != set(_ENDS)
    if is_bounded and not (is_placed or law == "uniform"):
        low, high = (as_array(parameters.pop(name), name)[()] for name in _ENDS)
        _require(low < high, law, "low", low, "below `high`")
        scale = (high - low) / (family.b - family.a)
        if np.all((family.a <= low) & (high <= family.b) & (scale < 1)):
            raise InputError(
                f"`low` and `high` could be the ends of the law {law!r}, or cut it "
                f"short. For its ends, give `loc`={low - family.a * scale} and `scale`="
                f"{scale} instead. To truncate it, add `loc`=0 and `scale`=1."
            )
        parameters |= {"loc": low - family.a * scale, "scale": scale}
    return truncated(law, **parameters)


def truncated(law: str, **parameters: Any) -> Any:
    """Return the law of `distribution`, where `low` and `high` never move its ends.

    Pickles and Ax's snapshots call this, so its name and its meaning are kept for good.
    """
    given: Parameters = {}
    for name, value in parameters.items():
        _require(not isinstance(value, bool), law, name, value, "a number")
        given[name] = as_array(value, name)[()]
    low = given.get("low", -np.inf)
    high = given.get("high", np.inf)
    _require(low < high, law, "low", low, "below `high`")
    if law == "discrete_uniform":
        _check_names(law, given, _ENDS)
        law = "randint"
        given["high"] = high + 1
    with np.errstate(all="ignore"):
        if by_ends := law == "uniform" and not given.keys() & {"loc", "scale"}:
            _check_names(law, given, _ENDS)
        whole = stats.uniform(low, high - low) if by_ends else _freeze(law, given)
        if np.isnan(whole.support()).any():
            shown = ", ".join(f"`{name}`={value}" for name, value in given.items())
            raise InputError(f"The law {law!r} does not exist with {shown:.200}.")
        if by_ends or "low" in whole.kwds or not given.keys() & _ENDS:
            return whole
        return _truncate(law, whole, given, low, high)
