"""What a worker runs: one call of the simulator, reduced to its outputs where it ran.

All that the simulator can do wrong leaves as `Unsuccessful`, `Terminated`, `Changed` or
`Overdue`. So any other exception on a future is the executor's own.
"""

import functools
import math
import os
import pickle
import sys
import time
import traceback
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from botorch_glw._checks import Array
from botorch_glw._exceptions import StudyError
from botorch_glw.study._columns import Columns
from botorch_glw.study._values import (
    Value,
)
from botorch_glw.study.running._deadline import (
    can_interrupt,
    interrupt_after,
    leave_after,
)
from botorch_glw.study.running._simulator import Simulator
from botorch_glw.study.running._termination import shows_termination, worker_is_leaving
from botorch_glw.study.storage._lock import is_held, run_lock


class Returned(NamedTuple):
    """The `m` outputs of a call, or None for None, and how long it took."""

    y: list[Value] | None
    seconds: float | None = None

    @property
    def is_exact(self) -> bool:
        """Whether every output is a number."""
        return all(
            isinstance(v, float) and math.isfinite(v) for v in self.y or [math.nan]
        )


class Terminated(Exception):
    """The simulator was ended from outside, as `args[0]` describes."""


class Changed(Exception):
    """The program was not called, for the reason in `args[0]`."""


class Unsuccessful(Exception):
    """An evaluation without a number. It is raised, so that an executor may retry."""


class NotANumber(Unsuccessful):
    """The simulator returned what `args[0]` shows."""


class Raised(Unsuccessful):
    """The simulator raised. `args`: the message, traceback, `Parcel` and seconds."""


class Parcel:
    """The simulator's exception, which arrives as None if it cannot travel.

    An exception that fails to unpickle would break a whole process pool.
    """

    def __init__(self, error: BaseException | None) -> None:
        self.error = error

    def __getstate__(self) -> dict[str, bytes]:
        with suppress(Exception):
            return {"error": sys.modules.get("cloudpickle", pickle).dumps(self.error)}
        return {"error": pickle.dumps(None)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        self.error = None
        with suppress(Exception):
            self.error = pickle.loads(state["error"])


def as_result(result: Any, columns: Columns) -> list[Value] | None:
    """The `m` outputs in what a simulator returned, or None for None."""
    try:
        return None if result is None else columns.result(result)
    except ValueError as error:
        shown = str(error)
    raise NotANumber(shown)


def _describe(error: BaseException) -> str:
    with suppress(Exception):
        return f"{type(error).__name__}: {error}"
    return type(error).__name__


class Evaluation:
    """One call of `f`, to be handed to an executor with its point.

    Args:
        simulator: What is called.
        id: The point's row.
        timeout: Seconds, counted by the worker, so that no queue counts.
        folder: Where a worker on this machine leaves a file as it starts, and holds a
            lock while it works.

    Attributes:
        key: Unique, so that Dask never takes two calls at one point to be the same.
    """

    def __init__(
        self, simulator: Simulator, id: int, timeout: float | None, folder: str | None
    ) -> None:
        self.key, self._simulator, self._id = uuid.uuid4().hex, simulator, id
        self._timeout, self._home = timeout, os.getpid()
        self._marker = None if folder is None else Path(folder, self.key)
        self.__name__ = simulator.name  # For dashboards.

    def start_time(self) -> float | None:
        """The Unix time at which `f` was called, if that can be seen from here."""
        with suppress(OSError):
            return os.path.getmtime(self._marker) if self._marker else None
        return None

    def is_under_way(self) -> bool:
        """Whether a living worker is seen to have it. A lost one's is queued again."""
        return self._marker is not None and is_held(self._marker)

    def __call__(self, x: Array) -> Returned:
        # A tensor would reach a process pool through shared memory and a socket.
        try:
            found = self._in_time(x)
        except (Unsuccessful, Terminated):  # Or the next attempt goes there too.
            if not worker_is_leaving():
                raise
        else:
            if found.is_exact or not worker_is_leaving():
                return found
        raise Terminated("Its worker was shut down")

    def _in_time(self, x: Array) -> Returned:
        call = functools.partial(self._simulate, x)
        with ExitStack() as stack:
            if self._marker is not None:
                with suppress(OSError, StudyError):
                    self._marker.touch()
                    stack.enter_context(run_lock(self._marker))
            if self._timeout is None:
                return call()
            if os.getpid() != self._home and can_interrupt():
                return interrupt_after(self._timeout, call)
            return leave_after(self._timeout, call, self.key)

    def _simulate(self, x: Array) -> Returned:
        if change := self._simulator.change():
            raise Changed(change)
        start = time.monotonic()
        try:
            result = self._simulator(x, self._id)
        except BaseException as error:
            reschedule = getattr(sys.modules.get("distributed"), "Reschedule", ())
            if isinstance(error, (KeyboardInterrupt, reschedule)):
                raise
            account = _describe(error), traceback.format_exc(), Parcel(error)
            raised: Exception = Raised(*account, time.monotonic() - start)
            if shows_termination(error):
                raised = Terminated(account[0])
        else:
            seconds = time.monotonic() - start
            return Returned(as_result(result, self._simulator.columns), seconds)
        raise raised  # Out here it has no context, which Dask would pickle too.
