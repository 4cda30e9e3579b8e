"""A look at a study's file that changes nothing, and needs neither p_x nor torch."""

import os
import shutil
import sqlite3
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, get_args

from botorch_glw.study.storage import _format
from botorch_glw.study.storage._rows import Row, State, read_entry, read_rows

ANSWER, DIGEST, CHANGES = "answer", "digest", "changes"  # The keys of these entries.


class UnreadableError(Exception):
    """The file is missing, damaged, too new or no study. The message says which."""


class Status(NamedTuple):
    """What a file holds.

    Attributes:
        rows: Its evaluations.
        answer: The latest that was stored, as this package's docstring describes it.
        digest: That of its program.
        changes: Each change of that program which was accepted.
    """

    rows: list[Row]
    answer: dict[str, Any] | None
    digest: dict[str, str] | None
    changes: list[dict[str, Any]]

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows in each state."""
        found = Counter[str](row.state for row in self.rows)
        return {state: found[state] for state in get_args(State)}

    @property
    def failures(self) -> list[str]:
        """Why each failed evaluation failed."""
        return [row.message or "" for row in self.rows if row.state == "failed"]

    @property
    def is_current(self) -> bool:
        """Whether there is an answer, and no run has ended or been withdrawn since."""
        now = tally(self.rows).items()
        return self.answer is not None and all(self.answer[k] == n for k, n in now)


def tally(rows: list[Row]) -> dict[str, int]:
    """The counts that are stored with an answer, to show when it is out of date."""
    states = Counter[str](row.state for row in rows)
    return {
        "results": states["done"],
        "failed": states["failed"],
        "withdrawn": states["withdrawn"],
    }


def _read(file: Path, mode: str, shown: Path) -> Status:
    uri = _format.uri(file, f"mode={mode}")
    with closing(sqlite3.connect(uri, 60, isolation_level=None, uri=True)) as source:
        source.execute("BEGIN")
        if not source.execute("PRAGMA page_count").fetchone()[0]:
            return Status([], None, None, [])
        if not _format.is_a_study(source):
            raise UnreadableError(f"{shown} is not a study file.")
        if cause := _format.why_too_new(source):
            raise UnreadableError(f"{shown} {cause}")
        answer, digest = read_entry(source, ANSWER), read_entry(source, DIGEST)
        changes = read_entry(source, CHANGES) or []
        return Status(read_rows(source), answer, digest, changes)


def _read_or_recover(file: Path) -> Status:
    try:
        return _read(file, "ro", file)
    except sqlite3.Error as error:
        if error.sqlite_errorname != "SQLITE_READONLY_ROLLBACK":
            raise
    with tempfile.TemporaryDirectory() as folder:  # A kill left a write to be undone.
        copy = Path(folder, "study.db")
        for suffix in ("-journal", ""):
            shutil.copyfile(f"{file}{suffix}", f"{copy}{suffix}")
        return _read(copy, "rw", file)


def read_status(path: str | os.PathLike[str]) -> Status:
    """That of a file of any format, which a `run` may be using."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise UnreadableError(f"There is no file {file}.")
    try:
        return _read_or_recover(file)
    except (sqlite3.Error, OSError, ValueError) as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB":
            raise UnreadableError(f"{file} is not a study file.") from error
        raise UnreadableError(f"Could not read {file}: {error}.") from error
