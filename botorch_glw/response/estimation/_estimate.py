"""The core of a `ResponseDistribution`: its numbers, on checked arrays."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe
from botorch_glw.density._estimate import Density, density_of, shifted_densities
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.response._focus import Focus
from botorch_glw.response.estimation._bands import Bands, Curve, knots_for
from botorch_glw.response.estimation._density import FLOOR, CurveDensity
from botorch_glw.response.estimation._draws import MeanSample, TailSample
from botorch_glw.response.estimation._level_check import LevelCheck
from botorch_glw.response.estimation._surrogate import SurrogateResponse
from botorch_glw.response.estimation._tails import Tail

LEAST_COUNT = 10  # Effective points in a tail; fewer leave an error above 30%.


@dataclass
class Notice:
    """Whether the user knows that the noise is left out. Responses may share one."""

    given: bool = False


class Estimate:
    """The distribution of `values` under `weights` that sum to 1.

    A `sign` of 1 means the upper tail, and -1 the lower. With a surrogate, all is
    computed for the Gaussian beneath its warp, whose quantiles map to the response's.

    Attributes:
        kernel_density: The paper's estimate: that of the values.
        surrogate: What the values came from, if they are a model's.
        device: Where results belong.
        focus: The question that plots show by default.
        given: The arguments that it is rebuilt from, which are all that a pickle holds.
    """

    def __init__(
        self,
        values: Array,
        weights: Array,
        bandwidth: float | None,
        surrogate: SurrogateResponse | None,
        device: torch.device | None,
    ) -> None:
        self.values, self.weights, self._bandwidth = values, weights, bandwidth
        self.surrogate, self.device = surrogate, device
        self.warp = IDENTITY if surrogate is None else surrogate.warp
        self.kernel_density = density_of(values, weights, bandwidth, FLOOR)
        self.focus: Focus | None = None
        self.notice = Notice()
        self.given: dict[str, Any] = {}
        self._only: float | None = None
        self._exact = False

    @property
    def search(self) -> str | None:
        """The `search_setting` that it was made with."""
        return self.given.get("search")

    @property
    def notes(self) -> list[str]:
        """The warnings that a study has about all of its answers."""
        return self.given.get("notes", [])

    def keep_kernel_density(self) -> None:
        """Let `density` be the paper's, which needs no sample of the tails."""
        self._bandwidth = self.kernel_density.bandwidth

    @functools.cached_property
    def density(self) -> Density | CurveDensity:
        """The slope of the probabilities, unless a bandwidth asks for the paper's."""
        if self.surrogate is None or self._bandwidth is not None:
            return self.kernel_density
        return CurveDensity(self.medians, self.warp)

    def bounding_densities(self) -> list[Density]:
        """The paper's densities of mean + 2 std and mean - 2 std, for a surrogate."""
        if self.surrogate is None:
            return []
        mean, variance = self.surrogate.mean, self.surrogate.variance
        if self.warp != IDENTITY:  # The same quantiles, of the response.
            sides = [self.warp(mean + a * np.sqrt(variance)) for a in (2, -2)]
            width = max(self.kernel_density.bandwidth, 1e-4 * float(np.ptp(sides)))
            return [density_of(side, self.weights, width, FLOOR) for side in sides]
        # Wider only if the mean is all but constant, and the uncertainty is not.
        width = max(self.kernel_density.bandwidth, 2e-4 * variance.max() ** 0.5)
        return shifted_densities(mean, variance, self.weights, (2, -2), width, FLOOR)

    def restrict(self, sample: TailSample, level: float, exact: bool) -> None:
        """Before any query: answer quickly, from this sample, at one latent level.

        If it is taken as `exact`, the intervals leave out its error.
        """
        self.sample, self._only, self._exact = sample, level, exact

    def adopt(self, twin: "Estimate") -> None:
        """Before any query: take over the work of an estimate of the same posterior."""
        done = "sample", "pool", "tails", "level_check", "_bands", "medians"
        vars(self).update({k: vars(twin)[k] for k in done if k in vars(twin)})

    @functools.cached_property
    def sample(self) -> MeanSample | None:
        """The surrogate on the quadrature rule that the probabilities come from."""
        return None if self.surrogate is None else self.surrogate.tail_sample()

    @functools.cached_property
    def pool(self) -> TailSample | None:
        """The part of it on which the draws are made."""
        sample, source = self.sample, self.surrogate
        if source is None or sample is None:
            return None
        return fork_safe(lambda: sample.pool(source.calibrated))

    @functools.cached_property
    def tails(self) -> dict[int, Tail]:
        """Those of the values, or of the surrogate's mean."""
        if (sample := self.sample) is None:
            return Tail.both(self.values, self.weights)
        return Tail.both(sample.mean, sample.weights)

    @functools.cached_property
    def level_check(self) -> LevelCheck:
        """The surrogate's errors."""
        source = self.surrogate
        if source is None or source.scatters:  # Extreme results are extreme scatter.
            return LevelCheck(None, None, self.tails, None)
        calibrated = fork_safe(source.calibrated.leave_one_out)
        return LevelCheck(source.residuals, calibrated, self.tails, self.pool)

    @functools.cached_property
    def _bands(self) -> Bands:
        def draw() -> Bands:
            whole, by_level = self._only is None, self.level_check.by_level
            levels = [*self.warp.span(), *self.warp.jumps()] if whole else [self._only]
            knots = knots_for(self.tails, self.pool, np.array(levels), whole)
            return Bands(self.tails, self.pool, by_level, knots, not self._exact)

        return fork_safe(draw)

    @functools.cached_property
    def medians(self) -> dict[int, Curve | Tail]:
        """The estimate: in each tail, the posterior median of the probability."""
        source = self.surrogate
        if source is None or not (source.variance.any() and np.ptp(source.mean)):
            return dict(self.tails)
        return {sign: self._bands.curve(sign, 0.5) for sign in (1, -1)}

    def probability(self, sign: int, y: Array) -> Array:
        """The probability beyond each level."""
        return self.medians[sign].probability(self.warp.threshold(y))

    def level(self, sign: int, p: Array) -> Array:
        """The level with each probability beyond it."""
        return self.warp.response(self.medians[sign].level(p))

    def _unsampled(self, sign: int, share: float) -> float:
        """What may lie beyond any level unseen: past the sample, or the default box."""
        cut = 0.0 if self.surrogate is None else self.surrogate.default_cut
        return cut - math.log(share) * self.tails[sign].least_weight

    def drawn_band(self, sign: int, u: Array, share: float) -> tuple[Array, Array]:
        """The probabilities beyond `u` with this share of draws below, and above."""
        low, high = (
            self._bands.curve(sign, s).probability(u) for s in (share, 1 - share)
        )
        return low, high

    def probability_band(self, sign: int, y: Array, level: float) -> Array:
        """The ends of a central interval on `probability`."""
        share, u, p = (1 - level) / 2, self.warp.threshold(y), self.probability(sign, y)
        low, high = self.drawn_band(sign, u, share)
        low = low - self._unsampled(-sign, share) * low
        high = high + self._unsampled(sign, share) * (1 - high)
        # Only the estimate for a constant response, which is no median, can lie
        # outside.
        band = np.minimum(low, p).clip(0), np.maximum(high, p).clip(None, 1)
        return np.where(np.isinf(y), p, band)

    def level_band(self, sign: int, p: Array, level: float) -> Array:
        """The ends of the levels whose `probability_band` holds `p`."""
        share = (1 - level) / 2
        more, less = (self._unsampled(s, share) for s in (sign, -sign))
        rest = (p - more) / max(1 - more, 1e-300)
        inner = self._bands.curve(sign, share).level(p / max(1 - less, 1e-300))
        outer = np.where(
            rest > 0, self._bands.curve(sign, 1 - share).level(rest), sign * np.inf
        )
        ends = np.sort([inner, self.medians[sign].level(p), outer], axis=0)[::2]
        unlimited = np.isinf(ends) & (
            np.clip(ends, self.warp.low, self.warp.high) == ends
        )
        return np.where(unlimited, ends, self.warp.response(ends.clip(-1e300, 1e300)))

    def least_probability(self) -> float:
        """The least that the box can resolve."""
        return 3 * self.surrogate.truncation if self.surrogate else 0.0

    def effective_count(self, sign: int, y: Array) -> Array:
        """How many equally weighted points those beyond each level are worth."""
        return self.tails[sign].effective_count(self.warp.threshold(y))
