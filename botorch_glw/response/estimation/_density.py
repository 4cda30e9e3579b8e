"""The density that goes with an estimate's probabilities."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.density._estimate import density_of
from botorch_glw.posteriors._warp import Warp
from botorch_glw.response.estimation._bands import Curve
from botorch_glw.response.estimation._tails import Tail

FLOOR = 1e-60  # Of a density, over the standard deviation.
_LOG_ODDS = np.arange(-32, 0.0, 0.01)  # Each tail is cut into slices this thin.
_HEAVY = 30.0  # Quartile ranges within which a response is smoothed on its own scale.


class CurveDensity:
    """The slope of a distribution function, smoothed on a scale that suits it.

    That is the latent one, with long tails drawn in by asinh, so that one bandwidth
    serves the bulk and the tails. An atom at a censoring limit is left out.

    Attributes:
        low: The least response.
        high: The greatest.
    """

    def __init__(self, curves: Mapping[int, Curve | Tail], warp: Warp) -> None:
        edges = np.append(1 / (1 + np.exp(-_LOG_ODDS)), 0.5)
        middles = np.sqrt(edges[1:] * edges[:-1])
        u = np.concatenate([curves[sign].level(middles) for sign in (-1, 1)])
        first, median, third = curves[-1].level(np.array([0.25, 0.5, 0.75])).tolist()
        width = (third - first) or float(np.ptp(u)) or 1.0
        bent = np.ptp(u) > _HEAVY * width
        self._warp_of_tails = (
            Warp("sinh", median, width) if bent else Warp(shift=median, scale=width)
        )
        self._link, v = warp, self._warp_of_tails.inverse(u)
        weights = np.tile(np.diff(edges), 2)
        std = float(np.cov(v, aweights=weights, ddof=0)) ** 0.5
        bandwidth = max(std / 20, float(np.ptp(v)) / 400) or 1e-13
        self._density = density_of(v, weights, bandwidth, FLOOR)
        shown = [curves[sign].level(np.array([1e-10])) for sign in (-1, 1)]
        self.low, self.high = warp(np.concatenate(shown)).tolist()

    def levels(self, count: int) -> Array:
        """Responses from `low` to `high`, even on the scale of the smoothing."""
        ends = self._warp_of_tails.inverse(
            self._link.inverse(np.array([self.low, self.high]))
        )
        return self._link.uncensored(
            self._warp_of_tails(np.linspace(ends[0], ends[1], count))
        )

    def log_pdf(self, y: Array) -> Array:
        """The log density at a vector of responses."""
        return self.differentiable_log_pdf(torch.from_numpy(y)).numpy()

    def differentiable_log_pdf(self, y: Tensor) -> Tensor:
        """`log_pdf` in torch."""
        warp = self._link
        inside = (
            warp.inverse(y.detach()).isfinite() & (warp.low <= y) & (y <= warp.high)
        )
        y = y.where(inside, (self.low + self.high) / 2)
        u = warp.inverse(y)
        value = self._density.differentiable_log_pdf(self._warp_of_tails.inverse(u))
        value = value - warp.slope(y).log() - self._warp_of_tails.slope(u).log()
        return value.where(
            inside & (warp.kind != "step"),
            np.log(FLOOR / (self.high - self.low or 1.0)),
        )
