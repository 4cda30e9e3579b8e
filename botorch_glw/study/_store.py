"""Opening, locking and changing a study's file, whose layout is in `storage.py`."""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from operator import ne
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from botorch_glw._checks import Array
from botorch_glw._exceptions import StorageError, StudyError
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import names_or_default
from botorch_glw.study import storage
from botorch_glw.study._columns import Columns
from botorch_glw.study.storage import Row, State, pack


class Identity:
    """What tells one problem from another, as the table `study` records it.

    Args:
        candidates: The study's candidates.
        columns: The study's inputs and outputs.

    Attributes:
        scales: For each array of numbers, the size against which a gap is measured.
    """

    def __init__(self, candidates: CandidateSet, columns: Columns) -> None:
        self._candidates = candidates
        self._numbers, self.scales = candidates.identity()
        labels = list(map(candidates.labels.get, range(candidates.dim)))
        parts = self._numbers | {
            "names": candidates.names,
            "outputs": columns.outputs,
            "series": {
                name: f"{s.worst} of {len(t := s.times)} times from {t[0]:.6g} to "
                f"{t[-1]:.6g}, around {t.mean():.6g}"
                for name, s in columns.series.items()
            },
            "labels": labels if any(labels) else None,
            "ranges": list(candidates.ranges.values()) or None,
        }
        self._parts = json.loads(json.dumps(parts, default=np.ndarray.tolist))

    def missing_from(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return the parts that a file has yet to record. A new file lacks them all."""
        return {k: part for k, part in self._parts.items() if part and k not in stored}

    def new_outputs(self, stored: dict[str, Any]) -> list[str]:
        """Return the outputs that a file lacks, if it has named others and no more."""
        old, new = (own.get("outputs") or [] for own in (stored, self._parts))
        return [name for name in new if name not in old and old and {*old} <= {*new}]

    def revise(
        self, transaction: "Transaction", stored: dict[str, Any], laws: bool
    ) -> None:
        """Record other `laws` or new outputs, for which the stored runs have a gap."""
        rows = transaction.rows()
        revision: Any = {
            "results": storage.tally(rows)["results"],
            "last": max([0, *(r.id for r in rows)]),
        }
        if laws:
            revision["laws"] = True
        if added := self.new_outputs(stored):
            revision["outputs"] = added
            places = [
                [*stored["outputs"], name].index(name)
                for name in self._parts["outputs"]
            ]
            for row in rows:
                transaction.rearrange(row, places)
        earlier = storage.read_entry(transaction.connection, storage.REVISIONS) or []
        transaction.put(storage.REVISIONS, [*earlier, revision])
        for key in (storage.ANSWER, storage.FIT):
            transaction.put(key, None)
        for key, part in self.missing_from({}).items():
            transaction.insert("study", key=key, value=json.dumps(part))

    def keeps_runs(self, stored: dict[str, Any]) -> bool:
        """Return whether the stored runs hold under these laws.

        They do if each input is known by its name, and no constant has changed. A field
        is stored as its terms, which would mean other values under another law.
        """
        old, new = (np.array(own["quantiles"])[:7] for own in (stored, self._parts))
        if not (
            stored.get("names") and self._parts["names"]
        ) or "fields" in self._unequal(stored, self._numbers):
            return False
        constant = [np.ptp(own["bounds"], axis=0) == 0 for own in (stored, self._parts)]
        return np.array_equal(*constant) and np.allclose(
            old[:, constant[0]], new[:, constant[0]], 1e-6, 0
        )

    def compare_names(self, stored: dict[str, Any], may_add: bool) -> str | None:
        """Return how the names, categories or ranges on file differ, if they do.

        A lone output may be named, and with `may_add` there may be more outputs.
        """
        names, outputs, labels, ranges = (
            (stored.get(key, []), self._parts[key] or [])
            for key in ("names", "outputs", "labels", "ranges")
        )
        if all(names) and ne(*names):
            return "its inputs have the names {}, not {}".format(*names)
        if not all(names):  # Such names say which column each input was.
            own = [name.lower() for name in max(names)]
            default = names_or_default(None, len(own))
            if own != default and set(own) == set(default):
                return f"its inputs are not in the same order: {max(names)}"
        if (
            ne(*outputs)
            and sum(map(len, outputs)) > 1
            and not (may_add and self.new_outputs(stored))
        ):
            return f"its `outputs` are {outputs[0] or None}, not {outputs[1] or None}"
        old, new = (
            list(own.get("series", {}).items()) for own in (stored, self._parts)
        )
        if old != new[: len(old)] or any(
            name in outputs[0] for name, _ in new[len(old) :]
        ):
            return f"its series are {dict(old)}, not {dict(new)}"
        for pair in zip(*labels, strict=False):
            if all(pair) and ne(*pair):
                return "an input has the categories {}, not {}".format(*pair)
        if ne(*ranges):
            return "its ranges are the columns {}, not {}".format(*ranges)
        return None

    @np.errstate(invalid="ignore")  # Two numbers may both be infinite.
    def _unequal(self, stored: dict[str, Any], numbers: dict[str, Array]) -> list[str]:
        return [
            key
            for key, ours in numbers.items()
            if np.shape(stored.get(key, [])) != ours.shape
            or (abs(ours - stored[key]) > 1e-6 * self.scales[key]).any()
        ]

    def compare_numbers(self, stored: dict[str, Any]) -> str | None:
        """Return how the distribution or the box on file differs, if it does.

        The file may also hold the numbers that an earlier release gave the problem.
        """
        keys = self._unequal(stored, self._numbers)
        inputs = self._candidates.inputs
        earlier = inputs.earlier_identities() if keys and inputs else ()
        if keys and all(self._unequal(stored, numbers) for numbers in earlier):
            return f"its inputs differ in their {' and '.join(keys)}"
        return None


def _storable(cell: Any) -> Any:
    """Escape what is not valid Unicode, as a program's output or a path may not be."""
    is_text = isinstance(cell, str)
    return cell.encode(errors="backslashreplace").decode() if is_text else cell


def _result_cells(y: Sequence[float], sides: Sequence[float]) -> dict[str, Any]:
    """Return the cells that record a result, which is set aside if it is censored."""
    if not any(sides):
        return {"state": "done", "y": pack(y), "message": None}
    aside = {"y_aside": pack(y), "sides": json.dumps([int(side) for side in sides])}
    return {"state": "failed", "y": None, "message": None} | aside


class Transaction:
    """Reads and writes that take effect together or not at all."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    def insert(self, table: str, **cells: Any) -> int:
        """Add a row to a table, in place of any with its key, and return its id."""
        marks = ", ".join("?" * len(cells))
        statement = f"REPLACE INTO {table} ({', '.join(cells)}) VALUES ({marks})"
        return self.connection.execute(statement, [*cells.values()]).lastrowid or 0

    def _update(self, id: int, **cells: Any) -> None:
        changes = ", ".join(f"{column} = ?" for column in cells)
        self.connection.execute(
            f"UPDATE evaluations SET {changes} WHERE id = ?",
            [*map(_storable, cells.values()), id],
        )

    def rows(self) -> list[Row]:
        """Return the finished evaluations in the order they ended, then the pending."""
        return storage.read_rows(self.connection)

    def put(self, key: str, value: Any) -> None:
        """Set the entry `key` to anything that JSON can hold."""
        self.insert("entries", key=key, value=json.dumps(value))

    def add(self, x: Array, state: State, **origin: Any) -> int:
        """Record a pending point and return its id.

        The keywords in `origin` are the `purpose`, `proposal` and `weight` of a `Row`.
        """
        point = json.dumps(x.tolist())
        return self.insert(
            "evaluations", x=point, state=state, created=time.time(), **origin
        )

    def note(self, id: int, message: str | None, state: State = "running") -> None:
        """Change the message and the state of a row, if it is still running."""
        self.connection.execute(
            "UPDATE evaluations SET message = ?, state = ? "
            "WHERE id = ? AND state = 'running'",
            (message, state, id),
        )

    def finish(
        self,
        id: int,
        x: Array,
        message: str | None,
        y: Sequence[float] = (),
        sides: Sequence[float] = (),
        **cells: Any,
    ) -> None:
        """Record a result or, given a `message`, a failure, with any other `cells`.

        No result is overwritten. If the row has been told another outcome meanwhile,
        this one gets a row of its own.
        """
        found = storage.read_rows(self.connection, f"WHERE id = {id:d}")
        if not any(row.awaits(message is None) for row in found):
            for row in found:
                if message is None:
                    if (pack(row.y), row.sides) == (pack(y), sides):
                        return
                elif message == row.message or message.startswith(storage.NO_RESULT):
                    return  # A wait that ended in vain adds nothing.
            id = self.add(x, "asked")
        (last,) = self.connection.execute(
            "SELECT COALESCE(MAX(position), 0) FROM evaluations"
        ).fetchone()
        failure = {"state": "failed", "message": message}
        cells |= _result_cells(y, sides) if message is None else failure
        point = json.dumps(x.tolist())
        self._update(id, x=point, finished=time.time(), position=last + 1, **cells)

    def reopen(self, id: int) -> None:
        """Make a run without a result pending again, as if it had been left running."""
        self.connection.execute(
            "UPDATE evaluations SET state = 'running', message = NULL, position = NULL "
            "WHERE id = ? AND COALESCE(y, y_aside, withdrawn) IS NULL",
            (id,),
        )

    def complete(
        self, id: int, y: Sequence[float], sides: Sequence[float], **cells: Any
    ) -> None:
        """Give a result more of its outputs. `y` includes those that it has."""
        self._update(id, **_result_cells(y, sides), **cells)

    def rearrange(self, row: Row, places: list[int]) -> None:
        """Move a result's outputs to new places. A place past the last is a gap."""

        def moved(values: Sequence[float], gap: float = np.nan) -> list[float]:
            return [[*values, gap][i] for i in places]

        if row.y:
            cells = _result_cells(moved(row.y), moved(row.sides, 0))
            self._update(
                row.id,
                **cells,
                variance=pack(moved(row.variance)) if row.variance else None,
            )
        if row.state == "withdrawn":
            self.withdraw(row.id, row.message or "")

    def withdraw(self, id: int, reason: str) -> None:
        """Set a finished evaluation aside, with its result if it has one."""
        self.connection.execute(
            "UPDATE evaluations SET y_aside = COALESCE(y, y_aside), y = NULL, "
            "state = 'failed', withdrawn = ? WHERE id = ?",
            (_storable(reason), id),
        )


class Store:
    """The evaluations of one problem, in a file or, without a path, in memory.

    A file is open only during a transaction, so processes can share it, and a forked
    worker inherits no handle.

    Args:
        path: The file, which is created if it is missing or empty, and migrated if it
            is older. A file that cannot be written is read as it is.
        identity: The problem. A file of another problem is refused, unless that differs
            only in its laws or has fewer outputs.

    Attributes:
        added: For each output that was added later, the last `id` from before that.
    """

    def __init__(self, path: Path | None, identity: Identity) -> None:
        self._path = path
        self._identity = identity
        self._memory = None
        self.last_digest: Any = None  # Of a function, as the latest `run` left it.
        self._lock = threading.RLock()
        self._run_lock = threading.Lock()
        if path is None:
            self._memory = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False
            )
        else:
            _check_path(path)
        any_table = "SELECT 1 FROM sqlite_master"
        with self._begin(write=False, mode="rwc") as connection:
            empty = not connection.execute(any_table).fetchone()
        with self._begin(write=empty) as connection:
            if not connection.execute(any_table).fetchone():  # Another may be first.
                self._bring_up_to_date(connection, {})
            stored = self._read_problem(connection, may_add=True)
            old = storage.pragma(connection, "user_version") < storage.VERSION
        # This may be slow, so it is outside the transaction, and holds up no writer.
        laws = identity.compare_numbers(stored)
        self._refuse(laws and not identity.keeps_runs(stored) and laws)
        if laws or identity.new_outputs(stored):
            with self._begin(write=True) as connection:
                storage.upgrade(connection)
                stored = self._read_problem(connection, may_add=True)
                identity.revise(Transaction(connection), stored, bool(laws))
        revisions = self.get(storage.REVISIONS) or ()
        self.added = {
            n: own["last"] for own in revisions for n in own.get("outputs", ())
        }
        if old or identity.missing_from(stored):
            with suppress(StorageError), self.writing():
                pass  # Every write begins by bringing the file up to date.
            with self._begin(write=False) as connection:
                self._read_problem(connection)  # Another may have named it first.

    def __del__(self) -> None:
        if self._memory is not None:
            self._memory.close()

    def _refuse(self, difference: Any) -> None:
        if difference:
            raise StudyError(
                f"{self._path} holds a study of another problem: {difference}. Undo "
                "that change, or start a new study in a file of another name."
            )

    def _read_problem(
        self, connection: sqlite3.Connection, may_add: bool = False
    ) -> dict[str, Any]:
        """Return the table `study`, unless the file is foreign or has other names."""
        if cause := storage.why_unreadable(connection):
            raise StudyError(f"{self._path} {cause}")
        found = storage.select(connection, "study")
        stored = {key: json.loads(value) for key, value in found}
        self._refuse(self._identity.compare_names(stored, may_add))
        return stored

    def _bring_up_to_date(
        self, connection: sqlite3.Connection, stored: dict[str, Any]
    ) -> None:
        if storage.pragma(connection, "user_version") < storage.VERSION:
            storage.upgrade(connection)
        for key, value in self._identity.missing_from(stored).items():
            Transaction(connection).insert("study", key=key, value=json.dumps(value))

    @contextmanager
    def _begin(self, write: bool, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """Open a transaction, which is rolled back unless its block ends normally."""
        try:
            with self._lock, ExitStack() as stack:
                connection: Any = self._memory
                if self._path is not None:
                    connection = storage.connect(self._path, f"mode={mode}")
                    stack.callback(connection.close)
                    connection.execute("PRAGMA synchronous = EXTRA")
                    # On macOS a plain sync stops at the drive's cache.
                    connection.execute("PRAGMA fullfsync = ON")
                stack.callback(connection.rollback)
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            if write:
                message = f"Could not write to {self._path}: {error}."
                raise StorageError(message) from error
            raise StudyError(storage.describe_read_error(self._path, error)) from error

    def dump(self, table: str) -> list[dict[str, Any]]:
        """Return every row of a table as the keywords of `Transaction.insert`."""
        with self._begin(write=False) as connection:
            return list(map(dict, storage.select(connection, table)))

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Open a transaction that excludes other writers, and is on disk at its end."""
        with self._begin(write=True) as connection:
            try:  # Another process may have named or migrated the file since.
                stored = self._read_problem(connection)
            except StudyError as error:
                raise StorageError(str(error)) from None  # This one can carry results.
            self._bring_up_to_date(connection, stored)
            yield Transaction(connection)

    def rows(self) -> list[Row]:
        """Return the finished evaluations in the order they ended, then the pending."""
        with self._begin(write=False) as connection:
            return storage.read_rows(connection)

    def get(self, key: str) -> Any:
        """Return the entry `key`, or None."""
        with self._begin(write=False) as connection:
            return storage.read_entry(connection, key)

    def changes(self, key: str, now: dict[str, str]) -> list[str]:
        """Return how a digest differs from the entry `key`, once a run has finished."""
        stored = self.get(key)
        has_run = any(storage.tally(self.rows()).values())
        return storage.differences(stored, now) if stored and has_run else []

    def accept_digest(self, key: str, now: dict[str, str], changed: bool) -> None:
        """Store a simulator's digest and, if the user says it has `changed`, how."""
        stored = self.get(key) or {}
        what = self.changes(key, now)
        # A named file that has appeared since is one that the runs themselves write.
        is_wide = any(part.startswith(storage.FOUND) for part in stored)
        if now == stored or (is_wide and not storage.differences(stored, now)):
            return
        change = {"what": what, "results": storage.tally(self.rows())["results"]}
        earlier = self.get(storage.CHANGES) or []
        with self.writing() as transaction:
            if what and changed:
                transaction.put(storage.CHANGES, [*earlier, change])
            transaction.put(key, now)

    @contextmanager
    def sole_runner(self) -> Iterator[None]:
        """Refuse a second `run`, so that a row left running is known to be idle.

        The lock is on an empty file beside the study, and the system frees it if this
        process dies. SQLite's own lock will not do: on POSIX a process loses it on
        closing any handle of the file, as a simulator does that copies its folder.
        """
        name = f"{self._path}.lock"
        with ExitStack() as stack:
            try:
                if not self._run_lock.acquire(blocking=False):
                    raise Timeout(name)
                stack.callback(self._run_lock.release)
                if self._path is not None:
                    stack.enter_context(FileLock(name, 0, fallback_to_soft=False))
            except Timeout:
                raise StudyError(
                    f"Another `run` is using {self._path or 'this study'}. Wait for it "
                    "to end, or give that one more `workers`."
                ) from None
            except OSError as error:
                raise StorageError(
                    f"The lock file {name} cannot be used: {error}. Delete it if no "
                    "`run` is going on, and keep the study in a writable folder whose "
                    "file system has locks."
                ) from error
            yield


def _check_path(path: Path) -> None:
    """Refuse a foreign file before any transaction, which might touch it."""
    if path.is_dir() or not path.parent.is_dir():
        raise StudyError(f"`path` must be a file in an existing folder: {path}.")
    if not path.exists() or Path(f"{path}-journal").exists():
        return
    with (
        suppress(sqlite3.Error),  # A transaction will say what is wrong.
        closing(storage.connect(path, "immutable=1")) as connection,
    ):
        ours = storage.is_a_study(connection)
        # SQLite takes a file of one byte for an empty one.
        used = storage.pragma(connection, "page_count") or path.stat().st_size == 1
        if used and not ours:
            raise StudyError(f"{path} is not a study file. Choose another `path`.")
