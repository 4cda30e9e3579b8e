"""How a worker gets free of an evaluation that takes too long."""

import contextvars
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from botorch_glw.study.running._termination import dask_worker

T = TypeVar("T")

POLL = 0.25  # Seconds. Waiting in steps lets Ctrl-C through on every platform.

# The evaluations that this process has left running, by key, until they are claimed.
_left: dict[str, Future[Any]] = {}


class Overdue(Exception):
    """The time is up. `args[0]` is the Dask worker where the work goes on, or None."""


class _Alarm(BaseException):
    """Passes through a simulator's `except Exception`."""


def settle(future: Future[T], call: Callable[[], T]) -> None:
    """Give `future` the outcome of `call`."""
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)


def can_interrupt() -> bool:
    """Whether a signal can reach this thread."""
    first = threading.current_thread() is threading.main_thread()
    return first and hasattr(signal, "setitimer")


def interrupt_after(seconds: float, call: Callable[[], T]) -> T:
    """Stop `call` with an exception, as Ctrl-C would, once the time is up."""
    rang = False

    def ring(*_: object) -> None:
        nonlocal rang
        rang = True
        raise _Alarm

    before = signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))  # macOS's limit.
            result = call()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except BaseException:
        if not rang:
            raise
    finally:
        signal.signal(signal.SIGALRM, before or signal.SIG_DFL)
    if rang:  # What a simulator returns after catching the alarm is not its response.
        raise Overdue(None)
    return result


def leave_after(seconds: float, call: Callable[[], T], key: str) -> T:
    """Run `call` in a thread, and leave it to be claimed once the time is up."""
    future: Future[T] = Future()
    context = contextvars.copy_context()  # It holds Dask's `get_worker()`.
    threading.Thread(
        target=context.run, args=(settle, future, call), daemon=True
    ).start()
    end = time.monotonic() + seconds
    while not wait([future], min(POLL, end - time.monotonic())).done:
        if time.monotonic() >= end:
            _left[key] = future
            worker = dask_worker()
            raise Overdue(worker and worker.address)
    return future.result()


def claim(key: str) -> Future[Any] | None:
    """The evaluation that was left running, if that was in this process."""
    return _left.pop(key, None)


def wait_on_dask_worker(key: str) -> Any:
    """A task that returns the late result, and takes up none of the worker's slots."""
    sys.modules["distributed"].secede()
    return _left.pop(key).result()
