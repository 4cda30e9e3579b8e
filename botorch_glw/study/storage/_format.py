"""The layout of a study's file, which `docs/storage.md` describes, and its migration.

Format 2 only adds to format 1. A process of an older release checks the version once,
as it opens the file, so it must be able to go on reading and writing a migrated one.
"""

import json
import math
import sqlite3
from collections.abc import Sequence

VERSION = 2
APPLICATION_ID = 0x474C5753  # "GLWS"
_FORMAT_1 = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY,
        x TEXT NOT NULL,
        state TEXT NOT NULL CHECK (state IN ('asked', 'running', 'done', 'failed')),
        y REAL CHECK ((y IS NOT NULL) = (state = 'done')),
        message TEXT,
        position INTEGER UNIQUE,
        created REAL NOT NULL,
        finished REAL
    )""",
)


def version_of(connection: sqlite3.Connection) -> int:
    """The format of the file."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def create(connection: sqlite3.Connection, entries: dict[str, str]) -> None:
    """Lay out an empty file. A new one is migrated too, so that all are alike."""
    for statement in _FORMAT_1:
        connection.execute(statement)
    upgrade(connection, entries)


def upgrade(connection: sqlite3.Connection, entries: dict[str, str]) -> None:
    """Reach today's format, and add `entries`, within the caller's one transaction."""
    if version_of(connection) < 2:
        connection.execute("ALTER TABLE evaluations ADD COLUMN variance REAL")
        connection.execute("PRAGMA user_version = 2")
    connection.executemany("INSERT INTO study VALUES (?, ?)", entries.items())


def pack(values: Sequence[float]) -> float | str:
    """A cell with a number for each output: that number, or a JSON list of several."""
    if len(values) == 1:
        return float(values[0])
    return json.dumps([value if math.isfinite(value) else None for value in values])


def unpack(cell: float | str | None) -> list[float]:
    """The inverse of `pack`, with NaN for a gap. An empty cell has no numbers."""
    if isinstance(cell, str):
        return [math.nan if value is None else value for value in json.loads(cell)]
    return [] if cell is None else [cell]
