"""The loop of `Study.run`: keep the workers busy, and store each result at once."""

import itertools
import math
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from botorch_glw._checks import Array, as_array, as_tensor
from botorch_glw._exceptions import InputError, StorageError, StudyError
from botorch_glw.study._store import Row, Store

# With no success on record, this many failures in one run mean a broken simulator.
_PATIENCE = 8
_NOT_FINITE = "The simulator returned"


def false_starts(rows: list[Row]) -> int:
    """How many leading rows failed because the simulator was broken, not its inputs."""
    raised = itertools.takewhile(
        lambda row: row.message and not row.message.startswith(_NOT_FINITE), rows
    )
    count = len(list(raised))
    return count if count >= _PATIENCE else 0


def failure_message(y: float) -> str | None:
    """Why a value counts as a failure, or None."""
    return None if math.isfinite(y) else f"{_NOT_FINITE} {y}."


def unstored(error: StorageError, X: Array, Y: Array) -> StorageError:
    """`error`, carrying the results that it kept out of the file."""
    carrier = StorageError(
        f"{error} Not stored: X={X.tolist()}, Y={Y.tolist()}. They are also in this "
        "error's `X` and `Y`: pass them to `tell` once the file can be written."
    )
    carrier.X, carrier.Y = as_tensor(X), as_tensor(Y.reshape(-1, 1))
    return carrier


class _InThisThread(futures.Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        future: futures.Future[Any] = futures.Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


@dataclass
class Run:
    """One call of `Study.run`.

    Attributes:
        propose: Records one new point as running, and returns its id and inputs.
        report: Is shown the rows whenever they change, and returns True to stop early.
    """

    store: Store
    f: Callable[[Tensor], Any]
    budget: int
    executor: futures.Executor | None
    workers: int
    propose: Callable[[], tuple[int, Array]]
    report: Callable[[list[Row]], bool]
    _active: dict["futures.Future[Any]", tuple[int, Array]] = field(
        default_factory=dict
    )
    _errors: list[BaseException] = field(default_factory=list)

    def go(self) -> None:
        """Run until the budget is spent. Unfinished points stay on file as running."""
        try:
            self._loop()
        except BaseException as error:
            for future in self._active:
                future.cancel()
            if not (isinstance(error, StorageError) and error.X is not None):
                self._collect(stopping=True)
            raise

    def _loop(self) -> None:
        executor, satisfied = self.executor or _InThisThread(), False
        while True:
            self._collect()
            rows = self.store.rows()
            finished = sum(row.state in ("done", "failed") for row in rows)
            hopeless = self._errors and not any(row.state == "done" for row in rows)
            if hopeless and (len(self._errors) >= _PATIENCE or finished >= self.budget):
                if not self._active:
                    raise self._errors[0]
                self._wait()
                continue
            satisfied = self.report(rows) or satisfied
            room = min(self.workers, self.budget - finished) - len(self._active)
            if room > 0 and not satisfied:
                busy = {id for id, _ in self._active.values()}
                left = [r for r in rows if r.state == "running" and r.id not in busy]
                id, x = (left[0].id, np.array(left[0].x)) if left else self.propose()
                try:
                    self._active[executor.submit(self.f, as_tensor(x[None]))] = id, x
                except futures.BrokenExecutor as error:
                    raise _broken(error) from error
            elif self._active:
                self._wait()
            else:
                return

    def _wait(self) -> None:
        # With a timeout, Ctrl-C gets through on every platform.
        while not futures.wait(self._active, 0.5, futures.FIRST_COMPLETED).done:
            pass

    def _collect(self, stopping: bool = False) -> None:
        """Store every finished evaluation, then raise what must end the run.

        When `stopping`, failures are left as running: Ctrl-C reaches the simulator's
        own processes too, and their death says nothing about their inputs.
        """
        results, fatal = [], None
        done = [future for future in self._active if future.done()]
        for future in done:
            try:
                results.append((*self._active[future], *self._outcome(future)))
            except (StudyError, InputError, KeyboardInterrupt) as error:
                fatal = error
        results = [result for result in results if not (stopping and result[-1])]
        if results:
            try:
                with self.store.writing() as transaction:
                    for result in results:
                        transaction.finish(*result)
            except StorageError as error:
                _, X, Y, _ = zip(*results, strict=True)
                raise unstored(error, np.array(X), np.array(Y)) from error
        for future in done:
            del self._active[future]
        if fatal is not None and not stopping:
            raise fatal

    def _outcome(self, future: "futures.Future[Any]") -> tuple[float, str | None]:
        """The value, and the message of a failure. Raises if `f` is not to blame."""
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise error
        if isinstance(error, futures.BrokenExecutor | futures.CancelledError):
            raise _broken(error) from error
        if error is not None:
            self._errors.append(error)
            return math.nan, f"{type(error).__name__}: {error}"
        x, result = self._active[future][1].tolist(), future.result()
        try:
            y = as_array(result, "f").item()
        except ValueError as cause:
            raise InputError(
                f"`f` must return one number, but at {x} it returned {result!r:.400}."
            ) from cause
        message = failure_message(y)
        if message is not None:
            self._errors.append(StudyError(f"No evaluation has succeeded. {message}"))
        return y, message


def _broken(error: BaseException) -> StudyError:
    return StudyError(
        f"The executor stopped working ({error!r}). Every finished result is stored: "
        "run again with a new executor to resume."
    )
