"""The marginal likelihood of a kernel on learned positions of some inputs' values.

Its parameters are the d log length scales, and then each such input's positions.
"""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._marginal_likelihood import (
    Kernel,
    MarginalLikelihood,
    length_prior,
)
from botorch_glw.posteriors.exact._sweep import as_columns

_STRETCH = 10.0  # Of the positions, so that a step in them is like one in a log length.


class PositionLikelihood(MarginalLikelihood):
    """Its inputs change with its parameters.

    Args:
        X, y, noise: As for the base class.
        columns: The inputs whose values are placed.
        codes: For each of those, which of its values each run has.
        positions: Where all the values start, between 0 and 1.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        noise: Array | float | None,
        columns: list[int],
        codes: list[Array],
        positions: Array,
    ) -> None:
        self._placed, self._codes, self._first = columns, codes, _STRETCH * positions
        self._ends = np.cumsum([X.shape[1], *(code.max() + 1 for code in codes)])
        super().__init__(X.copy(), y, noise)

    def _usual(self, quarters: Array) -> Array:
        return np.append(super()._usual(quarters), self._first)

    def warm(self, lengths: Array | None) -> Array | None:
        """The parameters with these log length scales and the first positions."""
        return None if lengths is None else np.append(lengths, self._first)

    def positions(self, theta: Array) -> list[Array]:
        """Those of each input's values."""
        return np.split(theta / _STRETCH, self._ends)[1:-1]

    def without_positions(self, theta: Array) -> Array:
        """The parameters of the base class."""
        return np.delete(theta, slice(self._dim, self._ends[-1]))

    def _kernel(self, theta: Array, nu: float) -> Kernel:
        d, pairs = self._dim, list(zip(self._placed, self._codes, strict=True))
        for (j, code), own in zip(pairs, self.positions(theta), strict=True):
            self._X[:, j] = own[code]
        self._columns, self._centred = as_columns(self._X), self._X - self._X.mean(0)
        R = self._correlations(lengths := np.exp(theta[:d]), nu)
        prior, pull = length_prior(theta[:d] - self._centre[:d])

        def slopes(W: Array) -> Array:
            M = self._decays(W, R, lengths, nu)
            first = self._length_slopes(M, lengths) + pull
            M, U = M + M.T, self._centred / lengths**2
            moves = (M @ U - M.sum(axis=1)[:, None] * U) / _STRETCH
            own = [np.bincount(code, moves[:, j]) for j, code in pairs]
            return np.concatenate([first, *own])

        return R, prior, slopes
