"""A study's rows as a table, and the arguments of `tell` as checked arrays.

Every table, whether a DataFrame, a dict or a file, becomes a DataFrame first. Its cells
are then read one by one, so that a refusal names the row and the column.
"""

import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array, as_array, as_path, as_points
from botorch_glw._exceptions import InputError, warn
from botorch_glw.inputs import _labelled
from botorch_glw.inputs._labelled import folded, inert, number_in
from botorch_glw.response._focus import Censored, as_numbers
from botorch_glw.study._columns import (
    Columns,
    Value,
    is_known,
    split,
    value_of,
    values_of,
)
from botorch_glw.study._sheets import read_sheet
from botorch_glw.study.storage import PENDING, Row

_CENSORED = re.compile(r"'?\s*([>≥<≤])=?(.+)")  # Such as ">1.5" or "<=0".


class ToldRun(NamedTuple):
    """One finished run that was given to `tell`.

    Attributes:
        x: The `d` inputs.
        values: The `m` outputs.
        variance: The known variances of the outputs, with NaN for the others.
        place: What a message calls a row of a whole table, such as "Row 4 of
            `lab.csv`". It is empty if the inputs and the results were given apart.
        state: The state in such a row, in lower case.
        message: The message in such a row.
    """

    x: Array
    values: list[Value]
    variance: Any = ()
    place: str = ""
    state: str = ""
    message: str = ""

    @property
    def success(self) -> bool:
        """Whether any output is known."""
        return any(map(is_known, self.values))


class Told(NamedTuple):
    """The runs that were given to `tell`, and for each the cell of its `series`."""

    runs: list[ToldRun]
    series: list[bytes | None]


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
    side = 1 if found[1] in ">≥" else -1
    bound = number_in(found[2])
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
    end = None if any(row.folder for row in rows) else -1
    return table.iloc[:, : end if details else -4].copy()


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

    def require_finite(self, x: Array, row: int) -> None:
        """Refuse the inputs `x` of a row that has a result, unless all are there."""
        for j in np.flatnonzero(~np.isfinite(x)):
            raise InputError(
                f"{self.place(row)}, column {self.columns.x_labels[j]!r}, is empty or "
                "not finite. `X` must be finite in every row that has a result."
            )


def _open_table(X: Any, columns: Columns, outputs: list[str]) -> _Table | None:
    """Return the argument `X` as a table that should have the inputs and `outputs`."""
    names = columns.x_labels
    if isinstance(X, str | os.PathLike):
        frame = read_sheet(file := as_path(X), names + outputs, columns.labels)
        return _Table(frame, file.name, columns)
    frame = _labelled.as_frame(X, "X", names)
    if frame is None:
        rows = X if columns.labels and np.iterable(X) else ()
        if not any(map(_labelled.has_text, filter(np.iterable, rows))):
            return None
        frame = pd.DataFrame(X, dtype=object)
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


def _read_outputs(Y: Any, argument: str, columns: Columns, rows: int) -> Any:
    """Return the `m` outputs of each run, from the argument `Y` or `Yvar`.

    A table is read by its columns. Anything else is read run by run, as what `f`
    returns is, and so is what no table can hold: a series, or a row that is `Censored`.
    """
    names = columns.y_labels
    has_series = argument == "Y" and columns.series
    if isinstance(Y, pd.Series) and (len(Y), columns.width) == (rows, 1):
        Y = Y.to_frame(names[0])  # It is a column, whatever its index.
    if isinstance(Y, pd.DataFrame):
        # A lone output without a name may have any header.
        frame = Y if columns.outputs or Y.shape[1] != 1 else Y.set_axis(names, axis=1)
    elif has_series or isinstance(Y, list | tuple) and Censored in map(type, Y):
        frame = None
    else:
        frame = _labelled.as_frame(Y, argument, names)
    if frame is not None and len(frame) == rows:
        return _Table(frame, argument, columns).results().tolist()
    try:
        runs: Any = [Y] if rows == 1 else split(Y)
        if rows != 1 and isinstance(Y, Mapping):
            cells = zip(*map(split, Y.values()), strict=True)
            runs = [dict(zip(Y, run, strict=True)) for run in cells]
        if frame is None and len(runs) == rows:
            return [[*columns.with_worst(run, argument).values()] for run in runs]
    except InputError:
        raise
    except (ValueError, TypeError):  # A run has too few or too many entries.
        pass
    raise InputError(
        f"`{argument}` must have shape {rows} x {columns.width}, for the rows of `X` "
        f"and the outputs {names}, but is {Y!r:.200}."
    )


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


def _is_blank(values: list[Value]) -> bool:
    """Return whether all of a row's outputs are NaN, as empty cells are read."""
    return all(value != value for value in values)


def _read_whole_table(value: Any, columns: Columns) -> list[ToldRun]:
    """Return the rows that have ended, of a table with both inputs and results."""
    if (table := _open_table(value, columns, columns.y_labels)) is None:
        raise InputError(
            "`Y` is None, so `X` must be a table with the results in it, like "
            "`study.table()`. For one run that crashed, pass `[None]` as `Y`."
        )
    states, messages = map(table.texts, columns.note_labels[:2])
    cells = table.inputs(), table.results().tolist(), map(folded, states), messages
    runs = []
    for i, (x, values, state, message) in enumerate(zip(*cells, strict=True)):
        if not _is_blank(values) or state in ("failed", "withdrawn"):
            table.require_finite(x, i)
            runs.append(ToldRun(x, values, (), table.place(i), state, message))
        elif state == "done":
            warn(
                f'{table.place(i)} has the state "done" but no result, and is left '
                "alone. To take a stored result out of the answer, set its state to "
                '"withdrawn".',
                InputDataWarning,
            )
    return runs


def _read_apart(X: Any, Y: Any, Yvar: Any, columns: Columns) -> list[ToldRun]:
    """Return the runs of inputs and results that were given apart.

    Without `Y`, as for a withdrawal, the runs have only their inputs.
    """
    table = _open_table(X, columns, [])
    X = table.inputs() if table else _read_array(X, columns)
    shape = len(X), columns.width
    Y = [[]] * len(X) if Y is None else _read_outputs(Y, "Y", columns, len(X))
    if not isinstance(Yvar, list | tuple | Mapping) and np.ndim(Yvar) == 0:
        variances = np.full(shape, as_array([Yvar], "Yvar"))
    else:
        variances = as_array(_read_outputs(Yvar, "Yvar", columns, len(X)), "Yvar")
    if ((variances < 0) | np.isinf(variances)).any():
        raise InputError(
            "`Yvar` holds variances, which cannot be negative or infinite."
        )
    runs = []
    for i, run in enumerate(map(ToldRun, X, Y, variances)):
        if not _is_blank([*run.x, *run.values]):
            if table:
                table.require_finite(run.x, i)
            runs.append(run)
    return runs


def read_inputs(X: Any, columns: Columns) -> list[Array]:
    """Return the points of an array, a table or a file, without empty rows."""
    (X,) = _in_one_order(columns, X=X)
    return [run.x for run in _read_apart(X, None, None, columns)]


def read_told(X: Any, Y: Any, Yvar: Any, columns: Columns) -> Told:
    """Check the arguments of `tell`. Rows of a table that say nothing are dropped."""
    X, Y, Yvar = _in_one_order(columns, X=X, Y=Y, Yvar=Yvar)
    if Y is None and Yvar is not None:
        raise InputError("`Yvar` needs `Y`: give the inputs and results separately.")
    runs = (
        _read_whole_table(X, columns) if Y is None else _read_apart(X, Y, Yvar, columns)
    )
    return Told(runs, [columns.pack_series(run.values) for run in runs])
