"""What a worker runs: one call of the simulator, reduced to its outputs where it ran.

All that the simulator can do wrong leaves as `Raised`, `Terminated` or `Overdue`, as an
`InputError` for a result that is no number, or as a `StudyError` for a fault that is
not the point's, such as a program that has changed or a full disk. Any other exception
on a future is therefore the executor's own.
"""

import contextvars
import ctypes
import errno
import functools
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import psutil
from filelock import FileLock, Timeout

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, StudyError
from botorch_glw.programs._program import Program
from botorch_glw.programs._supervisor import end_processes
from botorch_glw.study._columns import Columns, Value, failure_message
from botorch_glw.study.storage import EXECUTABLE, refusal

POLL = 0.25  # Seconds. Waiting in steps lets Ctrl-C through on every platform.
_SIGNAL_LAG = 1.0  # Seconds by which a worker's SIGTERM may follow its simulator's.
_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS, errno.ESTALE

# The evaluations that this process has left running past their timeout, by key.
overdue: dict[str, Future[Any]] = {}
# The arguments of `_stop` for each of those that must not run beside the next call.
_serial: list[Any] = []


class Raised(Exception):
    """The simulator raised. This is raised in turn, so that an executor may retry.

    `args[0]` is the `Outcome`.
    """


class Terminated(Exception):
    """The simulator was ended from outside, as `args[0]` describes."""


class Overdue(Exception):
    """The time is up. `args[0]` is the Dask worker where the work goes on, or None."""


class _Alarm(BaseException):
    """Stops an overdue simulator, and passes through its `except Exception`."""


@dataclass
class PortableError:
    """The simulator's exception, which arrives as None if it cannot be pickled.

    An exception that fails to unpickle would break a whole process pool.
    """

    error: BaseException | None = None

    def __getstate__(self) -> bytes | None:
        with suppress(Exception):
            return sys.modules.get("cloudpickle", pickle).dumps(self.error)
        return None

    def __setstate__(self, state: bytes) -> None:
        with suppress(Exception):
            self.error = pickle.loads(state)


class Outcome(NamedTuple):
    """What one call of the simulator gave.

    Attributes:
        y: The `m` outputs, or an empty list if none were returned.
        message: Why the run counts as crashed, or None.
        seconds: How long the simulator took, if that is known.
        cause: The exception that made the run crash, if any did.
        trace: The traceback of that exception, which pickling would lose.
    """

    y: list[Value]
    message: str | None = None
    seconds: float | None = None
    cause: PortableError = PortableError()
    trace: str = ""

    def as_error(self) -> BaseException:
        """Return what to raise for this crash if no run ever gives a result."""
        error = self.cause.error or StudyError(
            f"No run has given a result. {self.message}"
        )
        if self.trace and error.__traceback__ is None:
            error.add_note(f"In the worker:\n{self.trace}")
        return error


def call_as_future(call: Callable[[], Any], **thread: Any) -> Future[Any]:
    """Return the future of `call`, which is made at once.

    Given keywords of `threading.Thread`, the call gets such a thread of its own. A
    thread pool would not do: it keeps Python from exiting while a call hangs, and it
    refuses work once the script's main thread has ended.
    """
    future: Any = Future()
    future.set_running_or_notify_cancel()

    def settle() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            if not future.done():  # Or else it was stopped, and has no result.
                future.set_exception(error)

    if thread:
        context = contextvars.copy_context()  # It holds Dask's `get_worker()`.
        future.thread = threading.Thread(target=context.run, args=[settle], **thread)
        future.thread.start()
    else:
        settle()
    return future


def wait_on_dask_worker(key: str) -> Outcome:
    """Return an overdue evaluation's result, as a task that takes no worker's slot."""
    sys.modules["distributed"].secede()
    return overdue.pop(key).result()


def _dask_worker() -> Any:
    """Return the Dask worker that this task is on, or None."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def _worker_is_leaving() -> bool:
    """Wait a moment, and return whether this Dask worker is being shut down.

    A scheduler that pre-empts a job signals each of its processes. The simulator's may
    die first, and leave the worker just the time to report an ordinary crash. If the
    worker dies during the wait, Dask itself runs the task again.
    """
    worker = _dask_worker()
    end = time.monotonic() + _SIGNAL_LAG
    while worker is not None and time.monotonic() < end:
        if worker.status.name in ("closing", "closed"):
            return True
        time.sleep(0.05)
    return False


def _shows_termination(error: BaseException | None) -> bool:
    """Return whether an exception, or one that led to it, tells of an outside end."""
    seen = set()
    while error is not None and id(error) not in seen:
        code = getattr(error, "returncode", None)
        # Python and a shell report the signal in different ways.
        killed = type(code) is int and code in (-signal.SIGTERM, 128 + signal.SIGTERM)
        if killed or isinstance(error, InterruptedError):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False


def _interrupt_after(seconds: float, call: Callable[[], Outcome]) -> Outcome:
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


def _stop(future: Any, earlier: set[psutil.Process], seconds: float) -> None:
    """Stop an overdue call from `call_as_future`, and wait that long for it to end.

    The exception arrives before the call's next line of Python, so a call that is
    blocked can do no more harm. The programs that it is waiting for are ended. It is an
    error if the call is then left with a child process that is not among the `earlier`.
    """
    thread = future.thread
    own = list[psutil.Process]()
    with suppress(InvalidStateError, KeyError, psutil.Error):  # It may have ended.
        future.set_exception(TimeoutError())
        frames = list(traceback.walk_stack(sys._current_frames()[thread.ident]))
        alarm = ctypes.c_ulong(thread.ident), ctypes.py_object(_Alarm)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(*alarm)
        for value in [v for frame, _ in frames for v in frame.f_locals.values()]:
            if isinstance(value, subprocess.Popen) and value.returncode is None:
                child = psutil.Process(value.pid)
                own += [child, *child.children(recursive=True)]
    end_processes(own.copy)
    thread.join(seconds)
    if thread.is_alive() and set(psutil.Process().children()) - earlier:
        raise StudyError(
            "A call has passed its `timeout`, and a process that it started is still "
            "running, so the next call could read its files. End that process. Start "
            "it with `subprocess.run` or as a Program, which can be stopped."
        )


@dataclass(eq=False)
class Evaluation:
    """One call of `f`, to be handed to an executor with its `d` inputs.

    Args:
        f: The user's function or program.
        columns: The study's inputs and outputs.
        digest: The digest that the study has stored, which `f` must still have.
        id: The point's row, or a word for a run that is not stored.
        timeout: Seconds, which the worker counts, so that time in a queue does not.
        folder: Where a worker on this machine leaves a file as it starts, and holds a
            lock while it works.
        key: A unique name, so that Dask never takes two calls for the same one.
        serial: Whether the user asked for one call at a time, so that an overdue call
            must not go on beside the next.
    """

    f: Callable[[Any], Any]
    columns: Columns
    digest: dict[str, str] | None
    id: Any
    timeout: float | None
    folder: str | None
    key: str
    serial: bool

    def __post_init__(self) -> None:
        self._home = os.getpid()
        self._marker = self.folder and f"{self.folder}/{self.key}"
        self.__name__ = str(getattr(self.f, "__name__", "simulator"))  # For dashboards.

    def start_time(self) -> float | None:
        """Return the Unix time at which `f` was called, if that can be seen here."""
        with suppress(OSError):
            return os.path.getmtime(self._marker or "")
        return None

    def is_under_way(self) -> bool:
        """Return whether a living worker has the call. A lost one's is queued again."""
        try:
            with FileLock(f"{self._marker}.lock", 0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def __call__(self, x: Array) -> Outcome:
        # A tensor would reach a process pool through shared memory and a socket.
        try:
            found = self._call_in_time(x)
        except (Raised, Terminated, InputError):
            if not _worker_is_leaving():
                raise
        else:
            exact = all(isinstance(y, float) and math.isfinite(y) for y in found.y)
            if (found.y and exact) or not _worker_is_leaving():
                return found
        raise Terminated("Its worker was shut down")

    def _call_in_time(self, x: Array) -> Outcome:
        call = functools.partial(self._simulate, x)
        while self.serial and _serial:
            _stop(*_serial.pop())
        with ExitStack() as stack:
            if self._marker:
                with suppress(OSError):  # Another machine has no such folder.
                    Path(self._marker).touch()
                    stack.enter_context(FileLock(f"{self._marker}.lock", POLL))
            if self.timeout is None:
                return call()
            is_main = threading.current_thread() is threading.main_thread()
            if os.getpid() != self._home and is_main and hasattr(signal, "setitimer"):
                return _interrupt_after(self.timeout, call)
            earlier = set(psutil.Process().children())
            future = call_as_future(call, daemon=True)
            end = time.monotonic() + self.timeout
            while not wait([future], min(POLL, end - time.monotonic())).done:
                if time.monotonic() >= end:
                    overdue[self.key] = future
                    _serial.extend([(future, earlier, self.timeout)] * self.serial)
                    raise Overdue(getattr(_dask_worker(), "address", None))
            return future.result()

    def _simulate(self, x: Array) -> Outcome:
        if self.digest:  # Its files may have been edited meanwhile.
            try:
                now = cast(Any, self.f).digest()
                if _dask_worker():  # Each machine may have its own build.
                    now = {p: h for p, h in now.items() if not p.startswith(EXECUTABLE)}
                change = refusal(self.digest, now)
            except Exception as error:
                change = f"The program's files cannot be read: {error}"
            if change:
                raise StudyError(change)
        start = time.monotonic()
        try:
            if isinstance(self.f, Program):
                returned = self.f.run(self.columns.for_deck(x), self.id)
            else:
                returned = self.f(self.columns.argument(x))
        except BaseException as error:
            reschedule = getattr(sys.modules.get("distributed"), "Reschedule", ())
            if isinstance(error, (KeyboardInterrupt, StudyError, reschedule)):
                raise
            message = type(error).__name__
            with suppress(Exception):
                message += f": {error}"
            account = PortableError(error), traceback.format_exc()
            outcome = Outcome([], message, time.monotonic() - start, *account)
            raised: Exception = Raised(outcome)
            if _shows_termination(error):
                raised = Terminated(message)
            elif any(os.strerror(code) in message for code in _DISK_FAULTS):
                raised = StudyError(
                    f"The disk is at fault, so the run stays pending. {message}"
                )
        else:
            seconds = time.monotonic() - start
            if returned is None:  # Unlike a NaN, a forgotten `return` marks no region.
                cause = InputError("`f` must return its result, but has returned None.")
                return Outcome(
                    [], "The result was None.", seconds, PortableError(cause)
                )
            y = self.columns.result(returned, x)
            return Outcome(y, failure_message(y), seconds)
        raise raised  # Out here it has no context, which Dask would pickle too.
