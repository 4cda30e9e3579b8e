"""Progress bars that are safe in a forked worker, and quiet in a log file."""

import sys
import threading
from contextlib import suppress
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 300.0  # Seconds between the lines of a bar that no one is watching.
_UNWRITABLE = OSError, ValueError  # A full disk, a broken pipe or a closed stream.


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    with suppress(AttributeError, *_UNWRITABLE):
        return "ipykernel" in type(stream).__module__ or stream.isatty()
    return False


def progress_bar(shown: bool, **options: Any) -> tqdm:
    """A bar whose lock no other process or run shares. `TQDM_DISABLE=1` hides it.

    Forked children share tqdm's own, and one that is killed may take it to its grave.
    A standard error that is missing or cannot be written costs only the bar.
    """

    class Bar(tqdm):
        monitor_interval = 0  # That thread would outlive the run.

        def display(self, *args: Any, **kwargs: Any) -> Any:
            with suppress(*_UNWRITABLE):
                return super().display(*args, **kwargs)
            return False

        def close(self) -> None:
            with suppress(AttributeError, *_UNWRITABLE):
                super().close()

    Bar.set_lock(threading.RLock())
    options |= {"mininterval": 0.1 if is_watched() else _LOG_INTERVAL, "miniters": 0}
    if shown and sys.stderr is not None:
        with suppress(*_UNWRITABLE):  # It flushes both streams as it starts.
            return Bar(**options)
    return Bar(disable=True, **options)
