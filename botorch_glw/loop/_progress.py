"""The progress of a run: the figures for its bar, and whether it may stop."""

import math
from typing import Any

import numpy as np

from botorch_glw._checks import Array, as_number
from botorch_glw._exceptions import InputError, SurrogateWarning, warn
from botorch_glw._threads import computation
from botorch_glw.loop._design import Results
from botorch_glw.loop._planner import Planner
from botorch_glw.loop._stopping import PATIENCE, as_precision, is_settled
from botorch_glw.response._density import log_gap


class Progress:
    """Follows the focused answer or the uncertainty, if a bar or a stop needs it.

    Args:
        planner: The study's planner, whose `rule` follows a focus on one number.
        tolerance, precision: As in `Study.run`. They are checked here.

    Attributes:
        shown: The latest figures as text, for the progress bar.
        stopped: Whether the results have been enough.
    """

    def __init__(self, planner: Planner, tolerance: Any, precision: Any) -> None:
        if precision is not None:
            precision = as_precision(precision, planner.focus)
        if tolerance is not None:
            tolerance = as_number(tolerance, "tolerance", positive=True)
            if not planner.has_response:
                raise InputError(
                    "`tolerance` concerns one response, but the study has several "
                    "`outputs` and no `objective`. Give one, or leave `tolerance` out."
                )
        self._planner: Any = planner
        self._tolerance = tolerance
        self.precision = precision
        self.shown: dict[str, str] = {}
        self.stopped = False
        self._uncertainties: list[float] = []
        self._seen = (0, 0)

    def update(self, results: Results, failed: Array, is_shown: bool) -> None:
        """Look at the results so far, unless they have been seen.

        Args:
            results: The successful evaluations.
            failed: The crashes that mark a region.
            is_shown: Whether a progress bar wants figures, even if no stop does.
        """
        counts = (len(results.X), len(failed))
        planner = self._planner
        if planner.has_response and results.suffice and counts != self._seen:
            self._seen = counts
            self.shown = {}
            if self._tolerance or (is_shown and not planner.rule):
                self.stopped |= self._is_tolerable(results, failed)
            if planner.rule and (self.precision or planner.search or is_shown):
                self.stopped |= self._is_precise(results, failed)

    @computation
    def _is_tolerable(self, results: Results, failed: Array) -> bool:
        gap = log_gap(*self._planner.estimate(results, failed, {}).bounding_densities())
        self.shown["uncertainty"] = f"{gap:.3g}"
        self._uncertainties = recent = [*self._uncertainties, gap][-PATIENCE:]
        # A constant response has no uncertainty, and has shown nothing yet.
        varied = (np.nanmax(results.Y, axis=0) > np.nanmin(results.Y, axis=0)).any()
        limit = self._tolerance or -math.inf
        return varied and len(recent) == PATIENCE and max(recent) <= limit

    def _is_precise(self, results: Results, failed: Array) -> bool:
        planner = self._planner
        rule = planner.rule
        earlier = results.first(len(results.X) + 1 - PATIENCE)
        if self.precision and not rule.history and earlier.suffice:  # It is resumed.
            question = planner.question(results, failed)
            rule.judge(question.but(model=planner.refit(earlier, question.model)))
        done = planner.look(results, failed)
        last, at, *_ = rule.history[-1]
        side = ">" if planner.focus.sign > 0 else "<="
        interval = f"{last.probability:.3g} [{last.low:.3g}, {last.high:.3g}]"
        self.shown[f"P(y{side}{last.level:.4g})"] = interval
        self.shown |= {name: f"{x:.5g}" for name, x in at.items()}
        return done

    def finish(self, search: bool | None) -> None:
        """Warn if the run has ended short of its `precision`, or of a `search`."""
        rule = self._planner.rule
        if self.stopped:
            return
        if self.precision and not is_settled(rule.history, rule.least):
            warn(
                f"The budget ran out before `precision={self.precision:g}` was "
                f"reached. {rule.shortfall()}",
                SurrogateWarning,
            )
        elif (self.precision or search) and rule.search and not rule.search.finished:
            warn(str(rule.search), SurrogateWarning)
