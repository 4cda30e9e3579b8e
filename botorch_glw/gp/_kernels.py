"""The kernel of an exact GP: a sum of terms, each on a linear map of the features.

With features u and z = u M, a stationary term is

    k(u, u') = variance * rho(|z - z'|),

where rho is the Matern correlation of smoothness nu, or the RBF's for an infinite nu.
A diagonal M holds inverse length scales. An M with few columns makes a ridge function,
which varies along those directions alone. A polynomial term is the product of z and z',
or of their squares, and stands for a trend whose coefficients are integrated out.
"""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_glw._arrays import library, like, squared
from botorch_glw._checks import Array
from botorch_glw._threads import compiled

# The noise that an exact result gets, over its prior variance. BoTorch's floor of 1e-4
# blurs the tails tenfold.
NUGGET = 1e-10
# -2 d rho / d(r^2) of a Matern kernel is a multiple of the next rougher one, stretched.
_ROUGHER = {2.5: (5 / 3, 1.5), 1.5: (3.0, 0.5), math.inf: (1.0, math.inf)}
_POWERS = np.arange(1, 4)


@compiled
def _correlate(
    products: Array, left: Array, right: Array, nu: float, variance: float
) -> None:
    """Turn the products of points, whose squares are given, into their covariances.

    `correlations` holds the plain version. A call of `exp` would keep the loop from
    being vectorized, so expm1(-r / 128) is summed as a series and doubled seven times.
    """
    rbf = nu == math.inf
    rate = 0.5 if rbf else 2 * nu
    linear = 1.0 if 1 < nu < math.inf else 0.0
    quadratic = 1 / 3 if nu == 2.5 else 0.0
    series = np.empty(len(right))
    for i in range(len(left)):  # Three short loops overlap better than a long one.
        row = products[i]
        square = left[i]
        for j in range(len(right)):
            r = max(rate * (square + right[j] - 2 * row[j]), 0.0)
            row[j] = min(r if rbf else math.sqrt(r), 45.0)
        for j in range(len(right)):
            t = row[j] / -128
            e = 1.0
            for k in range(8, 1, -1):
                e = 1 + e * (t * (1 / k))
            series[j] = e * t
        for j in range(len(right)):
            e = series[j]
            r = row[j]
            for _ in range(7):
                e *= 2 + e
            row[j] = variance * (1 + e) * (1 + r * (linear + r * quadratic))


def correlations(A: Any, B: Any, nu: float, variance: Any = 1.0) -> Any:
    """Return the correlations between two sets of scaled points, times a `variance`."""
    # The first point, if there is one. It keeps the digits of points far from 0.
    origin = A[..., :1, :].sum(-2)[..., None, :]
    A = A - origin
    B = B - origin
    products = A @ B.mT
    if not isinstance(products, Tensor):
        _correlate(products, squared(A), squared(B), nu, float(variance))
        return products
    squares = squared(A)[..., None] + squared(B)[..., None, :] - 2 * products
    if nu == math.inf:
        return variance * (-squares / 2).exp()
    r = (2 * nu * squares).clamp_min(1e-36).sqrt()
    return variance * (1 + (nu > 1) * r + (nu > 2) * r * r / 3) * (-r).exp()


def pull(weights: Array, A: Array, B: Array) -> Array:
    """Return for each point a_i the sum over j of weights_ij (b_j - a_i)."""
    return weights @ B - weights.sum(axis=1)[:, None] * A


@dataclass(frozen=True, eq=False)
class Term:
    """One term of a kernel. Its methods take `... x n x f` features.

    Attributes:
        matrix: The `f x r` map M.
        variance: The factor on the term.
        nu: The smoothness of a stationary term.
        kind: "stationary", or a polynomial: "linear" in z, "quadratic" in each entry of
            z, or "radial" for one curvature that all entries share. A "greatest"
            term is a cubic in the greatest entry of z.
        gains: If given, the term's amplitude at u is u . gains. With features that
            indicate the fidelity, these are the term's loadings on each level.
    """

    matrix: Any
    variance: Any = 1.0
    nu: float = math.inf
    kind: str = "stationary"
    gains: Any = None

    def scaled(self, U: Any) -> Any:
        """Return the points z, or for a polynomial the functions that it sums."""
        Z = U @ like(U, self.matrix)
        if self.kind == "greatest":
            powers = like(Z, _POWERS)
            return library(Z).amax(Z, -1)[..., None] ** powers / 6 ** (powers - 1)
        if self.kind == "radial":
            return (Z * Z - 1).sum(-1)[..., None]
        return Z * Z - 1 if self.kind == "quadratic" else Z

    def __call__(self, A: Any, B: Any) -> Any:
        """Return the covariance matrix."""
        left = self.scaled(A)
        right = self.scaled(B)
        if self.kind == "stationary":
            K = correlations(left, right, self.nu, self.variance)
        else:
            K = self.variance * left @ right.mT
        if self.gains is None:
            return K
        gains = like(A, self.gains)
        return K * (A @ gains)[..., None] * (B @ gains)[..., None, :]

    def diagonal(self, U: Any) -> Any:
        """Return the variance at each point."""
        stationary = self.kind == "stationary"
        unit = 1 + 0 * U[..., 0] if stationary else squared(self.scaled(U))
        gain = 1.0 if self.gains is None else U @ like(U, self.gains)
        return self.variance * unit * gain**2

    def decays(self, A: Array, B: Array) -> Array:
        """Return -2 dk / d(r^2) of a stationary term, between scaled points."""
        factor, rougher = _ROUGHER[self.nu]
        return correlations(
            A * factor**0.5, B * factor**0.5, rougher, factor * self.variance
        )

    def gradients(self, U: Array, runs: Array, weights: Array) -> Array:
        """Return the slopes in z of its part of the mean with `weights` at `runs`."""
        A = self.scaled(U)
        B = self.scaled(runs)
        return pull(self.decays(A, B) * weights, A, B)

    def turning(self, U: Array, runs: Array, weights: Array) -> Array:
        """Return the change of its part of the mean with each entry of the matrix.

        Each entry moves by its prior deviation.
        """
        slopes = self.gradients(U, runs, weights) * self.spreads
        return (U[:, :, None] * slopes[:, None]).reshape(len(U), self.matrix.size)

    @property
    def spreads(self) -> Array:
        """The prior deviation of the entries of each learned direction."""
        return np.sqrt((self.matrix**2).mean(axis=0))


class Kernel(tuple[Term, ...]):
    """A sum of terms."""

    def __call__(self, A: Any, B: Any) -> Any:
        """Return the covariance matrix between two sets of features."""
        return functools.reduce(operator.iadd, (term(A, B) for term in self))

    def diagonal(self, U: Any) -> Any:
        """Return the variance at each point."""
        return sum(term.diagonal(U) for term in self)
