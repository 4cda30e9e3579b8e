"""The layout of a study's file, which `docs/storage.md` describes. It needs no torch.

Each format only adds to the one before, since a process of an older release may have
the file open. Such a process takes every `y` for an exact result. So a censored or
withdrawn one is kept in `y_aside`, in a row whose older columns describe a failure.
"""

import json
import math
import sqlite3
from collections.abc import Sequence
from pathlib import PurePath

VERSION = 3
APPLICATION_ID = 0x474C5753  # "GLWS"
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE entries (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
        id INTEGER PRIMARY KEY,
        x TEXT NOT NULL,
        state TEXT NOT NULL CHECK (state IN ('asked', 'running', 'done', 'failed')),
        y REAL CHECK ((y IS NOT NULL) = (state = 'done')),
        message TEXT,
        position INTEGER UNIQUE,
        created REAL NOT NULL,
        finished REAL,
        variance REAL,
        y_aside REAL,
        sides TEXT,
        withdrawn TEXT,
        seconds REAL,
        folder TEXT,
        purpose TEXT NOT NULL DEFAULT 'ordinary',
        proposal TEXT,
        weight REAL
    )""",
)


def uri(path: PurePath, query: str) -> str:
    """SQLite refuses a host, so a Windows share's server becomes part of the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{'' if rest.startswith('/') else '//'}{rest}?{query}"


def is_empty(connection: sqlite3.Connection) -> bool:
    """Whether the file has no table."""
    return not connection.execute("SELECT 1 FROM sqlite_master").fetchone()


def is_a_study(connection: sqlite3.Connection) -> bool:
    """Whether the file is marked as one."""
    return connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID


def version_of(connection: sqlite3.Connection) -> int:
    """The format of the file."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def why_too_new(connection: sqlite3.Connection) -> str | None:
    """What follows the file's name in a refusal, if a later release has written it."""
    if (version := version_of(connection)) <= VERSION:
        return None
    return (
        f"has format version {version}, newer than the version {VERSION} that this "
        "release reads. Upgrade botorch-glw."
    )


def create(connection: sqlite3.Connection) -> None:
    """Lay out an empty file."""
    for statement in _SCHEMA:
        connection.execute(statement)


def pack(values: Sequence[float]) -> float | str:
    """A cell with a number for each output: that number, or a JSON list of several."""
    if len(values) == 1 and math.isfinite(values[0]):
        return float(values[0])
    return json.dumps([value if math.isfinite(value) else None for value in values])


def unpack(cell: float | str | None) -> list[float]:
    """The inverse of `pack`, with NaN for a gap. An empty cell has no numbers."""
    if isinstance(cell, str):
        return [math.nan if value is None else value for value in json.loads(cell)]
    return [] if cell is None else [cell]
