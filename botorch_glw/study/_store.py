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
from botorch_glw.study._columns import Columns, Value, numbers_of, unpack_series
from botorch_glw.study.storage import Row, State, pack


def _constants(problem: dict[str, Any]) -> Array:
    """Return the value of each input that is a constant, and NaN for the others."""
    lower, upper = problem["bounds"]
    return np.where(np.equal(lower, upper), lower, np.nan)


class Identity:
    """What tells one problem from another, as the table `study` records it.

    Args:
        candidates: The study's candidates.
        columns: The study's inputs and outputs.

    Attributes:
        parts: The cells of that table, by key.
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
        plain = json.loads(json.dumps(parts, default=np.ndarray.tolist))
        self.parts = {key: part for key, part in plain.items() if part}

    def new_outputs(self, stored: dict[str, Any]) -> list[str]:
        """Return the outputs that a file lacks, if it has named others and no more."""
        old, new = (own.get("outputs", []) for own in (stored, self.parts))
        return [name for name in new if name not in old and old and {*old} <= {*new}]

    def compare_names(self, stored: dict[str, Any]) -> str | None:
        """Return how the names, categories or ranges on file differ, if they do.

        A lone output may be named, and there may be more outputs than on file.
        """
        names, outputs, series, labels, ranges = (
            (stored.get(key, []), self.parts.get(key, []))
            for key in ("names", "outputs", "series", "labels", "ranges")
        )
        if all(names) and ne(*names):
            return "its inputs have the names {}, not {}".format(*names)
        if not all(names):  # Such names say which column each input was.
            own = [name.lower() for name in max(names)]
            default = names_or_default(None, len(own))
            if own != default and set(own) == set(default):
                return f"its inputs are not in the same order: {max(names)}"
        added = self.new_outputs(stored)
        if ne(*outputs) and sum(map(len, outputs)) > 1 and not added:
            return f"its `outputs` are {outputs[0] or None}, not {outputs[1] or None}"
        # A run's series share one cell, so a new one must follow those on file.
        old, new = (list(dict(own).items()) for own in series)
        if old != new[: len(old)] or dict(new[len(old) :]).keys() & outputs[0]:
            return "its series are {}, not {}".format(*series)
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

    def other_laws(self, stored: dict[str, Any]) -> list[str]:
        """Return the keys in which the distribution or the box on file differs.

        The file may also hold the numbers that an earlier release gave the problem.
        """
        keys = self._unequal(stored, self._numbers)
        inputs = self._candidates.inputs
        earlier = inputs.earlier_identities() if keys and inputs else ()
        return keys if all(self._unequal(stored, own) for own in earlier) else []

    def keeps_runs(self, stored: dict[str, Any], other_laws: list[str]) -> bool:
        """Return whether the stored runs hold in spite of `other_laws`.

        They do if each input is known by its name, and no constant has changed. A field
        is stored as its terms, which would mean other values under another law.
        """
        return (
            "names" in stored.keys() & self.parts
            and "fields" not in other_laws
            and np.allclose(_constants(stored), _constants(self.parts), 1e-6, 0, True)
        )


def _storable(cell: Any) -> Any:
    """Escape what is not valid Unicode, as a program's output or a path may not be."""
    is_text = isinstance(cell, str)
    return cell.encode(errors="backslashreplace").decode() if is_text else cell


class Transaction(storage.Connection):
    """The changes to a study's file, which take effect together or not at all."""

    def insert(self, table: str, **cells: Any) -> int:
        """Add a row to a table, in place of any with its key, and return its id."""
        marks = ", ".join("?" * len(cells))
        statement = f"REPLACE INTO {table} ({', '.join(cells)}) VALUES ({marks})"
        return self.execute(statement, [*cells.values()]).lastrowid or 0

    def _update(self, id: int, condition: str = "1", **cells: Any) -> None:
        """Set cells of a row, if it meets a `condition` in SQL."""
        changes = ", ".join(f"{column} = ?" for column in cells)
        self.execute(
            f"UPDATE evaluations SET {changes} WHERE id = ? AND {condition}",
            [*map(_storable, cells.values()), id],
        )

    def put(self, key: str, value: Any, table: str = "entries") -> None:
        """Set the entry `key` to anything that JSON can hold."""
        self.insert(table, key=key, value=json.dumps(value))

    def append(self, key: str, **facts: Any) -> None:
        """Add to the list in the entry `key` what has changed, and after which runs."""
        runs = [row.id for row in self.rows() if row.state == "done"]
        earlier = self.get(key) or []
        self.put(key, [*earlier, facts | {"results": len(runs), "runs": runs}])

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
        self._update(id, "state = 'running'", message=message, state=state)

    def finish(
        self,
        id: int,
        x: Array,
        message: str | None,
        values: Sequence[Value] = (),
        **cells: Any,
    ) -> None:
        """Record a result or, given a `message`, a crash, with any other `cells`.

        No result is overwritten. If the row has been told another outcome meanwhile,
        this one gets a row of its own.
        """
        y, sides = numbers_of(values)
        found = self.rows(f"WHERE id = {id:d}")
        if not any(row.awaits(message is None) for row in found):
            for row in found:
                if message is None:
                    if (pack(row.y), row.sides) == (pack(y), sides):
                        return
                elif message == row.message or message.startswith(storage.NO_RESULT):
                    return  # A wait that ended in vain adds nothing.
            id = self.add(x, "asked")
        (last,) = self.execute(
            "SELECT COALESCE(MAX(position), 0) FROM evaluations"
        ).fetchone()
        cells.update(x=json.dumps(x.tolist()), finished=time.time(), position=last + 1)
        self._update(id, state="failed", message=message, **cells)
        if message is None:
            self.replace(id, y, sides)

    def reopen(self, id: int) -> None:
        """Make a run without a result pending again, as if it had been left running."""
        is_blank = "COALESCE(y, y_aside, withdrawn) IS NULL"
        self._update(id, is_blank, state="running", message=None, position=None)

    def replace(
        self, id: int, y: Sequence[float], sides: Sequence[float], **cells: Any
    ) -> None:
        """Give a finished run this result, which is set aside if it is censored."""
        if any(sides):
            signs = json.dumps(list(map(int, sides)))
            cells.update(state="failed", y=None, y_aside=pack(y), sides=signs)
        else:
            cells.update(state="done", y=pack(y))
        self._update(id, message=None, **cells)

    def fill(self, row: Row, values: Sequence[Value], series: bytes | None) -> None:
        """Give a result those outputs and series that it lacks, and change no other."""
        known: Any = row.y, row.sides
        y, sides = np.where(np.isnan(row.y), numbers_of(values), known)
        if series:
            old, new = unpack_series([row.series, series], len(series) // 8)
            self._update(row.id, series=np.where(np.isnan(old), new, old).tobytes())
        if pack(y) != pack(row.y) or list(sides) != row.sides:
            self.replace(row.id, y, sides)

    def withdraw(self, id: int, reason: str) -> None:
        """Set a finished evaluation aside, with its result if it has one."""
        self.execute(
            "UPDATE evaluations SET y_aside = COALESCE(y, y_aside), y = NULL, "
            "state = 'failed', withdrawn = ? WHERE id = ?",
            (_storable(reason), id),
        )

    def add_outputs(self, old: list[str], new: list[str]) -> None:
        """Move each result from the `old` outputs to the `new`, which may be gaps."""

        def moved(values: Sequence[float], gap: float = np.nan) -> list[float]:
            by_name = dict(zip(old, values, strict=True))
            return [by_name.get(name, gap) for name in new]

        for row in self.rows("WHERE COALESCE(y, y_aside) IS NOT NULL"):
            variance = pack(moved(row.variance)) if row.variance else None
            self.replace(row.id, moved(row.y), moved(row.sides, 0), variance=variance)
            if row.state == "withdrawn":
                self.withdraw(row.id, row.message or "")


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
        added: For each output that was added later, the ids of the results from before.
        last_digest: The digest of a function, as the latest `run` left it.
    """

    def __init__(self, path: Path | None, identity: Identity) -> None:
        self._path = path
        self._identity = identity
        self._memory = None if path else Transaction(None, "")
        self.last_digest: Any = None
        self._lock = threading.RLock()
        self._run_lock = threading.Lock()
        if path:
            _check_path(path)
        with self._begin(write=not has_content(path), mode="rwc") as file:
            if not file.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._bring_up_to_date(file, {})
            stored = self._read_problem(file)
            is_old = file.pragma("user_version") < storage.VERSION
        # This may be slow, so it is outside the transaction, and holds up no writer.
        laws = identity.other_laws(stored)
        if laws and not identity.keeps_runs(stored, laws):
            self._refuse(f"its inputs differ in their {' and '.join(laws)}")
        if laws or identity.new_outputs(stored):
            purpose = " Other laws or new outputs must be recorded there."
            with self._begin(write=True, purpose=purpose) as file:
                self._bring_up_to_date(file, self._read_problem(file), bool(laws))
        elif is_old or identity.parts.keys() - stored:
            with suppress(StorageError), self.writing():
                pass  # Every write begins by bringing the file up to date.
            with self._begin() as file:
                self._read_problem(file)  # Another may have named it first.
        self.added = {
            name: set(revision.get("runs", ()))
            for revision in self.get(storage.REVISIONS) or ()
            for name in revision.get("outputs", ())
        }

    def __del__(self) -> None:
        if self._memory:
            self._memory.close()

    def _refuse(self, difference: str | None) -> None:
        if difference:
            raise StudyError(
                f"{self._path} holds a study of another problem: {difference}. Undo "
                "that change, or start a new study in a file of another name."
            )

    def _read_problem(self, file: Transaction) -> dict[str, Any]:
        """Return the table `study`, unless the file is foreign or has other names."""
        if cause := file.why_unreadable():
            raise StudyError(f"{self._path} {cause}")
        found = file.execute("SELECT * FROM study")
        stored = {key: json.loads(value) for key, value in found}
        self._refuse(self._identity.compare_names(stored))
        return stored

    def _bring_up_to_date(
        self, file: Transaction, stored: dict[str, Any], laws: bool = False
    ) -> None:
        """Migrate the file, and record new names, new outputs and any other `laws`."""
        parts = self._identity.parts
        file.upgrade()
        if added := self._identity.new_outputs(stored):
            file.add_outputs(stored["outputs"], parts["outputs"])
        if laws or added:
            file.append(storage.REVISIONS, laws=laws, outputs=added)
            file.put(storage.ANSWER, None)
            file.put(storage.FIT, None)
        for key in parts if laws or added else parts.keys() - stored:
            file.put(key, parts[key], "study")

    @contextmanager
    def _begin(
        self, write: bool = False, mode: str = "rw", purpose: str = ""
    ) -> Iterator[Transaction]:
        """Open a transaction, which is rolled back unless its block ends normally."""
        try:
            with self._lock, ExitStack() as stack:
                if not (file := self._memory):
                    file = Transaction(self._path, f"mode={mode}")
                    stack.callback(file.close)
                    file.execute("PRAGMA synchronous = EXTRA")
                    # On macOS a plain sync stops at the drive's cache.
                    file.execute("PRAGMA fullfsync = ON")
                stack.callback(file.rollback)
                file.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield file
                file.commit()
        except sqlite3.Error as error:
            if write:
                message = f"Could not write to {self._path}: {error}.{purpose}"
                raise StorageError(message) from error
            raise StudyError(storage.describe_read_error(self._path, error)) from error

    def dump(self, table: str) -> list[dict[str, Any]]:
        """Return every row of a table as the keywords of `Transaction.insert`."""
        with self._begin() as file:
            return list(map(dict, file.execute(f"SELECT * FROM {table}")))

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Open a transaction that excludes other writers, and is on disk at its end."""
        with self._begin(write=True) as file:
            try:  # Another process may have named or migrated the file since.
                stored = self._read_problem(file)
            except StudyError as error:
                raise StorageError(str(error)) from None  # This one can carry results.
            self._bring_up_to_date(file, stored)
            yield file

    def rows(self) -> list[Row]:
        """Return the finished evaluations in the order they ended, then the pending."""
        with self._begin() as file:
            return file.rows()

    def get(self, key: str) -> Any:
        """Return the entry `key`, or None."""
        with self._begin() as file:
            return file.get(key)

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
        with self.writing() as transaction:
            if what and changed:
                transaction.append(storage.CHANGES, what=what)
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
                if self._path:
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


def has_content(path: Path | None) -> bool:
    """Return whether there is a file at `path` that is not empty."""
    return bool(path and path.is_file() and path.stat().st_size)


def _check_path(path: Path) -> None:
    """Refuse a foreign file before any transaction, which might touch it."""
    if path.is_dir() or not path.parent.is_dir():
        raise StudyError(f"`path` must be a file in an existing folder: {path}.")
    if has_content(path) and not Path(f"{path}-journal").exists():
        with (
            suppress(sqlite3.Error),  # A transaction will say what is wrong.
            closing(Transaction(path, "immutable=1")) as file,
        ):
            if cause := file.why_unreadable():
                raise StudyError(f"{path} {cause}")
