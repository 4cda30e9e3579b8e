"""The course of one run of a study: its next point, its progress bar and its end."""

import numpy as np
from botorch.models.model import Model
from tqdm import tqdm

from botorch_glw._checks import Array
from botorch_glw._exceptions import SurrogateWarning, warn
from botorch_glw._facade import wrap
from botorch_glw.loop._mode_search import next_point
from botorch_glw.loop._planner import Planner
from botorch_glw.loop._results import Results
from botorch_glw.loop._stopping import CALM, Convergence
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._focus import is_a_number


class Progress:
    """Follows the focused answer or the uncertainty, if a bar or a stop needs it.

    Attributes:
        convergence: That of a focus on one number.
    """

    def __init__(
        self,
        planner: Planner,
        bar: tqdm,
        tolerance: float | None,
        precision: float | None,
        search: str | None = None,
    ) -> None:
        self._planner, self._bar = planner, bar
        self._tolerance, self._precision = tolerance, precision
        self._search = search if search != "off" else None
        self.convergence: Convergence | None = None
        if planner.focus and is_a_number(planner.focus):
            given = planner.focus, precision, planner.cache, planner.objective
            self.convergence = Convergence(
                planner.candidates, *given, bool(self._search)
            )
        self._uncertainties: list[float] = []
        self._shown: dict[str, str] = {}
        self._seen, self._started, self._stopped = (0, 0), False, False

    def update(
        self, results: Results, failures: int, failed: Array | None = None
    ) -> bool:
        """Show the results so far, and return whether they are enough.

        `failed` are the points of those `failures` that mark a failing region.
        """
        bar, n = self._bar, len(results.X)
        if (
            self._planner.has_response
            and results.suffice
            and (n, failures) != self._seen
        ):
            self._seen, self._shown = (n, failures), {}
            if self._tolerance or not (bar.disable or self.convergence):
                self._stopped |= self._is_tolerable(results)
            if self.convergence and (
                self._precision or self._search or not bar.disable
            ):
                self._stopped |= self._is_precise(self.convergence, results, failed)
        bar.set_postfix({"failed": str(failures)} | self._shown, refresh=False)
        bar.n = min(n + failures, bar.total)
        if not self._started:  # What was on file took none of this run's time.
            bar.initial, self._started = bar.n, True
        bar.update(0)
        return self._stopped

    def _is_tolerable(self, results: Results) -> bool:
        response = wrap(ResponseDistribution, self._planner.estimate(results))
        self._uncertainties.append(float(response.uncertainty()))
        self._shown["uncertainty"] = f"{self._uncertainties[-1]:.3g}"
        recent = self._uncertainties[-CALM:]
        # A constant response has no uncertainty, and has shown nothing yet.
        return bool(
            self._tolerance
            and len(recent) == CALM
            and max(recent) <= self._tolerance
            and (np.nanmax(results.Y, axis=0) > np.nanmin(results.Y, axis=0)).any()
        )

    def _is_precise(
        self, convergence: Convergence, results: Results, failed: Array | None
    ) -> bool:
        def earlier(n: int) -> Model | None:
            first = results.first(n)
            return self._planner.refit(first, model) if first.suffice else None

        model, focus = self._planner.fit(results), self._planner.focus
        done = convergence.update(model, () if failed is None else failed, earlier)
        last, self._planner.decisive = convergence.latest, convergence.decisive
        assert focus and last
        event = f"P(y{'>' if focus.tail == 'upper' else '<='}{last.level:.4g})"
        self._shown[event] = f"{last.probability:.3g} [{last.low:.3g}, {last.high:.3g}]"
        self._shown |= {name: f"{x:.5g}" for name, x in convergence.at.items()}
        return done

    def search_point(self, pending: Array) -> Array | None:
        """The next point, if it is to be one of the search for modes."""
        unseen = self.convergence.unseen if self.convergence else None
        return None if unseen is None else next_point(unseen, pending)

    def finish(self) -> None:
        """Warn if the run has ended short of its `precision` or a required search."""
        if (convergence := self.convergence) is None or self._stopped:
            return
        if self._precision and not convergence.settled:
            warn(
                f"The budget ran out before `precision={self._precision:g}` was "
                f"reached. {convergence.shortfall()}",
                SurrogateWarning,
            )
        elif (
            self._search == "required"
            and (unseen := convergence.unseen)
            and not unseen.is_finished()
        ):
            warn(str(unseen), SurrogateWarning)
