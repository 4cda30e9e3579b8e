"""An output that is a history or a profile, and not one number."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_glw._arrays import library
from botorch_glw._checks import Array, as_array
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored


@dataclass(frozen=True, eq=False)
class Series(Stored):
    """An entry of `outputs` for which the simulator returns a value at each time.

    In a focus, an objective or a table, the output is the series' worst value. The
    whole series is stored, and the surrogate learns from all of it.

    Args:
        name: The output's name.
        times: The `T` rising times, or the places along any one axis, such as depth.
        worst: "max", "min", or "abs" for the greatest size.

    Example:
        >>> roll = Series("roll", torch.linspace(0, 60, 601), worst="abs")
    """

    name: str
    times: Any = field(repr=False)
    worst: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", t := as_array(self.times, "times"))
        if (
            t.ndim != 1
            or len(t) < 2
            or not (np.isfinite(t).all() and np.diff(t).min() > 0)
        ):
            raise InputError(
                f"`times` of the series {self.name!r} must be two or more finite "
                "numbers, each above the one before."
            )
        if self.worst not in ("max", "min", "abs"):
            raise InputError(
                f'`worst` must be "max", "min" or "abs", not {self.worst!r:.60}.'
            )

    @property
    def sign(self) -> int:
        """1 if the worst value is the greatest, and -1 if it is the least."""
        return -1 if self.worst == "min" else 1

    def severity(self, values: Any) -> Any:
        """Return the values in a form that is greater where they are worse."""
        return abs(values) if self.worst == "abs" else self.sign * values

    def worst_of(self, values: Any) -> Any:
        """Return the worst of `... x T` values, of an array or a tensor."""
        return self.sign * library(values).amax(self.severity(values), -1)

    def read(self, values: Any, rows: int) -> Array:
        """Return what a user gave for some runs as `rows x T` values, or refuse it."""
        found = as_array(values, self.name)
        shape = rows, len(self.times)
        if found.squeeze().shape != np.empty(shape).squeeze().shape:
            raise InputError(
                f"The series {self.name!r} has {shape[1]} `times`, so it needs as "
                f"many values for each of {rows} runs, not the shape {found.shape}."
            )
        return found.reshape(shape)
