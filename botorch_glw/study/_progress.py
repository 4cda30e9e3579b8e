"""The progress bar of a run, and the rule that ends it early."""

import math
import threading

import numpy as np
from tqdm import tqdm

from botorch_glw._checks import Array
from botorch_glw.study._planner import Planner, can_fit

_CALM = 5  # Results in a row within the tolerance. One alone can be luck.


def progress_bar(total: int, shown: bool) -> tqdm:
    """A bar whose lock no other process or run shares.

    Forked children share tqdm's own, and one that is killed may take it to its grave.
    """

    class Bar(tqdm):
        monitor_interval = 0  # That thread would outlive the run.

    Bar.set_lock(threading.RLock())
    return Bar(total=total, unit="run", disable=not shown)


class Progress:
    """Follows the surrogate's uncertainty, if a bar or a tolerance needs it."""

    def __init__(self, planner: Planner, bar: tqdm, tolerance: float | None) -> None:
        self._planner, self._bar, self._tolerance = planner, bar, tolerance
        self._history: dict[int, float] = {}  # By the number of successes.
        self._started = False

    def update(self, X: Array, Y: Array, failures: int) -> bool:
        """Show the results so far, and return whether they are enough."""
        bar, history, tolerance = self._bar, self._history, self._tolerance
        single = self._planner.has_response
        watched = single and (tolerance or not bar.disable) and can_fit(X, Y)
        if watched and len(X) not in history:
            history[len(X)] = self._planner.uncertainty(X, Y)
        latest = history.get(len(X), math.nan)
        doubt = {"uncertainty": f"{latest:.3g}"} if single else {}
        bar.set_postfix({"failed": failures} | doubt, refresh=False)
        bar.n = min(len(X) + failures, bar.total)
        if not self._started:  # What was on file took none of this run's time.
            bar.initial, self._started = bar.n, True
        bar.refresh()
        recent = list(history.values())[-_CALM:]
        # A constant response has no uncertainty, and has shown nothing yet.
        return bool(
            tolerance
            and len(recent) == _CALM
            and max(recent) <= tolerance
            and (np.nanmax(Y, axis=0) > np.nanmin(Y, axis=0)).any()
        )
