"""Probabilities and samples of standard normal variables, precise in both tails.

The normal score of a value is the standard normal quantile of its CDF.
"""

import itertools
import math

import numpy as np
from scipy import stats
from scipy.special import log_softmax, ndtr, ndtri, softmax

from botorch_glw._checks import Array

SIDES = np.array([[-1.0], [1.0]])  # The signs of a box's lower and upper row.
WHOLE_LINE = np.array([-np.inf, np.inf])
REACH = 20.0  # Scores are resolved this far, where 3e-89 lies beyond.
END_SCORE = 8.0  # Stands for the infinite score at an end of a bounded support.
normalized = softmax  # Weights that sum to 1, from their logarithms.


def sobol(n: int, dim: int, seed: int) -> Array:
    """Return `n x dim` scrambled Sobol points, strictly inside the unit cube."""
    U = stats.qmc.Sobol(dim, rng=seed).random_base2((n - 1).bit_length())
    return U[:n] + 2.0**-31


def probe(n: int, dim: int) -> Array:
    """Return `n x dim` evenly spread normal points, from the square roots of primes.

    Stored studies hold numbers that are computed at these points, so the points must
    never change, as a library's scrambled sequence might.
    """
    primes = (k for k in itertools.count(2) if all(k % p for p in range(2, k)))
    return ndtri((0.5 + np.outer(range(n), np.sqrt(np.fromiter(primes, int, dim)))) % 1)


def log_normal(E: Array, scale: float = 1.0) -> Array:
    """Return the log density of N(0, scale^2 I) at the rows of `E`."""
    constant = E.shape[1] * math.log(scale * math.sqrt(2 * math.pi))
    return -0.5 * np.einsum("ij,ij->i", E, E) / scale**2 - constant


def score_of(below: Array, above: Array) -> Array:
    """Return normal scores, from the smaller of the probabilities on their sides."""
    return np.copysign(ndtri(np.minimum(below, above).clip(0, 1)), below - above)


def finite_limits(a: Array, b: Array) -> Array:
    """Return the intervals [a, b], with an infinite end well past the other end."""
    Z = np.stack([a, b])
    near = np.stack([b.clip(None, 0), a.clip(0, None)])
    return np.where(np.isinf(Z), np.copysign(np.hypot(near, END_SCORE), Z), Z)


def mass(a: Array, b: Array) -> Array:
    """Return the probability of [a, b], as a difference within the nearer tail.

    An interval beyond a score of 36 gets about 1e-284, so that its logarithm is finite.
    """
    return ndtr(np.minimum(b, -a).clip(-36)) - ndtr(np.minimum(a, -b))


def truncated(u: Array, a: Array, b: Array) -> Array:
    """Return the quantiles `u` of a standard normal that is conditioned on [a, b]."""
    inside = mass(a, b)
    return score_of(ndtr(a) + u * inside, ndtr(-b) + (1 - u) * inside).clip(a, b)


def log_rectangle(A: Array, B: Array, root: Array) -> Array:
    """Return log P(A < `root` E < B) for each row, by Genz's separation of variables.

    The result is exact in one dimension. In more, the nodes are widened to reach the
    ends of each interval, where the probability of a distant rectangle lies.
    """
    dim = len(root)
    if dim == 1:
        return np.log(mass(A / root, B / root)[:, 0])
    rows, back = np.unique(np.hstack([A, B]), axis=0, return_inverse=True)
    count = 32 if dim == 2 else 128
    scale = dim / (dim - 1)
    even = ndtri((np.arange(count) + 0.5) / count)
    nodes = scale * np.c_[even, probe(count, dim - 2)]
    shares = log_softmax(log_normal(nodes) - log_normal(nodes, scale))
    total = np.full(len(rows), -np.inf)
    E = np.empty((len(rows), dim))
    for u, term in zip(ndtr(nodes), shares, strict=True):
        for i in range(dim):
            a, b = (rows[:, i::dim].T - E[:, :i] @ root[i, :i]) / root[i, i]
            term = term + np.log(mass(a, b))
            if i < dim - 1:
                E[:, i] = truncated(u[i], a, b)
        total = np.logaddexp(total, term)
    return total[back.ravel()]
