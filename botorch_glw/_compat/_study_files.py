"""The migration of a study's file from formats 1 and 2. It rewrites no row."""

import sqlite3

_ADDED = (
    "variance REAL",  # By format 2.
    "y_aside REAL",
    "sides TEXT",
    "withdrawn TEXT",
    "seconds REAL",
    "folder TEXT",
    "purpose TEXT NOT NULL DEFAULT 'ordinary'",
    "proposal TEXT",
    "weight REAL",
)


def migrate(connection: sqlite3.Connection, in_use: bool) -> None:
    """Reach format 3, within the caller's one transaction.

    A release of format 2 refuses to write once the file's number is higher. So while
    the file is `in_use` by another's `run`, it gains the columns and keeps that number.
    """
    present = {row[1] for row in connection.execute("PRAGMA table_info(evaluations)")}
    for column in _ADDED:
        if column.split()[0] not in present:
            connection.execute(f"ALTER TABLE evaluations ADD COLUMN {column}")
    connection.execute(
        "CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value TEXT NOT NULL)"
    )
    if not (in_use and connection.execute("PRAGMA user_version").fetchone()[0] == 2):
        connection.execute("PRAGMA user_version = 3")
