"""A study's rows as a table, and the arguments of `tell` as checked arrays.

Every table, whether a DataFrame, a dict or a file, becomes a DataFrame first. Its cells
are then read one by one, so that a refusal names the row and the column.
"""

import math
import os
import re
from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import (
    Array,
    as_array,
    as_column,
    as_path,
    as_points,
)
from botorch_glw._exceptions import InputError, warn
from botorch_glw.inputs import _labelled
from botorch_glw.inputs._labelled import folded, inert, number_in
from botorch_glw.response._focus import Censored, as_numbers
from botorch_glw.study._columns import (
    Columns,
    Value,
    as_arrays,
    failure_message,
    value_of,
    values_of,
)
from botorch_glw.study._sheets import read_sheet
from botorch_glw.study.storage import PENDING, Row

# ">1.5" or "<=0", or what pandas writes to a file for the object itself.
_CENSORED = re.compile(
    r"(?:'?\s*([>≥<≤])=?|Censored\(tail='(upper|lower)', bound=(?=.+\)$))(.+?)(?(2)\))"
)


class Note(NamedTuple):
    """What a row of a whole table says besides its numbers.

    Attributes:
        place: What a message calls the row, such as "Row 4 of `lab.csv`".
        state: The row's state in lower case, which may be empty.
        message: The row's message, which may be empty.
    """

    place: str = ""
    state: str = ""
    message: str = ""


class Told(NamedTuple):
    """The finished evaluations that were given to `tell`.

    Attributes:
        X: The `n x d` inputs.
        Y: The `n x m` outputs, with NaN for each that has no value.
        sides: `n x m`: 1 or -1 for an output that is censored above or below, else 0.
        messages: For each row, why it failed, or None if it has a result.
        Yvar: The known variances of `Y`, with NaN for the others.
        listing: A note for each row, if one table held both inputs and results.
        series: For each row, the cell that stores its series.
    """

    X: Array
    Y: Array
    sides: Array
    messages: list[str | None]
    Yvar: Array
    listing: list[Note] | None = None
    series: list[bytes | None] | None = None


def _as_cell(value: Any) -> Any:
    """Return a table's cell. A censored result is text, never to be taken for exact."""
    if isinstance(value, Censored):
        bound, side = as_numbers(value)
        return f"{'>' if side > 0 else '<'}{bound!r}"
    return inert(value) if isinstance(value, str) else value


def _value_in(cell: Any) -> Value | None:
    """Return the output in a cell, as `number_in` does, though it may be censored."""
    if not (found := isinstance(cell, str) and _CENSORED.fullmatch(cell.strip())):
        return cell if isinstance(cell, Censored) else number_in(cell)
    side = 1 if (found[1] or found[2]) in (">", "≥", "upper") else -1
    bound = side * math.inf if found[3] == "None" else number_in(found[3])
    is_bound = bound is not None and side * bound > -math.inf
    return value_of(bound or 0.0, side) if is_bound else None


def as_frame(rows: list[Row], columns: Columns, details: bool) -> Any:
    """Return the DataFrame of `Study.table`, in which no text is a formula."""

    def cells(row: Row) -> list[Any]:
        results = values_of(row.y, row.sides) or [math.nan] * columns.width
        message = row.state not in PENDING and row.message
        seconds = math.nan if row.seconds is None else row.seconds
        notes = row.state, message or "", row.id, seconds, row.purpose, row.folder or ""
        return list(map(_as_cell, (*columns.cells(row.x), *results, *notes)))

    table = pd.DataFrame(map(cells, rows), columns=list(map(inert, columns.headers)))
    if not details:
        return table.iloc[:, :-4].copy()
    return table if any(row.folder for row in rows) else table.iloc[:, :-1].copy()


class _Table(NamedTuple):
    """A DataFrame that was given as `argument`, whose columns are read by name."""

    frame: Any
    argument: str
    columns: Columns

    def place(self, row: Any) -> str:
        """Return what a message calls the row at that position."""
        return f"Row {self.frame.index[row]} of `{self.argument}`"

    def _select(self, names: list[str]) -> list[Any]:
        frame = self.frame
        known = self.columns.headers
        places = _labelled.find_columns(frame.columns, names, self.argument, known)
        return [frame.iloc[:, j] for j in places]

    def _read(self, names: list[str], number: Any, labels: Any) -> Array:
        """Return columns as objects. `number` reads each cell that is no label."""
        found = []
        for j, cells in enumerate(self._select(names)):
            own = labels.get(j)
            found += [list(map(_labelled.label_reader(own) if own else number, cells))]
            if None in found[j]:
                wanted = (
                    f"one of the labels {list(own)!r:.400}"
                    if own
                    else "a number. Write one with a decimal point, and with no unit "
                    "or separator of thousands"
                )
                row = found[j].index(None)
                raise InputError(
                    f"{self.place(row)}, column {names[j]!r}, is "
                    f"{list(cells)[row]!r:.60}, which is not {wanted}."
                )
        return np.array(found, object).T

    def inputs(self) -> Array:
        """Return the `n x d` inputs, with NaN for empty cells and codes for labels."""
        columns = self.columns
        return self._read(columns.x_labels, number_in, columns.labels).astype(float)

    def results(self) -> Array:
        """Return the `n x m` outputs as objects, since some may be `Censored`."""
        return self._read(self.columns.y_labels, _value_in, {})

    def texts(self, name: str) -> list[str]:
        """Return a column of text, which is all empty if the table lacks it."""
        if name not in _labelled.matches(self.frame.columns, self.columns.headers):
            return [""] * len(self.frame)
        (cells,) = self._select([name])
        return [str(cell).strip() for cell in cells.astype(object).fillna("")]

    def require_finite(self, X: Array, used: Any) -> Array:
        """Return the rows of its inputs `X` that are `used`, which must be complete."""
        for i, j in np.argwhere(~np.isfinite(X) & used[:, None])[:1]:
            raise InputError(
                f"{self.place(i)}, column {self.columns.x_labels[j]!r}, is empty or "
                "not finite. `X` must be finite in every row that has a result."
            )
        return X[used]


def _open_table(X: Any, columns: Columns, outputs: list[str]) -> _Table | None:
    """Return the argument `X` as a table that should have the inputs and `outputs`."""
    names = columns.x_labels
    if isinstance(X, str | os.PathLike):
        frame = read_sheet(file := as_path(X), names + outputs, columns.labels)
        return _Table(frame, file.name, columns)
    frame = _labelled.as_frame(X, "X", names)
    rows = X if isinstance(X, list | tuple | np.ndarray) and np.iterable(X) else ()
    cells = (cell for row in rows if np.iterable(row) for cell in row)
    if frame is None and columns.labels and _labelled.has_text(cells):
        frame = pd.DataFrame(X, dtype=object)
    if frame is None:
        return None
    if len(frame.columns) == columns.dim and not outputs:
        unnamed = frame is X and columns.names is None
        by_name = len(_labelled.matches(frame.columns, names)) == columns.dim
        if list(frame.columns) == list(range(columns.dim)) or unnamed and not by_name:
            frame = frame.set_axis(names, axis=1)
    return _Table(frame, "X", columns)


def _read_array(X: Any, columns: Columns) -> Array:
    """Return the `n x d` inputs in an array, where a category must be a valid code."""
    X = as_points(X, "X", columns.dim, allow_empty=True)
    for j, labels in columns.labels.items():
        for i in np.flatnonzero(~np.isin(X[:, j], range(len(labels))))[:1]:
            raise InputError(
                f"Row {i} of `X` has {X[i, j]:g} for {columns.x_labels[j]!r}, which "
                f"must be one of the labels {list(labels)!r:.400}, or its position "
                "among them."
            )
    return X


def _read_outputs(
    Y: Any, argument: str, columns: Columns, rows: int
) -> tuple[Array, Array]:
    """Return the `n x m` numbers and censored sides of the argument `Y` or `Yvar`."""
    names = columns.y_labels
    width = columns.width
    Y = [Y] if isinstance(Y, Censored) else Y
    if isinstance(Y, list | tuple) and len(Y) == rows:
        # A row that is only None or `Censored` stands for each of its outputs.
        alone = Censored | None
        rest = [row for row in Y if not isinstance(row, alone)]
        if _labelled.as_frame(rest, argument, names) is not None:
            Y = [dict.fromkeys(names, r) if isinstance(r, alone) else r for r in Y]
        elif width > 1:
            Y = [[row] * width if isinstance(row, alone) else row for row in Y]
    if isinstance(Y, pd.Series) and width == 1 and len(Y) == rows:
        Y = Y.to_frame(names[0])  # It is a column, whatever its index.
    frame = _labelled.as_frame(Y, argument, names)
    # A lone output without a name may have any header.
    if frame is Y and not columns.outputs and frame.shape[1] == 1:
        frame = frame.set_axis(names, axis=1) if Y.dtypes.iloc[0].kind == "O" else None
    if frame is not None:
        Y = _Table(frame, argument, columns).results()
    values, sides = as_arrays(Y, argument)
    if width == 1:
        values = as_column(values, argument, rows)
    flat = values.ndim == 1 and values.size == rows * width and min(rows, width) <= 1
    if values.shape != (rows, width) and not flat:
        raise InputError(
            f"`{argument}` must have shape {rows} x {width}, for the rows of `X` and "
            f"the outputs {names}, but has shape {values.shape}."
        )
    return values.reshape(rows, width), sides.reshape(rows, width)


def _in_one_order(columns: Columns, **arguments: Any) -> list[Any]:
    """Return the arguments, with the rows of all pandas objects in the first's order.

    Such an object may be an argument, or a column in a dict.
    """
    first: list[Any] = []
    outputs = set(map(folded, columns.y_labels))

    def ordered(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {key: ordered(v, f"{name}[{key!r}]") for key, v in value.items()}
        is_row = isinstance(value, pd.Series) and (
            name == "X" or outputs <= set(map(folded, value.index))
        )
        if is_row or not _labelled.has_index(value):
            return value
        first[:] = first or [value, name]
        return _labelled.paired(value, name, *first)

    return [ordered(value, name) for name, value in arguments.items()]


def _as_told(X: Array, Y: Array, sides: Array) -> Told:
    """Count an infinity that is not censored as a gap, and only gaps as a failure."""
    messages = list(map(failure_message, map(values_of, Y, sides)))
    known = np.isfinite(Y) | (sides != 0)
    return Told(X, np.where(known, Y, math.nan), sides, messages, Y * math.nan)


def _read_whole_table(value: Any, columns: Columns) -> Told:
    """Return the rows that have ended, of a table with both inputs and results."""
    if (table := _open_table(value, columns, columns.y_labels)) is None:
        raise InputError(
            "`Y` is None, so `X` must be a table with the results in it, like "
            "`study.table()`. For one failed point, pass `[None]` as `Y`."
        )
    X = table.inputs()
    Y, sides = as_arrays(table.results(), "X")
    states, messages = map(table.texts, columns.note_labels[:2])
    state = np.array(list(map(folded, states)), str)
    used = ~np.isnan(Y).all(axis=1) | np.isin(state, ("failed", "withdrawn"))
    told = _as_told(table.require_finite(X, used), Y[used], sides[used])
    for i in np.flatnonzero(~used & (state == "done"))[:1]:
        warn(
            f'{table.place(i)} has the state "done" but no result, and is left alone. '
            'To take a stored result out of the answer, set its state to "withdrawn".',
            InputDataWarning,
        )
    notes = [Note(table.place(i), state[i], messages[i]) for i in np.flatnonzero(used)]
    pairs = zip(told.messages, notes, strict=True)
    causes = [cause and (note.message or cause) for cause, note in pairs]
    return told._replace(messages=causes, listing=notes)


def read_inputs(X: Any, columns: Columns) -> Array:
    """Return the `n x d` points of an array, a table or a file, without empty rows."""
    (X,) = _in_one_order(columns, X=X)
    if (table := _open_table(X, columns, [])) is None:
        return _read_array(X, columns)
    points = table.inputs()
    return table.require_finite(points, ~np.isnan(points).all(axis=1))


def _with_series(Y: Any, columns: Columns, X: Array) -> list[list[Value]]:
    """Return each run's outputs, if the argument `Y` has whole series."""
    if not columns.series or isinstance(Y, pd.DataFrame | Censored):
        return []
    if isinstance(
        Y, Mapping
    ):  # Each entry has a row for each run, or there is one run.
        if len(X) > 1 and any(len(np.atleast_1d(v)) != len(X) for v in Y.values()):
            raise InputError(
                f"Each entry of `Y` needs a row for each of {len(X)} points."
            )
        Y = (
            [{n: v[i] for n, v in Y.items()} for i in range(len(X))]
            if len(X) > 1
            else [Y]
        )
    if len(Y) != len(X):
        raise InputError(
            f"`Y` needs a result for each of {len(X)} points, not {len(Y)}."
        )
    return [
        columns.result(np.nan if y is None else y, x) for y, x in zip(Y, X, strict=True)
    ]


def read_told(X: Any, Y: Any, Yvar: Any, columns: Columns) -> Told:
    """Check the arguments of `tell`. Rows of a table that say nothing are dropped."""
    X, Y, Yvar = _in_one_order(columns, X=X, Y=Y, Yvar=Yvar)
    if Y is None and Yvar is not None:
        raise InputError("`Yvar` needs `Y`: give the inputs and results separately.")
    if Y is None:
        return _read_whole_table(X, columns)
    table = _open_table(X, columns, [])
    X = table.inputs() if table else _read_array(X, columns)
    runs = _with_series(Y, columns, X)
    Y, sides = _read_outputs(runs or Y, "Y", columns, len(X))
    used = ~np.isnan(np.hstack([X, Y])).all(axis=1)
    told = _as_told(table.require_finite(X, used) if table else X, Y[used], sides[used])
    told = told._replace(series=list(map(columns.pack_series, compress(runs, used))))
    if Yvar is None:
        return told
    if not isinstance(Yvar, list | tuple | Mapping) and np.ndim(Yvar) == 0:
        Yvar = np.full(Y.shape, as_array(Yvar, "Yvar"))
    variances, sides = _read_outputs(Yvar, "Yvar", columns, len(X))
    if sides.any() or ((variances < 0) | np.isinf(variances)).any():
        raise InputError(
            "`Yvar` holds variances, which cannot be negative, infinite or censored."
        )
    return told._replace(Yvar=variances[used])
