"""A study's SQLite file. `docs/storage.md` describes the format."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from botorch_glw._exceptions import StorageError, StudyError
from botorch_glw.study.storage import _format
from botorch_glw.study.storage._identity import Identity
from botorch_glw.study.storage._lock import busy, is_held, run_lock
from botorch_glw.study.storage._rows import Row, read_entry, read_rows
from botorch_glw.study.storage._transaction import Transaction


def _describe(connection: sqlite3.Connection, problem: dict[str, str]) -> None:
    connection.executemany("INSERT INTO study VALUES (?, ?)", problem.items())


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
            empty = _format.is_empty(connection)
        with self._begin(write=empty) as connection:
            if _format.is_empty(connection):
                _format.create(connection)
                _describe(connection, identity.entries())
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
            uri = _format.uri(path, "immutable=1")
            with closing(sqlite3.connect(uri, uri=True)) as connection:
                ours = _format.is_a_study(connection)
                pages = connection.execute("PRAGMA page_count").fetchone()[0]
        except sqlite3.Error:
            return  # A transaction will say what is wrong.
        if not ours and (pages or path.stat().st_size == 1):
            raise self._foreign()

    def _foreign(self) -> StudyError:
        return StudyError(f"{self._path} is not a study file. Choose another `path`.")

    def _read_entries(self, connection: sqlite3.Connection) -> dict[str, str]:
        if not _format.is_a_study(connection):
            raise self._foreign()
        if cause := _format.why_too_new(connection):
            raise StudyError(f"{self._path} {cause}")
        return dict(connection.execute("SELECT key, value FROM study"))

    @contextmanager
    def _begin(self, write: bool, create: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock:
            connection = self._memory
            try:
                if self._path is not None:
                    uri = _format.uri(self._path, "mode=rwc" if create else "mode=rw")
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
            if self._path and _format.version_of(connection) < _format.VERSION:
                from botorch_glw._compat._study_files import migrate

                migrate(connection, not self._run_lock.locked() and is_held(self._path))
            _describe(connection, self._identity.new_labels(entries))
            yield Transaction(connection)

    def rows(self) -> list[Row]:
        """See `Transaction.rows`."""
        with self._begin(write=False) as connection:
            return read_rows(connection)

    def get(self, key: str) -> Any:
        """See `Transaction.get`."""
        with self._begin(write=False) as connection:
            return read_entry(connection, key)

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
