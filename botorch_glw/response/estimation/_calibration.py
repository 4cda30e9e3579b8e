"""Scaling a surrogate's uncertainty to the errors that it really makes.

Each point's variance is scaled by the leave-one-out errors of the runs near it. That is
then checked on the runs whose results are near a level, and corrected as a whole.
"""

import dataclasses

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import LeaveOneOut, ScalarPosterior
from botorch_glw.posteriors._calibration import expected_squares, nearby_squares
from botorch_glw.posteriors.exact._posterior import ExactPosterior
from botorch_glw.response.estimation._draws import DRAWS, TailSample
from botorch_glw.response.estimation._tails import Tail

_PRIOR_RUNS = 4.0  # The model's own word counts as this many runs.
_NEAR = 0.7  # In normal scores of the response: about a decade at 1e-4.
_LEAST = 0.7  # Of the correction by level, as a factor on the variance.
_KEPT = 0.1  # The share of its variance that no luck at the runs nearby takes away.


class Calibration:
    """The leave-one-out errors, by place and by level.

    Args:
        posterior: The Gaussian that made them, or None for given values.
        residuals: Its cross-validation. Without one, the model is taken at its word.
        tails: Those of its mean.
    """

    def __init__(
        self,
        posterior: ScalarPosterior | None,
        residuals: LeaveOneOut | None,
        tails: dict[int, Tail],
    ) -> None:
        self._tails, self._local = tails, None
        self._spans, self._squares = np.empty((2, 0)), np.empty(0)
        self._checked = residuals is not None
        if residuals is not None:
            ends = [
                self.score(a[residuals.taken])
                for a in (residuals.values, residuals.mean)
            ]
            self._spans = np.sort(ends, axis=0)
            self._squares = residuals.errors[residuals.taken] ** 2
        self._expected = np.ones(len(self._squares))
        if (
            residuals
            and isinstance(posterior, ExactPosterior)
            and len(self._squares) > 2
        ):
            self._local = posterior, residuals
            self._expected = _KEPT + expected_squares(posterior, residuals)

    def score(self, levels: Array) -> Array:
        """The standard normal value with the same CDF as each level."""
        below, above = (self._tails[s].probability(levels).clip(1e-10) for s in (-1, 1))
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def by_place(self, sample: TailSample) -> TailSample:
        """The sample with each deviation scaled. Far from all runs none is cut."""
        if self._local is None:
            return sample
        posterior, residuals = self._local
        near = nearby_squares(posterior, residuals, posterior.columns(sample.X))
        factors = _KEPT + near[: len(sample.X)] + (sample.std / posterior.scale) ** 2
        return dataclasses.replace(sample, std=sample.std * np.sqrt(factors))

    def _nearness(self, level: float) -> Array:
        """1 for a run with the level between its result and its prediction."""
        score = self.score(np.array(level))
        return np.exp(-0.5 * ((score - score.clip(*self._spans)) / _NEAR) ** 2)

    def typical_error(self, level: float) -> float:
        """The root mean square of the errors near `level`, in deviations."""
        weights = self._nearness(level)
        return (
            float(
                (_PRIOR_RUNS + weights @ self._squares) / (_PRIOR_RUNS + weights.sum())
            )
            ** 0.5
        )

    def by_level(self, level: float) -> Array:
        """For each pair of draws, a factor on `by_place`. Few runs make it vary."""
        if not self._checked:
            return np.ones(DRAWS // 2)
        weights = self._nearness(level)
        found, expected, count = (
            _PRIOR_RUNS + float(weights @ values)
            for values in (self._squares, self._expected, np.ones(len(weights)))
        )
        shares = (np.arange(DRAWS // 2) + 0.5) / (DRAWS // 2)
        return np.sqrt(
            max(found / expected, _LEAST) * count / special.chdtri(count, shares)
        )
