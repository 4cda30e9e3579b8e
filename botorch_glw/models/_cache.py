"""The posterior at the candidates, kept up to date at the cost of one pass a sample."""

import threading
from typing import Any

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import Array, as_count, as_tensor
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._compute.threads import fork_safe
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.models._belief import Belief, ExactBelief
from botorch_glw.models._chunked import ChunkedBelief
from botorch_glw.models._factor import Factor
from botorch_glw.models._reading import check_model, dtype_and_device, read_exact
from botorch_glw.models._sweep import padded_width, sweep
from botorch_glw.sampling._candidates import CandidateSet, check_candidates

DEFAULT_MAX_BYTES = 2**32
_PAGE_ROWS = 8  # The store grows by whole pages, so no row is ever copied.


class PosteriorCache:
    """A memo of the posterior mean and variance at the candidates that is never stale.

    It compares each model with the last one, so it is never told what changed. With the
    same hyperparameters and k more rows of data, it does k rank-one updates of O(N n)
    in one pass. Otherwise it rebuilds, in O(N n^2). A model that is not a plain
    `SingleTaskGP` goes through `model.posterior` in chunks.

    Threads may share a cache. A copied or pickled cache starts empty.

    Args:
        candidates: The N points.
        max_bytes: The limit on the store, which needs 8 N n bytes for n samples.
            Rows past it are recomputed at each call, with the same result.

    Example:
        >>> cache = PosteriorCache(candidates)
        >>> mean, variance = cache.moments(model)
    """

    def __init__(
        self, candidates: CandidateSet, *, max_bytes: int = DEFAULT_MAX_BYTES
    ) -> None:
        self._candidates = check_candidates(candidates)
        self._max_bytes = as_count(max_bytes, "max_bytes", 0)
        self._lock = threading.RLock()
        self._pages: list[Array] = []
        self._addresses: list[int] = []
        self._factor: Factor | None = None  # What the stored rows belong to.
        self._valid = 0  # How many of them are right.
        self._columns: tuple[object, Array] | None = None
        self._last_read: ExactBelief | None = None
        self._memo: tuple[ExactBelief, tuple[Array, Array]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"candidates": self._candidates, "max_bytes": self._max_bytes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        PosteriorCache.__init__(self, **state)

    def moments(
        self, model: Model, *, posterior_transform: PosteriorTransform | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance at the candidates.

        Args:
            model: A BoTorch model. It is put in eval mode, as `posterior` does.
            posterior_transform: Makes one response of several outputs.

        Returns:
            Two new float64 tensors of length N, on the model's device. The variance
            lacks the floor that GPyTorch puts on it.
        """
        mean, variance = self._moments(self._read(model, posterior_transform))
        device = dtype_and_device(model)[1]
        return as_tensor(mean, device), as_tensor(variance, device)

    def _read(self, model: Model, transform: PosteriorTransform | None) -> Belief:
        bounds = self._candidates.bounds.numpy()
        check_model(model, transform, bounds.shape[1])
        exact = read_exact(model, transform, reuse=self._last_read)
        if exact is None:
            return fork_safe(lambda: ChunkedBelief(model, transform, bounds))
        self._last_read = exact
        return exact

    def _moments(self, belief: Belief) -> tuple[Array, Array]:
        """The moments as arrays that are shared, and so must not be written to."""
        if isinstance(belief, ExactBelief):
            with self._lock:
                return self._exact_moments(belief)
        X = self._candidates.X.numpy()
        return require_finite_moments(*fork_safe(lambda: belief.bulk_moments(X)))

    def _transformed(self, belief: ExactBelief) -> Array:
        """`belief.columns` of the candidates. A new transform makes the store stale."""
        with self._lock:
            if self._columns is None or self._columns[0] != belief.transform_key:
                self._valid, self._memo = 0, None
                columns = belief.columns(self._candidates.X.numpy())
                if not np.isfinite(columns).all():
                    raise UnsupportedModelError(
                        "The input transform of `model` gives NaN at some `candidates`."
                    )
                self._columns = belief.transform_key, columns
            return self._columns[1]

    def _exact_moments(self, belief: ExactBelief) -> tuple[Array, Array]:
        size, n, columns = len(self._candidates), belief.size, self._transformed(belief)
        if self._memo is not None and _same_posterior(self._memo[0], belief):
            return self._memo[1]
        stored = self._reserve(n)
        # Recorded first, so that an interrupted sweep leaves nothing wrong behind.
        self._valid = min(self._valid, belief.factor.shared_rows(self._factor))
        self._factor = belief.factor
        args = belief.factor, belief.z, belief.offset, belief.scale, columns
        mean, variance = sweep(*args, stored, self._valid)
        self._valid = len(stored)
        self._memo = belief, (mean[:size], variance[:size])
        return self._memo[1]

    def _reserve(self, n: int) -> Array:
        """The addresses of `n` rows, or of as many as the budget allows."""
        width = padded_width(len(self._candidates))
        allowed = self._max_bytes // (8 * width)
        missing = min(n, allowed) - len(self._addresses)
        if missing > 0:
            count = min(max(missing, _PAGE_ROWS), allowed - len(self._addresses))
            page = aligned_rows(count, width)
            self._pages.append(page)
            self._addresses += [page.ctypes.data + 8 * width * i for i in range(count)]
        return np.array(self._addresses[:n], dtype=np.intp)


def _same_posterior(a: ExactBelief, b: ExactBelief) -> bool:
    return (
        (a.offset, a.scale) == (b.offset, b.scale)
        and np.array_equal(a.z, b.z)
        and a.factor.shared_rows(b.factor) == len(a.z)
    )


def require_finite_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Refuse a posterior with NaN or infinity, which would win any `argmax`."""
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        raise UnsupportedModelError(
            "`model` gives a mean or variance that is NaN or infinite within the "
            "candidates' box. Check its data and transforms, or narrow `bounds`."
        )
    return mean, variance


def cache_for(candidates: CandidateSet, cache: PosteriorCache | None) -> PosteriorCache:
    """The user's cache, checked against `candidates`, or one that stores nothing."""
    check_candidates(candidates)
    if cache is None:
        return PosteriorCache(candidates, max_bytes=0)
    if not isinstance(cache, PosteriorCache):
        raise InputError(
            f"`cache` must be a PosteriorCache, not a {type(cache).__name__}."
        )
    theirs = cache._candidates
    if theirs is not candidates and not np.array_equal(theirs.X, candidates.X):
        raise InputError(
            "`cache` belongs to another candidate set. Build it from the same one: "
            "`PosteriorCache(candidates)`."
        )
    return cache
