"""The response's distribution, from a prediction and the runs' errors about it.

Let s be the predicted response. The probability that the response y passes a level is
the mean, under p_x, of its chance to do so given s. That chance is estimated from the
runs whose s is nearest, each predicted without itself: their errors are moved to s, and
smoothed. No shape is assumed for the errors.

This is right however poor the prediction is, as long as the runs are drawn at random
among the points with their s. If s is exact, so is the answer. If s explains nothing,
the answer is that of plain Monte Carlo. In between it is importance sampling,
stratified by
s.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from botorch_glw._checks import Array
from botorch_glw.gp._warps import BEYOND
from botorch_glw.models._field_model import is_wild
from botorch_glw.response._tails import Tail

_REACH = 7.8  # Of the strata, in normal scores.
_WIDENING = (
    2.5  # Of the normals that smooth the errors, so that they reach their tails.
)
# The runs also set the surrogate's hyperparameters, and were drawn for earlier fits. On
# a profile along a beam, new points had up to twice the runs' errors.
_CAUTION = 1.3


class Residuals:
    """The law of the response in each of `B` strata of the prediction.

    Args:
        tails: The two tails of the prediction under p_x, by their signs.
        s: The `n` runs' predictions.
        y: Their results. One that is infinite, or far beyond the rest, is a collapse.
        atoms: About how many values stand for the whole distribution.

    Attributes:
        levels: The prediction in each stratum.
        values: `B x n` responses: each run's error, moved to each stratum.
        weights: Their probabilities.
    """

    def __init__(self, tails: dict[int, Tail], s: Array, y: Array, atoms: int) -> None:
        n = len(s)
        strata = max(atoms // n, 64)
        self._z = z = np.linspace(-_REACH, _REACH, strata)
        self.levels = self._level(tails, z)
        wild = is_wild(y)
        tame = y[~wild]
        gaps = s[~wild] - s[~wild].mean()
        self._slope = max(gaps @ tame / (gaps @ gaps + 1e-300), 0.0)
        self._offset = np.mean(tame - self._slope * s[~wild])
        errors = y - (line := self._offset + self._slope * s)
        spread = errors[~wild].std() + 1e-12 * np.ptp(tame) + 1e-100
        # Collapses begin midway between the last other result and the first of them.
        # One that was predicted short of there counts as a result just past that edge.
        sides = np.sign(y - np.median(tame)) * wild
        self._edges = np.array([-BEYOND, BEYOND])
        self._gap = 0.0
        for side in set(sides) - {0}:
            last = (side * tame).max()
            self._gap = max((side * line)[sides == side].min() - last, 0.0)
            self._edges[int(side > 0)] = side * (last + self._gap / 2)
        past = np.where(
            sides > 0, line.clip(self._edges[1]), line.clip(None, self._edges[0])
        )
        errors = np.where(wild, past + sides * spread - line, errors)

        def kernel(at: Array) -> Array:
            """Weigh the runs by their distance in rank or, if less, in errors."""
            order = np.sort(s)
            ranks = np.interp(at, order, range(n))[:, None] - np.interp(
                s, order, range(n)
            )
            moves = (at.clip(order[0], order[-1])[:, None] - s) / spread
            distances = np.minimum(abs(ranks) / (0.6 * n**0.8), abs(moves) * n**0.2 / 3)
            return special.softmax(-(distances**2) / 2, axis=1)

        K = kernel(self.levels)
        self._shifts = K @ errors
        errors = errors - np.interp(s, self.levels, self._shifts)
        self._stds = (
            np.sqrt(K @ errors**2 / (1 - (K * K).sum(1)).clip(0.5)) + 1e-6 * spread
        )
        scores = errors / self.std(s)
        scores = scores - (K @ scores)[:, None]
        scores /= np.sqrt((K * scores**2).sum(1, keepdims=True)) + 1e-9
        # Each value has its own place within its stratum, and its own smoothing normal.
        index = np.arange(K.size).reshape(K.shape)
        own = z[:, None] + (z[1] - z[0]) * ((0.7548777 * index) % 1 - 0.5)
        normals = _WIDENING * special.ndtri((0.5 + 0.5698403 * index) % 1).clip(-4, 4)
        width = (K * K).sum(1, keepdims=True) ** 0.2
        scores = (scores + width * normals) / np.sqrt(1 + width**2)
        self._values = self.mean(self._level(tails, own)) + self._stds[:, None] * scores
        beyond = np.sign(self._values - self.held(self._values))
        self.values = np.where(beyond, beyond * BEYOND, self._values)
        self.weights = K * np.exp(-(own**2 + normals**2 * (1 - _WIDENING**-2)) / 2)
        self.weights /= self.weights.sum()
        # How much each run moves a stratum's mean, with its part in the slope.
        centred = s - s.mean()
        lever = np.outer(
            self.levels - K @ s, centred / (centred @ centred + n * spread**2)
        )
        self._influences = K + lever

    @staticmethod
    def _level(tails: dict[int, Tail], z: Array) -> Array:
        p = special.ndtr(-abs(z))
        return np.where(z > 0, tails[1].level(p), tails[-1].level(p))

    def held(self, level: Any) -> Array:
        """Return a level, or the edge of the collapses if it lies beyond that."""
        return np.clip(level, *self._edges)

    def mean(self, s: Array) -> Array:
        """Return the mean response where the prediction is `s`."""
        return self._offset + self._slope * s + np.interp(s, self.levels, self._shifts)

    def std(self, s: Array) -> Array:
        """Return the deviation of the response there."""
        return np.interp(s, self.levels, self._stds)

    def chance(self, s: Array, level: float, sign: int, blur: float = 0.0) -> Array:
        """Return a normal law's chance to pass a level, where the prediction is `s`.

        A `blur` widens the law by so many normal scores of the prediction.
        """
        z = np.interp(s, self.levels, self._z)
        ends = (np.interp(z + step, self._z, self.levels) for step in (-blur, blur))
        std = np.hypot(self.std(s), self._slope * np.subtract(*ends) / 2)
        return special.ndtr(sign * (self.mean(s) - self.held(level)) / std)

    def error(self, level: float, sign: int) -> float:
        """Return the deviation that the runs leave in the normal score of a level.

        The runs' own scatter misses the rare errors that none of them has shown. So the
        result is at least what normal errors would give. `sign` is the rarer side's.
        """
        inside = (self._values > self.held(level)) == (sign > 0)
        masses = (self.weights * inside).sum(1)
        if not 0 < (p := masses.sum()) < 1:
            return 0.0
        moves = (self.weights * (inside - (masses / self.weights.sum(1))[:, None])).sum(
            0
        )
        count = 1 / ((masses @ self._influences / p) ** 2).sum()
        # The response's change over one normal score, and the errors' share of it.
        std = masses @ self._stds / p
        slope = masses @ np.gradient(self.mean(self.levels), self._z) / p
        width = np.hypot(slope, std)
        share = (std / width) ** 2
        z = stats.norm.isf(p)
        expected = np.expm1((z * z + 1) * share / (1 + share)) / count
        relative = (
            np.log1p(max(moves @ moves / p**2, expected) * (1 + 6 / count)) ** 0.5
        )
        edge = self._gap / 3 / width * (self.held(level) != level)
        return _CAUTION * float(np.hypot(relative * p / stats.norm.pdf(z), edge))
