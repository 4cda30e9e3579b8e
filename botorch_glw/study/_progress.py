"""The progress bar of a run, and the rules that end it early."""

import math

import numpy as np
from tqdm import tqdm

from botorch_glw._checks import as_number
from botorch_glw._exceptions import InputError, SurrogateWarning, warn
from botorch_glw._facade import core_of, wrap
from botorch_glw.loop._planner import Planner
from botorch_glw.loop._results import Results
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._focus import Focus, is_a_number
from botorch_glw.response._progress import Answer, answer
from botorch_glw.sampling._design import MANY_INPUTS, initial_size

_CALM = 5  # Results in a row that must be good enough. One alone can be luck.
_SEARCH = 14  # Runs after the first design, to look for a region that it missed.
_POINTS = 8192  # Near the limit, for a precision of 10% in up to three dimensions.
_MOST_VALUES = 2**22  # In such a sample, which is drawn after every run.


def as_stops(
    tolerance: float | None, precision: float | None, focus: Focus | None
) -> tuple[float | None, float | None]:
    """The checked arguments `tolerance` and `precision`."""
    if tolerance is not None:
        tolerance = as_number(tolerance, "tolerance", positive=True)
    if precision is None:
        return tolerance, None
    if (precision := as_number(precision, "precision", positive=True)) >= 1:
        raise InputError(f"`precision` is a fraction, such as 0.1, not {precision:g}.")
    if not is_a_number(focus):
        raise InputError(
            "`precision` concerns one probability, so the study needs a `focus` with a "
            '`threshold` or a `probability`, such as `Focus("upper", threshold=30.0)`.'
        )
    return tolerance, precision


class Progress:
    """Follows the focused answer or the uncertainty, if a bar or a stop needs it."""

    def __init__(
        self,
        planner: Planner,
        bar: tqdm,
        tolerance: float | None,
        precision: float | None,
    ) -> None:
        self._planner, self._bar = planner, bar
        self._tolerance, self._precision = tolerance, precision
        self._focus = planner.focus if is_a_number(planner.focus) else None
        self._uncertainties: dict[int, float] = {}  # By the number of successes.
        self._answers: dict[int, Answer] = {}
        self._started = self._stopped = False

    def update(self, results: Results, failures: int) -> bool:
        """Show the results so far, and return whether they are enough."""
        bar, shown = self._bar, {"failed": str(failures)}
        if self._planner.has_response and results.suffice:
            if self._tolerance or not (bar.disable or self._focus):
                self._stopped |= self._is_tolerable(results)
                shown["uncertainty"] = f"{self._uncertainties[len(results.X)]:.3g}"
            if self._focus and (self._precision or not bar.disable):
                self._stopped |= self._is_precise(results)
                level, p, low, high, _ = self._answers[len(results.X)]
                side = ">" if self._focus.tail == "upper" else "<="
                shown[f"P(y{side}{level:.4g})"] = f"{p:.3g} [{low:.3g}, {high:.3g}]"
        bar.set_postfix(shown, refresh=False)
        bar.n = min(len(results.X) + failures, bar.total)
        if not self._started:  # What was on file took none of this run's time.
            bar.initial, self._started = bar.n, True
        bar.update(0)
        return self._stopped

    def _is_tolerable(self, results: Results) -> bool:
        if len(results.X) not in self._uncertainties:
            response = wrap(ResponseDistribution, self._planner.estimate(results))
            self._uncertainties[len(results.X)] = float(response.uncertainty())
        recent = list(self._uncertainties.values())[-_CALM:]
        # A constant response has no uncertainty, and has shown nothing yet.
        return bool(
            self._tolerance
            and len(recent) == _CALM
            and max(recent) <= self._tolerance
            and (np.nanmax(results.Y, axis=0) > np.nanmin(results.Y, axis=0)).any()
        )

    def _is_good(self, found: Answer) -> bool:
        return found.warning is None and found.precision <= (self._precision or 0.0)

    def _quick_answer(self, results: Results, n: int) -> Answer:
        if n in self._answers:
            return self._answers[n]
        assert self._focus is not None
        # The sampling error grows with the dimension, and must leave room.
        dim, precision = results.X.shape[1], self._precision or 1.0
        needed = (0.1 / precision) ** 2 * max(dim / 3, 1)
        most = np.clip(_MOST_VALUES // (_POINTS * dim), 1, 16)
        times = 2 ** math.ceil(math.log2(np.clip(needed, 1, most)))
        # Many inputs make a large sample slow, so a small one first shows if it can do.
        for size in sorted({1, times}) if dim > MANY_INPUTS else [times]:
            estimate = self._planner.estimate(results.first(n))
            self._answers[n] = answer(estimate, self._focus, size * _POINTS)
            if self._answers[n].precision > precision * times**0.5:
                break
        return self._answers[n]

    def _is_precise(self, results: Results) -> bool:
        """Whether the last results were all good, and `response()` will agree."""
        n, known = len(results.X), len(results.X) in self._answers
        if not self._is_good(self._quick_answer(results, n)) or known:
            return False
        if n < initial_size(results.X.shape[1]) + _SEARCH:
            return False
        # Earlier ones are not known yet after a resume, or if results came together.
        for k in range(n - 1, n - _CALM, -1):
            if not (
                results.first(k).suffice
                and self._is_good(self._quick_answer(results, k))
            ):
                return False
        assert self._focus is not None
        self._answers[n] = answer(self._planner.estimate(results), self._focus)
        return self._is_good(self._answers[n])

    def finish(self) -> None:
        """Warn if the run has ended short of its `precision`."""
        if self._precision is None or self._stopped:
            return
        state = "There are too few results for an estimate."
        if self._answers:
            last = self._answers[max(self._answers)]
            state = last.warning or (
                f"The probability is {last.probability:.3g}, with a 90% interval from "
                f"{last.low:.3g} to {last.high:.3g}."
            )
            inputs = core_of(self._planner.candidates).inputs
            if (
                inputs
                and inputs.default_cut > self._precision * last.probability / 2 > 0
            ):
                state += (
                    f" The interval holds the {inputs.default_cut:.2g} that the "
                    "default box cuts off, which only wider `bounds` can lessen."
                )
            if self._is_good(last):
                state += " It rests on too few runs to stop."
        warn(
            f"The budget ran out before `precision={self._precision:g}` was reached. "
            f"{state} Run again with a larger `budget` to go on.",
            SurrogateWarning,
        )
