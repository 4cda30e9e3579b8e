"""The loop of `Study.run`: keep the workers busy, and store each result at once."""

import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, StorageError, StudyError
from botorch_glw.study._columns import Columns
from botorch_glw.study._missing import PATIENCE
from botorch_glw.study._values import Value
from botorch_glw.study.running._deadline import POLL
from botorch_glw.study.running._evaluation import Evaluation
from botorch_glw.study.running._executors import (
    InNewThreads,
    InThisThread,
    cancels_running_work,
    executor_fault,
    require_open,
)
from botorch_glw.study.running._jobs import Job
from botorch_glw.study.running._late import LateResults
from botorch_glw.study.running._outcomes import Outcome, unstored
from botorch_glw.study.running._restarts import Note, give_up
from botorch_glw.study.running._simulator import Simulator
from botorch_glw.study.storage._rows import PENDING, Row
from botorch_glw.study.storage._status import DIGEST
from botorch_glw.study.storage._store import Store

_STARVED = 60.0  # Seconds without a free worker, when others are stuck.


class Execution(NamedTuple):
    """The simulator and how it is run, as `Study.run` describes them."""

    f: Callable[[Any], Any]
    executor: Executor | None
    workers: int
    timeout: float | None


class Run:
    """One call of `Study.run` or `Study.verify`.

    Args:
        budget: How many of its rows may finish.
        owns: Whether a row is one of those. Others are neither counted nor resumed.
        propose: Given the rows, records one new point as running, and returns its id
            and inputs, or None if no point is left.
        report: Is shown the rows whenever they change, and returns True to stop early.
    """

    def __init__(
        self,
        store: Store,
        columns: Columns,
        execution: Execution,
        budget: int,
        owns: Callable[[Row], bool],
        propose: Callable[[list[Row]], tuple[int, Array] | None],
        report: Callable[[list[Row]], bool],
    ) -> None:
        f, executor, workers, timeout = execution
        self._store, self._propose, self._report = store, propose, report
        self._simulator = Simulator(f, columns, store.get(DIGEST))
        self._columns, self._budget, self._owns = columns, budget, owns
        self._workers, self._timeout, self._own = workers, timeout, executor is None
        self._executor = executor or (InNewThreads() if workers > 1 else InThisThread())
        self._late = LateResults(store, self._executor, self._simulator)
        self._folder: str | None = None
        self._active: list[Job] = []
        self._stuck: list[Future[Any]] = []
        self._errors: list[BaseException] = []
        self._news, self._proven = threading.Event(), False

    def go(self) -> None:
        """Run until the budget is spent. Unfinished points stay on file as running."""
        give_up(self._store, self._columns)
        with ExitStack() as stack:
            stack.callback(self._late.close)
            if not self._own:
                with suppress(OSError):  # Then no start is seen, and no point blamed.
                    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                    self._folder = stack.enter_context(folder)
            try:
                self._loop()
            except BaseException as error:
                self._stop(error)
                raise

    def _loop(self) -> None:
        satisfied = False
        while True:
            self._collect()
            rows = self._store.rows()
            states = [row.state for row in rows if self._owns(row)]
            finished = sum(state not in PENDING for state in states)
            self._proven = "done" in states
            hopeless = self._errors and not self._proven
            if hopeless and (len(self._errors) >= PATIENCE or finished >= self._budget):
                if not self._active:
                    raise self._errors[0]
                self._wait()
                continue
            satisfied = self._report(rows) or satisfied
            if not satisfied and self._start_next(rows, self._budget - finished):
                continue
            if not self._active:
                return
            self._wait()

    def _start_next(self, rows: list[Row], unspent: int) -> bool:
        """Start a point that was left unfinished, or else a new one, if one may."""
        notes = [job.before for job in self._active if job.before is not None]
        full = len(self._active) >= min(self._workers, unspent)
        if full or any(note.solitary for note in notes):
            return False
        busy = {job.id for job in self._active}
        own = filter(self._owns, rows)
        left = [row for row in own if row.state == "running" and row.id not in busy]
        for row in left:
            note = Note.of(row)
            if note.solitary and self._active:
                return False
            # Only one at a time, so that one death does not convict them all.
            if not (note.last_chance and any(other.last_chance for other in notes)):
                self._start(row.id, np.array(row.x), note)
                return True
        if len(self._active) + len(left) >= unspent:
            return False
        if (new := self._propose(rows)) is not None:
            self._start(*new, None)
        return new is not None

    def _start(self, id: int, x: Array, before: Note | None) -> None:
        require_open(self._executor)
        evaluation = Evaluation(self._simulator, id, self._timeout, self._folder)
        job = Job(id, x, evaluation, before, Future())
        for other in self._active:
            other.alone = job.alone = False
        self._active.append(job)
        if self._own:
            self._note_start(job)
        try:
            job.future = self._executor.submit(evaluation, x.copy())
        except Exception as error:
            raise executor_fault(error) from error
        job.future.add_done_callback(lambda _: self._news.set())

    def _note_start(self, job: Job) -> None:
        job.started = True
        if job.restarts:
            with self._store.writing() as transaction:
                transaction.note(job.id, str(Note(job.restarts)))

    def _notice_starts(self) -> None:
        # Of a worker elsewhere, the only sign is that a later point has overtaken it.
        overtaken = False
        for job in reversed(self._active):
            seen = overtaken or job.evaluation.start_time() is not None
            if seen and not job.started and not job.future.done():
                self._note_start(job)
            job.started |= seen
            overtaken |= job.succeeded

    def _ended(self) -> list[Job]:
        return [j for j in self._active if j.future.done() or j.is_stuck(self._timeout)]

    def _wait(self) -> None:
        since = time.monotonic()
        while True:
            self._news.clear()
            if self._ended():
                return
            require_open(self._executor)
            self._notice_starts()
            held = sum(not future.done() for future in self._stuck)
            if not held or any(job.started for job in self._active):
                since = time.monotonic()
            elif time.monotonic() - since > _STARVED:
                raise StudyError(
                    f"The executor has no free worker: {held} are stuck past the "
                    "`timeout`, in code that cannot be interrupted. Every result is "
                    "stored: end those workers, and run again with a new executor."
                )
            self._news.wait(POLL)

    def _collect(self, stopping: bool = False) -> None:
        """Store every finished evaluation, then raise what must end the run.

        When `stopping`, failures are left as running: Ctrl-C reaches the simulator's
        own processes too, and their death says nothing about their inputs.
        """
        results: dict[Job, Outcome | None] = {}
        fatal = None
        for job in self._ended():
            try:
                if job.succeeded or not stopping:
                    results[job] = job.outcome(
                        self._timeout, self._columns, self._proven
                    )
            except (StudyError, InputError, KeyboardInterrupt) as error:
                fatal = fatal if isinstance(fatal, KeyboardInterrupt) else error
        if stopping or isinstance(fatal, KeyboardInterrupt):
            results = {job: o for job, o in results.items() if o and not o.message}
        if results:
            self._record(results)
        if fatal is not None and not stopping:
            raise fatal

    def _record(self, results: dict[Job, Outcome | None]) -> None:
        ended = {job: outcome for job, outcome in results.items() if outcome}
        try:
            with self._store.writing() as transaction:
                for job, outcome in results.items():
                    if outcome is None:
                        transaction.note(job.id, str(job.parting_note()))
                    else:
                        folder = self._simulator.folder(job.id)
                        outcome.store(transaction, job.id, job.x, folder)
        except StorageError as error:
            gaps: list[Value] = [np.nan] * self._columns.width
            X, Y = [job.x for job in ended], [o.y or gaps for o in ended.values()]
            raise unstored(error, np.array(X), Y) from error
        with suppress(StorageError):
            self._notice_starts()
        self._active = [job for job in self._active if job not in results]
        for job, outcome in ended.items():
            if outcome.error is not None:
                self._errors.append(outcome.error)
                self._late.expect(job.future, job.evaluation.key, job.id, job.x)
            if job.is_overdue:
                self._simulator.stop(job.id)
            if not job.future.done():
                self._stuck.append(job.future)

    def _stop(self, error: BaseException) -> None:
        """Keep what has finished and what still will, and note how the rest ended."""
        for job in self._active:
            if isinstance(error, KeyboardInterrupt):
                # What a wrapper returns once Ctrl-C has killed its program is no
                # result.
                job.future.cancel()
                if not job.succeeded:
                    self._simulator.stop(job.id)
                continue
            started = job.evaluation.start_time() is not None
            if not (started or cancels_running_work(self._executor)):
                job.future.cancel()
            if not job.future.done():
                self._late.expect(job.future, job.evaluation.key, job.id, job.x)
        if not (isinstance(error, StorageError) and error.X is not None):
            self._collect(stopping=True)
        if self._active:
            with suppress(StorageError), self._store.writing() as transaction:
                for job in self._active:
                    transaction.note(job.id, str(job.parting_note(error)))
