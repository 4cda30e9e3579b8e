"""Checking the calibrated variance on the runs whose results are near a level."""

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import LeaveOneOut
from botorch_glw.response.estimation._draws import DRAWS, TailSample
from botorch_glw.response.estimation._tails import Tail, normal_scores

_PRIOR_RUNS = 4.0  # The model's own word counts as this many runs.
_NEAR = 0.7  # In normal scores of the response: about a decade at 1e-4.
_LEAST = 0.7  # Of the correction by level, as a factor on the variance.


class LevelCheck:
    """The leave-one-out errors by level.

    Args:
        residuals: The cross-validation. Without one, the model is taken at its word.
        calibrated: The same with the calibrated deviations.
        tails: Those of the model's mean.
        pool: Points of the p_x that is asked about, with calibrated deviations.
    """

    def __init__(
        self,
        residuals: LeaveOneOut | None,
        calibrated: LeaveOneOut | None,
        tails: dict[int, Tail],
        pool: TailSample | None,
    ) -> None:
        self._tails, self._checked = tails, residuals is not None
        self._spans, self._squares = np.empty((2, 0)), np.empty(0)
        self._expected, self._logs, self._pool = np.empty(0), np.empty(0), pool
        if residuals is not None and calibrated is not None:
            taken = residuals.taken
            ends = [self.score(a[taken]) for a in (residuals.values, residuals.mean)]
            self._spans, self._squares = (
                np.sort(ends, axis=0),
                residuals.errors[taken] ** 2,
            )
            self._logs = np.log(calibrated.std[taken])
            self._expected = (calibrated.std[taken] / residuals.std[taken]) ** 2

    def score(self, levels: Array) -> Array:
        """The standard normal value with the same CDF as each level."""
        return normal_scores(self._tails, levels)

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

    def extrapolation(self, level: float) -> float:
        """The deviation where the probability beyond `level` lies, over its runs'.

        Above 1, it lies farther from the runs than they do from each other, as when
        they were chosen for another p_x. Their errors then say little about it.
        """
        weights, pool = self._nearness(level), self._pool
        if pool is None or weights.sum() < 1:
            return 1.0
        mass = pool.weights * ((pool.mean > level) == (self.score(np.array(level)) > 0))
        if not mass.any():
            return 1.0
        asked = np.einsum("i,i", mass, np.log(pool.std.clip(1e-300))) / mass.sum()
        return float(np.exp(asked - weights @ self._logs / weights.sum()))

    def by_level(self, level: float) -> Array:
        """For each pair of draws, a factor on the deviations. Few runs make it vary."""
        if not self._checked:
            return np.ones(DRAWS // 2)
        weights = self._nearness(level)
        found, expected, count = (
            _PRIOR_RUNS + float(weights @ values)
            for values in (self._squares, self._expected, np.ones(len(weights)))
        )
        shares = (np.arange(DRAWS // 2) + 0.5) / (DRAWS // 2)
        ratio = max(found / expected, _LEAST)
        return np.sqrt(ratio * count / special.chdtri(count, shares))
