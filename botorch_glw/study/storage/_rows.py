"""What a file of any format holds, as today's rows and entries. It needs no torch."""

import functools
import json
import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from botorch_glw.study.storage._format import unpack

State: TypeAlias = Literal["asked", "running", "done", "failed", "withdrawn"]
Purpose: TypeAlias = Literal["ordinary", "search", "verification"]

PENDING = ("asked", "running")
NO_RESULT = "No result"  # Begins the message of a failure that a result may replace.


@dataclass(frozen=True)
class Row:
    """One evaluation.

    Attributes:
        id: The order in which it was created.
        x: Its `d` inputs.
        state: A censored result is "done".
        y: Its `m` outputs, with NaN for a gap, or nothing if it has no result.
        sides: For each of those, as in `Results`.
        message: Why it failed or was withdrawn. While it runs, a note of its restarts.
        variance: The known variances of `y`, or nothing.
        seconds: How long the simulator took, if `run` called it.
        folder: Where a program ran.
        purpose: Why the point was chosen.
        proposal: For a random draw, the key of the entry that describes its law.
        weight: Its importance weight under that law.
    """

    id: int
    x: list[float]
    state: State
    y: list[float]
    sides: list[int]
    message: str | None
    variance: Sequence[float]
    seconds: float | None
    folder: str | None
    purpose: Purpose
    proposal: str | None
    weight: float | None

    def awaits(self, success: bool) -> bool:
        """Whether a success, or else a failure, may be recorded in this row."""
        if self.state == "failed":
            return success and (self.message or "").startswith(f"{NO_RESULT} ")
        return self.state in PENDING


@functools.lru_cache(2**14)  # Every step reads every row.
def _parsed(columns: tuple[str, ...], cells: tuple[Any, ...]) -> Row:
    cell = dict(zip(columns, cells, strict=True)).get  # An older file has fewer.
    state, message, y = cell("state"), cell("message"), unpack(cell("y"))
    if cell("y_aside") is not None:
        state, message, y = "done", None, unpack(cell("y_aside"))
    if cell("withdrawn") is not None:
        state, message = "withdrawn", cell("withdrawn")
    sides = json.loads(cell("sides") or "[]") or [0] * len(y)
    pairs = zip(y, sides, strict=True)
    fields: dict[str, Any] = {
        "x": json.loads(cell("x") or "[]"),
        "state": state,
        "y": [side * math.inf if side and math.isnan(v) else v for v, side in pairs],
        "sides": sides,
        "message": message,
        "variance": unpack(cell("variance")),
        "purpose": cell("purpose", "ordinary"),
    }
    plain = ("id", "seconds", "folder", "proposal", "weight")
    fields.update({name: cell(name) for name in plain})
    return Row(**fields)


def read_rows(connection: sqlite3.Connection, id: int | None = None) -> list[Row]:
    """Finished evaluations in the order they finished, then the pending ones."""
    which, values = ("", ()) if id is None else ("WHERE id = ?", (id,))
    found = connection.execute(
        f"SELECT * FROM evaluations {which} ORDER BY position IS NULL, position, id",
        values,
    )
    columns = tuple(column[0] for column in found.description)
    return [_parsed(columns, cells) for cells in found]


def read_entry(connection: sqlite3.Connection, key: str) -> Any:
    """The value that was put under `key`, or None."""
    if not connection.execute("PRAGMA table_info(entries)").fetchall():
        return None
    query = "SELECT value FROM entries WHERE key = ?"
    found = connection.execute(query, (key,)).fetchone()
    return None if found is None else json.loads(found[0])
