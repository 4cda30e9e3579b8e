"""Inputs that are chosen and not random, and the values that a user gives them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from botorch_glw._checks import Array, as_finite
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored

if TYPE_CHECKING:
    from botorch_glw.inputs._candidates import CandidateSet

Values = dict[str, float]  # The value of each range, in the order of the inputs.
NEAR = 0.03  # Values within this share of each range count as the same design.


@dataclass(frozen=True)
class Range(Stored):
    """An entry of `p_x` that is not random: a size to choose, or a load level to sweep.

    One surrogate covers all the values of a range, and an answer is asked for `at` one
    of them. A conditional input may depend on a range, as a dimension with a tolerance
    depends on its nominal value.

    Args:
        low: The least value, which must be finite.
        high: The greatest value, which must be finite and above `low`.

    Example:
        >>> p_x = {"nominal": Range(50, 80), "depth": lambda nominal: norm(nominal, 2)}
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, as_finite(getattr(self, name), name))
        if not self.low < self.high:
            raise InputError(
                f"`low` of a Range must be below `high`, but they are {self.low:g} and "
                f"{self.high:g}. For one value, give a number."
            )


def read_values(candidates: CandidateSet, at: Any, argument: str = "at") -> Values:
    """Read the argument `at`, which must give a value to each `Range` and no other."""
    ranges = candidates.ranges
    if not isinstance(at, Mapping | pd.Series | None):
        raise InputError(f"`at` must be a dict of values by name, not {at!r:.60}.")
    given = {} if at is None else dict(at)
    for name in given:
        if name not in ranges:
            known = f"those are {list(ranges)}" if ranges else "`p_x` has none"
            raise InputError(
                f"`at` gives the values of ranges, and has {name!r}, but {known}."
            )
    values = {}
    for name, i in ranges.items():
        low, high = candidates.box[:, i].tolist()
        if name not in given:
            raise InputError(
                f"The input {name!r} is a Range, so the answer depends on its value. "
                f"Give that in `at`, such as `at={{{name!r}: {(low + high) / 2:g}}}`."
            )
        value = as_finite(given[name], f"at[{name!r}]")
        slack = 1e-6 * (high - low)
        if not low - slack <= value <= high + slack:
            raise InputError(
                f"`{argument}` has {value:g} for {name!r}, outside its Range from "
                f"{low:g} to {high:g}, where no run is made."
            )
        values[name] = min(max(value, low), high)
    return values


def in_words(values: Mapping[str, float]) -> str:
    """Return the values as text, such as "depth = 63, width = 20.5"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def near(candidates: CandidateSet, values: Values, X: Array) -> Array:
    """Return a mask of the `n x d` points whose ranges are close to `values`."""
    columns = list(candidates.ranges.values())
    gaps = abs(X[:, columns] - list(values.values()))
    return (gaps <= NEAR * np.ptp(candidates.box, axis=0)[columns]).all(axis=1)
