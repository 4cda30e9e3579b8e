"""The layout of a study's file, and how to read it without importing torch.

The table `study(key, value)` identifies the problem, in JSON:
    quantiles: First `7 x d`: each marginal's quantiles at the normal scores -3 to 3.
        More rows tell apart discrete and conditional inputs, other copulas, and sets of
        given points.
    correlation: The `d x d` correlation of the normal scores.
    bounds: The `2 x d` box.
    names: The names of the inputs, in order, if they have any.
    outputs: The names of the outputs, in order. Without this key there is one output.
    labels: For each input, its categories in order or `null`, if any input has some.
    ranges: The columns that are chosen and not random, if there are any.
    fields: Some values and points of each random field, if there are any.
    series: For each output that is a series, its `worst`, and the count, the ends and
        the mean of its times.

The table `evaluations` has a row for each point:
    id: The order in which points were created.
    x: The inputs, as a JSON list. A field is given by its standard normal terms.
    state: `asked`, `running`, `done` or `failed`.
    y: If `done`, the exact response. For several outputs it is a JSON list, with `null`
        for a gap.
    message: The cause, if `failed`. One that begins `No result` gives way to a result.
        If `running`, it may count the restarts.
    position: The order in which points finished, from 1.
    created, finished: Unix times.
    variance: The known variance of each output, in the form of `y`, or NULL.
    y_aside: A censored or withdrawn result, in the form of `y`. The `state` of its row
        is `failed`, so that `y` only ever holds exact results that count.
    sides: If censored, a JSON list: 1 for an output above its `y_aside`, -1 below it, 0
        exact. In `y_aside`, `null` then means that there is no bound.
    withdrawn: If withdrawn, the reason, which may be empty.
    seconds, folder: How long the simulator took in `run`, and where a program ran.
    purpose: Why the point was chosen, as in the column `reason` of `Study.table`.
        Earlier releases wrote `ordinary` for all but `search` and `verification`.
    proposal, weight: For a random draw, the key of the entry that describes its
        distribution, and its importance weight.
    series: The values of all series, one after the other in the order of `outputs`, as
        little-endian doubles. A series that is not known is NaN, or left off the end.

The table `entries(key, value)` holds JSON about the course of the study:
    answer: The latest `probability`, `interval`, `threshold`, `tail`, `runs`,
        `warnings` and the ranges' values `at`, with the numbers of `results`, `failed`
        and `withdrawn` on file at the time. A `run` stores the last answer that its
        `precision` or progress bar needed. The command line stores all of its JSON.
    search: The last `setting` of the search for modes, `off` or another word, and
        that run's `precision`.
    fit: For each output, the hypothesis from which the next fit starts. Its layout may
        change, and one that cannot be read is ignored.
    proposal 1, ...: A verification's points `X`, their `weights`, the ranges' values
        `at`, the surrogate's `earlier` answer, and the `values` that the objective then
        had.
    verification: The key of the latest proposal.
    digest: A hash of each part of the program. Once a run has finished, another digest
        is refused.
    code: Likewise of a Python function. Another is accepted if the function still gives
        a stored result.
    changes: For each time that `changed=True` accepted another digest, `what` differed,
        the number of `results` by then, and the ids of those `runs`.
    revisions: Likewise for each time that the study was opened with other `laws`, or
        with the new `outputs` that it lists.
"""

import functools
import json
import math
import re
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path, PurePath
from typing import Any, Literal, NamedTuple, get_args

from botorch_glw._text import Mistake

State = Literal["asked", "running", "done", "failed", "withdrawn"]

VERSION = 4
PENDING = ("asked", "running")
NO_RESULT = "No result"  # Begins the message of a crash that a result may replace.
ANSWER, SEARCH, DIGEST, CHANGES = "answer", "search", "digest", "changes"  # Entries.
FIT, REVISIONS = "fit", "revisions"
CENSORED = "the pattern `censored`"  # This part of a digest may be added to a study.
# The parts of a digest that are found and not listed. Each counts only if both digests
# have it: another machine may lack the solver, and earlier releases looked for none.
EXECUTABLE = "the executable "
FOUND = EXECUTABLE, "the named file ", "the imported module "

_APPLICATION_ID = 0x474C5753  # "GLWS"
_TABLES = (
    "study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "entries (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """evaluations (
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
_LATER_COLUMNS = (
    "variance REAL",  # Format 2 added this column, and format 3 those that follow.
    "y_aside REAL",
    "sides TEXT",
    "withdrawn TEXT",
    "seconds REAL",
    "folder TEXT",
    "purpose TEXT NOT NULL DEFAULT 'ordinary'",
    "proposal TEXT",
    "weight REAL",
    "series BLOB",  # Format 4 added this one.
)


class Row(NamedTuple):
    """One evaluation of the simulator, finished or pending.

    Attributes:
        id: The order in which the row was created.
        x: The `d` inputs.
        state: How far the evaluation has come. A censored result is "done".
        y: The `m` outputs, with NaN for a gap. The list is empty without a result.
        sides: For each output, 1 or -1 if it is only known to be above or below its
            entry of `y`, and otherwise 0.
        message: Why the run crashed or was withdrawn. While it runs, this may be a note
            of its restarts.
        variance: The known variances of `y`, or an empty list.
        purpose: Why the point was chosen.
        seconds: How long the simulator took, if `run` called it.
        folder: Where a program ran.
        proposal: For a random draw, the key of the entry that describes its law.
        weight: The importance weight of that draw.
        series: The cell of that name.
    """

    id: int
    x: list[float]
    state: State
    y: list[float]
    sides: list[int]
    message: str | None
    variance: Sequence[float]
    purpose: str
    seconds: float | None
    folder: str | None
    proposal: str | None
    weight: float | None
    series: bytes | None

    def awaits(self, success: bool) -> bool:
        """Return whether a success, or else a crash, may be recorded in this row."""
        if self.state == "failed":
            return success and (self.message or "").startswith(f"{NO_RESULT} ")
        return self.state in PENDING


class Status(NamedTuple):
    """What the command `status` needs of a study's file.

    Attributes:
        rows: The evaluations.
        answer: The latest stored answer, as this module's docstring describes it.
        digest: The digest of the study's program.
        changes: The entry `changes`.
    """

    rows: list[Row] = []
    answer: Any = None
    digest: Any = None
    changes: Any = None


def count_states(rows: list[Row]) -> dict[str, int]:
    """Return the number of rows in each state, zeros included."""
    return {s: sum(row.state == s for row in rows) for s in get_args(State)}


def describe_states(rows: list[Row]) -> str:
    """Return the number of rows in each state as text, such as "12 done, 1 failed"."""
    counts = count_states(rows).items()
    return ", ".join(f"{n} {state}" for state, n in counts if n) or "none yet"


def tally(rows: list[Row]) -> dict[str, int]:
    """Return the counts that are stored with an answer, to show when it is stale."""
    _, _, done, failed, withdrawn = count_states(rows).values()
    return {"results": done, "failed": failed, "withdrawn": withdrawn}


def pack(values: Sequence[float]) -> float | str:
    """Return the cell for one number of each output: that number, or a JSON list."""
    if len(values) == 1 and math.isfinite(values[0]):
        return float(values[0])
    return json.dumps([y if math.isfinite(y) else None for y in values])


def _unpack(cell: float | str | None) -> list[Any]:
    """Return the numbers in a cell that `pack` wrote, with NaN for a gap."""
    if isinstance(cell, str):
        return [math.nan if value is None else value for value in json.loads(cell)]
    return [] if cell is None else [cell]


@functools.lru_cache(2**14)  # Every step of a run reads every row.
def _parse(cells: sqlite3.Row) -> Row:
    cell: Any = dict(cells).get  # An older file has fewer columns.
    state = cell("state")
    message = cell("message")
    y = _unpack(cell("y_aside")) or _unpack(cell("y"))
    if cell("withdrawn") is not None:
        state = "withdrawn"
        message = cell("withdrawn")
    elif y:
        state = "done"
        message = None
    sides = _unpack(cell("sides")) or [0] * len(y)
    pairs = zip(y, sides, strict=True)
    return Row(
        cell("id"),
        json.loads(cell("x")),
        state,
        [side * math.inf if side and math.isnan(v) else v for v, side in pairs],
        sides,
        message,
        _unpack(cell("variance")),
        cell("purpose", "ordinary"),
        *map(cell, ("seconds", "folder", "proposal", "weight", "series")),
    )


def uri_of(path: PurePath) -> str:
    """Return a file's URI without a host, which SQLite refuses.

    The server of a Windows share becomes part of the path.
    """
    return re.sub("^file://(?!/)", "file:////", path.as_uri())


class Connection(sqlite3.Connection):
    """An open study file, whose transactions are explicit.

    Args:
        path: The file. Without one the database is in memory.
        query: SQLite's options, as in the query of a URI.
    """

    def __init__(self, path: PurePath | None, query: str) -> None:
        name = f"{uri_of(path)}?{query}" if path else ":memory:"
        super().__init__(
            name, timeout=60, isolation_level=None, check_same_thread=False, uri=True
        )
        self.row_factory = sqlite3.Row

    def pragma(self, name: str) -> Any:
        """Return one of SQLite's settings, such as `user_version`."""
        return self.execute(f"PRAGMA {name}").fetchone()[0]

    def why_unreadable(self) -> str | None:
        """Return the words that follow the file's name in a refusal, if one is due."""
        if self.pragma("application_id") != _APPLICATION_ID:
            return "is not a study file."
        if (version := self.pragma("user_version")) > VERSION:
            return (
                f"has format version {version}, newer than the version {VERSION} that "
                "this release reads. Upgrade botorch-glw."
            )
        return None

    def upgrade(self) -> None:
        """Give an empty or older file the present layout. No row is rewritten."""
        if self.pragma("user_version") < VERSION:
            for table in _TABLES:
                self.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            present = {row[1] for row in self.execute("PRAGMA table_info(evaluations)")}
            for column in _LATER_COLUMNS:
                if column.split()[0] not in present:
                    self.execute(f"ALTER TABLE evaluations ADD COLUMN {column}")
            self.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self.execute(f"PRAGMA user_version = {VERSION}")

    def rows(self, where: str = "") -> list[Row]:
        """Return the finished evaluations in the order they ended, then the pending."""
        order = "ORDER BY position IS NULL, position, id"
        found = self.execute(f"SELECT * FROM evaluations {where} {order}")
        return list(map(_parse, found))

    def get(self, key: str) -> Any:
        """Return the entry `key`, or None. Formats 1 and 2 have no entries."""
        if not self.execute("PRAGMA table_info(entries)").fetchall():
            return None
        query = "SELECT value FROM entries WHERE key = ?"
        found = self.execute(query, [key]).fetchone()
        return found and json.loads(found[0])


def read_status(file: Path) -> Status:
    """Read a file of any format, and do not migrate it. A `run` may be using it."""
    if not file.is_file():
        raise Mistake(f"There is no file {file}.")
    file = file.resolve()
    # If a kill has cut a write short, SQLite must undo that write before it can read.
    mode = "rw" if Path(f"{file}-journal").exists() else "ro"
    try:
        with closing(Connection(file, f"mode={mode}")) as source:
            source.execute("BEGIN")
            if not source.pragma("page_count"):
                return Status()
            if cause := source.why_unreadable():
                raise Mistake(f"{file} {cause}")
            return Status(source.rows(), *map(source.get, (ANSWER, DIGEST, CHANGES)))
    except sqlite3.Error as error:
        raise Mistake(describe_read_error(file, error)) from error


def describe_read_error(path: Path | None, error: Exception) -> str:
    """Return the message for a file that SQLite could not read."""
    if getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB":
        return f"{path} is not a study file."
    return f"Could not read {path}: {error}."


def differences(stored: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return a phrase for each part of a program that differs between two digests."""
    verbs = dict.fromkeys(stored, "was removed")
    verbs |= {part: "changed" if part in stored else "was added" for part in now}
    return [
        f"{part} {verb}"
        for part, verb in verbs.items()
        if stored.get(part) != now.get(part)
        and (verb == "changed" or not part.startswith(FOUND))
        and not (verb == "was added" and part.startswith((CENSORED, "the pattern of ")))
    ]


def refusal(stored: Any, now: dict[str, str]) -> str | None:
    """Return why a simulator may not add to the study, if its digest has changed."""
    if not (stored and (what := differences(stored, now))):
        return None
    return (
        "The simulator is not the one that this study has run: "
        f"{'; '.join(what)}. Undo that, or start another study. If the "
        "stored results still hold, keep them with `changed=True`, or `--changed` on "
        "the command line."
    )
