"""The answer to a focus on one number, in full or quickly enough to follow a run."""

import functools
from typing import Any, NamedTuple, Self

import numpy as np

from botorch_glw._threads import computation
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._warps import BEYOND
from botorch_glw.models._field_model import FieldModel
from botorch_glw.response._bands import Bands
from botorch_glw.response._diagnostics import Diagnostic, diagnose
from botorch_glw.response._estimate import ModelEstimate, Question
from botorch_glw.response._field_estimate import FieldEstimate
from botorch_glw.response._focus import Focus
from botorch_glw.response._limits import Sample, box_for, near_limit


class Answer(NamedTuple):
    """The probability beyond a level, with its 90% interval.

    Attributes:
        diagnostics: The reasons not to trust the answer.
        runs: The number of results behind it.
    """

    level: float
    probability: float
    low: float
    high: float
    diagnostics: list[Diagnostic]
    runs: int

    @property
    def warning(self) -> str | None:
        """The message of the first diagnostic, if there is one."""
        return str(self.diagnostics[0]) if self.diagnostics else None

    @property
    def reach(self) -> float:
        """The distance from the estimate to the farther end of the interval."""
        return max(self.high - self.probability, self.probability - self.low)


@computation
def answer(estimate: ModelEstimate, focus: Focus) -> Answer:
    """Return an estimate's answer to its own focus, or to any with a threshold."""
    y = estimate.focused_level if focus.threshold is None else focus.threshold
    estimate = estimate.answering(focus.sign, y)
    p = estimate.probability(focus.sign, y)
    low, high = estimate.probability_band(focus.sign, y, 0.9).tolist()
    found = diagnose(estimate, focus.sign, np.array(y), p)
    return Answer(y, float(p), low, high, found, len(estimate.runs))


class Preview(ModelEstimate):
    """An estimate at the level of the question's focus alone, from a sample near it.

    Args:
        question: What is asked.
        predictor: The question's predictor, if that has been read already.
        size: That of the sample. Without one it is small, and the intervals leave its
            error out.
    """

    def __init__(
        self,
        question: Question,
        predictor: Predictor | None = None,
        size: int | None = None,
    ) -> None:
        focus: Any = question.focus
        predictor = predictor or question.predictor()
        if not question.at:
            question = question.but(
                candidates=box_for(predictor, question.candidates, focus)
            )
        super().__init__(question, None, predictor)
        pool = near_limit(self.predictor, self.space, focus, size or 4096)
        self.pool = pool.calibrated()
        self._size = size
        self.sample = Sample(pool.X, pool.weights, pool.values)
        if focus.threshold is None:  # The draws need a level before they give one.
            own = self.answering(focus.sign)
            level = own.tails[focus.sign].level(focus.probability)
            self.focused_level = float(own.response(level))

    def _variant(self, question: Question, predictor: Predictor) -> Self:
        if "focused_level" in vars(self):  # The variant is asked about that level.
            focus = Focus(
                self.focus.tail, threshold=np.clip(self.focused_level, -BEYOND, BEYOND)
            )
            question = question.but(focus=focus)
        return type(self)(question, predictor, self._size)

    @functools.cached_property
    def bands(self) -> Bands:
        """The draws of the distribution function at the focused level."""
        values = self.sample.values
        knots = np.unique(
            [
                self.threshold(self.focused_level),
                np.nextafter(values.min(), -np.inf),
                values.max(),
            ]
        )
        return self.bands_at(knots[np.isfinite(knots)], bool(self._size))

    def answer(self) -> Answer:
        """Return the answer to the focus."""
        return answer(self, self.focus)


def estimate_of(
    question: Question,
    cache: PosteriorCache | None = None,
    predictor: Predictor | None = None,
    quick: bool = False,
) -> ModelEstimate:
    """Return the estimate for any model. A `quick` one serves only the focus."""
    if isinstance(question.model, FieldModel):
        return FieldEstimate(question, 1024) if quick else FieldEstimate(question)
    return (
        Preview(question, predictor)
        if quick
        else ModelEstimate(question, cache, predictor)
    )
