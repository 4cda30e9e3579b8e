"""The names of the inputs: the keys of a dict, or the columns of a table."""

from collections.abc import Iterable
from typing import Any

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
