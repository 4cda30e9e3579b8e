"""What has been measured on a structure that exists, and its likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from botorch_glw._checks import Array, as_array, as_finite, as_number
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._text import suggestion


@dataclass(frozen=True)
class Observed(Stored):
    """A measurement of an input or an output, or the knowledge that it passed a level.

    Args:
        name: The name of the input or the output.
        value: The measured value, which needs a `std`.
        std: The standard deviation of the measurement's normal error. With `above` or
            `below` it is that of the level, and may be left out.
        above: The quantity was above this level, as a capacity is after a proof load.
        below: The quantity was below this level, as a crack is that no inspection
            found.

    Example:
        >>> measured = Observed("depth", 39.2, std=0.3)
        >>> survived = Observed("capacity", above=270)
    """

    name: str
    value: float | None = None
    _: KW_ONLY
    std: float | None = None
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        for key in ("value", "above", "below"):
            if (given := getattr(self, key)) is not None:
                object.__setattr__(self, key, as_finite(given, key))
        if self.std is not None:
            object.__setattr__(self, "std", as_number(self.std, "std", positive=True))
        low, high = self._ends
        is_level = low < high and (low, high) != (-np.inf, np.inf)
        is_value = self.std and self.above is self.below is None
        if not (is_level if self.value is None else is_value):
            raise InputError(
                f"{self} needs either a `value` and its `std`, or else `above`, "
                "`below` or both, with `above` the lower."
            )

    @property
    def _ends(self) -> tuple[float, float]:
        return (
            -np.inf if self.above is None else self.above,
            np.inf if self.below is None else self.below,
        )

    def log_likelihood(self, values: Array, doubt: float) -> Array:
        """Return the log likelihood, at most 0, of values with a deviation `doubt`."""
        std = np.hypot(self.std or 1e-9 * abs(self.above or self.below or 1.0), doubt)
        if self.value is not None:
            return -(((values - self.value) / std).clip(-1e15, 1e15) ** 2) / 2
        low, high = self._ends
        return log_ndtr((np.minimum(values - low, high - values) / std).clip(-1e15))


@dataclass(frozen=True)
class Measurements(Stored):
    """The argument `observed`, with any names that were given to the outputs."""

    entries: tuple[Any, ...]
    outputs: tuple[str, ...]

    def check(self, known: Sequence[str]) -> None:
        """Refuse an `Observed` of anything but the `known` numbers."""
        for own in self.entries:
            if not callable(own) and own.name not in known:
                raise InputError(
                    f"`observed` has {own.name!r}, which is no output, and no input "
                    f"that is one number. {suggestion(str(own.name), known)}"
                )

    def uses(self, name: str) -> bool:
        """Return whether the likelihood may depend on an input or an output."""
        return any(callable(own) or own.name == name for own in self.entries)

    def log_likelihood(
        self, values: Mapping[str, Any], doubts: Mapping[str, float]
    ) -> Array:
        """Return the log likelihood of `n` values by name, given the doubts."""
        total = np.zeros(len(next(iter(values.values()))))
        for own in self.entries:
            if not callable(own):
                total += own.log_likelihood(values[own.name], doubts.get(own.name, 0.0))
                continue
            try:
                with np.errstate(divide="ignore"):
                    found = as_array(own(dict(values)), "observed")
                if found.shape != total.shape or not (found < np.inf).all():
                    raise ValueError("it gave NaN, infinity or another shape")
            except Exception as error:
                raise InputError(
                    f"A function in `observed` must map arrays of n values, by the "
                    f"names {list(values)!r:.200}, to n log likelihoods: {error!r}."
                ) from error
            total += found.clip(-1e30)
        return total

    def __str__(self) -> str:
        return ", ".join(
            getattr(own, "name", None) or getattr(own, "__name__", "a function")
            for own in self.entries
        )


def as_observed(observed: Any) -> tuple[Any, ...]:
    """Return the argument `observed` as a tuple, which is empty for None."""
    entries = observed if isinstance(observed, list | tuple) else [observed]
    for own in entries:
        if not (isinstance(own, Observed) or callable(own) or observed is None):
            raise InputError(
                f"`observed` takes `Observed` or functions, not {own!r:.60}."
            )
    return tuple(filter(None, entries))
