"""The choice of a run where the inputs have random fields.

The answer rests on how results scatter about their predictions, so a run must be
typical of the points with its prediction. It is therefore drawn at random. Only the
prediction is chosen: in proportion to its probability, times the variance of the
event's indicator there. A surrogate that explains nothing so gets plain draws.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_glw.acquisition._base import Scores
from botorch_glw.gp._predictor import Column
from botorch_glw.response._estimate import Question
from botorch_glw.response._field_estimate import BLUR, FieldEstimate
from botorch_glw.response._focus import Focus, is_a_number

_SIZE = 256  # Of the sample from which a run is drawn.
_FARTHEST = 5.5  # In normal scores: how far out a study without a level goes.


def field_scores(question: Question, pending: int) -> Scores:
    """Return an acquisition that is high near a limit, and one point drawn from it.

    Without a focus on one number, each run serves another level of the tails.

    Args:
        question: What is asked of a `FieldModel`.
        pending: The number of pending points, each of which has had its own draw.
    """
    model: Any = question.model
    focus = question.focus
    turn = (
        len(model.X) + pending + len(getattr(question.candidates.failing, "failed", ()))
    )
    if not (question.objective or question.posterior_transform):
        question = question.but(objective=Column(turn // 2 % model.num_outputs))
    if not is_a_number(focus):
        ends = getattr(focus, "probability", None) or (0.3, special.ndtr(-_FARTHEST))
        z = np.interp(0.618 * turn % 1, [0, 1], special.ndtri(ends))
        tail = focus.tail if focus else ("upper", "lower")[turn % 2]
        focus = Focus(tail, probability=special.ndtr(z))
    estimate = FieldEstimate(question, _SIZE, seed=turn)
    points = estimate.points
    residuals = estimate.residuals
    level = focus.threshold
    if level is None:
        level = estimate.tails[focus.sign].level(focus.probability)
    # A level that nothing may reach is moved in to the most extreme one that can be.
    means = residuals.mean(points.values)
    reach = 3 * residuals.std(points.values)
    level = np.clip(level, (means - reach).min(), (means + reach).max())
    chance = residuals.chance(points.values, level, 1, BLUR)
    odds = points.weights * (chance * (1 - chance) + 1e-100)
    row = np.random.default_rng(estimate.seed).choice(len(odds), 1, p=odds / odds.sum())

    def log_value(X: Any) -> Tensor:
        s = estimate.respond(model.predict(X := torch.as_tensor(X))[0], X)
        return -(((s - points.values[row[0]]) / means.std()) ** 2)

    return Scores(log_value, lambda: (points[row], np.zeros(1)), reason="limit")
