"""The marginal likelihood of a kernel with a main effect of each input.

Its parameters are the d log length scales of the joint kernel, those of the d main
effects, and the log of each one's variance over the joint kernel's.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.models._marginal_likelihood import (
    Kernel,
    MarginalLikelihood,
    Optimum,
    length_prior,
)
from botorch_glw.posteriors.exact._kernels import correlation

_PRIOR_STD = np.array([[1.5], [5.0]])  # Of the log lengths, and of the log ratios.


class AdditiveLikelihood(MarginalLikelihood):
    """Its optimum has `effects`."""

    def _usual(self, quarters: Array) -> Array:
        return np.concatenate([super()._usual(quarters), quarters, 0 * quarters])

    @functools.cached_property
    def _pairs(self) -> tuple[tuple[Array, Array], Array]:
        """The entries below the diagonal, and each input's squared gaps there."""
        i, j = np.tril_indices(len(self._X), -1)
        return (i, j), np.ascontiguousarray((self._X[i] - self._X[j]).T ** 2)

    def _shares(self, theta: Array) -> tuple[float, Array]:
        """The joint kernel's, and the main effects with theirs."""
        lengths, ratios = theta[self._dim : 3 * self._dim].reshape(2, -1)
        shares = special.softmax(np.append(0.0, ratios))
        return shares[0], np.array([shares[1:], np.exp(lengths)])

    def _kernel(self, theta: Array, nu: float) -> Kernel:
        d, (below, squares) = self._dim, self._pairs
        rest, (shares, lengths) = self._shares(theta)
        joint = self._correlations(ranges := np.exp(theta[:d]), nu)
        prior, pull = length_prior(theta[:d] - self._centre[:d])
        each = correlation(squares / lengths[:, None] ** 2, math.inf)
        R = np.zeros_like(joint)  # LAPACK reads only that triangle.
        R[below] = total = rest * joint[below] + shares @ each
        gaps = (theta[d : 3 * d] - self._centre[d:]).reshape(2, d) / _PRIOR_STD

        def slopes(W: Array) -> Array:
            w = W[below]
            own = (each * squares) @ w / lengths**2, each @ w - total @ w
            decays = self._decays(W, joint, ranges, nu)
            first = rest * self._length_slopes(decays, ranges) + pull
            return np.append(first, shares * np.array(own) + gaps / _PRIOR_STD)

        return R, prior + (gaps**2).sum() / 2, slopes

    def evaluate(
        self, theta: Array, nu: float, gradient: bool = True
    ) -> tuple[Optimum, Array]:
        found, slope = super().evaluate(theta, nu, gradient)
        return dataclasses.replace(found, effects=self._shares(theta)[1]), slope
