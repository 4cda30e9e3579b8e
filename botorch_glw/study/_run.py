"""The loop of `Study.run`: keep the workers busy, and store each result at once.

Most of this module decides who is to blame for an evaluation without a result. The
point is blamed if the simulator raised or timed out. An executor's fault ends the run
and costs nothing, and so does an outage, in which the simulator cannot repeat a run
that it has made before. A point that was left unfinished gets three attempts in all.
"""

import functools
import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import BotorchWarning

from botorch_glw._checks import Array, as_count, as_number, as_tensor
from botorch_glw._exceptions import (
    FailureWarning,
    InputError,
    StorageError,
    StudyError,
    warn,
)
from botorch_glw._progress_bar import progress_bar
from botorch_glw.programs._outputs import Unreadable
from botorch_glw.programs._program import Program
from botorch_glw.study import _worker
from botorch_glw.study._code import forget_own_modules, function_digest
from botorch_glw.study._columns import Columns, Value, is_known, numbers_of
from botorch_glw.study._problem import check_program
from botorch_glw.study._records import PATIENCE
from botorch_glw.study._store import Store, Transaction
from botorch_glw.study._worker import Evaluation, Outcome, Overdue, Raised, Terminated
from botorch_glw.study.storage import CENSORED, DIGEST, NO_RESULT, PENDING, Row, refusal

_MOST_RESTARTS = 2  # So a point has three attempts in all.
_GRACE = 1.0  # Seconds in which a worker should have reported its own timeout.
_STARVED = 60.0  # Seconds without a free worker, while the others are stuck.
_IN_A_ROW = 3  # So many runs without a result may be an outage.
_DESERTED = 600.0  # Seconds without any Dask worker, after which the run ends.
_SAME = 1e-6  # The relative difference of two results that count as one.
_KILLED = "after repeated attempts: the process died or was killed each time"


def unstored(error: StorageError, X: list[Array], Y: Any) -> StorageError:
    """Return a copy of `error` that carries the results which it kept off the file."""
    rows: Any = [
        [getattr(y, "series", y) if is_known(y) else np.nan for y in r] for r in Y
    ]
    points = as_tensor(X)
    carrier = StorageError(
        f"{error} Not stored: X={points.tolist()}, Y={rows}. They are also in this "
        "error's `X` and `Y`: pass them to `tell` once the file can be written."
    )
    # In a tensor, the bound of a censored result would pass for an exact one.
    exact = all(isinstance(value, float) for row in rows for value in row)
    carrier.X = points
    carrier.Y = as_tensor(rows) if exact else rows
    return carrier


def read_again(store: Store, columns: Columns, program: Program, changed: bool) -> None:
    """Read the kept folders again, if the program's `censored` or an output is new.

    A run that `censored` now matches becomes that result. Any other keeps the outputs
    that it has, and gains those that it lacks. Nothing is done for a program that
    differs in other ways, unless it has `changed`.
    """
    stored = store.get(DIGEST) or {}
    now = program.digest()
    censors = stored and CENSORED in now.keys() - stored.keys()
    if not (censors or store.added) or (refusal(stored, now) and not changed):
        return

    def read(row: Row, code: int | None) -> list[Value]:
        has_ended = not (row.message or "").startswith(("TimeoutError", NO_RESULT))
        if row.folder and has_ended:
            with suppress(Unreadable, InputError):
                folder = Path(program.folder, Path(row.folder).name)  # It may move.
                return columns.result(program.read(folder, code), np.array(row.x))
        return []

    with store.writing() as transaction:
        for row in transaction.rows("WHERE withdrawn IS NULL AND position"):
            if censors and (y := read(row, None)):
                transaction.replace(row.id, *numbers_of(y), series=None)
            elif np.isnan(row.y).any() and (y := read(row, program.exit_codes[0])):
                transaction.fill(row, y, columns.pack_series(y))
        if censors:
            transaction.put(DIGEST, stored | {CENSORED: now[CENSORED]})


def _no_result(cause: str) -> Outcome:
    """Return a crash that a result may yet replace."""
    return Outcome([], f"{NO_RESULT} {cause.rstrip('.')}.")


def _error_of(future: Future[Any]) -> BaseException | None:
    """Return the exception of a future, or None if it succeeded or is unfinished."""
    if future.cancelled():
        return CancelledError("it was cancelled")
    return future.exception() if future.done() else None


def _dask_gave_up(error: BaseException | None) -> bool:
    """Return whether Dask says that one worker after another died with the task."""
    return type(error).__name__ == "KilledWorker"


def _executor_fault(error: BaseException) -> StudyError:
    """Return what ends a run when the executor, and not the simulator, is at fault."""
    return StudyError(
        f"The executor could not run `f` ({type(error).__name__}: {error}). Every "
        "finished result is stored: run again to resume, with a new executor if this "
        "one has stopped. Workers in other processes must be able to import "
        "botorch_glw and unpickle `f`, which for a process pool is a function at the "
        "top level of a module."
    )


class Attempts(NamedTuple):
    """How often a point was started again, and how the last attempt was seen to end.

    A point that hangs or kills its process cannot record that itself. So a restart is
    noted as it begins, in the message of the running row, which finishing overwrites.

    Attributes:
        restarts: The number of attempts after the first.
        end: "unknown", "interrupted" by Ctrl-C, or "crashed" with its worker.
    """

    restarts: int = 0
    end: str = "unknown"

    @classmethod
    def read(cls, row: Row) -> "Attempts":
        """Return what is noted on a running row."""
        found = re.fullmatch(r"restarts=(\d+) end=(\w+)", row.message or "")
        return cls(int(found[1]), found[2]) if found else cls()

    def __str__(self) -> str:
        return f"restarts={self.restarts} end={self.end}"

    @property
    def last_chance(self) -> bool:
        """Whether the next attempt is the last."""
        return self.restarts >= _MOST_RESTARTS - 1

    @property
    def must_run_alone(self) -> bool:
        """Whether the next attempt needs the pool to itself, to show who kills it."""
        return self.last_chance and self.end == "crashed"


@dataclass(eq=False)
class Job:
    """One attempt at one point.

    Attributes:
        id: The point's row, or a word for a run that is not stored.
        x: The `d` inputs.
        evaluation: What the executor was given.
        before: The earlier attempts, or None if this is the first.
        alone: Whether no other job has been active beside this one.
        started: Whether the simulator is known to have been called.
        future: What the executor gave back.
        created: When the job was handed to the executor.
    """

    id: Any
    x: Array
    evaluation: Evaluation
    before: Attempts | None
    alone: bool
    started: bool = False
    future: Future[Any] = field(default_factory=Future)
    created: float = field(default_factory=time.monotonic)

    @property
    def restarts(self) -> int:
        """The number of attempts before this one."""
        return 0 if self.before is None else self.before.restarts + 1

    @property
    def succeeded(self) -> bool:
        """Whether the simulator has returned."""
        return self.future.done() and _error_of(self.future) is None

    def has_ended(self, timeout: float | None) -> bool:
        """Return whether the job is done, or stuck where it cannot be interrupted."""

        def is_late() -> bool:
            start = timeout and self.evaluation.start_time()
            return bool(start and timeout and time.time() > start + timeout + _GRACE)

        # The clock is read again, since another worker may just have begun anew.
        return self.future.done() or (
            is_late() and self.evaluation.is_under_way() and is_late()
        )

    def _crashed(self, error: BaseException | None) -> bool:
        """Return whether `error` broke the pool after the simulator was called."""
        return isinstance(error, BrokenExecutor) and bool(self.evaluation.start_time())

    def outcome(self, timeout: float | None, proven: bool) -> Outcome | None:
        """Return how an ended job is to be recorded, or None if it must be run again.

        Args:
            timeout: The run's limit in seconds.
            proven: Whether the simulator has ever given a result.

        Raises:
            StudyError, InputError, KeyboardInterrupt: If the run must end, for a cause
                that is not the point's.
        """
        error = _error_of(self.future) if self.future.done() else Overdue(None)
        last = self.restarts >= _MOST_RESTARTS
        if error is None:
            return self.future.result()
        if isinstance(error, Raised):
            return error.args[0]
        if isinstance(error, Overdue):
            return _no_result(f"within the `timeout` of {timeout:g} s")
        if isinstance(error, Terminated):
            cause = f"after repeated attempts, each ended from outside: {error}"
            return _no_result(cause) if last else None
        if isinstance(error, InputError) and proven and last:
            return _no_result(f"after repeated attempts: {error}")
        if isinstance(error, InputError | StudyError | KeyboardInterrupt):
            raise error
        if _dask_gave_up(error):
            return _no_result(_KILLED) if self.alone else None
        if self._crashed(error) and self.alone and last:
            return _no_result(_KILLED)
        raise _executor_fault(error) from error

    def attempts(self, stop: BaseException | None = None) -> Attempts:
        """Return what to note for a job without an outcome, given what ends the run."""
        error = _error_of(self.future)
        counted = min(self.restarts, _MOST_RESTARTS - 1)
        called = self.started or self.evaluation.start_time()
        if isinstance(stop, KeyboardInterrupt) and called:
            return Attempts(self.restarts, "interrupted")
        if _dask_gave_up(error):  # Dask has made attempts of its own.
            return Attempts(_MOST_RESTARTS - 1, "crashed")
        if isinstance(error, InputError | Terminated):
            return Attempts(counted)
        if stop is not None and self._crashed(stop.__cause__):
            return Attempts(counted, "crashed")
        return self.before or Attempts()  # The executor spoiled this one.


class Run:
    """One call of `Study.run` or `Study.verify`, whose arguments it checks.

    Args:
        study: The `Study` that is run.
        f, executor, workers, timeout, progress: As in `Study.run`.
    """

    def __init__(
        self,
        study: Any,
        f: Any,
        executor: Any,
        workers: int,
        timeout: float | None,
        progress: bool,
    ) -> None:
        if not callable(f):
            raise InputError(f"`f` must be callable, not a {type(f).__name__}.")
        if isinstance(f, Program):
            check_program(f, study.columns, study.candidates)
        if not isinstance(executor, Executor | None):
            raise InputError(
                "`executor` must be a `concurrent.futures.Executor`, not "
                f"{executor!r:.60}. For Dask, pass `client.get_executor()`."
            )
        self.store: Store = study.store
        self.columns: Columns = study.columns
        self.f = f
        self.executor: Any = executor
        self.workers = as_count(workers, "workers")
        self.timeout = (
            None if timeout is None else as_number(timeout, "timeout", positive=True)
        )
        self._progress = progress
        self._is_noisy = study.planner.is_noisy
        self._dask: Any = getattr(executor, "_client", None)  # It is not public.
        self._folder: str | None = None
        self._active: list[Job] = []
        self._stuck: list[Future[Any]] = []
        self._fetches: list[Future[Any]] = []
        self._blanks: list[Outcome] = []  # The runs that gave no result.
        self._proven = False
        self._closed = False
        self._digest: Any = None
        # When each run crashed, unless a run that began later has succeeded.
        self._crashes: dict[int, float] = {}

    @contextmanager
    def accepting(self, changed: bool = False) -> Iterator[None]:
        """Hold the lock on running, if `f` is the simulator of the stored results.

        A program that has changed is refused. A function that has changed is refused
        only if it no longer gives a stored result, or if the study is noisy, so that
        no run could show that. With `changed`, the change is recorded instead.
        """
        f = self.f
        store = self.store
        has_files = hasattr(type(f), "digest")  # A mock itself has any attribute.
        key, now = (DIGEST, f.digest()) if has_files else ("code", function_digest(f))
        with store.sole_runner():
            if self._dask:
                with suppress(Exception):  # The first job reports a dead executor.
                    self._dask.run(forget_own_modules, os.getpid())
            if isinstance(f, Program):
                read_again(store, self.columns, f, changed)
            if now != store.last_digest:
                if store.changes(key, now) and not changed:
                    self._require_same_results(refusal(store.get(key), now))
                store.accept_digest(key, now, changed)
            self._digest = has_files and store.get(key)
            try:
                yield
            finally:  # What a function does to its own state is no edit.
                store.last_digest = has_files or function_digest(f)

    def _require_same_results(self, refused: str | None) -> None:
        """Refuse an edited `f`, unless it is a function that gives a result again."""
        row = self._known_run()
        if isinstance(self.f, Program) or (row and self._is_noisy):
            raise StudyError(refused)
        if row and row.seconds is not None:  # Or else all results were told.
            y, message, *_ = self._repeat(row)
            known = ~np.isnan(row.y)  # A gap has nothing to be compared with.
            then = row.y, row.sides
            if message or not np.isclose(numbers_of(y), then, _SAME, 0)[:, known].all():
                raise StudyError(
                    f"{refused} Run {row.id} gave {row.y}, but now gives {message or y}"
                )

    def _known_run(self) -> Row | None:
        """Return the stored result that is best repeated, if there is any.

        That is the latest, which lies where the answer is decided. A result that `f`
        gave comes before one that was told, and a number before a collapse or a zero.
        """
        return max(
            (row for row in self.store.rows() if row.state == "done"),
            key=lambda r: (r.seconds is not None, not any(r.sides), all(r.y), r.id),
            default=None,
        )

    def _repeat(self, row: Row) -> Outcome:
        """Make a stored run again while no other is active, and store nothing."""
        try:
            self._start("repeat", np.array(row.x))
            self._wait()
            outcome = self._active[0].outcome(self.timeout, proven=False)
            return outcome or _no_result("as it was ended from outside")
        finally:
            while self._active:
                self._stop_program(self._active.pop())

    def _rule_out_outage(self) -> None:
        """Repeat a run that has succeeded. If it crashes, blame no recent point."""
        crashes = self._crashes
        self._crashes = {}
        try:
            if (row := self._known_run()) and (message := self._repeat(row).message):
                raise StudyError(
                    f"The simulator is out of order: {len(crashes)} runs in a row gave "
                    f"no result, and nor did a repeat of run {row.id}, which had given "
                    "one. Those points stay pending, and cost no budget. Run again "
                    f"once this is mended. {message}"
                )
        except BaseException:
            with self.store.writing() as transaction:
                for id in crashes:
                    transaction.reopen(id)
            raise

    def go(
        self,
        budget: int,
        owns: Callable[[Row], bool],
        propose: Callable[[], Any],
        report: Callable[[bool], dict[str, str]] = lambda _: {},
    ) -> None:
        """Run until the budget is spent. Unfinished points stay on file as running.

        Args:
            budget: How many of this run's rows may finish.
            owns: Tells whether a row is this run's. Others are not counted or resumed.
            propose: Records one new point as running, and returns its id and inputs. It
                returns None if no more points are wanted.
            report: Is told whenever the rows change whether there is a progress bar,
                and returns the figures for it.
        """

        def spent(rows: list[Row]) -> int:
            return min(sum(owns(r) and r.state not in PENDING for r in rows), budget)

        self._give_up()
        bar = progress_bar(self._progress, spent(self.store.rows()), budget)
        with bar, ExitStack() as stack:
            stack.callback(self._cancel_fetches)
            if self.executor is not None:
                with suppress(OSError):  # Then no start is seen, and no point blamed.
                    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                    self._folder = stack.enter_context(folder)
            stack.push(self._stop)
            while True:
                self._collect()
                if len(self._crashes) >= _IN_A_ROW:
                    if self._active:
                        self._wait()
                        continue
                    self._rule_out_outage()
                own = list(filter(owns, self.store.rows()))
                unspent = budget - spent(own)
                self._proven = any(row.state == "done" for row in own)
                blanks = 0 if self._proven else len(self._blanks)
                if blanks >= PATIENCE or (blanks and unspent <= 0):
                    if not self._active:
                        raise self._blanks[0].as_error()
                else:
                    bar.set_postfix(report(not bar.disable), refresh=False)
                    bar.update(spent(own) - bar.n)
                    if self._start_next(own, unspent, propose):
                        continue
                    if not self._active:
                        return
                self._wait()

    def _give_up(self) -> None:
        """Settle the points that had their last attempt in an earlier run."""
        for row in self.store.rows():
            restarts, end = Attempts.read(row)
            if row.state != "running" or restarts < _MOST_RESTARTS:
                continue
            with self.store.writing() as transaction:
                if end == "interrupted":  # Ctrl-C proves nothing against the point.
                    transaction.note(row.id, None, "asked")
                    fate = "stays pending"
                else:
                    message = _no_result(_KILLED).message
                    transaction.finish(row.id, np.array(row.x), message)
                    fate = "counts as crashed"
            warn(
                f"The point {self.columns.point(row.x)} was started {restarts + 1} "
                f"times and never finished. It is not run again, and {fate} until you "
                "`tell` its result. If the simulator can hang, give `run` a `timeout`.",
                FailureWarning,
            )

    def _start_next(
        self, own: list[Row], unspent: int, propose: Callable[[], Any]
    ) -> bool:
        """Start an unfinished point or else a new one, and return whether one was."""
        others = [job.before for job in self._active if job.before]
        full = len(self._active) >= min(self.workers, unspent)
        if full or any(other.must_run_alone for other in others):
            return False
        busy = {job.id for job in self._active}
        left = [row for row in own if row.state == "running" and row.id not in busy]
        for row in left:
            before = Attempts.read(row)
            if before.must_run_alone and busy:
                return False
            # Last attempts go one at a time, so that one death does not convict all.
            if not (before.last_chance and any(other.last_chance for other in others)):
                self._start(row.id, np.array(row.x), before)
                return True
        if len(busy) + len(left) >= unspent or (new := propose()) is None:
            return False
        self._start(*new)
        return True

    def _start(self, id: Any, x: Array, before: Attempts | None = None) -> None:
        self._require_open()
        given = self.f, self.columns, self._digest, id, self.timeout, self._folder
        evaluation = Evaluation(*given, uuid.uuid4().hex, serial=self.workers == 1)
        for other in self._active:
            other.alone = False
        job = Job(id, x, evaluation, before, alone=not self._active)
        self._active.append(job)
        if self.executor is None:
            self._note_start(job)
        try:
            if self.executor is None:
                thread = {"daemon": False} if self.workers > 1 else {}
                call = functools.partial(evaluation, x.copy())
                job.future = _worker.call_as_future(call, **thread)
            else:
                job.future = self.executor.submit(evaluation, x.copy())
        except Exception as error:
            raise _executor_fault(error) from error

    def _require_open(self) -> None:
        """Notice a closed Dask client, whose futures may never finish."""
        if getattr(self._dask, "status", None) in ("closing", "closed"):
            raise _executor_fault(BrokenExecutor("its Dask client is closed"))

    def _note_start(self, job: Job) -> None:
        job.started = True
        if job.restarts:
            with self.store.writing() as transaction:
                transaction.note(job.id, str(Attempts(job.restarts)))

    def _notice_starts(self) -> None:
        # Of a worker elsewhere, the only sign is that a later point has overtaken it.
        overtaken = False
        for job in reversed(self._active):
            seen = overtaken or job.evaluation.start_time() is not None
            if seen and not job.started and not job.future.done():
                self._note_start(job)
            job.started |= seen
            overtaken |= job.succeeded

    def _wait(self) -> None:
        """Return once an active job has ended."""
        since = checked = time.monotonic()
        while not any(job.has_ended(self.timeout) for job in self._active):
            self._require_open()
            self._notice_starts()
            stuck = sum(not future.done() for future in self._stuck)
            if not stuck or any(job.started for job in self._active):
                since = time.monotonic()
            elif time.monotonic() - since > _STARVED:
                raise StudyError(
                    f"The executor has no free worker: {stuck} are stuck past the "
                    "`timeout`, in code that cannot be interrupted. Every result is "
                    "stored: end those workers, and run again with a new executor."
                )
            if self._dask and time.monotonic() > checked + _STARVED / 4:
                self._require_workers()
                checked = time.monotonic()
            wait([job.future for job in self._active], _worker.POLL, "FIRST_COMPLETED")

    def _require_workers(self) -> None:
        """Say so if Dask has no workers, and end the run if none come for long."""
        try:
            if not self._dask.nthreads():
                warn("Dask has no workers, so the runs wait for one.", BotorchWarning)
                # A cluster that has asked for workers may wait in a queue for days.
                is_due = getattr(self._dask.cluster, "plan", None)
                self._dask.wait_for_workers(1, None if is_due else _DESERTED)
        except OSError as error:
            raise _executor_fault(error) from error

    def _collect(self, stopping: bool = False) -> None:
        """Store every evaluation that has ended, then raise what must end the run.

        When `stopping`, crashes are left as running: Ctrl-C reaches the simulator's
        own processes too, and their death says nothing about their inputs.
        """
        outcomes: dict[Job, Outcome | None] = {}
        fatal = None
        for job in self._active:
            try:
                if job.succeeded if stopping else job.has_ended(self.timeout):
                    outcomes[job] = job.outcome(self.timeout, self._proven)
            except (StudyError, InputError, KeyboardInterrupt) as error:
                fatal = fatal if isinstance(fatal, KeyboardInterrupt) else error
        if stopping or isinstance(fatal, KeyboardInterrupt):
            outcomes = {job: o for job, o in outcomes.items() if o and not o.message}
        if outcomes:
            self._record(outcomes)
        if fatal is not None and not stopping:
            raise fatal

    def _finish(self, transaction: Transaction, job: Job, outcome: Outcome) -> None:
        y, message, seconds, *_ = outcome
        folder = None
        if isinstance(self.f, Program):
            with suppress(OSError):
                folder = str(self.f.folder_of(job.id))
        series = self.columns.pack_series(y)
        transaction.finish(
            job.id, job.x, message, y, seconds=seconds, series=series, folder=folder
        )

    def _record(self, outcomes: dict[Job, Outcome | None]) -> None:
        """Store the outcomes in one transaction. A job without one is run again."""
        ended = {job: outcome for job, outcome in outcomes.items() if outcome}
        try:
            with self.store.writing() as transaction:
                for job in outcomes:
                    if job in ended:
                        self._finish(transaction, job, ended[job])
                    else:
                        transaction.note(job.id, str(job.attempts()))
        except StorageError as error:
            gaps = [np.nan] * self.columns.width
            Y = [outcome.y or gaps for outcome in ended.values()]
            raise unstored(error, [job.x for job in ended], Y) from error
        with suppress(StorageError):
            self._notice_starts()
        self._active = [job for job in self._active if job not in outcomes]
        for job, outcome in ended.items():
            if outcome.message is None:
                crashes = self._crashes.items()
                self._crashes = {id: at for id, at in crashes if at > job.created}
                continue
            self._crashes[job.id] = time.monotonic()
            self._blanks.append(outcome)
            self._await_late_result(job, job.future)
            if not job.future.done():
                self._stuck.append(job.future)
            if not job.future.done() or isinstance(_error_of(job.future), Overdue):
                self._stop_program(job)

    def _stop_program(self, job: Job) -> None:
        """End a program's run of a job. A function cannot be ended."""
        if isinstance(self.f, Program):
            self.f.stop(job.id)

    def _stop(self, _: object, error: BaseException | None, __: object) -> None:
        """After an `error`, keep what has finished or still will, and note the rest."""
        for job in self._active:
            if isinstance(error, KeyboardInterrupt):
                # What a wrapper returns after Ctrl-C killed its program is no result.
                job.future.cancel()
                if not job.succeeded:
                    self._stop_program(job)
                continue
            # Dask would also cancel work that has started, and drop its result.
            if self._dask is None and not job.evaluation.start_time():
                job.future.cancel()
            if not job.future.done():
                self._await_late_result(job, job.future)
        if not (isinstance(error, StorageError) and error.X is not None):
            self._collect(stopping=True)
        if self._active:
            with suppress(StorageError), self.store.writing() as transaction:
                for job in self._active:
                    transaction.note(job.id, str(job.attempts(error)))

    def _await_late_result(self, job: Job, future: Future[Any]) -> None:
        """Store a job's success when it arrives, in that thread, even after the run."""
        future.add_done_callback(functools.partial(self._receive_late_result, job))

    def _receive_late_result(self, job: Job, future: Future[Any]) -> None:
        error = _error_of(future)
        key = job.evaluation.key
        if isinstance(error, Overdue):
            if rest := _worker.overdue.pop(key, None):
                self._await_late_result(job, rest)
            elif error.args[0] and not self._closed:
                with suppress(Exception):  # The next job reports a dead executor.
                    fetch = self.executor.submit(
                        _worker.wait_on_dask_worker, key, workers=[error.args[0]]
                    )
                    self._fetches.append(fetch)
                    self._await_late_result(job, fetch)
        elif error is None and (outcome := future.result()).message is None:
            try:
                with self.store.writing() as transaction:
                    self._finish(transaction, job, outcome)
            except StorageError as cause:  # No caller is there to catch it.
                warn(
                    f"A late result could not be stored. {cause} Once the file can be "
                    f"written, `tell` it: X={[job.x.tolist()]}, Y={[outcome.y]}.",
                    FailureWarning,
                )

    def _cancel_fetches(self) -> None:
        """Cancel the tasks that wait on Dask's workers, or its shutdown would wait."""
        self._closed = True
        for fetch in self._fetches:
            fetch.cancel()
