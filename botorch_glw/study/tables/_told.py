"""The arguments of `Study.tell`, in any of their forms, as checked arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array, as_array, as_column, as_points, is_pandas
from botorch_glw._exceptions import InputError, warn
from botorch_glw.response._censored import Censored
from botorch_glw.study._columns import Columns
from botorch_glw.study._values import (
    Value,
    as_arrays,
    failure_message,
    values_of,
)
from botorch_glw.study.tables._table import Table, is_table


class Listing(NamedTuple):
    """What a table of both `X` and `Y` says of each row, besides its numbers.

    Attributes:
        places: What a message calls it.
        states: Its state in lower case, which may be empty.
        notes: Its message, likewise.
    """

    places: list[str]
    states: list[str]
    notes: list[str]


class Told(NamedTuple):
    """Evaluations that have ended.

    Attributes:
        X: Their `n x d` inputs.
        Y: Their `n x m` outputs, with NaN for each that has none.
        sides: Which of those are censored, as in `Results`.
        messages: Why each failed, or None.
        listing: The rest of a table that had both.
        Yvar: The known variances of `Y`, if any were given.
    """

    X: Array
    Y: Array
    sides: Array
    messages: list[str | None]
    listing: Listing | None = None
    Yvar: Array | None = None

    def state(self, i: int) -> str:
        """What a table gives as the state of a row, if anything."""
        return self.listing.states[i] if self.listing else ""

    def values(self) -> list[list[Value]]:
        """The outputs, as `tell` would take them again."""
        return [values_of(*row) for row in zip(self.Y, self.sides, strict=True)]


def _table(value: Any, argument: str, columns: Columns) -> Table:
    known = columns.x_labels + columns.y_labels + columns.note_labels
    return Table(value, argument, known + columns.detail_labels)


def _require_inputs(X: Array, used: Array, table: Table, labels: list[str]) -> None:
    for i, j in np.argwhere(~np.isfinite(X) & used[:, None])[:1]:
        raise InputError(
            f"{table.place(i, labels[j])} is empty or not finite. `X` must be finite "
            "in every row that has a result."
        )


def _told(X: Array, Y: Array, sides: Array) -> Told:
    """An infinity that is not censored is a gap, and a row of gaps is a failure."""
    messages = [failure_message(values_of(*row)) for row in zip(Y, sides, strict=True)]
    return Told(
        X, np.where(np.isfinite(Y) | (sides != 0), Y, math.nan), sides, messages
    )


def _read_whole(value: Any, columns: Columns) -> Told:
    if not is_table(value):
        raise InputError(
            "`Y` is None, so `X` must be a table with the results in it, like "
            "`study.table()`. For one failed point, pass `[None]` as `Y`."
        )
    table = _table(value, "X", columns)
    X = table.numbers(columns.x_labels)
    Y, sides = as_arrays(table.results(columns.y_labels), "X")
    states, notes = map(table.texts, columns.note_labels)
    state = np.array([text.casefold() for text in states], dtype=str)
    used = ~np.isnan(Y).all(axis=1) | np.isin(state, ("failed", "withdrawn"))
    _require_inputs(X, used, table, columns.x_labels)
    for i in np.flatnonzero(~used & (state == "done"))[:1]:
        warn(
            f'{table.place(i)} has the state "done" but no result, and is left alone. '
            'To take a stored result out of the answer, set its state to "withdrawn".',
            InputDataWarning,
        )
    rows = np.flatnonzero(used).tolist()
    told = _told(X[used], Y[used], sides[used])
    causes = zip(rows, told.messages, strict=True)
    return told._replace(
        messages=[cause and (notes[i] or cause) for i, cause in causes],
        listing=Listing(
            [table.place(i) for i in rows],
            state[used].tolist(),
            [notes[i] for i in rows],
        ),
    )


def _by_position(value: Any, named: bool, count: int) -> bool:
    """Without names, a DataFrame of the right width is taken as an array is."""
    return not named and is_pandas(value, "DataFrame") and value.shape[1] == count


def _spread_out(Y: Any, labels: list[str], rows: int) -> Any:
    """A row that is only None or `Censored` stands for each of its outputs."""
    if isinstance(Y, Censored):
        Y = [Y]
    if not isinstance(Y, list | tuple) or len(Y) != rows:
        return Y
    whole = [row is None or isinstance(row, Censored) for row in Y]
    pairs = zip(Y, whole, strict=True)
    if is_table(Y):
        return [dict.fromkeys(labels, row) if one else row for row, one in pairs]
    if len(labels) == 1:
        return Y
    return [[row] * len(labels) if one else row for row, one in pairs]


def _read_outputs(Y: Any, columns: Columns, rows: int) -> tuple[Array, Array]:
    labels = columns.y_labels
    Y = _spread_out(Y, labels, rows)
    if is_pandas(Y, "Series") and columns.width == 1:  # A column, whatever its index.
        Y = Y.to_frame(labels[0]) if len(Y) == rows else Y
    if is_table(Y):
        plain = _by_position(Y, columns.outputs is not None, 1)
        if not (plain and Y.dtypes.iloc[0].kind != "O"):
            Y = _table(Y, "Y", columns).results(None if plain else labels)
    values, sides = as_arrays(Y, "Y")
    if columns.width == 1:
        return as_column(values, "Y", rows)[:, None], sides.reshape(rows, 1)
    flat = values.ndim == 1 and rows <= 1 and values.size == rows * len(labels)
    if values.shape != (rows, len(labels)) and not flat:
        raise InputError(
            f"`Y` must have shape {rows} x {len(labels)}, for the rows of `X` and the "
            f"outputs {labels}, but has shape {values.shape}."
        )
    return values.reshape(rows, len(labels)), sides.reshape(rows, len(labels))


def _read_variances(Yvar: Any, columns: Columns, rows: int) -> Array:
    if not is_table(Yvar) and as_array(Yvar, "Yvar").ndim == 0:
        Yvar = np.full((rows, columns.width), Yvar)
    try:
        variances, sides = _read_outputs(Yvar, columns, rows)
    except InputError as error:
        raise InputError(str(error).replace("`Y`", "`Yvar`")) from error
    if sides.any():
        raise InputError("`Yvar` holds variances, which cannot be censored.")
    if ((variances < 0) | np.isinf(variances)).any():
        raise InputError(
            "`Yvar` holds variances, which cannot be negative or infinite."
        )
    return variances


def read_told(X: Any, Y: Any, Yvar: Any, columns: Columns) -> Told:
    """Check the arguments of `tell`. Rows of a table that say nothing are dropped."""
    if Y is None and Yvar is not None:
        raise InputError(
            "`Yvar` needs `Y`: give the inputs and the results separately."
        )
    if Y is None:
        return _read_whole(X, columns)
    if is_table(X):
        table, labels = _table(X, "X", columns), columns.x_labels
        plain = _by_position(X, columns.names is not None, columns.dim)
        points = table.numbers(None if plain else labels)
        values, sides = _read_outputs(Y, columns, len(points))
        used = ~np.isnan(np.hstack([points, values])).all(axis=1)
        _require_inputs(points, used, table, table.headers if plain else labels)
    else:
        points = as_points(X, "X", columns.dim, allow_empty=True)
        values, sides = _read_outputs(Y, columns, len(points))
        used = np.ones(len(points), bool)
    variances = (
        None if Yvar is None else _read_variances(Yvar, columns, len(points))[used]
    )
    return _told(points[used], values[used], sides[used])._replace(Yvar=variances)
