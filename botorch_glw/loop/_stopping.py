"""When a run has made enough evaluations, and when it is to search for modes."""

from __future__ import annotations  # So that help() shows aliases by name.

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import TensorLike, as_number
from botorch_glw._exceptions import InputError, StudyError, SurrogateWarning, warn
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.design._design import design_of, is_served
from botorch_glw.design._sizing import (
    CAUTIOUS,
    CURVE_VALUES,
    HOPEFUL,
    RAREST,
    Family,
    Sizing,
)
from botorch_glw.gp._botorch import training_inputs
from botorch_glw.gp._cache import PosteriorCache, cache_for
from botorch_glw.gp._predictor import Predictor, check_objective
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._ranges import Values, in_words
from botorch_glw.loop._design import initial_size, size_of
from botorch_glw.loop._failures import avoid_failures, check_meaning
from botorch_glw.response._answer import Answer, Preview, answer, estimate_of
from botorch_glw.response._estimate import ModelEstimate, Question
from botorch_glw.response._focus import RAREST as UNRESOLVED
from botorch_glw.response._focus import Focus, check_focus, check_search, is_a_number
from botorch_glw.response._search import ModeSearch

PATIENCE = 5  # Results in a row that must be good enough. One alone can be luck.
_LEAST_RUNS = 16  # Beyond two for each input, where no search checks the surrogate.
_AIM = 0.965  # A search goes a little further than it must, as an estimate still moves.
_COST_SHARE = 0.1  # Of the precision: a cost moves far less than a probability.
_SEARCH_FROM = 0.1  # A search begins at this precision, if a finer one is asked for.
_NOT_YET = "The answer is that precise, but has not been for long enough."


def require_number(focus: Focus | None, subject: str) -> None:
    """Refuse an argument or a method, the `subject`, without a focus on one number."""
    if not is_a_number(focus):
        raise InputError(
            f"`{subject}` concerns one probability, so it needs a `focus` with a "
            '`threshold` or a `probability`, such as `Focus("upper", threshold=30.0)`.'
        )


def as_precision(precision: Any, focus: Focus | None) -> float:
    """Return the checked argument `precision`, which needs a focus on one number."""
    if (value := as_number(precision, "precision", positive=True)) >= 1:
        raise InputError(f"`precision` is a fraction, such as 0.1, not {value:g}.")
    require_number(focus, "precision")
    return value


class Checkpoint(NamedTuple):
    """What one model says of a focus.

    Attributes:
        answer: The focused answer.
        at: The values of the ranges that the answer is for.
        shortfall: Why the answer is not yet precise enough, or None if it is.
        searched: Whether the search for missed modes has ended, or is not wanted.
        obstacle: Why no further run can make the answer precise, if none can.
    """

    answer: Answer
    at: Values
    shortfall: str | None
    searched: bool
    obstacle: str | None = None


def is_settled(history: Sequence[Checkpoint], least: float = 0) -> bool:
    """Return whether the answer has been precise for `PATIENCE` runs in a row.

    There must also be `least` runs in all. A model that is seen twice counts once.
    """
    precise = itertools.takewhile(lambda past: not past.shortfall, reversed(history))
    runs = [past.answer.runs for past in precise]
    return bool(runs) and runs[0] >= max(min(runs) + PATIENCE - 1, least)


def should_stop(history: Sequence[Checkpoint], least: float = 0) -> bool:
    """Return whether the answer has settled and the search for modes has ended."""
    return is_settled(history, least) and history[-1].searched


def _followed(
    question: Question, predictor: Predictor, precision: float
) -> tuple[Values, Iterator[str]]:
    """Return the values of the ranges at which to follow the answer, and other doubts.

    The values are the design's, or those where a curve is rarest. The doubts say what
    else is not yet known to the `precision`. They are costly, so they are found lazily.
    """
    focus: Any = question.focus
    if not question.candidates.ranges:
        return {}, iter(())
    family = Family(question.counting_crashes(predictor), question.candidates, focus)
    if focus.cost:
        choice = (sizing := Sizing(family, focus)).cheapest(CAUTIOUS)

        def cheaper() -> Iterator[str]:
            hope = sizing.cheapest(HOPEFUL)
            saving = sizing.relative(hope.cost, choice.cost) > _COST_SHARE * precision
            if hope.shortfall <= 0 and (choice.shortfall > 0 or saving):
                yield f"Values that cost {hope.cost:.4g} may meet the target."

        return family.values(np.array(choice.u)), cheaper()
    U = family.spread(CURVE_VALUES)
    if focus.threshold is not None:
        level = family.warp.threshold(focus.threshold)
        each = family.at(family.sample(U, focus, 1024), U)
        p = np.array(
            [one.weights @ (focus.sign * (one.values - level) > 0) for one in each]
        )
        U = U[np.where(p >= RAREST, p, 2 - p).argsort()]

    def elsewhere() -> Iterator[str]:
        for values in map(family.values, U):
            found = Preview(question.but(at=values), predictor).answer()
            wide = found.reach > precision * max(found.probability, RAREST)
            if (found.warning or wide) and (focus.probability or is_served(found)):
                yield f"At {in_words(values)} the answer is not yet that precise."

    return family.values(U[0]), elsewhere()


def _obstacle(
    estimate: ModelEstimate, sign: int, found: Answer, allowed: float
) -> str | None:
    """Return what no run can change, if it alone widens the interval too much."""
    other = estimate.cautious(sign)
    u = np.array([estimate.threshold(found.level)])
    least = other.probability_band(sign, found.level, 0.5)[0] if other else 0.0
    if least > found.probability + allowed:
        return (
            f"The probability is {found.probability:.3g}, or more than {least:.3g} if "
            "the runs without a result are in the event. Say which with `failed_runs`."
        )
    if (error := 1.645 * estimate.sampling_error(u)[0] + estimate.cut) > 0.9 * allowed:
        return f"The sample of p_x alone leaves an error of {error:.2g}."
    return None


class StoppingRule(Stored):
    """Says when a focus's probability is known well enough. Call it with each model.

    The rule returns True once the 90% interval has been within `precision` of the
    estimate, without a warning, for five runs in a row, and a search for missed modes
    has ended. `ResponseDistribution.from_model` with the same focus then gives that
    very answer. With ranges, the answer is that of `find_design`, whose cost must have
    settled too, or else a whole curve.

    The rule also returns True, with a warning, once the surrogate is precise and
    something that no run can change keeps the interval wide: a region where runs crash,
    the number of given points, or the user's own `bounds`.

    Args:
        candidates: The candidates, which carry `p_x`.
        focus: A focus on one probability, or on one level.
        precision: A fraction of the probability.
        cache: A cache of the same candidates.
        objective: As in `ResponseDistribution.from_model`.
        search: False is your word that there is no other mode.
        failed_runs: As in `avoid_failures`.

    Attributes:
        history: A named tuple for each model that the rule has been given. Its `answer`
            has the `probability` with its `low` and `high` ends, and its `shortfall`
            says why that was not yet enough, or is None.
        search: The `ModeSearch`, if the next run is to come from its `ask`, or else
            None.
        least: The number of runs before which the rule never stops.

    Example:
        >>> stop = StoppingRule(candidates, Focus("upper", threshold=2.0), 0.1)
        >>> stop(model)
        False
    """

    least = 0.0

    def __init__(
        self,
        candidates: CandidateSet,
        focus: Focus,
        precision: float = 0.1,
        *,
        cache: PosteriorCache | None = None,
        objective: Callable[..., Tensor] | None = None,
        search: bool = True,
        failed_runs: str | None = None,
    ) -> None:
        self._cache = cache_for(candidates, cache)
        self._candidates = candidates
        self._focus = focus
        self._objective = objective
        self._precision = as_precision(precision, check_focus(focus, candidates))
        self._searches = (
            check_search(search, focus) is not False and not candidates.fields
        )
        check_objective(objective)
        check_meaning(failed_runs)
        self._failed_runs = failed_runs
        if not self._searches:
            self.least += 2 * size_of(candidates) + _LEAST_RUNS
        self.history: list[Checkpoint] = []
        self.search: ModeSearch | None = None

    def __repr__(self) -> str:
        return f"StoppingRule(focus={self._focus!r}, precision={self._precision:g})"

    def __getstate__(self) -> dict[str, Any]:  # A copy counts its five runs afresh.
        names = "candidates", "focus", "precision", "cache", "objective", "failed_runs"
        return {name: getattr(self, f"_{name}") for name in names} | {
            "search": self._searches
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        StoppingRule.__init__(self, **state)

    def _judged(
        self, estimate: ModelEstimate, doubts: Iterator[str], quick: bool
    ) -> Checkpoint:
        """Return the checkpoint of an estimate, and set `search` if it must go on.

        A `quick` one is judged by the surrogate's doubt alone, and any other in full.
        """
        found = answer(estimate, self._focus)
        sign = self._focus.sign
        own = estimate.answering(sign, found.level)
        p = found.probability
        low, high = own.drawn_band(sign, own.threshold(found.level), 0.05)
        doubt = max(high - p, p - low) / max(p, own.least, 1e-300)
        said = {d.question == "resolved": str(d) for d in found.diagnostics}
        wide = (
            f"The 90% interval is {found.low:.3g} to {found.high:.3g}, around {p:.3g}."
        )
        # A surrogate that sees no event may only have missed a narrow one.
        shortfall = said.get(False) if p > UNRESOLVED else found.warning or wide
        obstacle = None
        if quick:
            shortfall = shortfall or (wide if doubt > self._precision else None)
        elif not (obstacle := said.get(True)) and found.reach > self._precision * p:
            obstacle = _obstacle(own, sign, found, self._precision * p)
            shortfall = shortfall or (None if obstacle else wide)
        shortfall = shortfall or next(doubts, None)
        # An answer that stays rough may have missed a mode too, so it gets half the
        # later runs. With ranges, the values to search at are not yet known.
        is_late = found.runs > 1.5 * initial_size(own.candidates.dim) + _LEAST_RUNS
        early = doubt < _SEARCH_FROM and False not in said
        early |= is_late and np.random.default_rng(found.runs).random() < 0.5
        due = not shortfall or (early and not own.question.at)
        search = (
            ModeSearch.of(own, sign, found.level) if self._searches and due else None
        )
        self.search = search if search and not search.has_reached(_AIM) else None
        searched = search.finished if search else not self._searches
        return Checkpoint(found, own.question.at, shortfall, searched, obstacle)

    def __call__(self, model: Model, failed: TensorLike = ()) -> bool:
        """Return whether a model's runs suffice.

        Args:
            model: A fitted BoTorch model of all results so far.
            failed: The `m x d` inputs of the runs that crashed.
        """
        candidates = self._candidates
        if len(failed := candidates.read(failed, "failed", True)):
            X: Any = (
                model.X if candidates.fields else training_inputs(model, candidates.dim)
            )
            candidates = avoid_failures(candidates, X, failed, self._failed_runs)
        return self.judge(
            Question(model, candidates, objective=self._objective, focus=self._focus)
        )

    @computation
    def judge(self, question: Question) -> bool:
        """Add a checkpoint for what is asked of a model, and return whether to stop."""
        history = self.history
        predictor = question.predictor()
        at, doubts = _followed(question, predictor, self._precision)
        question = question.but(at=at, search=None)
        history.append(
            self._judged(estimate_of(question, None, predictor, True), doubts, True)
        )
        if should_stop(history, self.least):  # The full answer decides.
            # The design that the user gets lies a little apart from the one followed.
            if self._focus.cost:
                with suppress(StudyError):  # No values are known to meet the target.
                    question = question.but(at=design_of(question).values)
            history[-1] = self._judged(
                estimate_of(question, self._cache, predictor), doubts, False
            )
        if (done := should_stop(history, self.least)) and history[-1].obstacle:
            warn(
                f"No number of runs gives `precision={self._precision:g}`. "
                f"{history[-1].obstacle}",
                SurrogateWarning,
            )
        return done

    def shortfall(self) -> str:
        """Return why the last model was not enough."""
        state = "There are too few results for an estimate."
        if self.history:
            last = self.history[-1]
            state = last.shortfall or last.answer.warning or _NOT_YET
        return f"{state} Run again with a larger `budget` to go on."
