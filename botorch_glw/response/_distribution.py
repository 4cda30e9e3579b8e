"""The distribution of the response: the answer that the samples were taken for."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_bandwidth,
    as_column,
    as_number,
    as_points,
    as_tensor,
    require_finite,
)
from botorch_glw._exceptions import InputError, ResolutionWarning
from botorch_glw.density._estimate import Density, density_of, shifted_densities
from botorch_glw.models._cache import PosteriorCache, cache_for
from botorch_glw.models._reading import dtype_and_device, training_inputs
from botorch_glw.response import _plots
from botorch_glw.response._error import log_gap
from botorch_glw.response._intervals import Doubt, level_interval, probability_interval
from botorch_glw.response._surrogate import SurrogateResponse
from botorch_glw.response._tails import Tail
from botorch_glw.sampling._candidates import CandidateSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLOOR = 1e-60  # Of the density, over the standard deviation.
_LEAST_COUNT = 10  # Effective points in a tail; fewer leave an error above 30%.


def _as_levels(y: TensorLike) -> Array:
    levels = as_array(y, "y")
    if np.isnan(levels).any():
        raise InputError("`y` has NaN.")
    return levels


def _as_probabilities(p: TensorLike) -> Array:
    values = as_array(p, "p")
    wrong = ~((values >= 0) & (values <= 1))
    if wrong.any():
        raise InputError(
            f"`p` must be a probability in [0, 1], not {values[wrong][0]}."
        )
    return values


def _as_confidence(level: float) -> float:
    if not (value := as_number(level, "level", positive=True)) < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.9, not {level}.")
    return value


class ResponseDistribution:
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
        self._values = require_finite(given.reshape(-1), "values")
        mass = as_column(weights, "weights", given.size, of="values")
        if require_finite(mass, "weights").min() < 0 or not mass.any():
            raise InputError("`weights` must be non-negative, and not all zero.")
        self._weights = mass / mass.sum()
        bandwidth = as_bandwidth(bandwidth)
        self._density = density_of(self._values, self._weights, bandwidth, _FLOOR)
        self._device = values.device if isinstance(values, Tensor) else None
        self._surrogate: SurrogateResponse | None = None
        self._tails: dict[int, Tail] = {}

    @classmethod
    def from_model(
        cls,
        model: Model,
        candidates: CandidateSet,
        *,
        bandwidth: float | None = None,
        cache: PosteriorCache | None = None,
        posterior_transform: PosteriorTransform | None = None,
    ) -> "ResponseDistribution":
        """The distribution of a model's posterior mean under the candidates' p_x.

        The density is taken at the candidates. If they are `from_distribution`, the
        first probability or quantile draws about a million more points, adapted to
        both tails, which takes a few seconds. All later ones use that sample.

        Args:
            model: A fitted BoTorch model. Later changes to it have no effect.
            candidates: The candidates, which carry `p_x`.
            bandwidth: Of the density, in the response's units.
            cache: A cache of the same candidates.
            posterior_transform: Makes one response of several outputs.
        """
        cache = cache_for(candidates, cache)
        belief = cache._read(model, posterior_transform)
        mean, variance = cache._moments(belief)
        self = cls(mean, candidates.weights, bandwidth=bandwidth)
        samples = training_inputs(model, candidates.X.shape[1])
        self._surrogate = SurrogateResponse(
            belief.snapshot(), candidates, mean, variance, samples
        )
        self._device = dtype_and_device(model)[1]
        return self

    @property
    def bandwidth(self) -> float:
        """The density's bandwidth, whether it was given or chosen."""
        return self._density.bandwidth

    def log_pdf(self, y: TensorLike) -> Tensor:
        """The natural log of the density, which has a floor of 1e-60 / std."""
        levels = _as_levels(y)
        values = self._density.log_pdf(levels.reshape(-1))
        return as_tensor(values.reshape(levels.shape), self._device)

    def pdf(self, y: TensorLike) -> Tensor:
        """The density: a Gaussian kernel estimate."""
        return self.log_pdf(y).exp()

    def cdf(self, y: TensorLike) -> Tensor:
        """P(f <= y)."""
        return as_tensor(self._probability(-1, _as_levels(y)), self._device)

    def exceedance(self, y: TensorLike) -> Tensor:
        """P(f > y)."""
        return as_tensor(self._probability(1, _as_levels(y)), self._device)

    def quantile(self, p: TensorLike) -> Tensor:
        """The least y with `cdf(y) >= p`."""
        p = _as_probabilities(p)
        return as_tensor(self._level(p, 1 - p), self._device)

    def return_level(self, period: TensorLike, rate: float = 1.0) -> Tensor:
        """The level exceeded once a `period` on average, at `rate` events a unit time.

        Its exceedance probability is `1 / (period * rate)`.
        """
        rate = as_number(rate, "rate", positive=True)
        events = require_finite(as_array(period, "period"), "period") * rate
        if (events < 1).any():
            raise InputError(
                "`period` times `rate` counts the events in a period, and must be "
                f"at least 1, not {events.min():g}."
            )
        return as_tensor(self._level(1 - 1 / events, 1 / events), self._device)

    def exceedance_interval(
        self, y: TensorLike, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """A central interval `(low, high)` on P(f > y).

        It holds the surrogate's uncertainty, from joint posterior draws, and the
        quadrature's error. It cannot hold an extreme that the model does not suspect.
        """
        levels, level = _as_levels(y), _as_confidence(level)
        self._probability(1, levels)
        low, high = self._exceedance_band(levels, level)
        return as_tensor(low, self._device), as_tensor(high, self._device)

    def quantile_interval(
        self, p: TensorLike, level: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """An interval `(low, high)` on `quantile(p)`: see `exceedance_interval`."""
        p, level = _as_probabilities(p), _as_confidence(level)
        self._level(p, 1 - p)
        ends = [
            level_interval(
                self._tail(1 if q > 0.5 else -1), self._doubt(), min(q, 1 - q), level
            )
            for q in p.flat
        ]
        low, high = np.reshape(np.transpose(ends), (2, *p.shape))
        return as_tensor(low, self._device), as_tensor(high, self._device)

    def uncertainty(self) -> Tensor:
        """The paper's epsilon_L: `log_pdf_error` between mean + 2 std and mean - 2 std.

        It needs no truth, and is 0 for given values.
        """
        bounds = self._bounding_densities()
        return as_tensor(log_gap(*bounds) if bounds else 0.0, self._device)

    def plot(self, ax: "Axes | None" = None, *, label: str = "density") -> "Axes":
        """Draw the density on a log axis, with those of the mean +- 2 std as a band."""
        y = np.linspace(self._density.low, self._density.high, 512)
        densities = self._density, *self._bounding_densities()
        pdf = np.exp([density.log_pdf(y) for density in densities])
        band = (pdf.min(0), pdf.max(0), "mean ± 2 std") if len(pdf) > 1 else None
        top = pdf[0].max()
        limits = max(pdf[0].min(), 1e-12 * top) / 3, 3 * top
        names = {"xlabel": "response", "ylabel": "probability density"}
        return _plots.curve(
            ax, y, pdf[0], band, label, yscale="log", ylim=limits, **names
        )

    def plot_exceedance(
        self, ax: "Axes | None" = None, *, level: float = 0.9, label: str = "estimate"
    ) -> "Axes":
        """Draw P(f > y) on a log axis, with its interval, as far as it is resolved."""
        y, p, low, high = self._upper_curve(_as_confidence(level))
        band = low, high, f"{level:.0%} interval"
        names = {"xlabel": "response", "ylabel": "probability of exceedance"}
        limits = np.nanmin(p) / (100 if np.isnan(p[-1]) else 3), 1.0
        return _plots.curve(ax, y, p, band, label, yscale="log", ylim=limits, **names)

    def plot_return_level(
        self,
        ax: "Axes | None" = None,
        *,
        rate: float = 1.0,
        level: float = 0.9,
        label: str = "estimate",
    ) -> "Axes":
        """Draw `return_level` against the period on a log axis, with its interval."""
        rate = as_number(rate, "rate", positive=True)
        y, p, *ends = self._upper_curve(_as_confidence(level))
        # Each edge of the exceedance band, read the other way. Unknown past its end.
        edges = [np.maximum.accumulate(-np.log(end.clip(1e-300))) for end in ends]
        low, high = (np.interp(-np.log(p), edge, y, right=np.nan) for edge in edges)
        band = low, high, f"{level:.0%} interval"
        names = {"xlabel": "return period", "ylabel": "return level"}
        return _plots.curve(ax, 1 / (p * rate), y, band, label, xscale="log", **names)

    def plot_samples(
        self,
        ax: "Axes | None" = None,
        *,
        inputs: tuple[int, int] = (0, 1),
        X: TensorLike | None = None,
    ) -> "Axes":
        """Draw the samples over the surrogate's mean, for a pair of `inputs`.

        The other inputs are at their medians. `X` defaults to the training inputs.
        """
        if self._surrogate is None:
            raise InputError(
                "`plot_samples` needs a distribution made by `from_model`."
            )
        samples = self._surrogate.samples
        if X is not None:
            samples = as_points(X, "X", samples.shape[1], allow_empty=True)
        return _plots.samples_over_surrogate(ax, self._surrogate, samples, inputs)

    def _doubt(self) -> Doubt | None:
        return None if self._surrogate is None else self._surrogate.doubt

    def _tail(self, sign: int) -> Tail:
        if sign not in self._tails:
            doubt = self._doubt()
            self._tails[sign] = (
                Tail(doubt.mean, doubt.weights, sign)
                if doubt
                else Tail(self._values, self._weights, sign)
            )
        return self._tails[sign]

    def _probability(self, sign: int, y: Array) -> Array:
        p = self._tail(sign).probability(y)
        self._warn_if_unresolved(sign, y[np.isfinite(y)], p[np.isfinite(y)])
        return p

    def _level(self, below: Array, above: Array) -> Array:
        """The levels with these probabilities on either side, from the smaller one."""
        result, upper = np.empty(np.shape(below)), np.asarray(above < below)
        for sign, rows, p in ((-1, ~upper, below), (1, upper, above)):
            if rows.any():
                asked = np.asarray(p)[rows]
                result[rows] = levels = self._tail(sign).level(asked)
                # An atom at the level itself counts as resolving it.
                self._warn_if_unresolved(
                    sign, np.nextafter(levels, levels - sign), asked
                )
        return result

    def _least_probability(self) -> float:
        return 3 * self._surrogate.truncation if self._surrogate else 0.0

    def _warn_if_unresolved(self, sign: int, y: Array, p: Array) -> None:
        count, least = self._tail(sign).effective_count(y), self._least_probability()
        if (sparse := (count < _LEAST_COUNT) & (p < 0.5)).any():
            message = (
                f"The sample cannot resolve the tail beyond {y[sparse][0]:.6g}: its "
                f"points there are worth {count[sparse][0]:.1f}, so the answer may be "
                "far off, and a 0 does not mean impossible. Unless the response is "
                "bounded there, use wider `bounds` or more candidates."
            )
        elif (p < least).any():
            message = (
                f"The box cannot resolve a probability of {p.min():.2g}: it leaves out "
                f"up to {least / 3:.2g} of the input probability. Use wider `bounds`."
            )
        else:
            return
        warnings.warn(message, ResolutionWarning, stacklevel=4)

    def _exceedance_band(self, y: Array, level: float) -> Array:
        tail, doubt = self._tail(1), self._doubt()
        ends = [probability_interval(tail, doubt, float(at), level) for at in y.flat]
        return np.reshape(np.transpose(ends), (2, *y.shape))

    def _upper_curve(self, level: float) -> tuple[Array, Array, Array, Array]:
        """Levels in the upper tail, their exceedance or NaN, and its interval."""
        tail = self._tail(1)
        y = np.unique(
            tail.level(np.geomspace(0.5, max(self._least_probability(), 1e-9), 36))
        )
        y = y[tail.effective_count(y) >= _LEAST_COUNT]
        if not len(y):
            raise InputError(
                "The response has too few distinct values to draw its tail."
            )
        p, doubt = tail.probability(y), self._doubt()
        if doubt is not None:  # The doubt may reach further than the estimate does.
            reach = Tail(doubt.mean + 2 * doubt.std, doubt.weights, 1).level(
                p[-1] / 100
            )
            if reach > y[-1] and tail.probability(reach) == 0:
                y = np.append(y, np.linspace(y[-1], reach, 13)[1:])
                p = np.append(p, np.full(12, np.nan))
        low, high = self._exceedance_band(y, level)
        return y, p, low, high

    def _bounding_densities(self) -> list[Density]:
        if self._surrogate is None:
            return []
        moments = self._values, self._surrogate.variance
        # Wider only if the mean is all but constant, and the doubt is not.
        bandwidth = max(self.bandwidth, 2e-4 * moments[1].max() ** 0.5)
        return shifted_densities(*moments, self._weights, (2, -2), bandwidth, _FLOOR)


def log_pdf_error(estimate: ResponseDistribution, truth: ResponseDistribution) -> float:
    """The paper's error: the integral of the gap between two log10 densities.

    It is taken on 1,024 nodes over both ranges, with both densities clipped at 1e-14,
    so it depends on the response's units. Give both the same inputs and bandwidth.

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
    return log_gap(estimate._density, truth._density)
