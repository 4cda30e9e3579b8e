"""An evaluation in progress, and who is to blame for how it ends."""

import time
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass
from typing import Any

from botorch_glw._checks import Array
from botorch_glw._exceptions import StudyError
from botorch_glw.study._columns import Columns
from botorch_glw.study.running._deadline import Overdue
from botorch_glw.study.running._evaluation import (
    Changed,
    Evaluation,
    NotANumber,
    Terminated,
    Unsuccessful,
)
from botorch_glw.study.running._executors import dask_gave_up, executor_fault
from botorch_glw.study.running._outcomes import Outcome, error_of, no_result, outcome_of
from botorch_glw.study.running._restarts import KILLED, LIMIT, Note

_GRACE = 1.0  # Seconds in which a worker should have reported its own timeout.


@dataclass(eq=False)
class Job:
    """One attempt at one point.

    Attributes:
        id: Its row.
        x: Its `d` inputs.
        evaluation: What the executor was given.
        before: The row's note before this attempt, or None if it is the first.
        future: What it gave back.
        started: Whether the simulator is known to have been called.
        alone: Whether no other job has been active beside it.
    """

    id: int
    x: Array
    evaluation: Evaluation
    before: Note | None
    future: Future[Any]
    started: bool = False
    alone: bool = True

    @property
    def restarts(self) -> int:
        """How many attempts came before this one."""
        return 0 if self.before is None else self.before.restarts + 1

    @property
    def succeeded(self) -> bool:
        """Whether its future has a result."""
        return self.future.done() and error_of(self.future) is None

    @property
    def is_overdue(self) -> bool:
        """Whether a job that has been given its outcome may still be running."""
        return not self.future.done() or isinstance(error_of(self.future), Overdue)

    def is_stuck(self, timeout: float | None) -> bool:
        """Whether it is overdue in compiled code, which its worker cannot interrupt."""

        def is_late() -> bool:
            start = None if timeout is None else self.evaluation.start_time()
            return bool(start and timeout and time.time() > start + timeout + _GRACE)

        if self.future.done() or not is_late():
            return False
        return self.evaluation.is_under_way() and is_late()  # It may have begun anew.

    def outcome(
        self, timeout: float | None, columns: Columns, proven: bool
    ) -> Outcome | None:
        """How a finished or stuck job ended, or None if it has to be run again.

        Raises what must end the run, if the simulator's inputs are not to blame. It
        is `proven` if it has ever given a result.
        """
        error = error_of(self.future) if self.future.done() else Overdue(None)
        if isinstance(error, NotANumber) and proven and self.restarts >= LIMIT:
            return no_result(f"after repeated attempts: `f` returned {error}")
        if error is None or isinstance(error, Unsuccessful):
            return outcome_of(self.future, self.x, columns)
        if isinstance(error, Overdue):
            return no_result(f"within the `timeout` of {timeout:g} s")
        if isinstance(error, Terminated):
            cause = f"after repeated attempts, each ended from outside: {error}"
            return no_result(cause.rstrip(".")) if self.restarts >= LIMIT else None
        if isinstance(error, Changed):
            raise StudyError(str(error))
        if isinstance(error, KeyboardInterrupt):
            raise error
        if dask_gave_up(error):
            return no_result(KILLED) if self.alone else None
        if self._crashed(error) and self.alone and self.restarts >= LIMIT:
            return no_result(KILLED)
        raise executor_fault(error) from error

    def _crashed(self, error: BaseException | None) -> bool:
        """Whether `error` broke its pool after the simulator had been called."""
        called = self.evaluation.start_time() is not None
        return called and isinstance(error, BrokenExecutor)

    def parting_note(self, stop: BaseException | None = None) -> Note:
        """The note for an attempt without an outcome, given what ends the run."""
        called = self.started or self.evaluation.start_time() is not None
        if isinstance(stop, KeyboardInterrupt) and called:
            return Note(self.restarts, "interrupted")
        if self.future.done() and dask_gave_up(error_of(self.future)):
            return Note(LIMIT - 1, "crashed")  # Dask has made its own attempts.
        if self.future.done() and isinstance(
            error_of(self.future), NotANumber | Terminated
        ):
            return Note(min(self.restarts, LIMIT - 1))
        if stop is not None and self._crashed(stop.__cause__):
            return Note(min(self.restarts, LIMIT - 1), "crashed")
        return self.before or Note()
