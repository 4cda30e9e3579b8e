"""Distributions from the parameters that an engineer has."""

import difflib
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.

from botorch_glw._checks import as_array, is_pandas
from botorch_glw._exceptions import InputError
from botorch_glw.inputs.univariate._atoms import atoms_of
from botorch_glw.inputs.univariate._circular import PERIODIC
from botorch_glw.inputs.univariate._moments import BY_MOMENTS, Parameters

_MOMENTS, _ENDS = ("mean", "std", "cov"), ("low", "high")
_SYNONYMS = {
    **dict.fromkeys(("sd", "sigma", "stdev", "stddev", "deviation"), "std"),
    **{"cv": "cov", "mu": "mean", "average": "mean", "min": "low", "max": "high"},
    **{"lower": "low", "upper": "high", "gaussian": "normal", "exponential": "expon"},
}


def _hint(word: str, known: Iterable[str]) -> str:
    known, word = list(known), word.strip().casefold()
    near = difflib.get_close_matches(_SYNONYMS.get(word, word), known, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _families() -> dict[str, Any]:
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    return {n: f for n, f in vars(scipy.stats).items() if isinstance(f, kinds)}


def _shapes(family: Any) -> list[str]:
    return str(family.shapes or "").replace(",", " ").split()


def _check_names(
    law: str, given: Parameters, needed: Iterable[str], optional: Iterable[str] = ()
) -> None:
    known = list(dict.fromkeys([*needed, *optional]))
    for name in given:
        if name not in known:
            twins = [n for n, (family, _) in BY_MOMENTS.items() if family == law]
            hint = _hint(name, known)
            if twins and name in _MOMENTS:
                hint = f" The law {twins[0]!r} does."
            raise InputError(f"The law {law!r} takes {known}, and no `{name}`.{hint}")
    for name in needed:
        if name not in given:
            raise InputError(f"The law {law!r} needs `{name}`.")


def _require(holds: Any, law: str, name: str, value: Any, needed: str) -> None:
    if not np.all(holds):
        wrong = np.broadcast_to(value, np.shape(holds))[~np.asarray(holds)][0]
        raise InputError(
            f"`{name}` of the law {law!r} must be {needed}, not {wrong:g}."
        )


def _number(law: str, name: str, value: Any) -> Any:
    """A float, or an array for a conditional."""
    if isinstance(value, bool):
        raise InputError(f"`{name}` of the law {law!r} must be a number, not {value}.")
    array = as_array(value, name)
    finite = name in (*_MOMENTS, "loc", "scale")
    _require(
        np.isfinite(array) if finite else array == array, law, name, array, "finite"
    )
    return array[()]


def _from_moments(law: str, given: Parameters) -> tuple[Any, Parameters]:
    _check_names(law, given, ["mean"], [*_MOMENTS, *_ENDS])
    if ("std" in given) == ("cov" in given):
        raise InputError(f"The law {law!r} needs one of `std` and `cov`, and not both.")
    mean, name = given["mean"], "std" if "std" in given else "cov"
    _require(given[name] > 0, law, name, given[name], "positive")
    if law not in ("normal", "gumbel"):
        _require(mean > 0, law, "mean", mean, "positive")
    elif name == "cov":
        _require(mean != 0, law, "mean", mean, "other than 0 for a `cov`")
    family, convert = BY_MOMENTS[law]
    std = given[name] * (abs(mean) if name == "cov" else 1)
    return getattr(scipy.stats, family), convert(mean, std)


def _from_scipy(law: str, given: Parameters) -> tuple[Any, Parameters]:
    if (family := _families().get(law)) is None:
        own = [*BY_MOMENTS, "uniform", "categorical"]
        raise InputError(
            f"`law` must be one of {own} or a distribution of `scipy.stats`, not "
            f"{law!r}.{_hint(law, [*own, *_families()])}"
        )
    placing = ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]
    _check_names(law, given, _shapes(family), [*placing, *_ENDS])
    return family, {n: given[n] for n in (*_shapes(family), *placing) if n in given}


def _categorical(given: Parameters) -> Any:
    _check_names("categorical", given, ["shares"])
    shares = given["shares"]
    listed = isinstance(shares, Mapping) or is_pandas(shares, "Series")
    labels = list(shares.keys()) if listed else []
    texts = {label.strip() for label in labels if isinstance(label, str)} - {""}
    if not labels or len(texts) < len(labels):
        raise InputError(
            "`shares` must map distinct text labels to probabilities, as in "
            f'{{"weld": 0.3, "bolt": 0.7}}, not {shares!r:.80}.'
        )
    masses = as_array([shares[label] for label in labels], "shares")
    if (
        masses.ndim != 1
        or not (masses >= 0).all()
        or not abs(masses.sum() - 1) < 1.1e-3
    ):
        raise InputError(
            f"`shares` must be probabilities that sum to 1, but are {masses.tolist()}."
        )
    # SciPy pickles an attribute with the rest, so a pickle needs no class of ours.
    frozen = scipy.stats.rv_discrete(
        values=(range(len(masses)), masses / masses.sum())
    )()
    frozen.labels = tuple(map(str, labels))
    return frozen


def _standard(end: Any, loc: Any, scale: Any, inwards: int) -> Any:
    """An end at `loc` 0 and `scale` 1. Rounding must not take a `low` of 0 below it."""
    t = (end - loc) / scale
    for _ in range(4):
        outside = inwards * (t * scale + loc - end) < 0
        t = np.where(outside, np.nextafter(t, inwards * np.inf), t)
    return t[()]


def _truncated(law: str, whole: Any, given: Parameters, low: Any, high: Any) -> Any:
    from botorch_glw.inputs.univariate._truncated import Declared, Truncated

    if whole.dist.name in PERIODIC:
        raise InputError(f"The law {law!r} is periodic: give its arc as `bounds`.")
    if hasattr(whole, "pmf"):
        try:
            values, masses, *_ = atoms_of(whole)
        except ValueError as error:
            raise InputError(
                f"The law {law!r} cannot be truncated: {error}."
            ) from error
        if (keep := (low <= values) & (values <= high)).any():
            masses = masses[keep] / masses[keep].sum()
            return scipy.stats.rv_discrete(values=(values[keep], masses))()
    else:
        loc, scale = whole.kwds.get("loc", 0.0), whole.kwds.get("scale", 1.0)
        shapes = [whole.kwds[name] for name in _shapes(whole.dist)]
        ends = _standard(low, loc, scale, 1), _standard(high, loc, scale, -1)
        plain = {name: value.tolist() for name, value in given.items()}
        call = functools.partial(distribution, law, **plain)
        found = Declared(
            call, Truncated(whole.dist), *shapes, *ends, loc=loc, scale=scale
        )
        if not np.isnan(found.support()).any():
            return found
    raise InputError(
        f"The law {law!r} has no probability between `low` and `high`, {low} and "
        f"{high}. Are they in the same units as its other parameters?"
    )


def distribution(law: str, **parameters: Any) -> Any:
    """A frozen SciPy distribution, from the parameters that an engineer has.

    Args:
        law: "normal", "lognormal", "gumbel" (of maxima), "weibull" or "gamma", which
            take `mean` with `std` or `cov`, the coefficient of variation. "uniform",
            which takes `low` and `high`. "categorical", which takes `shares`, the
            probability of each text label. Or the name of any other distribution in
            `scipy.stats`, with its own parameters.
        **parameters: Those, and `low` or `high` to truncate the law. The others
            describe it before it is truncated. In a conditional they may be arrays.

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
        return _categorical(parameters)
    given = {name: _number(law, name, value) for name, value in parameters.items()}
    shapes = {name: np.shape(value) for name, value in given.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        raise InputError(
            f"The law {law!r} has parameters of shapes {shapes}."
        ) from error
    low, high = given.get("low", -math.inf), given.get("high", math.inf)
    _require(low < high, law, "low", low, "below `high`")
    if law == "uniform" and not given.keys() & {"loc", "scale"}:
        _check_names(law, given, _ENDS)
        for name in _ENDS:
            _require(np.isfinite(given[name]), law, name, given[name], "finite")
        return scipy.stats.uniform(low, high - low)
    by_moments = law in BY_MOMENTS and not (law == "gamma" and "a" in given)
    with np.errstate(all="ignore"):
        family, own = (_from_moments if by_moments else _from_scipy)(law, given)
        whole = family(**own)
        if np.isnan(whole.support()).any():
            shown = ", ".join(f"{name}={value}" for name, value in given.items())
            raise InputError(f"The law {law!r} does not exist with {shown:.200}.")
        if "low" in own or not given.keys() & set(_ENDS):
            return whole
        return _truncated(law, whole, given, low, high)
