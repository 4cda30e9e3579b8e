"""A study's SQLite file. `docs/storage.md` describes the format."""

import functools
import json
import math
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, Literal, TypeAlias

from botorch_glw._checks import Array
from botorch_glw._exceptions import StorageError, StudyError
from botorch_glw.study.storage import _format
from botorch_glw.study.storage._identity import Identity
from botorch_glw.study.storage._lock import busy, run_lock

State: TypeAlias = Literal["asked", "running", "done", "failed"]
NO_RESULT = "No result"  # Begins the message of a failure that a result may replace.


@dataclass(frozen=True)
class Row:
    """One evaluation. `y` is empty unless it is done, and has NaN for a gap."""

    id: int
    x: list[float]
    state: State
    y: list[float]
    message: str | None
    variance: Sequence[float] = ()

    def awaits(self, success: bool) -> bool:
        """Whether a success, or else a failure, may be recorded in this row."""
        if self.state == "failed":
            return success and (self.message or "").startswith(f"{NO_RESULT} ")
        return self.state != "done"


@functools.lru_cache(2**14)  # Every step reads every row.
def _parsed(id: int, x: str, state: State, y: Any, message: str | None, v: Any) -> Row:
    return Row(id, json.loads(x), state, _format.unpack(y), message, _format.unpack(v))


class Transaction:
    """Reads and writes that take effect together or not at all."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def rows(self) -> list[Row]:
        """Finished evaluations in the order they finished, then the pending ones."""
        # A file of format 1 that cannot be written has not been migrated.
        column = "variance" if _format.version_of(self._connection) > 1 else "NULL"
        found = self._connection.execute(
            f"SELECT id, x, state, y, message, {column} FROM evaluations "
            "ORDER BY position IS NULL, position, id"
        )
        return [_parsed(*cells) for cells in found]

    def count(self) -> int:
        """The number of rows."""
        return self._connection.execute("SELECT COUNT(*) FROM evaluations").fetchone()[
            0
        ]

    def add(self, x: Array, state: State) -> int:
        """Record a pending point, and return its id."""
        cursor = self._connection.execute(
            "INSERT INTO evaluations (x, state, created) VALUES (?, ?, ?)",
            (json.dumps(x.tolist()), state, time.time()),
        )
        assert cursor.lastrowid is not None
        return cursor.lastrowid

    def note(self, id: int, message: str | None, state: State = "running") -> None:
        """Change a row if it is still running."""
        self._connection.execute(
            "UPDATE evaluations SET message = ?, state = ? "
            "WHERE id = ? AND state = 'running'",
            (message, state, id),
        )

    def finish(
        self, id: int, x: Array, y: Sequence[float], message: str | None
    ) -> None:
        """Record a result, or with a `message` a failure. No result is overwritten."""
        if message is not None:  # Output of a program may not be valid Unicode.
            message = message.encode(errors="backslashreplace").decode()
        cell = _format.pack(y) if message is None else None
        outcome = ("done" if message is None else "failed", cell, message)
        query = "SELECT state, y, message FROM evaluations WHERE id = ?"
        stored = self._connection.execute(query, (id,)).fetchone()
        row = stored and Row(id, [], stored[0], [], stored[2])
        if row is None or not row.awaits(message is None):
            # It was told meanwhile. A wait that ended in vain adds nothing to that.
            if stored == outcome or (stored and (message or "").startswith(NO_RESULT)):
                return
            id = self.add(x, "asked")
        self._connection.execute(
            "UPDATE evaluations SET x = ?, state = ?, y = ?, message = ?, "
            "finished = ?, "
            "position = (SELECT 1 + COALESCE(MAX(position), 0) FROM evaluations) "
            "WHERE id = ?",
            (json.dumps(x.tolist()), *outcome, time.time(), id),
        )

    def set_variance(self, id: int, variance: Sequence[float]) -> None:
        """Give a result its known variances, with NaN for each that is not known."""
        cell = _format.pack(variance) if any(map(math.isfinite, variance)) else None
        self._connection.execute(
            "UPDATE evaluations SET variance = ? WHERE id = ?", (cell, id)
        )

    def complete(self, id: int, y: Sequence[float]) -> None:
        """Give a result more of its outputs. `y` includes those that it has."""
        self._connection.execute(
            "UPDATE evaluations SET y = ? WHERE id = ?", (_format.pack(y), id)
        )

    def dump(self) -> list[dict[str, Any]]:
        """Every row in full, as plain data."""
        found = self._connection.execute("SELECT * FROM evaluations")
        names = [column[0] for column in found.description]
        return [dict(zip(names, row, strict=True)) for row in found]

    def load(self, dump: list[dict[str, Any]]) -> None:
        """Add the rows of a `dump`."""
        self._connection.executemany(
            "INSERT INTO evaluations VALUES (:id, :x, :state, :y, "
            ":message, :position, :created, :finished, :variance)",
            [{"variance": None} | row for row in dump],  # Format 1 had none.
        )


def _uri(path: PurePath, query: str) -> str:
    """SQLite refuses a host, so a Windows share's server becomes part of the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{'' if rest.startswith('/') else '//'}{rest}?{query}"


class Store:
    """The evaluations of one problem, in a file or, without a path, in memory.

    A file is open only during a transaction, so processes can share it, and a forked
    worker inherits no handle.

    Args:
        path: The file, which is created if it is missing or empty, and migrated if it
            is older. One that cannot be written is read as it is.
        identity: The problem. A file of another one is refused.
    """

    def __init__(self, path: Path | None, identity: Identity) -> None:
        self._path, self._lock = path, threading.RLock()
        self._identity, self._run_lock = identity, threading.Lock()
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )
        else:
            self._check_header(path)
        with self._begin(write=False, create=True) as connection:
            empty = not connection.execute("SELECT 1 FROM sqlite_master").fetchone()
        with self._begin(write=empty) as connection:
            if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                _format.create(connection, identity.entries())
            entries = self._read_entries(connection)
            old = _format.version_of(connection) < _format.VERSION
        self._refuse(identity.difference(entries))  # Slow, so it holds up no writer.
        if old or identity.new_labels(entries):
            with suppress(StorageError), self.writing():
                pass  # Every write begins with the migration, if that is still due.
            with self._begin(write=False) as connection:  # Another may have been first.
                self._refuse(identity.label_difference(self._read_entries(connection)))

    def _refuse(self, difference: str | None) -> None:
        if difference is not None:
            raise StudyError(
                f"{self._path} holds a study of another problem: {difference}. Choose "
                "another `path`, or give the same `p_x`, `bounds` and `outputs`."
            )

    def __del__(self) -> None:
        if self._memory is not None:
            self._memory.close()

    def _check_header(self, path: Path) -> None:
        """Refuse a foreign file before a transaction, which might touch it."""
        if path.is_dir() or not path.parent.is_dir():
            raise StudyError(f"`path` must be a file in an existing folder: {path}.")
        if not path.exists() or Path(f"{path}-journal").exists():
            return
        try:
            uri = _uri(path, "immutable=1")
            with closing(sqlite3.connect(uri, uri=True)) as connection:
                owner = connection.execute("PRAGMA application_id").fetchone()[0]
                pages = connection.execute("PRAGMA page_count").fetchone()[0]
        except sqlite3.Error:
            return  # A transaction will say what is wrong.
        if owner != _format.APPLICATION_ID and (pages or path.stat().st_size == 1):
            raise self._foreign()

    def _foreign(self) -> StudyError:
        return StudyError(f"{self._path} is not a study file. Choose another `path`.")

    def _read_entries(self, connection: sqlite3.Connection) -> dict[str, str]:
        owner = connection.execute("PRAGMA application_id").fetchone()[0]
        if owner != _format.APPLICATION_ID:
            raise self._foreign()
        if (version := _format.version_of(connection)) > _format.VERSION:
            raise StudyError(
                f"{self._path} has format version {version}, newer than the version "
                f"{_format.VERSION} that this release reads. Upgrade botorch-glw."
            )
        return dict(connection.execute("SELECT key, value FROM study"))

    @contextmanager
    def _begin(self, write: bool, create: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock:
            connection = self._memory
            try:
                if self._path is not None:
                    uri = _uri(self._path, "mode=rwc" if create else "mode=rw")
                    connection = sqlite3.connect(
                        uri, 60, isolation_level=None, uri=True
                    )
                    connection.execute("PRAGMA synchronous = EXTRA")
                    # On macOS a plain sync stops at the drive's cache.
                    connection.execute("PRAGMA fullfsync = ON")
                assert connection is not None
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
                connection.execute("COMMIT")
            except sqlite3.Error as error:
                if getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB":
                    raise self._foreign() from error
                if write:
                    raise StorageError(
                        f"Could not write to {self._path}: {error}."
                    ) from error
                raise StudyError(f"Could not read {self._path}: {error}.") from error
            finally:
                if connection is self._memory and connection is not None:
                    connection.rollback()
                elif connection is not None:
                    connection.close()  # Rolls back what was not committed.

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """A transaction that excludes other writers, and is on disk when it ends."""
        with self._begin(write=True) as connection:
            try:  # Another process may have named or migrated the file since.
                entries = self._read_entries(connection)
                self._refuse(self._identity.label_difference(entries))
            except StudyError as error:
                raise StorageError(str(error)) from None  # Which can carry results.
            _format.upgrade(connection, self._identity.new_labels(entries))
            yield Transaction(connection)

    def rows(self) -> list[Row]:
        """See `Transaction.rows`."""
        with self._begin(write=False) as connection:
            return Transaction(connection).rows()

    @contextmanager
    def sole_runner(self) -> Iterator[None]:
        """Refuse a second `run`, so that a row left running is known to be idle."""
        if not self._run_lock.acquire(blocking=False):
            raise busy(self._path or "this study")
        try:
            with nullcontext() if self._path is None else run_lock(self._path):
                yield
        finally:
            self._run_lock.release()
