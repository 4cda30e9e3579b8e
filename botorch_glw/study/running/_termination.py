"""Whether an evaluation was ended from outside, as by a scheduler that pre-empts a job.

The scheduler signals each of the job's processes. The simulator's may die first, and
leave its worker just the time to report that as an ordinary failure.
"""

import signal
import sys
import time
from contextlib import suppress
from typing import Any

_LAG = 1.0  # Seconds by which the worker's signal may follow the simulator's.
_CODES = (-signal.SIGTERM, 128 + signal.SIGTERM)  # As Python and a shell report it.


def dask_worker() -> Any:
    """The one that this task is on, or None."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def shows_termination(error: BaseException | None) -> bool:
    """Whether the simulator's exception, or one that led to it, says so."""
    seen = set()
    while error is not None and id(error) not in seen:
        code = getattr(error, "returncode", None)
        if isinstance(error, InterruptedError) or (
            type(code) is int and code in _CODES
        ):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False


def worker_is_leaving() -> bool:
    """Wait to see. If the worker dies meanwhile, Dask itself runs the task again."""
    worker, end = dask_worker(), time.monotonic() + _LAG
    while worker is not None and time.monotonic() < end:
        if worker.status.name in ("closing", "closed"):
            return True
        time.sleep(0.05)
    return False
