"""The posterior at the candidates, by the paper's recursive update.

With L the Cholesky factor of the runs' covariance, the posterior at the candidates
follows from V = L^-1 k(runs, candidates). A new run adds one row to L, with the entries
l beside its diagonal entry d, and so one row to V:

    v = (k(new run, candidates) - l V) / d.

That takes one read of V, O(N n), where computing V anew takes O(N n^2). This is the
paper's regrouping of the update, in a form that stays stable without noise. For
that, L is extended and never factorized again: rounding would change its earlier rows,
which would then no longer go with those of V.
"""

import functools
from typing import Any

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from scipy.linalg import solve_triangular
from torch import Tensor

from botorch_glw._checks import Array, as_count, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._threads import compiled, computation, parallel_map
from botorch_glw.gp._botorch import dtype_and_device
from botorch_glw.gp._exact import GP
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._process import cholesky, triangular_inverse
from botorch_glw.gp._reading import read_model
from botorch_glw.inputs._candidates import CandidateSet, require_candidates

DEFAULT_MAX_BYTES = 2**32
_BLOCK = 4096  # Candidates that a thread takes at a time.
_SPARE = 32  # Rows that a block has room for when it grows.


@compiled
def _sweep(V: Array, a: Array, b: Array) -> Array:
    """Return V a, V b and each row's sum of squares, over the first `len(a)` columns.

    NumPy would read V three times, and reading it is all that an update costs.
    """
    sums = np.empty((3, len(V)))
    for j in range(len(V)):
        first = second = squares = 0.0
        for i in range(len(a)):
            first += a[i] * V[j, i]
            second += b[i] * V[j, i]
            squares += V[j, i] ** 2
        sums[0, j], sums[1, j], sums[2, j] = first, second, squares
    return sums


# A sum is only vectorized if its terms may be added in any order.
getattr(_sweep, "targetoptions", {})["fastmath"] = True  # Unless Numba is disabled.


class _Rows:
    """The rows of V for one GP, in blocks of candidates.

    A block is stored transposed, so that each candidate's sums stay in registers.
    """

    def __init__(self, points: Array) -> None:
        self._points = np.array_split(points, -(-len(points) // _BLOCK))
        self._features: dict[int, Array] = {}
        self._blocks: dict[int, Array] = {}
        self._last: GP | None = None
        self._root = np.empty((0, 0))

    def _shared_rows(self, gp: GP) -> int:
        """Return how many of the stored rows hold for another GP."""
        # An interrupted update leaves nothing valid.
        last = self._last
        self._last = None
        if last is None or last.prior.key != gp.prior.key:
            self._features.clear()
            return 0
        n = min(len(last.X), len(gp.X))
        same = (last.X[:n] == gp.X[:n]).all(axis=1) & (last.noises[:n] == gp.noises[:n])
        return int(np.append(same, False).argmin())

    def _extended(self, gp: GP, k: int) -> Array:
        """Return the Cholesky factor of a GP, with the `k` stored rows as they are."""
        n = len(gp.X)
        old = self._root[:k, :k]
        K = gp.prior.kernel(gp.U[k:], gp.U)
        eye = np.eye(n - k, n, k)
        # Without any noise, a repeated run would leave only rounding on the diagonal.
        K += eye * np.maximum(gp.noises, 1e-14 * K)
        left = solve_triangular(old, K[:, :k].T, lower=True, check_finite=False).T
        corner = cholesky(K[:, k:] - left @ left.T)
        return np.block([[old, 0 * left.T], [left, corner]])

    def moments(self, gp: GP, max_bytes: int) -> Array:
        """Return the moments at the candidates, and keep the rows that fit."""
        shared = self._shared_rows(gp)
        n = len(gp.X)
        L = self._root = self._extended(gp, shared)
        gaps = gp.targets - gp.prior.mean(gp.U)
        z = solve_triangular(L, gaps, lower=True, check_finite=False)
        inverse = functools.cache(lambda k: triangular_inverse(L[k:, k:]))
        room = max_bytes // (8 * (n + _SPARE) * _BLOCK)
        last = L[-1].copy()

        def update(b: int) -> tuple[Array, Array]:
            if b not in self._features:
                self._features[b] = gp.features(self._points[b])
            U = self._features[b]
            V = self._blocks.pop(b, U[:, :0])
            k = min(shared, V.shape[1])
            sums = _sweep(V, z[:k], last)
            known = sums[1] if k == n - 1 else L[k:, :k] @ V[:, :k].T
            new = (gp.prior.kernel(gp.U[k:], U) - known).T @ inverse(k).T
            sums += _sweep(new, z[k:], z[k:])
            if b < room:
                if V.shape[1] < n:
                    V = np.pad(V[:, :k], ((0, 0), (0, n - k + _SPARE)))
                V[:, k:n] = new
                self._blocks[b] = V
            return gp.in_units(U, sums[0], sums[2])

        found = np.hstack(parallel_map(update, range(len(self._points))))
        self._last = gp
        return found


class PosteriorCache(Stored):
    """A cache of a model's posterior mean and variance at the candidates.

    The cache compares each model with the last one that it saw, so its values are never
    stale. For N candidates and n runs, each further run with the same hyperparameters
    costs a rank-one update of O(N n). Any other change costs a rebuild of O(N n^2). A
    model that is not an exact GP of a known kind goes through `model.posterior` in
    chunks.

    Threads may share a cache. A copied or pickled cache starts empty.

    Args:
        candidates: The N points.
        max_bytes: The limit on the store, which needs 8 N n bytes for n runs. What does
            not fit is computed again at each call.

    Example:
        >>> cache = PosteriorCache(candidates)
        >>> mean, variance = cache.moments(model)
    """

    def __init__(
        self, candidates: CandidateSet, *, max_bytes: int = DEFAULT_MAX_BYTES
    ) -> None:
        self.candidates = require_candidates(candidates)
        self.max_bytes = as_count(max_bytes, "max_bytes", 0)

    @functools.cached_property
    def _rows(self) -> dict[int, _Rows]:
        return {}

    def __repr__(self) -> str:
        return f"PosteriorCache(N={len(self.candidates)}, max_bytes={self.max_bytes})"

    def __getstate__(self) -> dict[str, Any]:
        return {"candidates": self.candidates, "max_bytes": self.max_bytes}

    def predict(self, predictor: Predictor, first: int = 0) -> Prediction:
        """Return a predictor's posterior at the candidates, without any scatter.

        Each process has its own rows, which are counted from `first`.
        """
        points = self.candidates.points
        members = list(enumerate(predictor.members, first))
        fresh = {i: _Rows(points) for i, own in members if isinstance(own, GP)}
        rows = self._rows = fresh | self._rows
        each = [
            rows[i].moments(own, self.max_bytes // len(rows))
            if isinstance(own, GP)
            else own.moments(points)
            for i, own in members
        ]
        return Prediction(
            predictor, points, self.candidates.masses, *np.stack(each, axis=1)
        )

    @computation
    def moments(
        self, model: Model, *, posterior_transform: PosteriorTransform | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at the candidates.

        Args:
            model: A BoTorch model, which is put in eval mode, as `posterior` does.
            posterior_transform: Makes one response of several outputs.

        Returns:
            Two new float64 tensors of length N, on the model's device. The variance
            lacks the floor that GPyTorch puts on it.

        Example:
            >>> mean, variance = PosteriorCache(candidates).moments(model)
        """
        predictor = read_model(
            model, self.candidates.box, posterior_transform, finite=True
        )
        mean, variance = self.predict(predictor).moments()
        device = dtype_and_device(model)[1]
        return as_tensor(mean, device), as_tensor(variance, device)


def cache_for(candidates: CandidateSet, cache: PosteriorCache | None) -> PosteriorCache:
    """Return the user's cache of these `candidates`, or one that stores nothing."""
    points = require_candidates(candidates).points
    if cache is None:
        return PosteriorCache(candidates, max_bytes=0)
    if not isinstance(cache, PosteriorCache):
        raise InputError(
            f"`cache` must be a PosteriorCache, not a {type(cache).__name__}."
        )
    theirs = cache.candidates.points
    if theirs is not points and not np.array_equal(theirs, points):
        raise InputError(
            "`cache` belongs to another candidate set. Build it from the same one: "
            "`PosteriorCache(candidates)`."
        )
    return cache
