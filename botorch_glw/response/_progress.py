"""A focus's answer so far, quickly enough to follow a run."""

from typing import NamedTuple

import numpy as np

from botorch_glw._compute.threads import fork_safe
from botorch_glw.response._focus import Focus, sign_of
from botorch_glw.response._trust import diagnostics
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.response.estimation._limit import near_limit
from botorch_glw.response.estimation._tails import Tail


class Answer(NamedTuple):
    """The probability beyond a level, its 90% interval, and any warning."""

    level: float
    probability: float
    low: float
    high: float
    warning: str | None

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


def answer(estimate: Estimate, focus: Focus, points: int | None = None) -> Answer:
    """What a new estimate says of a focus on one number.

    Given a number of `points`, it rests on that many near the limit, and leaves the
    estimate fit for nothing else.
    """
    sign, surrogate, warp = sign_of(focus.tail), estimate.surrogate, estimate.warp
    if points is None or surrogate is None:
        y = np.array([focused_level(estimate, focus)])
    else:
        given = (
            surrogate.posterior,
            warp,
            surrogate.quadrature,
            (surrogate.mean, surrogate.variance),
        )
        sample = fork_safe(lambda: near_limit(*given, focus, points))
        y = np.array([focus.threshold])
        if focus.threshold is None:
            y = warp(
                Tail(sample.mean, sample.weights, sign).level(
                    np.array([focus.probability])
                )
            )
        estimate.restrict(sample, float(warp.threshold(y)[0]))
    p, estimate.notice.given = estimate.probability(sign, y), True
    low, high = estimate.probability_band(sign, y, 0.9)[:, 0].tolist()
    warning = next((message for message, _ in diagnostics(estimate, sign, y, p)), None)
    return Answer(float(y[0]), float(p[0]), low, high, warning)
