"""The distribution of the response: the answer that the samples were taken for."""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from pandas import DataFrame
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_bandwidth,
    as_column,
    as_finite,
    as_number,
    as_tensor,
    require_finite,
)
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.gp._botorch import check_model, dtype_and_device, frozen
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._labelled import paired
from botorch_glw.inputs._ranges import read_values
from botorch_glw.response import _plots, _summaries
from botorch_glw.response._answer import estimate_of
from botorch_glw.response._density import log_gap
from botorch_glw.response._diagnostics import (
    Diagnostic,
    caveats,
    diagnose,
    of_all_answers,
    warn_of,
)
from botorch_glw.response._estimate import Estimate, ModelEstimate, Question
from botorch_glw.response._event import Event, event_of
from botorch_glw.response._focus import (
    Focus,
    check_focus,
    check_search,
    is_a_number,
    sign_of,
)
from botorch_glw.response._passage import first_passage
from botorch_glw.response._search import search_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_levels(y: TensorLike) -> Array:
    """Return the argument `y`, which may be infinite."""
    levels = as_array(y, "y")
    if np.isnan(levels).any():
        raise InputError("`y` has NaN.")
    return levels


def _exceedance_of_period(period: TensorLike, rate: float) -> Array:
    """Return the probability that the arguments `period` and `rate` stand for."""
    rate = as_number(rate, "rate", positive=True)
    events = require_finite(as_array(period, "period"), "period") * rate
    if (events < 1).any():
        raise InputError(
            "`period` times `rate` counts the events in a period, and must be "
            f"at least 1, not {events.min():g}."
        )
    return 1 / events


def _as_confidence(level: float) -> float:
    """Return the argument `level` of an interval."""
    value = as_number(level, "level", positive=True)
    if not value < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.9, not {level}.")
    return value


def _as_validation(pair: Any, candidates: CandidateSet, width: int) -> Any:
    """Return the argument `validation`, as `n x d` and `n x width` arrays, or None."""
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("`validation` must be a pair `(X, Y)`.")
    X = candidates.read(pair[0], "validation")
    Y = as_array(pair[1], "validation")
    if Y.size != len(X) * width or len(Y) != len(X) or len(X) < 3:
        raise InputError(
            f"`validation` needs at least 3 runs, and a `Y` of shape {len(X)} x "
            f"{width} to match its `X`, not {Y.shape}."
        )
    return X, require_finite(Y.reshape(len(X), width), "validation")


class ResponseDistribution(Stored):
    """The distribution of a response, from weighted values or `from_model`.

    Methods take a number or an array, and return float64 tensors of the same shape.
    Probabilities and quantiles come from the weighted values, not from the smoothed
    density. One that the box or the sample cannot resolve gets a `ResolutionWarning`.

    Args:
        values: `N` responses.
        weights: `N` non-negative weights, such as those of a `CandidateSet`.
        bandwidth: Of the density, in the response's units. The default is the larger
            of a tenth of the standard deviation and 1/200 of the range.

    Example:
        >>> truth = ResponseDistribution(f(candidates.X), candidates.weights)
        >>> estimate = ResponseDistribution.from_model(model, candidates)
        >>> p = estimate.exceedance(0.5)
        >>> low, high = estimate.exceedance_interval(0.5)
    """

    def __init__(
        self, values: TensorLike, weights: TensorLike, *, bandwidth: float | None = None
    ) -> None:
        given = as_array(values, "values")
        if given.size == 0 or given.shape not in ((given.size,), (given.size, 1)):
            raise InputError(f"`values` must have shape N or N x 1, not {given.shape}.")
        given = require_finite(given.reshape(-1), "values")
        mass = as_column(
            paired(weights, "weights", values, of="values"),
            "weights",
            given.size,
            of="values",
        )
        if require_finite(mass, "weights").min() < 0 or not mass.any():
            raise InputError("`weights` must be non-negative, and not all zero.")
        estimate = Estimate(given, mass / mass.sum(), as_bandwidth(bandwidth))
        self._begin(estimate, values.device if isinstance(values, Tensor) else None)

    def _begin(self, estimate: Estimate, device: Any) -> Self:
        self.estimate = estimate
        self._device = device
        self.notes: list[str] = []
        self.said: list[Diagnostic] = []
        if estimate.bandwidth:
            _ = estimate.density  # A bandwidth that is too small is refused here.
        return self

    @classmethod
    def of(cls, estimate: ModelEstimate) -> Self:
        """Return the distribution of an estimate, without checking the surrogate.

        The caller may then set two lists. `notes` are warnings that concern all its
        events. `said` holds the diagnostics that are given only once, and several
        distributions may share it.
        """
        device = dtype_and_device(estimate.question.model)[1]
        return object.__new__(cls)._begin(estimate, device)

    @classmethod
    @computation
    def from_model(
        cls,
        model: Model,
        candidates: CandidateSet,
        *,
        bandwidth: float | None = None,
        cache: PosteriorCache | None = None,
        posterior_transform: PosteriorTransform | None = None,
        objective: Callable[..., Tensor] | None = None,
        focus: Focus | None = None,
        observation_noise: bool | None = None,
        search: bool | None = None,
        at: Mapping[str, float] | None = None,
        validation: tuple[TensorLike, TensorLike] | None = None,
        observed: Any = None,
        outputs: Sequence[str] | None = None,
        precision: float | None = None,
    ) -> ResponseDistribution:
        """Return the distribution of a surrogate's response under the candidates' p_x.

        Each probability is its posterior median. If the candidates are
        `from_distribution`, the first query draws up to 450,000 more points, adapted
        to both tails, which takes about a second. Later ones use that sample, unless
        they ask so far out that the default box must be widened. An
        answer that fails a check comes with a `SurrogateWarning`.

        Args:
            model: A fitted BoTorch model. Later changes to it have no effect.
            candidates: The candidates, which carry `p_x`.
            bandwidth: If given, the density is the paper's: a kernel estimate of the
                surrogate at the candidates. Otherwise it is the probabilities' slope.
            cache: A cache of the same candidates.
            posterior_transform: Makes one response of several outputs, linearly.
            objective: Makes one in any way. It maps `... x m` outputs to `...`, and may
                take the inputs too, as `(Y, X)` or as an `MCAcquisitionObjective`.
            focus: A focus on one number makes the sample smaller, as only its own level
                then gets the full `precision`. `plot_samples` draws that level.
            observation_noise: Whether the scatter is part of the response. By default
                it is for a model fitted with `stochastic=True`, and for no other. True
                takes any model's own likelihood.
            search: With True, the focus's `event` says what the runs exclude of further
                modes, as `ModeSearch` does, and warns if that is too little. With False
                it says that there was no search, as it always does with a
                `RandomField`.
            at: The value of each input that is a `Range`.
            validation: The inputs and results `(X, Y)` of runs that the model has not
                seen. They calibrate the intervals of a model that cannot be
                cross-validated, such as an ensemble of networks.
            observed: Measurements of the real system, as a list of `Observed`. The
                answer is then conditional on them: see `CandidateSet.with_observed`.
            outputs: The names by which `observed` knows the model's outputs.
            precision: The relative error that the sample may add to a probability's
                interval, from 0.005 up. It is only roughly met. The default is 0.02.
                With 0.08 a slow model is called at a tenth as many points.
        """
        dim = require_candidates(candidates).dim
        check_model(model, posterior_transform, dim, objective is not None)
        if precision is not None and not 0.005 <= as_finite(precision, "precision") < 1:
            raise InputError(f"`precision` must be from 0.005 to 1, not {precision}.")
        if observed is not None:
            candidates = candidates.with_observed(observed, outputs)
        model, posterior_transform = frozen(model, posterior_transform)
        question = Question(
            model,
            candidates,
            as_bandwidth(bandwidth),
            posterior_transform,
            objective,
            check_focus(focus, candidates),
            observation_noise,
            check_search(search, focus),
            read_values(candidates, at),
            _as_validation(
                validation, candidates, 1 if posterior_transform else model.num_outputs
            ),
            precision,
        )
        return cls.checked(question, cache)

    @classmethod
    def checked(cls, question: Question, cache: PosteriorCache | None) -> Self:
        """Return the answer to a question, with the warnings that concern all of it."""
        found = list(of_all_answers(estimate := estimate_of(question, cache)))
        if found and found[0].kind == "unlikely observations":
            raise InputError(str(found[0]))
        warn_of(found)
        return cls.of(estimate)

    def __repr__(self) -> str:
        own = self.estimate
        if isinstance(own, ModelEstimate):
            return (
                f"<ResponseDistribution of a surrogate at {len(own.candidates)} points>"
            )
        return f"<ResponseDistribution of given values at {len(own.sample.X)} points>"

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the paper's density, whether it was given or chosen."""
        return self.estimate.kernel_density.bandwidth

    @computation
    def log_pdf(self, y: TensorLike) -> Tensor:
        """Return the natural log of the density, which has a floor near 1e-60.

        It is differentiable in a tensor `y`, as is `pdf`.
        """
        levels = _as_levels(y)
        log_pdf = self.estimate.density.log_pdf
        if isinstance(y, Tensor) and y.requires_grad:
            return log_pdf(y.cpu().double()).to(self._device)
        return self._result(log_pdf(levels.ravel()).reshape(levels.shape))

    def pdf(self, y: TensorLike) -> Tensor:
        """Return the density, slightly smoothed."""
        return self.log_pdf(y).exp()

    def cdf(self, y: TensorLike) -> Tensor:
        """Return P(f <= y)."""
        return self._probabilities(-1, y)[0]

    def exceedance(self, y: TensorLike) -> Tensor:
        """Return P(f > y)."""
        return self._probabilities(1, y)[0]

    def quantile(self, p: TensorLike) -> Tensor:
        """Return the least y with `cdf(y) >= p`."""
        return self._levels(-1, p)[0]

    def return_level(self, period: TensorLike, rate: float = 1.0) -> Tensor:
        """Return the level that is exceeded once in a `period`, on average.

        `rate` is the number of events in a unit of time, so the level's exceedance
        probability is `1 / (period * rate)`.
        """
        return self._levels(1, _exceedance_of_period(period, rate))[0]

    def exceedance_interval(
        self, y: TensorLike, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Return a central interval `(low, high)` on P(f > y).

        It holds the surrogate's uncertainty, scaled to its leave-one-out errors near
        `y`, the sampling error, and what a default end of the box cuts off. It cannot
        hold an extreme that the model does not suspect.
        """
        return self._probabilities(1, y, level)[1:]

    def cdf_interval(self, y: TensorLike, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return an interval `(low, high)` on `cdf(y)`: see `exceedance_interval`."""
        return self._probabilities(-1, y, level)[1:]

    def quantile_interval(
        self, p: TensorLike, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Return an interval on `quantile(p)`: see `exceedance_interval`."""
        return self._levels(-1, p, level)[1:]

    def return_level_interval(
        self, period: TensorLike, rate: float = 1.0, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Return an interval on `return_level`: see `exceedance_interval`."""
        return self._levels(1, _exceedance_of_period(period, rate), level)[1:]

    @computation
    def event(self, threshold: float, tail: str, level: float = 0.9) -> Event:
        """Return the probability of passing `threshold`, with its design point.

        Args:
            threshold: One level of the response.
            tail: "upper" for a response above it, "lower" for one at or below it.
            level: Of the probability's interval.
        """
        threshold = as_finite(threshold, "threshold")
        level = _as_confidence(level)
        event = event_of(self.estimate, threshold, tail, level, self._device)
        event = event.with_doubts(self._once(np.array(threshold)), self.notes)
        warn_of(event.diagnostics)
        return event

    @computation
    def first_passage(
        self, threshold: float, tail: str, level: float = 0.9
    ) -> DataFrame:
        """Return the probability that a `Series` has passed `threshold` by each time.

        The columns are `time`, `probability`, and the `low` and `high` ends of its
        interval. The last row is the probability of the whole `event`. An objective is
        applied to each series' worst value so far, at the times of the first series.
        """
        own = self._surrogate("first_passage")
        whole = self._probabilities(
            sign_of(tail), as_finite(threshold, "threshold"), level
        )
        return first_passage(own, Focus(tail, threshold=threshold), whole, level)

    def plot_first_passage(
        self, threshold: float, tail: str, ax: Axes | None = None, *, level: float = 0.9
    ) -> Axes:
        """Draw `first_passage` against time on a log axis, with its interval."""
        time, p, *band = self.first_passage(threshold, tail, level).to_numpy().T
        name = f"{100 * level:.10g}% interval"
        axes = {"xlabel": "time", "ylabel": "probability by that time", "yscale": "log"}
        limits = p[-1] / 1e3 or None, 3 * band[1][-1]
        return _plots.curve(ax, time, p, "estimate", band, name, ylim=limits, **axes)

    @computation
    def inputs(self, level: float = 0.9) -> DataFrame:
        """Return a table of each input that is one number, given any observations.

        The columns are its `mean` and `std`, and the `low` and `high` ends of a central
        interval that holds it with the probability `level`.
        """
        return _summaries.inputs(self._surrogate("inputs"), _as_confidence(level))

    @computation
    def plot_inputs(self, ax: Axes | None = None, *, level: float = 0.9) -> Axes:
        """Draw each input's mean and interval, before and after the observations."""
        before = _summaries.inputs(self._surrogate("plot_inputs"), level, prior=True)
        return _plots.inputs(ax, before, self.inputs(level))

    @computation
    def moments(self, level: float = 0.9) -> DataFrame:
        """Return the rows `mean`, `std`, `skewness` and `kurtosis` (3 for a normal).

        The columns are `estimate`, and the `low` and `high` ends of its interval.
        """
        return _summaries.moments(self.estimate, _as_confidence(level))

    @computation
    def sobol(self, level: float = 0.9) -> DataFrame:
        """Return each input's share of the variance: `first` alone, and `total`.

        The columns `first_low` to `total_high` are their intervals. Inputs that depend
        on each other share a row, such as `height+period`. A random simulator has the
        row `(scatter)`, whose first-order index cannot be known and is NaN.
        """
        return _summaries.sobol_indices(self._surrogate("sobol"), _as_confidence(level))

    def expected_shortfall(self, probability: TensorLike, tail: str) -> Tensor:
        """Return the mean response in a share of the "upper" or the "lower" tail."""
        return self._shortfall(probability, tail)[0]

    def expected_shortfall_interval(
        self, probability: TensorLike, tail: str, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """Return an interval `(low, high)` on `expected_shortfall`."""
        return self._shortfall(probability, tail, level)[1:]

    @computation
    def uncertainty(self) -> Tensor:
        """Return how uncertain the whole density is: the paper's epsilon_L.

        That is the `log_pdf_error` between two densities: that of the surrogate's mean
        plus two standard deviations, and that of its mean minus two. It needs no true
        density. A distribution of given values has no uncertainty, and gives 0.
        """
        bounds = self.estimate.bounding_densities()
        return self._result(log_gap(bounds[0], bounds[1]) if bounds else 0.0)

    @computation
    def plot(self, ax: Axes | None = None, *, label: str = "density") -> Axes:
        """Draw the density on a log axis, with those of the mean +- 2 std as a band."""
        return _plots.density(ax, self.estimate, label)

    @computation
    def plot_exceedance(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.9,
        label: str = "estimate",
        tail: str | None = None,
    ) -> Axes:
        """Draw P(f > y) on a log axis, with its interval, as far as it is resolved.

        With `tail="lower"` it is P(f <= y). The default is the focus's tail, if any.
        """
        return _plots.tail(ax, self.estimate, tail, _as_confidence(level), label)

    @computation
    def plot_return_level(
        self,
        ax: Axes | None = None,
        *,
        rate: float = 1.0,
        level: float = 0.9,
        label: str = "estimate",
        tail: str | None = None,
    ) -> Axes:
        """Draw `return_level` against the period on a log axis, with its interval.

        With `tail="lower"` it is the level that the response falls to once a period.
        The default is the focus's tail, if any.
        """
        rate = as_number(rate, "rate", positive=True)
        return _plots.tail(ax, self.estimate, tail, _as_confidence(level), label, rate)

    @computation
    def plot_samples(
        self,
        ax: Axes | None = None,
        *,
        inputs: tuple[int | str, int | str] | None = None,
        X: TensorLike | None = None,
        event: Event | None = None,
    ) -> Axes:
        """Draw the samples over the surrogate's mean, for a pair of `inputs`.

        Args:
            ax: Where to draw. The default is a new figure.
            inputs: Two columns or names. The default is the first two that vary, or
                the event's two most important.
            X: The samples. The default is the training inputs.
            event: Adds its limit and design point. The default is the focus's. The
                other inputs are at that point, and otherwise at their medians.
        """
        own = self._surrogate("plot_samples")
        if own.candidates.fields:
            raise InputError("A RandomField has no pair of inputs for `plot_samples`.")
        if event is None and is_a_number(own.focus):
            event = event_of(own, own.focused_level, own.focus.tail)
        if not isinstance(event, Event | None):
            raise InputError(f"`event` must be an Event, not a {type(event).__name__}.")
        return _plots.samples(ax, own, X, inputs, event)

    def plot_sobol(self, ax: Axes | None = None, *, level: float = 0.9) -> Axes:
        """Draw both Sobol indices with their intervals, the largest total on top."""
        return _plots.indices(ax, self.sobol(level))

    @computation
    def plot_validation(self, ax: Axes | None = None) -> Axes:
        """Draw each result against what the other runs predict, with a 90% interval."""
        return _plots.validation(ax, self._surrogate("plot_validation"))

    def _surrogate(self, method: str) -> ModelEstimate:
        if not isinstance(self.estimate, ModelEstimate):
            raise InputError(f"`{method}` needs a distribution made by `from_model`.")
        return self.estimate

    def __getstate__(self) -> dict[str, Any]:
        own = self.estimate
        if isinstance(own, ModelEstimate):
            return vars(own.question) | {"notes": self.notes}
        _, weights, values = own.sample
        return {
            "values": self._result(values),
            "weights": weights,
            "bandwidth": own.bandwidth,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "values" in state:
            ResponseDistribution.__init__(self, **state)
        else:
            notes = state.pop("notes")
            vars(self).update(
                vars(self.of(estimate_of(Question(**state)))), notes=notes
            )

    def _once(self, y: Array) -> Iterator[Diagnostic]:
        """Yield any diagnostic at the extreme levels that is given only once."""
        levels = np.sort(y[np.isfinite(y)])
        for level in {*levels[:1], *levels[-1:]}:
            if self.said or not isinstance(self.estimate, ModelEstimate):
                break
            self.said += caveats(self.estimate, level)
            yield from self.said

    def _check(self, own: Estimate, sign: int, y: Array, p: Array) -> None:
        found = [*diagnose(own, sign, y, p), *self._once(y)]
        if isinstance(own, ModelEstimate) and is_a_number(focus := own.focus):
            for level in y[
                (y == focus.threshold)
                | np.isclose(p, focus.probability or np.nan, 1e-6, 0)
            ][:1]:
                found += search_of(own, sign, level)[1]
        warn_of(found)

    @computation
    def _probabilities(self, sign: int, y: TensorLike, level: float = 0.9) -> Any:
        """Return the probabilities beyond `y`, and the ends of their intervals."""
        y = _as_levels(y)
        level = _as_confidence(level)
        own = self.estimate.answering(sign, y)
        self._check(own, sign, y, p := own.probability(sign, y))
        return self._result([p, *own.probability_band(sign, y, level)]).unbind()

    @computation
    def _levels(self, sign: int, p: TensorLike, level: float = 0.9) -> Any:
        """Return the levels with `p` beyond them, and the ends of their intervals.

        Each comes from the nearer tail, whose small probabilities are exact.
        """
        p = as_array(p, "p")
        level = _as_confidence(level)
        for wrong in p[~((p >= 0) & (p <= 1))]:
            raise InputError(f"`p` must be a probability in [0, 1], not {wrong}.")
        found = np.empty((3, *p.shape))
        for side, rows, rare in ((sign, p <= 0.5, p), (-sign, p > 0.5, 1 - p)):
            if len(asked := rare[rows]):
                own = self.estimate.answering(side, p=asked[asked > 0])
                y = own.level(side, asked)
                found[:, rows] = y, *own.level_band(side, asked, level)
                # An atom at the level itself counts as resolving it.
                self._check(own, side, np.nextafter(y, -side * np.inf), asked)
        return self._result(found).unbind()

    @computation
    def _shortfall(self, probability: TensorLike, tail: str, level: float = 0.9) -> Any:
        """Return the means of a tail, and the ends of their intervals."""
        sign = sign_of(tail)
        p = as_array(probability, "probability")
        for wrong in p[~((p > 0) & (p <= 1))]:
            raise InputError(
                "`probability` is the share of the tail, above 0 and at most 1, not "
                f"{wrong}."
            )
        self._levels(sign, p.clip(None, 0.5), level)  # For the warnings at its edge.
        found = [
            _summaries.shortfall(
                self.estimate.answering(sign, p=min(q, 0.5)), sign, q, level
            )
            for q in p.flat
        ]
        return self._result(np.transpose(found).reshape(3, *p.shape)).unbind()

    def _result(self, values: Any) -> Tensor:
        return as_tensor(values, self._device)


@computation
def log_pdf_error(estimate: ResponseDistribution, truth: ResponseDistribution) -> float:
    """Return the paper's error: the integral of the gap between two log10 densities.

    It is taken on 1,024 nodes over both ranges, with both densities clipped at 1e-14,
    so it depends on the response's units. Give both the same inputs and bandwidth.
    If the truth is plain draws and the estimate is not, both are clipped at the density
    of ten draws instead, as the truth knows nothing rarer.

    Example:
        >>> values = f(candidates.X)
        >>> truth = ResponseDistribution(values, candidates.weights, bandwidth=0.1)
        >>> estimate = ResponseDistribution.from_model(model, candidates, bandwidth=0.1)
        >>> error = log_pdf_error(estimate, truth)
    """
    for name, value in (("estimate", estimate), ("truth", truth)):
        if not isinstance(value, ResponseDistribution):
            raise InputError(
                f"`{name}` must be a ResponseDistribution, not a "
                f"{type(value).__name__}."
            )
    own = estimate.estimate
    known = truth.estimate
    floor = 1e-14
    weights = (
        own.at_candidates if isinstance(own, ModelEstimate) else own.sample
    ).weights
    if (
        not isinstance(known, ModelEstimate)
        and not np.ptp(known.sample.weights)
        and np.ptp(weights)
    ):
        floor = 4 * known.sample.weights[0] / truth.bandwidth
    return log_gap(own.kernel_density, known.kernel_density, floor)
