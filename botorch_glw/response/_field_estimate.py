"""The distribution of the response of a `FieldModel`."""

from __future__ import annotations

import zlib
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_glw._arrays import as_numpy, thin
from botorch_glw._checks import Array
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Output, Predictor, evaluate
from botorch_glw.gp._process import Parameter
from botorch_glw.gp._warps import BEYOND
from botorch_glw.models._field_model import is_wild
from botorch_glw.response._density import Density
from botorch_glw.response._estimate import Estimate, ModelEstimate, Question, Validation
from botorch_glw.response._field_sample import FieldSample
from botorch_glw.response._focus import Focus, is_a_number
from botorch_glw.response._limits import Sample
from botorch_glw.response._residuals import Residuals
from botorch_glw.response._tails import FLOOR, Tail
from botorch_glw.response._updating import Likelihood

SIZE = 2**14  # Of the sample behind an answer.
_PILOT = 2**11
BLUR = 0.2  # Runs scatter about a limit by at least so many normal scores.
_BATCHES = 16
_STARTS = 16


class FieldEstimate(ModelEstimate):
    """The distribution of the response, where the model is a `FieldModel`.

    Args:
        question: What is asked. The sample is aimed at its focus, if that is a number.
        size: That of the sample. A small one is not aimed, and the intervals leave its
            error out.
        sign: 1 or -1 to count the runs without a result as beyond every level there.
        seed: That of the sample, beside the model's first run.
    """

    pool: Any = None
    kernel_density = Estimate.kernel_density

    def __init__(
        self, question: Question, size: int = SIZE, sign: int = 0, seed: int = 0
    ) -> None:
        self.model: Any = question.model
        # The predictor is only a stand-in, which passes any values on as they are.
        alone = Output((Parameter(question.candidates.box),))
        super().__init__(question, None, Predictor((alone,), question.candidates.dim))
        self._size = size
        self._sign = sign
        # Studies with other first designs so get other draws.
        self.seed = seed + zlib.crc32(as_numpy(self.model.X)[0].astype("f4").tobytes())
        self._others: dict[Any, Any] = {}
        if self.prior.observed:  # What is unexplained adds to a measurement's error.
            self._observed = own = Likelihood(
                self.prior, self.predictor, self.model.num_outputs
            )
            own.doubts = dict(
                zip(own.names, as_numpy(self.model.variances) ** 0.5, strict=True)
            )

    def _log_likelihood(self, X: Tensor, Y: Tensor) -> Array:
        own = self._observed
        return own.of(
            X.numpy(),
            dict(zip(own.names, (Y + self.model.biases).numpy().T, strict=True)),
        )

    def respond(self, Y: Tensor, X: Tensor) -> Tensor:
        """Return the response to `N x m` outputs at their `N x d` inputs."""
        objective = getattr(
            self.question.posterior_transform, "evaluate", self.question.objective
        )
        return evaluate(objective, Y, X) if objective else Y[:, 0]

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The inputs, unseen predictions and results of the runs that have them."""
        model = self.model
        rows = ~np.isnan(model.held_out + model.Y).any(axis=1)
        X = model.X[rows]
        each = model.held_out[rows], model.Y[rows].clip(-BEYOND, BEYOND)
        s, y = (as_numpy(self.respond(torch.tensor(Y), torch.tensor(X))) for Y in each)
        if self._sign:
            lost = torch.tensor(self.candidates.failing.failed)
            s = np.append(s, self.respond(model.predict(lost)[0], lost).detach())
            y = np.append(y, [self._sign * BEYOND] * len(lost))
        return X, s, y

    def _residuals_on(self, points: FieldSample) -> Residuals:
        tails = Tail.both(points.values, points.weights)
        return Residuals(tails, *self._pairs[1:], 16 * len(points))

    def drawn(self, size: int) -> FieldSample:
        """Return a sample of the predictions, which a pilot has aimed at the focus."""
        likelihood = self.prior.observed and self._log_likelihood
        names = (*self.model.law.columns, *self._observed.names) if likelihood else ()
        measured = [
            names.index(own.name)
            for own in likelihood and self.prior.observed.entries or ()
            if not callable(own)
        ]
        draw = partial(
            FieldSample,
            self.model,
            self.respond,
            size,
            self.seed,
            likelihood=likelihood,
            observed=measured,
        )
        if size <= _PILOT or not is_a_number(focus := self.focus):
            return draw()
        pilot = FieldEstimate(self.question, _PILOT, self._sign)
        level = pilot.focused_level if focus.threshold is None else focus.threshold
        sign = 1 if pilot.probability(1, level) < 0.5 else -1
        chance = pilot.residuals.chance(pilot.points.values, level, sign, BLUR)
        # With observations the whole weight is uncertain too, and divides the event's.
        overall = bool(likelihood) * pilot.points.weights @ chance / 2
        return draw((pilot.points, chance + overall))

    @cached_property
    def points(self) -> FieldSample:
        """The sample of the predictions."""
        found = self.drawn(self._size)
        if self.prior.observed and self._size > _PILOT:
            self.likelihood = own = self._observed
            own.misfit = (
                -2 * found.log_evidence * (own.is_plain or found.log_evidence < -1e29)
            )
        return found

    @cached_property
    def residuals(self) -> Residuals:
        """The law of the response, given the prediction."""
        return self._residuals_on(self.points)

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        values = self.residuals.values.ravel()
        return Sample(values[:, None], self.residuals.weights.ravel(), values)

    @cached_property
    def runs(self) -> Array:
        return self.model.X

    @cached_property
    def validation(self) -> Validation:
        X = self._pairs[0]
        s, y = (part[: len(X)] for part in self._pairs[1:])
        mean = self.residuals.mean(s)
        std = self.residuals.std(s)
        held_out = Prediction(self.predictor, X, 1 + 0 * s, mean[None], std[None] ** 2)
        taken = ~is_wild(y)
        sides = np.sign(y - np.median(y)) * ~taken
        return Validation(X, y, sides, y, held_out, taken, taken * (y - mean) / std)

    def bounding_densities(self) -> list[Density]:
        s = self.points.values
        sides = (self.residuals.mean(s) + k * self.residuals.std(s) for k in (2, -2))
        width = self.kernel_density.bandwidth
        return [Density.of(side, self.points.weights, width, FLOOR) for side in sides]

    def _other(self, focus: Focus, sign: int) -> Any:
        """Return the estimate for another focus, or another reading of lost runs."""
        if (focus, sign) == (self.focus, self._sign):
            return self
        if (focus, sign) not in self._others:
            question = self.question.but(
                focus=focus,
                search=self.question.search if focus == self.focus else None,
            )
            self._others[focus, sign] = other = FieldEstimate(
                question, self._size, sign
            )
            if focus == self.focus:
                other.points = self.points
        return self._others[focus, sign]

    def cautious(self, sign: int) -> Self | None:
        region = self.candidates.failing
        counts = region and region.meaning != "extrapolate" and not self._sign
        return self._other(self.focus, sign) if counts else None

    def answering(self, sign: int, y: Any = (), p: Any = ()) -> Self:
        """Return the estimate whose sample is aimed at the level, if one is asked."""
        focus = self.focus
        asked = np.append(y, p)
        served = is_a_number(focus) and asked.tolist() in (
            [focus.threshold],
            [focus.probability],
            [vars(self).get("focused_level")],
        )
        if (
            len(asked) == 1
            and self._size > _PILOT
            and not served
            and np.isfinite(asked[0])
            and (np.size(y) or 0 < asked[0] < 1)
        ):
            given: Any = {"threshold" if np.size(y) else "probability": asked[0]}
            focus = Focus("upper" if sign > 0 else "lower", **given)
        counted = getattr(self.candidates.failing, "meaning", None) == "event"
        return self._other(
            focus, self._sign or counted * (self.focus.sign if self.focus else sign)
        )

    def _sides(self, knots: Array) -> Any:
        """Return each level with the sign of its rarer side."""
        return zip(
            knots, np.where(self.tails[1].probability(knots) < 0.5, 1, -1), strict=True
        )

    def _relative_errors(self, knots: Array) -> Array:
        """Return the sample's relative error on the rarer side of each level."""
        points = self.points
        # Neighbouring sites are drawn one after the other, so they differ only by
        # chance.
        batches = np.arange(len(points)) // _BATCHES % _BATCHES
        found = []
        for level, sign in self._sides(knots):
            chance = self.residuals.chance(points.values, level, sign)
            p = points.weights @ chance
            # Without observations the weights' sum is known, and adds no error.
            sums = np.bincount(
                batches, points.weights * (chance - p * bool(self.prior.observed))
            )
            found.append(sums.std() * (_BATCHES + 1) ** 0.5 / p if p else 1.0)
        return np.array(found) * (self._size > _PILOT)

    def sampling_error(self, knots: Array) -> Array:
        p = self.tails[1].probability(knots)
        return self._relative_errors(knots) * np.minimum(
            p, self.tails[-1].probability(knots)
        )

    def effective_count(self, sign: int, y: Array) -> Array:
        return (
            self._relative_errors(np.ravel(y)).clip(1e-3).reshape(np.shape(y)) ** -2.0
        )

    def extrapolation_error(self, knots: Array) -> Array:
        """Return the doubt that the runs leave, in normal scores."""
        found = [self.residuals.error(*side) for side in self._sides(knots)]
        return np.hypot(found, super().extrapolation_error(knots))

    def design_point(self, level: float) -> Array:
        """Return the standard normal point nearest the origin whose mean is at a level.

        The result is NaN if the sample has no point on either side of that level.
        """
        points = self.points
        law = self.model.law
        s = self.residuals.levels
        means = np.maximum.accumulate(self.residuals.mean(s))
        level = float(self.residuals.held(level))
        target = np.interp(level, means, s)
        sign = np.sign(target - s[len(s) // 2])
        rows = thin(points.weights * (sign * (points.values - target) > 0), _STARTS)[0]
        if not (len(rows) and means[0] < level < means[-1]):
            return np.full(law.dim, np.nan)
        return points.design_point(rows, target)
