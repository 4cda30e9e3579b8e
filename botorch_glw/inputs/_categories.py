"""Inputs whose values are text. Inside the package, label k is the number k."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from botorch_glw._checks import Array, as_array
from botorch_glw._exceptions import InputError

Labels = dict[int, tuple[str, ...]]  # Of the columns that have any.

_MOST = 1000  # A column with more is a note or a name for each row.


def _as_number(cell: Any) -> float | None:
    with suppress(InputError, ValueError):
        return float(as_array(np.array([cell], dtype=object), "cell").item())
    return None


def labels_in(cells: Any) -> tuple[str, ...] | None:
    """Those of a measured column, if it holds categories and not numbers.

    Text such as "1,5" or "3 m" is more likely a number that was misread, so a label
    must begin with a letter unless the column has pandas' categorical type.
    """
    with suppress(InputError):
        as_array(cells, "cells")
        return None
    declared = getattr(getattr(cells, "dtype", None), "categories", None)
    found = [] if np.ndim(cells) != 1 else list(cells if declared is None else declared)
    if not all(isinstance(cell, str) for cell in found):
        return None
    labels = tuple(map(str, sorted(set(found)) if declared is None else found))
    words = all(text[:1].isalpha() and _as_number(text) is None for text in labels)
    return (
        labels if 0 < len(labels) <= _MOST and (words or declared is not None) else None
    )


def codes_of(cells: Iterable[Any], labels: tuple[str, ...], argument: str) -> Array:
    """The codes of a table's column of labels, with NaN for an empty cell.

    A spreadsheet makes a number of a label such as "8.8". Only where no label looks
    like one is a number taken for a code.
    """
    numbers = [_as_number(label) for label in labels]
    if all(number is None for number in numbers):
        numbers = list(range(len(labels)))

    def code(cell: Any) -> float:
        if isinstance(cell, str):
            for text in (cell, cell.removeprefix("'"), cell.strip().removeprefix("'")):
                if text in labels:
                    return labels.index(text)
            if not cell.strip():
                return math.nan
        elif isinstance(cell, bool | np.bool_):  # What a spreadsheet makes of "true".
            alike = [label.casefold() == str(cell).casefold() for label in labels]
            if sum(alike) == 1:
                return alike.index(True)
        elif (number := _as_number(cell)) is not None:
            if math.isnan(number):
                return math.nan
            if numbers.count(number) == 1:
                return numbers.index(number)
        raise InputError(
            f"`{argument}` has {cell!r:.60}, which is not one of the labels "
            f"{list(labels)!r:.400}."
        )

    return np.array([code(cell) for cell in cells], dtype=np.float64)
