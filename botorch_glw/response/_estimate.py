"""The numbers of a response's distribution: probabilities, levels and their bands."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from scipy.spatial.distance import cdist

from botorch_glw._arrays import Frozen, thin
from botorch_glw._checks import Array
from botorch_glw.gp._cache import PosteriorCache, cache_for
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._reading import includes_scatter, read_model, validated
from botorch_glw.gp._warps import BEYOND, IDENTITY
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._ranges import Values
from botorch_glw.models._classifier import classifier, crashes_of
from botorch_glw.response._bands import Bands, knots_for
from botorch_glw.response._density import Density
from botorch_glw.response._focus import Focus, is_a_number
from botorch_glw.response._limits import Sample, over_decades
from botorch_glw.response._sampler import Space
from botorch_glw.response._tails import FLOOR, Curve, CurveDensity, Tail, normal_scores
from botorch_glw.response._updating import updated

LEAST_COUNT = 10  # Effective points in a tail. Fewer leave an error above 30%.
_POOL = 2**15  # Points enough to tell how the posterior's draws differ from its mean.
PRIOR_RUNS = 4.0  # The model's own word on its variance counts as this many runs.
_BATCHES, _STUDENT = 20, 1.08  # Of measured rows, and the allowance for so few.
_BESIDE = 0.25  # In the inputs' deviations: a run this near an outlier tests it.
_UPDATING = 1.3  # For Student's tails, which the draws of the response have too.
_NEAR = 0.7  # In normal scores of the response: about a decade at 1e-4.


@dataclass(frozen=True, eq=False)
class Question(Frozen):
    """What is asked of a model: the arguments of `ResponseDistribution.from_model`."""

    model: Model
    candidates: CandidateSet
    bandwidth: float | None = None
    posterior_transform: PosteriorTransform | None = None
    objective: Callable[..., Any] | None = None
    focus: Any = None
    observation_noise: bool | None = None
    search: bool | None = None
    at: Values = field(default_factory=dict)
    validation: tuple[Array, Array] | None = None
    precision: float | None = None
    of_series: Any = None  # A model and an objective for series that `model` lacks.

    def predictor(self) -> Predictor:
        """Return the predictor of the response."""
        scatter = includes_scatter(self.model, self.observation_noise)
        given = self.candidates.box, self.posterior_transform, self.objective
        found = read_model(self.model, *given, scatter=scatter)
        return validated(found, *self.validation) if self.validation else found

    def counting_crashes(self, predictor: Predictor) -> Predictor:
        """Return the predictor for an interval's high end in the tail of the focus."""
        crashes = crashes_of(self.candidates)
        return predictor.counting(crashes, self.focus.sign) if crashes else predictor


class Estimate:
    """The distribution of `values` under `weights` that sum to 1.

    A `sign` of 1 means the upper tail, and -1 the lower.

    Attributes:
        warp: The map to the response from the latent values, on which all is computed.
        pool: The calibrated posterior at some of the points, if they are a model's.
        cut: The probability that the default ends of the box cut off.
        least: The least probability that the box can resolve.
        focus: The focus of the question, if it has one.
    """

    warp = IDENTITY
    cut = 0.0
    least = 0.0
    pool: Prediction | None = None
    focus: Focus | None = None
    likelihood: Any = None

    def __init__(self, values: Array, weights: Array, bandwidth: float | None) -> None:
        self.sample = Sample(values[:, None], weights, values)
        self.bandwidth = bandwidth

    @cached_property
    def kernel_density(self) -> Density:
        """The paper's estimate of the density."""
        _, weights, values = self.sample
        return Density.of(values, weights, self.bandwidth, FLOOR)

    @cached_property
    def density(self) -> Density | CurveDensity:
        """The slope of a model's probabilities, unless the paper's is asked for."""
        if self.bandwidth or self.pool is None:
            return self.kernel_density
        return CurveDensity(self.medians, self.tails, self.warp)

    def bounding_densities(self) -> list[Density]:
        """Return the paper's densities of mean + 2 std and mean - 2 std, if any."""
        return []

    @cached_property
    def tails(self) -> dict[int, Tail]:
        """The tails of the values, which for a model are those of its mean."""
        return Tail.both(self.sample.values, self.sample.weights)

    def degrees(self, level: float) -> float:
        """Return the degrees of freedom of the posterior's draws at a latent level."""
        return math.inf

    def sampling_error(self, knots: Array) -> Array:
        """Return the standard error of the sample's probability at latent levels."""
        upper, lower = (self.tails[sign].standard_error(knots) for sign in (1, -1))
        return np.where(self.tails[1].probability(knots) < 0.5, upper, lower)

    def extrapolation_error(self, knots: Array) -> Array:
        """Return the deviation of the normal score of a level beyond the runs."""
        return 0 * knots

    def updating_error(self, knots: Array) -> Array:
        """Return the deviation that the doubt about any observed outputs adds."""
        found = 0 * knots
        if not (self.pool and self.likelihood and self.likelihood.doubts):
            return found
        for k, z in enumerate(normal_scores(self.tails, knots)):
            if (inside := (self.pool.values > knots[k]) == (z > 0)).any():
                found[k] = self.likelihood.effect(self.pool, inside)[2] / np.hypot(z, 1)
        return _UPDATING * found

    def answering(self, sign: int, y: Any = (), p: Any = ()) -> Self:
        """Return the estimate that answers for the levels `y` or probabilities `p`."""
        return self

    def cautious(self, sign: int) -> Self | None:
        """Return the estimate that gives an interval's high end, if that is another."""
        return None

    def bands_at(self, knots: Array, sampled: bool = True) -> Bands:
        """Return the draws at latent levels, with the sample's error if `sampled`."""
        above, below = (self.tails[sign].probability(knots) for sign in (1, -1))
        odds = self.sampling_error(knots) / (above * below).clip(1e-300)
        doubts = np.hypot(self.extrapolation_error(knots), self.updating_error(knots))
        errors = sampled * odds.clip(None, 1), doubts
        return Bands(self.tails, self.pool, self.degrees, knots, *errors)

    @cached_property
    def bands(self) -> Bands:
        """The draws of the distribution function."""
        ends = self.warp.span()
        knots = knots_for(self.tails, self.pool, ends[abs(ends) < BEYOND / 1e10])
        if self.warp.step:  # A knot must not split an atom of a lattice.
            knots = np.union1d(self.warp.threshold(self.warp(knots)), knots[[0, -1]])
        return self.bands_at(knots)

    @cached_property
    def medians(self) -> dict[int, Curve | Tail]:
        """The estimate: in each tail, the posterior median of the probability."""
        if self.pool is None or not np.ptp(self.sample.values):
            return dict(self.tails)
        return {sign: self.bands.curve(sign, 0.5) for sign in (1, -1)}

    def response(self, u: Array) -> Array:
        """Return the response at latent values, which is infinite for a collapse."""
        y = self.warp(u)
        return np.where(abs(y) > BEYOND / 1e10, np.copysign(np.inf, y), y)

    def finite(self, u: Array) -> Array:
        """Return the response, with the most extreme finite one for an infinity."""
        y = self.response(u)
        known = y[np.isfinite(y)]
        return y.clip(known.min(), known.max()) if len(known) else np.zeros_like(y)

    def probability(self, sign: int, y: Any) -> Array:
        """Return the probability beyond each level."""
        return self.medians[sign].probability(self.warp.threshold(y))

    def level(self, sign: int, p: Any) -> Array:
        """Return the level with each probability beyond it."""
        return self.response(self.medians[sign].level(p))

    def _unsampled(self, sign: int, share: float) -> float:
        """Return the probability that may lie unseen past the sample or the box."""
        return self.cut - math.log(share) * self.tails[sign].least_weight

    def drawn_band(self, sign: int, u: Any, share: float) -> list[Array]:
        """Return the draws' probabilities beyond `u`, at `share` from either end."""
        return [self.bands.curve(sign, s).probability(u) for s in (share, 1 - share)]

    def probability_band(self, sign: int, y: Any, level: float) -> Array:
        """Return the ends of a central interval on `probability`."""
        share = (1 - level) / 2
        p = self.probability(sign, y)
        low, high = self.drawn_band(sign, self.warp.threshold(y), share)
        low = low - self._unsampled(-sign, share) * low
        high = high + self._unsampled(sign, share) * (1 - high)
        if other := self.cautious(sign):
            high = np.maximum(high, other.probability_band(sign, y, level)[1])
        # Only the estimate for a constant response, which is no median, can lie
        # outside.
        band = np.minimum(low, p).clip(0), np.maximum(high, p).clip(None, 1)
        return np.where(np.isinf(y), p, band)

    def level_band(self, sign: int, p: Array, level: float) -> Array:
        """Return the ends of the levels whose `probability_band` holds `p`."""
        share = (1 - level) / 2
        more, less = (self._unsampled(s, share) for s in (sign, -sign))
        rest = (p - more) / max(1 - more, 1e-300)
        inner = self.bands.curve(sign, share).level(p / max(1 - less, 1e-300))
        outer = np.where(
            rest > 0, self.bands.curve(sign, 1 - share).level(rest), sign * np.inf
        )
        ends = np.sort([inner, self.medians[sign].level(p), outer], axis=0)[::2]
        unlimited = np.isinf(ends) & (
            np.clip(ends, self.warp.low, self.warp.high) == ends
        )
        ends = np.where(unlimited, ends, self.response(ends.clip(-BEYOND, BEYOND)))
        if other := self.cautious(sign):
            k = int(sign > 0)
            ends[k] = sign * np.maximum(
                sign * ends[k], sign * other.level_band(sign, p, level)[k]
            )
        return ends

    def threshold(self, y: Any) -> float:
        """Return the latent value that is exceeded when the response `y` is."""
        return float(self.warp.threshold(y))

    def effective_count(self, sign: int, y: Array) -> Array:
        """Return how many equally weighted points those beyond each level are worth."""
        return self.tails[sign].effective_count(self.warp.threshold(y))


class Validation(NamedTuple):
    """Each result as the other runs predict it.

    Attributes:
        X: The inputs of the runs.
        results: Their results.
        sides: As in `Observations`.
        latent: The results on the latent scale.
        held_out: The latent prediction of each, with the noise of a result.
        taken: Which results the model takes at their value.
        errors: The errors of those in deviations, and 0 for the others.
    """

    X: Array
    results: Array
    sides: Array
    latent: Array
    held_out: Prediction
    taken: Array
    errors: Array


def unsettled_outliers(
    predictor: Predictor, candidates: CandidateSet, sign: int = 0
) -> list[Array]:
    """Return the inputs of the outliers that no neighbour has shown to be glitches.

    With a `sign`, only those count whose response is in that tail.
    """
    found = list[Array]()
    runs = predictor.runs
    if runs is None:
        return found
    for i in np.flatnonzero(np.isnan(runs.sides)):
        x = runs.X[[i]]
        scale = candidates.points.std(axis=0).clip(1e-100)
        others, choices = (
            cdist(x / scale, X / scale)[0]
            for X in (predictor.members[0].X, candidates.points[candidates.allowed])
        )
        reach = max(_BESIDE, choices.min(initial=np.inf, where=choices > 0))
        inward = sign * (runs.results[i] - np.median(runs.results)) < 0
        if np.count_nonzero(others <= reach) < 2 and not inward:
            found.append(x[0])
    return found


class ModelEstimate(Estimate):
    """The distribution of a surrogate's response under p_x.

    Args:
        question: What is asked.
        cache: A cache of its candidates.
        predictor: The question's predictor, if that has been read already.

    Attributes:
        latent: The predictor beneath `warp`.
        prior: The candidates, at the question's values of any ranges.
        candidates: The same, updated by any observations.
        likelihood: The `Likelihood` of those, or None.
        space: The inputs that `candidates` describe.
    """

    def __init__(
        self,
        question: Question,
        cache: PosteriorCache | None = None,
        predictor: Predictor | None = None,
    ) -> None:
        self.question = question
        self.bandwidth = question.bandwidth
        self.focus: Any = question.focus
        self.predictor = predictor or question.predictor()
        self.latent, self.warp = self.predictor.unwarped
        self.prior = question.candidates.at(question.at)
        self.candidates, self.likelihood = updated(self.prior, self.predictor)
        self.space = Space(self.candidates, self.predictor.scores)
        self._cache = cache_for(
            self.candidates, None if question.at or self.likelihood else cache
        )
        if (boxed := self.space.boxed) is not None:
            self.cut = boxed.default_cut
            self.least = 3 * boxed.truncation
        self._variants: dict[
            int, Any
        ] = {}  # The wider one at 0, and the others by sign.

    def _variant(self, question: Question, predictor: Predictor) -> Self:
        return type(self)(question, self._cache, predictor)

    def cautious(self, sign: int) -> Self | None:
        """Return the estimate in which runs without a usable result are in one tail."""
        if sign not in self._variants:
            own = self.predictor
            known = own.runs
            self._variants[sign] = None
            region = self.candidates.failing
            lost = unsettled_outliers(own, self.candidates, sign)
            good = self.runs if known is None else known.X[~np.isnan(known.sides)]
            if region and region.meaning != "extrapolate":
                good = good if len(good) else region.succeeded
                lost = [*region.failed, *lost]
            if len(lost) and not own.sign:
                crashes = classifier(self.question.candidates, good, np.array(lost))
                self._variants[sign] = self._variant(
                    self.question, own.counting(crashes, sign)
                )
        return self._variants[sign]

    def answering(self, sign: int, y: Any = (), p: Any = ()) -> Self:
        own = self
        if getattr(self.candidates.failing, "meaning", None) == "event":
            own = self.cautious(self.focus.sign if self.focus else sign) or self
        u = own.warp.threshold(np.ravel(y))
        each = [own.tails[s].probability(u[np.isfinite(u)]) for s in (1, -1) if len(u)]
        rarest = np.concatenate([np.ravel(p), 1 - np.ravel(p), *each]).min(initial=1)
        wider = own.question.candidates.reaching(rarest)
        if wider is own.question.candidates:
            return own
        if 0 not in own._variants:
            own._variants[0] = own._variant(
                own.question.but(candidates=wider), own.predictor
            )
        return own._variants[0]

    def sampling_error(self, knots: Array) -> Array:
        """Return the error, which is larger if measured rows follow each other.

        That shows in the spread among consecutive batches, unless the rows were sorted.
        """
        errors = super().sampling_error(knots)
        X = self.candidates.points
        steps = np.diff(X, axis=0) if self.candidates.joint is None else X[:0]
        if not len(steps) or ((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any():
            return errors
        _, weights, values = self.sample
        batches = np.arange(len(values)) * _BATCHES // len(values)
        gaps = ((values > u) - self.tails[1].probability(u) for u in knots)
        sums = np.array([np.bincount(batches, weights * gap) for gap in gaps])
        return np.maximum(errors, np.linalg.norm(sums, axis=1) * _STUDENT)

    def extrapolation_error(self, knots: Array) -> Array:
        """Return the doubt about the surrogate's form, which no run can test out there.

        At g normal scores past the most extreme result it is g^2 / (1.5 + 3 g). The
        response's slope may so change by a third, which keeps the draws in order.
        """
        if (check := self.validation) is None or self.predictor.scores:
            return 0 * knots
        ends = normal_scores(
            self.tails, np.array(self.warp.interval(check.results, check.sides))
        )
        z = normal_scores(self.tails, knots)
        gaps = abs(z - z.clip(ends.min(), ends.max()))
        return gaps**2 / (1.5 + 3 * gaps)

    @cached_property
    def focused_level(self) -> float:
        """The threshold of a focus on one number, or the level that it asks for."""
        if self.focus.threshold is not None:
            return self.focus.threshold
        sign = self.focus.sign
        p = self.focus.probability
        return float(self.answering(sign, p=p).level(sign, p))

    @cached_property
    def at_candidates(self) -> Prediction:
        """The latent posterior at the candidates."""
        if self.predictor.scores:
            return Prediction.of(self.latent, *self.space.given)
        return self._cache.predict(self.latent)

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        """The surrogate's mean, on the best sample that the candidates allow."""
        if self.space.boxed is None:
            return Sample(*self.space.given, self.at_candidates.values)
        focus = self.focus if is_a_number(self.focus) else None
        if focus and focus.threshold is not None:
            level = np.clip(self.threshold(focus.threshold), -BEYOND, BEYOND)
            focus = Focus(focus.tail, threshold=level)
        return over_decades(self.latent, self.space, self.question.precision, focus)

    @cached_property
    def pool(self) -> Prediction:  # type: ignore[override]
        """The calibrated posterior at the part of the sample that the draws use."""
        X, weights, _ = self.sample
        size = min(len(X) // 4, _POOL) if self.space.boxed else 4 * _POOL
        rows, factors = thin(1.0 * (weights > 0), size)
        return Prediction.of(self.latent, X[rows], weights[rows] * factors).calibrated()

    @cached_property
    def kernel_density(self) -> Density:
        own = self.at_candidates
        return Density.of(self.finite(own.values), own.weights, self.bandwidth, FLOOR)

    def bounding_densities(self) -> list[Density]:
        own = self.at_candidates
        sides = [self.finite(own.shifted(step)) for step in (2.0, -2.0)]
        # Wider only if the mean is all but constant, and the uncertainty is not.
        width = max(self.kernel_density.bandwidth, 1e-4 * float(np.ptp(sides)))
        return [Density.of(side, own.weights, width, FLOOR) for side in sides]

    @cached_property
    def runs(self) -> Array:
        """The inputs of the runs that the model keeps."""
        known = self.predictor.runs
        X = self.predictor.members[0].X if known is None else known.X
        return X[self._own(X)]

    def _own(self, X: Array) -> Array:
        """Return which runs are at the candidates' fixed features, if any are."""
        fixed = self.candidates.fixed
        own: Any = np.isclose(X[:, list(fixed)], list(fixed.values()), 1e-6, 0).all(
            axis=1
        )
        return own | (not own.any())

    @cached_property
    def validation(self) -> Validation | None:
        """The cross-validation of the model, if it allows one."""
        runs = self.predictor.runs
        latent = self.latent
        warp = self.warp
        if runs is None or latent.members[0].leave_one_out is None:
            return None
        X, results, sides = (part[self._own(runs.X)] for part in runs)
        each = np.stack([member.held_out(X) for member in latent.members], axis=1)
        points = np.pad(X, ((0, 0), (0, latent.scores)))
        held_out = Prediction(latent, points, np.ones(len(X)), *each)
        gaps = held_out.values.clip(*warp.interval(results, sides)) - held_out.values
        reach = np.where(gaps > 0, held_out.shifted(3.0), held_out.shifted(-3.0))
        stds = abs(reach - held_out.values) / 3
        taken = (sides == 0) & (warp.low < results) & (results < warp.high) & (stds > 0)
        errors = np.where(taken, gaps, 0.0) / stds.clip(1e-150)
        return Validation(
            X, results, sides, warp.inverse(results), held_out, taken, errors
        )

    def nearness(self, level: float) -> Array:
        """Return a weight for each run, which falls with its distance from a level.

        The weight is 1 if the latent `level` lies between result and prediction.
        """
        check: Any = self.validation
        ends = np.sort([check.latent, check.held_out.values], axis=0)
        gaps = normal_scores(self.tails, np.clip(level, *ends)) - normal_scores(
            self.tails, level
        )
        return np.exp(-0.5 * (gaps / _NEAR) ** 2)

    def degrees(self, level: float) -> float:
        """Return the degrees of freedom, which are few if few runs are near."""
        if self.validation is None or self.predictor.scores:
            return math.inf  # With a scatter, extreme results are only extreme scatter.
        return PRIOR_RUNS + float(self.nearness(level).sum())
