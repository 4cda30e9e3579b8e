"""The acquisition with nothing to tune, which chooses the goal of each run."""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._arrays import is_constant, like, safe_log, thin
from botorch_glw._checks import TensorLike
from botorch_glw._exceptions import InputError
from botorch_glw.acquisition._base import CandidateAcquisition, Scores
from botorch_glw.acquisition._density_goal import density_scores
from botorch_glw.acquisition._field_goal import field_scores
from botorch_glw.acquisition._limit_goal import (
    Limit,
    limit_scores,
    limits_of,
    observed_scores,
)
from botorch_glw.gp._botorch import fingerprint
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.gp._predictor import Output, Predictor
from botorch_glw.gp._reading import includes_scatter, read_model
from botorch_glw.gp._warps import Step
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.models._classifier import crashes_of
from botorch_glw.models._field_model import FieldModel
from botorch_glw.response._estimate import Question, unsettled_outliers
from botorch_glw.response._focus import Focus, check_focus, is_a_number, sign_of
from botorch_glw.response._updating import updated

_LONGEST_PERIOD = 12  # Every (d + 2)th run of a focus explores, or every 12th.
_SETTLED = 0.01  # Every other run explores once this share of the answer is unsure.
_ROUGH = 0.5  # A region of crashes is known well enough once less of it is unsure.
_NEGLIGIBLE = 0.05  # Runs explore as far out as a region could add this share.
_RAREST = 1e-7  # Without a focus, they explore to where p_x leaves this outside.
_DECADES = 10.0 ** -np.arange(1, 8)


def largest_gap(
    predictor: Predictor, candidates: CandidateSet, limit: Limit | None = None
) -> Scores | None:
    """Return the distance to the nearest run as an acquisition, if the runs are known.

    Given a `limit`, only points on its likelier side are chosen.
    """
    member = predictor.members[0]
    logs = candidates.log_p_x
    order = np.argsort(logs)
    rarest = _RAREST if limit is None else _NEGLIGIBLE * limit.probability
    edge = logs[order[candidates.masses[order].cumsum().searchsorted(rarest)]]
    X = candidates.points[
        thin(1.0 * ((logs >= edge) & candidates.allowed), 1024, predictor.size)[0]
    ]
    if limit is not None:
        values = predictor.unwarped[0].median(
            np.pad(X, ((0, 0), (0, predictor.scores)))
        )
        X = X[(values > limit.level) != (limit.sign > 0)]
    if not len(member.X) or len(X) < 2:
        return None
    scale = torch.tensor(member.features(X).std(axis=0))
    scale[scale == 0] = 1.0
    runs = torch.tensor(member.features(member.X)) / scale

    def log_value(X: Tensor) -> Tensor:
        gaps = torch.cdist(member.features(X) / scale, runs).amin(dim=1)
        return safe_log(gaps) + (candidates.log_p_x_at(X) - edge).clamp(-700, 0)

    return Scores(
        log_value, lambda: (X, log_value(torch.tensor(X)).numpy()), reason="gap"
    )


def _beside_outlier(predictor: Predictor, candidates: CandidateSet) -> Scores | None:
    """Return the nearness to an outlier as an acquisition, until a run is that near.

    That run tells a glitch from a narrow peak or a collapse.
    """
    for output in predictor.outputs:
        if wild := unsettled_outliers(Predictor((output,), predictor.dim), candidates):
            break
    else:
        return None

    def nearness(X: Any) -> Any:
        scale = like(X, candidates.points.std(axis=0).clip(1e-100))
        return -(((X - like(X, wild[0])) / scale) ** 2).sum(1)

    return Scores.among(candidates.points[candidates.allowed], nearness, "outlier")


def _surface(
    members: tuple[Any, ...], candidates: CandidateSet
) -> tuple[Predictor, list[Limit]]:
    """Return the predictor of one process, and its limits at 0."""
    alone = Predictor((Output(members),), candidates.dim)
    return alone, limits_of(alone, candidates, Focus("upper", threshold=0.0))


def _has_a_density(predictor: Predictor) -> bool:
    """Return whether the response is a continuous function of the inputs."""

    def jumps(link: Any) -> bool:
        return isinstance(link, Step) or any(map(jumps, getattr(link, "parts", ())))

    return not (
        predictor.scores or any(jumps(output.link) for output in predictor.outputs)
    )


def _is_blind(predictor: Predictor) -> bool:
    """Return whether the runs are predicted so exactly that no uncertainty is left.

    The surrogate's variance is then no guide to what no run has seen.
    """
    checks = [member.leave_one_out for member in predictor.members]
    return all(c and c.variance.max() < 1e-7 * np.ptp(c.mean) ** 2 for c in checks)


class AdaptiveLikelihoodWeighted(CandidateAcquisition):
    """An acquisition with nothing to tune: the expected fall in the log-density error.

    It draws functions from the posterior, takes the density of each, and asks at which
    x the response would explain most of their disagreement. It depends on the model and
    the candidates alone, so it is reproducible. Its criterion may improve between
    releases.

    It maps `batch_shape x 1 x d` points to `batch_shape` values, and is differentiable.
    `optimize_acqf_mcdo` chooses from a shortlist of the candidates. With a
    `RandomField`, the shortlist is one point that is drawn at random near the limit, as
    the answer needs runs that are typical of their prediction.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the response's density, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs, linearly.
        X_pending: `m x d` points whose evaluation has begun.
        objective: Makes one response of several outputs, as in
            `ResponseDistribution.from_model`. With neither, they are served in turn.
        focus: Spends the runs on one tail, or on one probability or level in it. With
            ranges that is a fragility curve, or with a `cost` the cheapest design.
        observation_noise: Whether the scatter is part of the response, as in
            `ResponseDistribution.from_model`. Points may then be repeated.
        observed: Measurements of the real system, as a list of `Observed`. The runs
            then serve the answer that is conditional on them.
        outputs: The names by which `observed` knows the model's outputs.

    Example:
        >>> acqf = AdaptiveLikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    focus: Focus | None = None

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
        objective: Callable[..., Tensor] | None = None,
        focus: Focus | None = None,
        observation_noise: bool | None = None,
        observed: Any = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        """The arguments are described with the class."""
        if observed is not None:
            candidates = require_candidates(candidates).with_observed(observed, outputs)
        # In a list: a module cannot be assigned before `Module.__init__`.
        self._objectives = [] if objective is None else [objective]
        self._observation_noise = observation_noise
        super().__init__(
            model,
            candidates,
            cache=cache,
            bandwidth=bandwidth,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
        )
        self.focus = focus
        self._parameters_key()

    def _parameters_key(self) -> Focus | None:
        if self.focus is not None and self._in_turn:
            raise InputError(
                "`focus` concerns one response, but `model` has "
                f"{self.model.num_outputs} outputs. Give an `objective`."
            )
        return check_focus(self.focus, self.candidates)

    @property
    def _in_turn(self) -> bool:
        combined = self._objectives or self.posterior_transform is not None
        return self.model.num_outputs > 1 and not combined

    def _state(self) -> object:
        return super()._state(), list(map(fingerprint, self._objectives))

    def _read(self) -> Predictor:
        if isinstance(self.model, FieldModel):  # It only has to count pending points.
            first = ScalarizedPosteriorTransform(
                torch.eye(self.model.num_outputs)[0].double()
            )
            return read_model(self.model, self.candidates.box, first)
        given: Any = self.candidates.box, self.posterior_transform, *self._objectives
        scatter = includes_scatter(self.model, self._observation_noise)
        found = read_model(self.model, *given, scatter=scatter, apart=self._in_turn)
        return found.but(crashes=crashes_of(self.candidates))

    def _for_crashes(self, predictor: Predictor, focus: Focus) -> Scores | None:
        """Return the acquisition if the run is to serve the region where runs crash.

        If nobody has said what a crash means, every other run seeks that region's edge,
        for as long as it widens the interval and may yet turn out too rare to matter.
        """
        crashes = predictor.crashes
        if crashes is None:
            return None
        anywhere = self.candidates.replace(failing=None)
        counted = predictor.counting(crashes, focus.sign)
        if self.candidates.failing.meaning == "event":
            return limit_scores(counted, limits_of(counted, anywhere, focus))
        if len(crashes.members[0].X) % 2 == 0:
            return None
        alone, edges = _surface(crashes.members, anywhere.with_observed(None))
        if anywhere.ranges:  # Any of their values may become the design.
            matters = np.median([edge.unsure for edge in edges]) > _ROUGH
        else:
            (own,), (other,) = (
                limits_of(p, anywhere, focus) for p in (predictor, counted)
            )
            matters = other.beyond(-1.0) < 1.08 * own.beyond(2.0) < other.beyond(2.5)
        return (
            limit_scores(alone, edges)._replace(reason="crashes") if matters else None
        )

    def _build(self, predictor: Predictor) -> Scores:
        own = self.candidates
        focus = self.focus
        turn = predictor.size
        first = 0
        if isinstance(self.model, FieldModel):
            objective, *_ = *self._objectives, None
            question = Question(
                self.model, own, None, self.posterior_transform, objective, focus
            )
            return field_scores(question, turn)
        likelihood = None
        if not own.ranges:
            own, likelihood = updated(own, predictor)
        if self._in_turn:
            turn, k = divmod(turn, len(outputs := predictor.outputs))
            predictor = Predictor(outputs[k : k + 1], predictor.dim)
            first = sum(len(output.members) for output in outputs[:k])
        flat = [
            o.runs is not None and is_constant(o.runs.results)
            for o in predictor.outputs
        ]
        if all(flat) and (scores := largest_gap(predictor, own)):
            return scores
        if scores := _beside_outlier(predictor, own):
            return scores
        blind = any(flat) or _is_blind(predictor)
        asked = is_a_number(focus)
        if focus and isinstance(focus.probability, tuple):
            a, b = focus.probability  # The golden ratio spreads the turns evenly.
            focus = Focus(focus.tail, probability=a * (b / a) ** (0.618 * turn % 1))
        elif not asked and (self.candidates.observed or not _has_a_density(predictor)):
            output = predictor.outputs[0]
            if getattr(output.link, "kind", None) == "branch" and turn % 3 == 0:
                return limit_scores(
                    *_surface(output.members[-1:], own.with_observed(None))
                )
            # The tails are served by their decades, one at each turn.
            tail = focus.tail if focus else ("upper", "lower")[turn % 2]
            focus = Focus(tail, probability=_DECADES[turn // 2 % len(_DECADES)])
        if focus is not None and is_a_number(focus):
            if asked and (scores := self._for_crashes(predictor, focus)):
                return scores
            limits = limits_of(predictor, own, focus)
            settled = asked and max(limit.unsure for limit in limits) < _SETTLED
            period = 2 if blind or settled else min(own.dim + 2, _LONGEST_PERIOD)
            limit = min(limits, key=lambda limit: limit.probability) if asked else None
            explores = turn % period == 1 and not predictor.scores
            scores = largest_gap(predictor, own, limit) if explores else None
            if likelihood and not scores:
                scores = observed_scores(likelihood, limits[0])
            return scores or limit_scores(predictor, limits)
        if blind and turn % 2 and (scores := largest_gap(predictor, own)):
            return scores
        whole = self._cache.predict(predictor.unwarped[0], first)
        sign = sign_of(focus.tail) if focus else 0
        return density_scores(predictor, whole, own.allowed, self._bandwidth, sign)
