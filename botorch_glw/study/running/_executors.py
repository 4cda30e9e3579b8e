"""The executors that a run has by default, and what differs about Dask's."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from botorch_glw._exceptions import StudyError
from botorch_glw.study.running._deadline import settle


class InThisThread(Executor):
    """Calls at once."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        future: Future[Any] = Future()
        settle(future, functools.partial(fn, *args, **kwargs))
        return future


class InNewThreads(Executor):
    """Starts a thread for each call. A pool refuses work once the script has ended."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        call = functools.partial(fn, *args, **kwargs)
        threading.Thread(target=settle, args=(future, call)).start()
        return future


def executor_fault(error: BaseException) -> StudyError:
    """What ends a run when the executor, and not the simulator, is at fault."""
    return StudyError(
        f"The executor could not run `f` ({type(error).__name__}: {error}). Every "
        "finished result is stored: run again to resume, with a new executor if this "
        "one has stopped. Workers in other processes must be able to import "
        "botorch_glw and unpickle `f`, which for a process pool is a function at the "
        "top level of a module."
    )


def _dask_client(executor: Executor) -> Any:
    return getattr(executor, "_client", None)  # Dask has no public way to it.


def cancels_running_work(executor: Executor) -> bool:
    """Whether `cancel` would drop the result of an evaluation that has started."""
    return _dask_client(executor) is not None


def require_open(executor: Executor) -> None:
    """Notice a closed Dask client, whose futures may never finish."""
    if getattr(_dask_client(executor), "status", None) in ("closing", "closed"):
        raise executor_fault(BrokenExecutor("its Dask client is closed"))


def dask_gave_up(error: BaseException | None) -> bool:
    """Whether Dask reports that one worker after another died with this task."""
    return type(error).__name__ == "KilledWorker"
