"""Tables out, and tables back in as a spreadsheet leaves them."""

import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_glw._checks import Array, is_pandas
from botorch_glw._exceptions import InputError
from botorch_glw.study._columns import Columns
from botorch_glw.study._values import (
    values_of,
)
from botorch_glw.study.storage._rows import PENDING, Row
from botorch_glw.study.tables._cells import cell_of, inert, number_in, text_in, value_in

if TYPE_CHECKING:
    from pandas import DataFrame


def as_frame(rows: list[Row], columns: Columns, details: bool) -> "DataFrame":
    """`Study.table`."""
    import pandas as pd

    X = np.reshape([row.x for row in rows], (-1, columns.dim))
    frame = pd.DataFrame(X, columns=columns.x_labels)
    results = [values_of(row.y, row.sides) for row in rows]
    for j, label in enumerate(columns.y_labels):
        cells = [cell_of(values[j]) if values else math.nan for values in results]
        censored = any(isinstance(cell, str) for cell in cells)
        frame[label] = pd.Series(cells, dtype=object if censored else float)
    state, message = columns.note_labels
    frame[state] = pd.Series([row.state for row in rows], dtype=str)
    causes = [row.message or "" if row.state not in PENDING else "" for row in rows]
    frame[message] = pd.Series([inert(cause) for cause in causes], dtype=str)
    if details:
        id, seconds, folder = columns.detail_labels
        frame[id] = pd.Series([row.id for row in rows], dtype=int)
        frame[seconds] = pd.Series([row.seconds for row in rows], dtype=float)
        if any(row.folder for row in rows):
            frame[folder] = pd.Series([inert(r.folder or "") for r in rows], dtype=str)
    return frame


def is_table(value: Any) -> bool:
    """Whether `value` has headers: a DataFrame, a dict, or rows that are dicts."""
    if is_pandas(value, "Series"):
        return len(value) > 0 and all(isinstance(key, str) for key in value.index)
    if isinstance(value, list | tuple):
        return any(isinstance(row, Mapping) for row in value)
    return isinstance(value, Mapping) or is_pandas(value, "DataFrame")


def _folded(header: Any) -> str:
    return " ".join(str(header).replace("\ufeff", "").split()).casefold()


def _cells(column: Any) -> list[Any]:
    many = isinstance(column, list | tuple | range) or getattr(column, "ndim", 0) > 0
    return list(column) if many else [column]


class Table:
    """A table that was passed as `argument`.

    Args:
        value: Anything of which `is_table` holds.
        argument: For messages.
        known: Every header that has a meaning, so that "T" is never taken for "t".

    Attributes:
        headers: As they were given.
        index: What a message calls each row.
    """

    def __init__(self, value: Any, argument: str, known: list[str]) -> None:
        self._argument, self._known = argument, known
        if isinstance(value, list | tuple):
            if not all(row is None or isinstance(row, Mapping) for row in value):
                raise InputError(f"If one row of `{argument}` is a dict, all must be.")
            pairs = self._from_rows(value)
        else:
            pairs = [(header, _cells(column)) for header, column in value.items()]
        self.headers = [header for header, _ in pairs]
        self._columns = [column for _, column in pairs]
        lengths = {header: len(column) for header, column in pairs}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"The columns of `{argument}` must have one length, but have {lengths}."
            )
        own = value.index if is_pandas(value, "DataFrame") else None
        self.index = list(range(max([0, *lengths.values()])) if own is None else own)

    def _from_rows(self, rows: Any) -> list[tuple[Any, list[Any]]]:
        headers = dict.fromkeys(header for row in rows for header in row or ())
        return [(h, [(row or {}).get(h) for row in rows]) for h in headers]

    def find(self, label: str) -> int | None:
        """The position of the one column that `label` names, if there is any."""
        others = [name for name in self._known if name != label]
        twins = {_folded(name) for name in others}
        # pandas reads a second column "load" as "load.1".
        pattern = re.compile(re.escape(_folded(label)) + r"(\.\d+)?")
        found = [
            i
            for i, header in enumerate(self.headers)
            if header == label
            or (header not in others and str(header).strip() == label)
            or (pattern.fullmatch(_folded(header)) and _folded(header) not in twins)
        ]
        if len(found) > 1:
            raise InputError(
                f"`{self._argument}` is ambiguous: its columns "
                f"{[self.headers[i] for i in found]} could each be {label!r}. Keep one."
            )
        alike = found and _folded(self.headers[found[0]]) == _folded(label)
        return found[0] if alike else None

    def numbers(self, labels: list[str] | None) -> Array:
        """The columns `labels`, or all as they come, with NaN in the empty cells."""
        return self._read(labels, number_in).astype(float)

    def results(self, labels: list[str] | None) -> Array:
        """The same for outputs, as objects, since some may be `Censored`."""
        return self._read(labels, value_in)

    def _read(self, labels: list[str] | None, read: Callable[[Any], Any]) -> Array:
        positions = list(range(len(self.headers)))
        if labels is not None:
            found = {label: self.find(label) for label in labels}
            if absent := [label for label, i in found.items() if i is None]:
                raise InputError(
                    f"`{self._argument}` has no column {', '.join(map(repr, absent))}. "
                    f"Its columns are {self.headers!r:.400}."
                )
            positions = [i for i in found.values() if i is not None]
        numbers = np.empty((len(self.index), len(positions)), dtype=object)
        for j, position in enumerate(positions):
            for i, cell in enumerate(self._columns[position]):
                if (number := read(cell)) is None:
                    raise InputError(
                        f"{self.place(i, self.headers[position])} is {cell!r:.60}, "
                        "which is not a number. Write one with a decimal point, and "
                        "with no unit or separator of thousands."
                    )
                numbers[i, j] = number
        return numbers

    def texts(self, label: str) -> list[str]:
        """A column of text, which is all empty if the table lacks it."""
        if (position := self.find(label)) is None:
            return [""] * len(self.index)
        return [text_in(cell) for cell in self._columns[position]]

    def place(self, row: int, header: Any = None) -> str:
        """A row or a cell, as a message begins with it."""
        cell = "" if header is None else f", column {header!r},"
        return f"Row {self.index[row]} of `{self._argument}`{cell}"
