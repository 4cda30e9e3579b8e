"""The changes that can be made to a study's file."""

import json
import math
import sqlite3
import time
from collections.abc import Sequence
from typing import Any

from botorch_glw._checks import Array
from botorch_glw.study.storage._format import pack
from botorch_glw.study.storage._rows import (
    NO_RESULT,
    Purpose,
    Row,
    State,
    read_entry,
    read_rows,
)

# All that an older release sees of such rows. It warns of a failure that begins so.
_CENSORED = "The simulator returned a censored result, which needs a later release."
_WITHDRAWN = "The simulator returned a result that was withdrawn."


def _storable(text: str) -> str:
    """Output of a program, or a path, may not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()


def _result_cells(y: Sequence[float], sides: Sequence[float]) -> dict[str, Any]:
    if not any(sides):
        return {"state": "done", "y": pack(y), "message": None}
    aside = {"y_aside": pack(y), "sides": json.dumps([int(side) for side in sides])}
    return {"state": "failed", "y": None, "message": _CENSORED} | aside


class Transaction:
    """Reads and writes that take effect together or not at all."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def _insert(self, table: str, cells: dict[str, Any]) -> int:
        marks = ", ".join("?" * len(cells))
        statement = f"REPLACE INTO {table} ({', '.join(cells)}) VALUES ({marks})"
        return self._connection.execute(statement, [*cells.values()]).lastrowid or 0

    def _update(self, id: int, **cells: Any) -> None:
        changes = ", ".join(f"{column} = ?" for column in cells)
        self._connection.execute(
            f"UPDATE evaluations SET {changes} WHERE id = ?", [*cells.values(), id]
        )

    def _one(self, expression: str) -> Any:
        query = f"SELECT {expression} FROM evaluations"
        return self._connection.execute(query).fetchone()[0]

    def rows(self) -> list[Row]:
        """Finished evaluations in the order they finished, then the pending ones."""
        return read_rows(self._connection)

    def count(self) -> int:
        """The number of rows."""
        return self._one("COUNT(*)")

    def get(self, key: str) -> Any:
        """The entry `key`, or None."""
        return read_entry(self._connection, key)

    def put(self, key: str, value: Any) -> None:
        """Make the entry `key` anything that JSON can hold."""
        self._insert("entries", {"key": key, "value": json.dumps(value)})

    def add(
        self,
        x: Array,
        state: State,
        purpose: Purpose = "ordinary",
        proposal: str | None = None,
        weight: float | None = None,
    ) -> int:
        """Record a pending point, and return its id. `Row` explains the arguments."""
        point = {"x": json.dumps(x.tolist()), "state": state, "created": time.time()}
        origin = {"purpose": purpose, "proposal": proposal, "weight": weight}
        return self._insert("evaluations", point | origin)

    def note(self, id: int, message: str | None, state: State = "running") -> None:
        """Change a row if it is still running."""
        self._connection.execute(
            "UPDATE evaluations SET message = ?, state = ? "
            "WHERE id = ? AND state = 'running'",
            (message, state, id),
        )

    def finish(
        self,
        id: int,
        x: Array,
        y: Sequence[float],
        message: str | None,
        sides: Sequence[float] = (),
        seconds: float | None = None,
        folder: str | None = None,
    ) -> None:
        """Record a result, or with a `message` a failure. No result is overwritten."""
        cells = _result_cells(y, sides) if message is None else {}
        cells = cells or {"state": "failed", "message": _storable(message or "")}
        row = next(iter(read_rows(self._connection, id)), None)
        if row is None or not row.awaits(message is None):
            # It was told meanwhile. A wait that ended in vain adds nothing to that.
            if row and (message or "").startswith(NO_RESULT):
                return
            if row and _has_outcome(row, y, sides, message and cells["message"]):
                return
            id = self.add(x, "asked")
        cells |= {"seconds": seconds} | (
            {"folder": _storable(folder)} if folder else {}
        )
        last = self._one("COALESCE(MAX(position), 0)")
        self._update(
            id,
            x=json.dumps(x.tolist()),
            finished=time.time(),
            position=last + 1,
            **cells,
        )

    def set_variance(self, id: int, variance: Sequence[float]) -> None:
        """Give a result its known variances, with NaN for each that is not known."""
        known = any(map(math.isfinite, variance))
        self._update(id, variance=pack(variance) if known else None)

    def complete(self, id: int, y: Sequence[float], sides: Sequence[float]) -> None:
        """Give a result more of its outputs. `y` includes those that it has."""
        self._update(id, **_result_cells(y, sides))

    def withdraw(self, id: int, reason: str) -> None:
        """Set a finished evaluation aside, with its result if it has one."""
        self._connection.execute(
            "UPDATE evaluations SET y_aside = COALESCE(y, y_aside), y = NULL, "
            "message = ? || COALESCE(' ' || message, ''), state = 'failed', "
            "withdrawn = ? WHERE id = ?",
            (_WITHDRAWN, _storable(reason), id),
        )

    def dump(self) -> dict[str, list[dict[str, Any]]]:
        """Every row and entry in full, as plain data."""
        tables = {}
        for table in ("evaluations", "entries"):
            found = self._connection.execute(f"SELECT * FROM {table}")
            names = [column[0] for column in found.description]
            tables[table] = [dict(zip(names, row, strict=True)) for row in found]
        return tables

    def load(self, dump: dict[str, list[dict[str, Any]]]) -> None:
        """Add the contents of a `dump`."""
        for table, rows in dump.items():
            for cells in rows:
                self._insert(table, cells)


def _has_outcome(
    row: Row, y: Sequence[float], sides: Sequence[float], message: str | None
) -> bool:
    if message is not None:
        return row.message == message
    return pack(row.y) == pack(y) and row.sides == (list(sides) or [0] * len(y))
