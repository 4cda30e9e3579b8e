"""Progress bars that are safe in a forked worker, and quiet in a log file."""

import sys
import threading
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 300.0  # Seconds between the lines of a bar that no one is watching.


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    return "ipykernel" in type(stream).__module__ or bool(stream and stream.isatty())


def progress_bar(shown: bool, **options: Any) -> tqdm:
    """A bar whose lock no other process or run shares. `TQDM_DISABLE=1` hides it.

    Forked children share tqdm's own, and one that is killed may take it to its grave.
    """

    class Bar(tqdm):
        monitor_interval = 0  # That thread would outlive the run.

    Bar.set_lock(threading.RLock())
    hidden = {} if shown else {"disable": True}
    interval = 0.1 if is_watched() else _LOG_INTERVAL
    return Bar(mininterval=interval, miniters=0, **hidden, **options)
