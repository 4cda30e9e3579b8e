"""The Cholesky factor of the training covariance, grown a row at a time."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw._compute.jit import loop
from botorch_glw._compute.memory import recycled_rows
from botorch_glw.posteriors.exact._kernels import (
    NO_EFFECTS,
    Points,
    correlation,
    with_effects,
)

# Below this, a squared pivot of a correlation matrix is rounding error.
_MIN_PIVOT = 1e-14
# The leading rows of each L^-1 that are known. Kept apart, so that no pickle has them.
_inverses: "WeakKeyDictionary[Factor, Array]" = WeakKeyDictionary()
# The square that has each L in its corner, until another factor grows into it.
_rooms: "WeakKeyDictionary[Factor, Array]" = WeakKeyDictionary()


@loop(fastmath={"reassoc", "contract"})
def _substitute(L: Array, b: Array) -> None:
    """Overwrite `b` with the solution of L[:m, :m] x = b, where m = len(b)."""
    for i in range(len(b)):
        total = 0.0
        for j in range(i):
            total += L[i, j] * b[j]
        b[i] = (b[i] - total) / L[i, i]


@loop()
def _factorize(L: Array, start: int, noise: Array) -> bool:
    """Turn rows `start:` of `L` from correlations into rows of the factor.

    Not LAPACK, whose blocking would make a row depend on how the data arrived.
    """
    for i in range(start, len(L)):
        _substitute(L, L[i, :i])
        pivot = 1.0 + noise[i]
        for j in range(i):
            pivot -= L[i, j] ** 2
        if not pivot > _MIN_PIVOT:
            return False
        L[i, i] = math.sqrt(pivot)
        for j in range(i + 1, len(L)):
            L[i, j] = 0.0
    return True


@dataclass(frozen=True, eq=False)
class Factor:
    """L with L L' = R(X, X) + diag(noise), for a kernel R of unit variance.

    Attributes:
        nu: The kernel's smoothness.
        lengths: Its `d` length scales.
        X: The `n x d` training inputs, after the model's input transform.
        noise: The `n` noise variances, relative to the kernel's variance.
        L: The `n x n` lower triangular factor.
        effects: The kernel's main effects, as in `with_effects`.
    """

    nu: float
    lengths: Array
    X: Array
    noise: Array
    L: Array
    effects: Array

    @classmethod
    def build(
        cls,
        nu: float,
        lengths: Array,
        X: Array,
        noise: Array,
        reuse: "Factor | None",
        effects: Array = NO_EFFECTS,
    ) -> "Factor":
        """Factorize, keeping the leading rows that `reuse` already has.

        The first factor to extend `reuse` shares those rows, and any other copies them.

        Raises:
            LinAlgError: If the covariance is singular to working precision.
        """
        n = len(X)
        kept = cls(nu, lengths, X, noise, np.empty((0, 0)), effects).shared_rows(reuse)
        if reuse is not None and kept == n == len(reuse.X):
            return reuse
        room = _rooms.pop(reuse, None) if reuse and kept == len(reuse.X) else None
        if room is None or len(room) < n:
            side = n // 64 * 64 + 72  # No power of two, so rows fall in different sets.
            room = recycled_rows(side, side)
            if reuse is not None:
                room[:kept, :kept] = reuse.L[:kept, :kept]
        factor = cls(nu, lengths, X, noise, room[:n, :n], effects)
        if reuse is not None:
            factor.L[:kept, kept:] = 0.0
            # Keep the noise that those rows were made with, so nothing can drift.
            noise[:kept] = reuse.noise[:kept]
            if reuse in _inverses:
                _inverses[factor] = _inverses[reuse][:kept, :kept]
        factor.L[kept:] = factor.correlations(X[kept:], X)
        if not _factorize(factor.rows, kept, noise):
            raise np.linalg.LinAlgError("The training covariance is singular.")
        _rooms[factor] = room
        return factor

    @property
    def rows(self) -> Array:
        """L, contiguous for the compiled loops. Columns past `n` mean nothing."""
        return as_strided(self.L, (len(self.L), self.L.strides[0] // self.L.itemsize))

    def correlations(self, A: Array, B: Array) -> Array:
        """R(A, B), for transformed points."""
        U, V = ((X - self.X[0]) / self.lengths for X in (A, B))
        R = correlation(cdist(U, V, "sqeuclidean"), self.nu)
        return with_effects(R, A, B, self.effects)

    def next_rows(self, X: Array) -> Array:
        """How the row of L would begin, for each of `X` if it came next."""
        return np.array([self.solve(r) for r in self.correlations(X, self.X)])

    def shared_rows(self, other: "Factor | None") -> int:
        """How many leading rows of L the two factors have in common."""
        if other is self:
            return len(self.X)
        if other is None or self.nu != other.nu:
            return 0
        if not np.array_equal(self.lengths, other.lengths):
            return 0
        if not np.array_equal(self.effects, other.effects):
            return 0
        n = min(len(self.X), len(other.X))
        same = (self.X[:n] == other.X[:n]).all(axis=1)
        # Rescaling the noise and the kernel together only rounds their ratio.
        same &= abs(self.noise[:n] - other.noise[:n]) <= 1e-13 * self.noise[:n]
        return n if same.all() else int(same.argmin())

    def points(self, rows: Array | slice = slice(None)) -> Points:
        """Some of the training inputs, for the compiled loops."""
        return self.points_of(self.X[rows])

    def points_of(self, X: Array) -> Points:
        """Any transformed points, likewise."""
        return Points.of(X, self.X[0], self.lengths, self.effects)

    def solve(self, b: Array) -> Array:
        """L^-1 b."""
        solution = np.array(b, dtype=np.float64).reshape(len(self.L))
        _substitute(self.rows, solution)
        return solution

    def inverse(self, n: int) -> Array:
        """The first `n x n` of L^-1, which is shared. A new run adds one row to it."""
        known = _inverses.get(self, np.empty((0, 0)))
        if (kept := len(known)) >= n:
            return known[:n, :n]
        root = np.zeros((n, n))
        root[:kept, :kept] = known
        for i in range(kept, n):
            root[i, :i], root[i, i] = -np.einsum("j,jk", self.L[i, :i], root[:i, :i]), 1
            root[i, : i + 1] /= self.L[i, i]
        _inverses[self] = root
        return root
