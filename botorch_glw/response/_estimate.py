"""The core of a `ResponseDistribution`: its numbers, on checked arrays."""

import warnings

import numpy as np
import torch

from botorch_glw._checks import Array
from botorch_glw._exceptions import ResolutionWarning
from botorch_glw.density._estimate import Density, density_of, shifted_densities
from botorch_glw.response._intervals import (
    TailSample,
    level_interval,
    probability_interval,
)
from botorch_glw.response._surrogate import SurrogateResponse
from botorch_glw.response._tails import Tail

_FLOOR = 1e-60  # Of the density, over the standard deviation.
LEAST_COUNT = 10  # Effective points in a tail; fewer leave an error above 30%.


class Estimate:
    """The distribution of `values` under `weights` that sum to 1.

    A `sign` of 1 means the upper tail, and -1 the lower.

    Attributes:
        density: The kernel estimate.
        surrogate: What the values came from, if they are a model's.
        device: Where results belong.
    """

    def __init__(
        self,
        values: Array,
        weights: Array,
        bandwidth: float | None,
        surrogate: SurrogateResponse | None,
        device: torch.device | None,
    ) -> None:
        self.values, self.weights = values, weights
        self.surrogate, self.device = surrogate, device
        self.density = density_of(values, weights, bandwidth, _FLOOR)
        self._tails: dict[int, Tail] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        given = self.values, self.weights, self.density.bandwidth
        return Estimate, (*given, self.surrogate, self.device)

    def level_band(self, p: Array, level: float) -> Array:
        """The ends of an interval on each quantile."""
        ends = [
            level_interval(
                self.tail(1 if q > 0.5 else -1), self.sample(), min(q, 1 - q), level
            )
            for q in p.flat
        ]
        return np.reshape(np.transpose(ends), (2, *p.shape))

    def sample(self) -> TailSample | None:
        return None if self.surrogate is None else self.surrogate.tail_sample

    def tail(self, sign: int) -> Tail:
        if sign not in self._tails:
            sample = self.sample()
            self._tails[sign] = (
                Tail(sample.mean, sample.weights, sign)
                if sample
                else Tail(self.values, self.weights, sign)
            )
        return self._tails[sign]

    def probability(self, sign: int, y: Array) -> Array:
        p = self.tail(sign).probability(y)
        self._warn_if_unresolved(sign, y[np.isfinite(y)], p[np.isfinite(y)])
        return p

    def level(self, below: Array, above: Array) -> Array:
        """The levels with these probabilities on either side, from the smaller one."""
        result, upper = np.empty(np.shape(below)), np.asarray(above < below)
        for sign, rows, p in ((-1, ~upper, below), (1, upper, above)):
            if rows.any():
                asked = np.asarray(p)[rows]
                result[rows] = levels = self.tail(sign).level(asked)
                # An atom at the level itself counts as resolving it.
                self._warn_if_unresolved(
                    sign, np.nextafter(levels, levels - sign), asked
                )
        return result

    def least_probability(self) -> float:
        return 3 * self.surrogate.truncation if self.surrogate else 0.0

    def _warn_if_unresolved(self, sign: int, y: Array, p: Array) -> None:
        count, least = self.tail(sign).effective_count(y), self.least_probability()
        if (sparse := (count < LEAST_COUNT) & (p < 0.5)).any():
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

    def exceedance_band(self, y: Array, level: float) -> Array:
        tail, sample = self.tail(1), self.sample()
        ends = [probability_interval(tail, sample, float(at), level) for at in y.flat]
        return np.reshape(np.transpose(ends), (2, *y.shape))

    def bounding_densities(self) -> list[Density]:
        if self.surrogate is None:
            return []
        moments = self.values, self.surrogate.variance
        # Wider only if the mean is all but constant, and the doubt is not.
        bandwidth = max(self.density.bandwidth, 2e-4 * moments[1].max() ** 0.5)
        return shifted_densities(*moments, self.weights, (2, -2), bandwidth, _FLOOR)
