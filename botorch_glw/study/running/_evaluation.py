"""What a worker runs: one call of the simulator, reduced to its outputs where it ran.

All that the simulator can do wrong leaves as `Unsuccessful` or `Overdue`. So any other
exception on a future is the executor's own.
"""

import os
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from botorch_glw.study._columns import Columns
from botorch_glw.study._values import (
    Value,
)
from botorch_glw.study.running._deadline import (
    can_interrupt,
    interrupt_after,
    leave_after,
)


class Unsuccessful(Exception):
    """An evaluation without a number. It is raised, so that an executor may retry."""


class NotANumber(Unsuccessful):
    """The simulator returned what `args[0]` shows."""


class Raised(Unsuccessful):
    """The simulator raised. `args` are the message, the traceback and a `Parcel`."""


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
        f: The simulator.
        columns: What it takes and gives.
        timeout: Seconds, counted by the worker, so that no queue counts.
        folder: Where a worker on this machine leaves a file as it starts.

    Attributes:
        key: Unique, so that Dask never takes two calls at one point to be the same.
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        columns: Columns,
        timeout: float | None,
        folder: str | None,
    ) -> None:
        self.key, self._columns = uuid.uuid4().hex, columns
        self._f, self._timeout, self._home = f, timeout, os.getpid()
        self._marker = None if folder is None else os.path.join(folder, self.key)
        self.__name__ = str(getattr(f, "__name__", "simulator"))  # For dashboards.

    def start_time(self) -> float | None:
        """The Unix time at which `f` was called, if that can be seen from here."""
        with suppress(OSError):
            return os.path.getmtime(self._marker) if self._marker else None
        return None

    def __call__(self, x: Tensor) -> list[Value] | None:
        if self._marker is not None:
            with suppress(OSError):
                Path(self._marker).touch()
        if self._timeout is None:
            return self._simulate(x)
        if os.getpid() != self._home and can_interrupt():
            return interrupt_after(self._timeout, lambda: self._simulate(x))
        return leave_after(self._timeout, lambda: self._simulate(x), self.key)

    def _simulate(self, x: Tensor) -> list[Value] | None:
        try:
            result = self._f(self._columns.argument(x))
        except BaseException as error:
            reschedule = getattr(sys.modules.get("distributed"), "Reschedule", ())
            if isinstance(error, (KeyboardInterrupt, reschedule)):
                raise
            raised = Raised(_describe(error), traceback.format_exc(), Parcel(error))
        else:
            return as_result(result, self._columns)
        raise raised  # Out here it has no context, which Dask would pickle too.
