"""Points that runs leave unfinished, and when to stop starting them again.

A point that hangs or kills its process cannot record that itself. So a restart is noted
as it begins, in the `message` of the running row, where finishing overwrites it.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from botorch_glw._exceptions import FailureWarning, warn
from botorch_glw.study._columns import Columns
from botorch_glw.study.running._outcomes import no_result
from botorch_glw.study.storage._rows import Row
from botorch_glw.study.storage._store import Store

LIMIT = 2  # Restarts, so three attempts in all.


class Note(NamedTuple):
    """How often a point was started again, and how the last attempt was seen to end."""

    restarts: int = 0
    end: Literal["unknown", "interrupted", "crashed"] = "unknown"

    @classmethod
    def of(cls, row: Row) -> "Note":
        """The note on a running row."""
        found = re.fullmatch(r"restarts=(\d+) end=(\w+)", row.message or "")
        return cls(int(found[1]), found[2]) if found else cls()  # type: ignore[arg-type]

    def __str__(self) -> str:
        return f"restarts={self.restarts} end={self.end}"

    @property
    def last_chance(self) -> bool:
        """Whether the next attempt is the last."""
        return self.restarts >= LIMIT - 1

    @property
    def solitary(self) -> bool:
        """Whether it must run alone: a dying worker takes other points with it."""
        return self.last_chance and self.end == "crashed"


KILLED = "after repeated attempts: the process died or was killed each time"


def give_up(store: Store, columns: Columns) -> None:
    """Settle the points that have had their last chance."""
    for row in store.rows():
        if row.state != "running" or Note.of(row).restarts < LIMIT:
            continue
        with store.writing() as transaction:
            if Note.of(row).end == "interrupted":  # Which proves nothing against it.
                transaction.note(row.id, None, "asked")
                fate = "stays pending"
            else:
                no_result(KILLED).store(transaction, row.id, np.array(row.x))
                fate = "counts as a failure"
        warn(
            f"The point {columns.point(row.x)} was started {LIMIT + 1} times and never "
            f"finished. It is not run again, and {fate} until you `tell` its result. "
            "If the simulator can hang, give `run` a `timeout`.",
            FailureWarning,
        )
