"""A run's outputs as users give them, and as the numbers and sides that are stored."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from botorch_glw._checks import Array, as_array
from botorch_glw.response._censored import Censored, as_numbers

Value: TypeAlias = float | complex | Censored

RETURNED = "The simulator returned"


def is_known(value: Value) -> bool:
    """Whether an output says something of the response."""
    if isinstance(
        value, complex
    ):  # Python's root of a negative number, and NumPy's NaN.
        return False
    return isinstance(value, Censored) or math.isfinite(value)


def failure_message(values: Sequence[Value]) -> str | None:
    """Why a run's outputs count as a failure, or None if any of them is known."""
    if any(map(is_known, values)):
        return None
    return f"{RETURNED} {', '.join(map(str, values))}."


def numbers_of(values: Sequence[Value]) -> tuple[list[float], list[int]]:
    """A row of `Results.Y`, with NaN for a gap, and one of `Results.sides`."""
    known: list[Any] = [value if is_known(value) else math.nan for value in values]
    pairs = [as_numbers(v) if isinstance(v, Censored) else (v, 0) for v in known]
    return [y for y, _ in pairs], [side for _, side in pairs]


def value_of(y: float, side: float) -> Value:
    """One output, from its number and its side."""
    if not side:
        return float(y)
    return Censored("upper" if side > 0 else "lower", y if math.isfinite(y) else None)


def values_of(y: Sequence[float] | Array, sides: Sequence[int] | Array) -> list[Value]:
    """The inverse of `numbers_of`."""
    return [value_of(*pair) for pair in zip(y, sides, strict=True)]


def _is_nested(value: Any) -> bool:
    objects = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) > 0
    return objects or isinstance(value, list | tuple)


def _has_censored(value: Any) -> bool:
    if _is_nested(value):
        return any(map(_has_censored, value))
    return isinstance(value, Censored)


def _replaced(value: Any, by: Any) -> Any:
    if _is_nested(value):
        return [_replaced(item, by) for item in value]
    return by(value) if isinstance(value, Censored) else value


def returned_values(returned: Any) -> list[Value]:
    """All that a simulator returned, in a row. A `ValueError` if any is no number."""
    if isinstance(returned, Censored):
        return [returned]
    if _is_nested(returned):
        items = (math.nan if item is None else item for item in returned)
        return [value for item in items for value in returned_values(item)]
    if isinstance(returned, complex) or "complex" in str(
        getattr(returned, "dtype", "")
    ):
        numbers = np.ravel(
            returned.tolist() if hasattr(returned, "tolist") else returned
        )
        return [z if z.imag else z.real for z in numbers.tolist()]
    return as_array(returned, "f").ravel().tolist()


def as_arrays(value: Any, name: str) -> tuple[Array, Array]:
    """The numbers and the sides of an array or a list, which may hold `Censored`."""
    if not _has_censored(value):
        return (numbers := as_array(value, name)), np.zeros(numbers.shape)

    def read(by: Any) -> Array:
        return as_array(_replaced(value, by), name)

    censored = read(lambda _: 0.0) < read(lambda _: 1.0)
    sides = np.where(censored, read(lambda c: as_numbers(c)[1]), 0.0)
    return read(lambda c: as_numbers(c)[0]), sides
