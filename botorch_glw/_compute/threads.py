"""Threads for the hot loops.

Numba's own `parallel=True` is avoided: its OpenMP layer aborts in a forked worker,
and its fallback layer aborts when two threads call it at once. Plain threads around
loops that release the GIL have neither fault, and do not spin when idle.
"""

import atexit
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import numba
import torch
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_lent = threading.local()  # Has the `threads` that `serial_torch` took from torch.


def thread_limit() -> int:
    """The stricter of the user's torch (or OpenMP) and Numba thread limits."""
    try:
        numba.threading_layer()
    except ValueError:  # Not started, and `get_num_threads` would start it.
        limit = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    else:
        limit = numba.get_num_threads()
    return min(getattr(_lent, "threads", 0) or torch.get_num_threads(), limit)


class _Pool:
    """Threads that serve for as long as any other thread runs.

    A `ThreadPoolExecutor` refuses work once the main thread has reached its end.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._size, self._lock = 0, threading.Lock()

    def _serve_one(self) -> None:
        job, future = self._jobs.get()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

    def _serve(self) -> None:
        while True:
            self._serve_one()  # Its own frame, so that an idle thread holds no arrays.

    def offer(self, job: Callable[[], R], count: int) -> list[Future[R]]:
        """Queue `job` for `count` threads, or for as many as the system allows."""
        with self._lock, suppress(RuntimeError):
            while self._size < count:
                threading.Thread(
                    target=self._serve, name="botorch_glw", daemon=True
                ).start()
                self._size += 1
        futures: list[Future[R]] = [Future() for _ in range(min(count, self._size))]
        for future in futures:
            self._jobs.put((job, future))
        return futures


@functools.cache
def _pool(pid: int) -> _Pool:
    # One pool a process: a forked child inherits the object but not its threads.
    return _Pool()


class Job(Generic[T, R]):
    """A map that all but one of `thread_limit()` threads begin at once.

    The caller may do something else before it joins them.

    Attributes:
        results: Those that are known, by their item's index.
    """

    def __init__(self, function: Callable[[T], R], items: Sequence[T]) -> None:
        self.results: dict[int, R] = {}
        self._function, self._todo = function, deque(enumerate(items))
        self._size, self._pid = len(items), os.getpid()
        extra = min(thread_limit(), len(items)) - 1
        self._helpers = _pool(self._pid).offer(self._work, extra)

    def _work(self) -> None:
        while True:
            try:
                i, item = self._todo.popleft()
            except IndexError:
                return
            self.results[i] = self._function(item)

    def cancel(self) -> None:
        """Drop the items that have not begun, and wait for the others."""
        self._todo.clear()
        helpers = self._helpers if self._pid == os.getpid() else []
        self._helpers = [helper for helper in helpers if not helper.cancel()]
        wait(self._helpers)

    def finish(self) -> bool:
        """Whether all items are done, which a fork or `cancel` may have prevented."""
        try:
            self._work()
        finally:  # After Ctrl-C too, no thread may go on writing to the arrays.
            self.cancel()
        for helper in self._helpers:
            helper.result()
        return len(self.results) == self._size


_unattended: WeakSet[Job[Any, Any]] = WeakSet()


def in_background(function: Callable[[T], R], items: Sequence[T]) -> Job[T, R]:
    """A `Job` that may never be finished. It is cancelled when Python exits."""
    _unattended.add(job := Job(function, items))
    return job


@atexit.register
def _cancel_unattended() -> None:
    for job in list(_unattended):
        job.cancel()


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over `items` on up to `thread_limit()` threads, the caller's included."""
    if len(items) < 2:
        return list(map(function, items))
    (job := Job(function, items)).finish()
    return [job.results[i] for i in range(len(items))]


_IMPORTED_IN = os.getpid()


def fork_safe(function: Callable[[], R]) -> R:
    """Call a function that uses torch's threads, without gradients.

    In a forked worker, the first thread would wait for ever for the OpenMP threads that
    it had in the parent. Any other thread starts its own.
    """
    call = torch.no_grad()(function)
    first = threading.current_thread() is threading.main_thread()
    if os.getpid() == _IMPORTED_IN or not first:
        return call()
    helpers = _pool(os.getpid()).offer(call, 1)
    if not helpers:
        raise RuntimeError("A forked worker needs one more thread, and can start none.")
    return helpers[0].result()


@functools.cache
def _process_lock(pid: int) -> threading.RLock:
    return threading.RLock()


def settings_lock() -> threading.RLock:
    """Hold this while a process-wide setting (GPyTorch's, or BLAS's) is changed."""
    return _process_lock(os.getpid())


_controller = functools.cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep NumPy's and SciPy's BLAS on one thread.

    On matrices of a few hundred rows its threads gain nothing, and afterwards they
    spin for long enough to halve the speed of the next sweep.
    """
    with settings_lock(), _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def serial_torch() -> Iterator[None]:
    """Keep this thread's torch calls to itself, and leave the cores to `parallel_map`.

    Between small calls torch's threads spin, which halves the speed of the loops there.
    OpenMP's limit is per thread, where `torch.set_num_threads` would reach others.
    """
    before = getattr(_lent, "threads", 0)
    _lent.threads = before or torch.get_num_threads()
    try:
        with _controller().select(user_api="openmp").limit(limits=1):
            yield
    finally:
        _lent.threads = before


def torch_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map a function that calls torch: in parallel, if within `serial_torch`."""
    if not getattr(_lent, "threads", 0):
        return list(map(function, items))

    def alone(item: T) -> R:
        with serial_torch(), torch.no_grad():
            return function(item)

    return parallel_map(alone, items)
