"""The names of the inputs: the keys of a dict, or the columns of a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from botorch_glw._checks import Array, as_array, as_points, is_pandas, require_finite
from botorch_glw._exceptions import InputError

Names = tuple[str, ...] | None


def as_names(keys: Iterable[Any], argument: str) -> tuple[str, ...]:
    """The keys of a dict, which must be text."""
    keys = list(keys)
    for key in keys:
        if not isinstance(key, str) or not key.strip():
            raise InputError(
                f"The keys of `{argument}` name the inputs and must be text, but one "
                f"is {key!r}."
            )
    return tuple(map(str, keys))


def names_if_any(labels: Iterable[Any]) -> Names:
    """Labels that a library may have made up: names only if they are distinct text."""
    labels = list(labels)
    text = all(isinstance(label, str) and label.strip() for label in labels)
    return tuple(map(str, labels)) if text and len({*labels}) == len(labels) else None


def input_label(names: Names, i: int) -> str:
    """An input as a message calls it."""
    return f"input {i if names is None else repr(names[i])}"


def _column_for(name: str, columns: tuple[str, ...], argument: str) -> str:
    if name in columns:
        return name
    alike = [c for c in columns if c.strip().casefold() == name.strip().casefold()]
    if len(alike) != 1:
        raise InputError(
            f"`{argument}` must have one column for the input {name!r}, but its "
            f"columns are {list(columns)}."
        )
    return alike[0]


def named_points(
    X: Any, argument: str, dim: int | None = None, names: Names = None
) -> tuple[Array, Names]:
    """Finite `n x d` points and their names, from an array, a DataFrame or a dict.

    Given `names`, those columns of a table are taken, in that order.
    """
    columns: Names = None
    if isinstance(X, Mapping):
        columns = as_names(X, argument)
    elif is_pandas(X, "DataFrame"):
        columns = names_if_any(X.columns)
    if not columns:
        return as_points(X, argument, dim), names
    keys = [_column_for(name, columns, argument) for name in names or columns]
    if len({*keys}) < len(keys):
        raise InputError(
            f"`{argument}` must have a column for each of the inputs {names}, but its "
            f"columns are {list(columns)}."
        )
    parts: list[Array] = []
    for key in keys:
        label = f"{argument}[{key!r}]"
        parts.append(require_finite(as_array(X[key], label), label))
        if parts[-1].ndim != 1 or len(parts[-1]) != len(parts[0]):
            raise InputError(
                f"`{label}` has shape {parts[-1].shape}, but the columns of "
                f"`{argument}` must be vectors of one length."
            )
    return as_points(np.stack(parts, axis=1), argument, dim), names or columns
