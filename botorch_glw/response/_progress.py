"""A focus's answer so far, quickly enough to follow a run."""

from typing import NamedTuple

import numpy as np

from botorch_glw._compute.threads import fork_safe
from botorch_glw.response._focus import Focus, sign_of
from botorch_glw.response._trust import diagnostics
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.response.estimation._limit import SIZE, near_limit
from botorch_glw.response.estimation._tails import Tail


class Answer(NamedTuple):
    """The probability beyond a level, its 90% interval, and any warning."""

    level: float
    probability: float
    low: float
    high: float
    warning: str | None
    runs: int

    @property
    def precision(self) -> float:
        """How far the interval reaches from the estimate, as a fraction of that."""
        reach = max(self.high - self.probability, self.probability - self.low)
        return reach / self.probability if self.probability else np.inf


def focused_level(estimate: Estimate, focus: Focus) -> float:
    """The threshold of a focus on one number, or the level that it asks for."""
    if focus.threshold is not None:
        return focus.threshold
    return float(estimate.level(sign_of(focus.tail), np.array([focus.probability]))[0])


def _answer_at(estimate: Estimate, focus: Focus, level: float) -> Answer:
    assert estimate.surrogate is not None
    sign, y = sign_of(focus.tail), np.array([level])
    p, estimate.notice.given = estimate.probability(sign, y), True
    low, high = estimate.probability_band(sign, y, 0.9)[:, 0].tolist()
    warning = next((message for message, _ in diagnostics(estimate, sign, y, p)), None)
    return Answer(
        level, float(p[0]), low, high, warning, estimate.surrogate.posterior.size
    )


def answer(estimate: Estimate, focus: Focus) -> Answer:
    """What a surrogate's estimate says of a focus on one number."""
    return _answer_at(estimate, focus, focused_level(estimate, focus))


def preview(estimate: Estimate, focus: Focus, size: int | None = None) -> Answer:
    """`answer` from a sample near the limit: a small one, whose own error is left out.

    With a `size`, that error counts. It leaves the estimate fit for nothing else.
    """
    source, warp, level = estimate.surrogate, estimate.warp, focus.threshold
    assert source is not None
    given = source.posterior, warp, source.quadrature, (source.mean, source.variance)
    sample = fork_safe(lambda: near_limit(*given, focus, size or SIZE))
    if level is None:
        tail = Tail(sample.mean, sample.weights, sign_of(focus.tail))
        level = float(warp(tail.level(np.array(focus.probability))))
    estimate.restrict(sample, float(warp.threshold(np.array(level))), size is None)
    return _answer_at(estimate, focus, level)
