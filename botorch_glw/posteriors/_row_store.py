"""The core of a `PosteriorCache`: the rows of V, and which of them still hold."""

import threading

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._compute.threads import fork_safe
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._chunked import ChunkedPosterior
from botorch_glw.posteriors._exact import ExactPosterior
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._reading import check_model, read_exact
from botorch_glw.posteriors._sweep import padded_width, sweep
from botorch_glw.sampling._quadrature import Quadrature

_PAGE_ROWS = 8  # The store grows by whole pages, so no row is ever copied.


class RowStore:
    """Gives any posterior's moments at the points of `rule`, keeping what it can.

    Attributes:
        rule: The points.
        max_bytes: The limit on the stored rows, which may be raised at any time.
    """

    def __init__(self, rule: Quadrature, max_bytes: int) -> None:
        self.rule, self.max_bytes = rule, max_bytes
        self._lock = threading.RLock()
        self._pages: list[Array] = []
        self._addresses: list[int] = []
        self._factor: Factor | None = None  # What the stored rows belong to.
        self._valid = 0  # How many of them are right.
        self._columns: tuple[object, Array] | None = None
        self._last_read: ExactPosterior | None = None
        self._memo: tuple[ExactPosterior, tuple[Array, Array]] | None = None

    def read(
        self, model: Model, transform: PosteriorTransform | None
    ) -> ScalarPosterior:
        """The model's posterior, on the fast path if it can be."""
        bounds = self.rule.bounds
        check_model(model, transform, bounds.shape[1])
        exact = read_exact(model, transform, reuse=self._last_read)
        if exact is None:
            return fork_safe(lambda: ChunkedPosterior(model, transform, bounds))
        self._last_read = exact
        return exact

    def moments(self, posterior: ScalarPosterior) -> tuple[Array, Array]:
        """The moments as arrays that are shared, and so must not be written to."""
        if isinstance(posterior, ExactPosterior):
            with self._lock:
                return self._exact_moments(posterior)
        X = self.rule.X
        return require_finite_moments(*fork_safe(lambda: posterior.bulk_moments(X)))

    def transformed(self, posterior: ExactPosterior) -> Array:
        """The candidates' `columns`. A new transform makes the store stale."""
        with self._lock:
            if self._columns is None or self._columns[0] != posterior.transform_key:
                self._valid, self._memo = 0, None
                columns = posterior.columns(self.rule.X)
                if not np.isfinite(columns).all():
                    raise UnsupportedModelError(
                        "The input transform of `model` gives NaN at some `candidates`."
                    )
                self._columns = posterior.transform_key, columns
            return self._columns[1]

    def _exact_moments(self, posterior: ExactPosterior) -> tuple[Array, Array]:
        size, n, columns = len(self.rule.X), posterior.size, self.transformed(posterior)
        if self._memo is not None and _same_posterior(self._memo[0], posterior):
            return self._memo[1]
        stored = self._reserve(n)
        # Recorded first, so that an interrupted sweep leaves nothing wrong behind.
        self._valid = min(self._valid, posterior.factor.shared_rows(self._factor))
        self._factor = posterior.factor
        args = posterior.factor, posterior.z, posterior.offset, posterior.scale, columns
        mean, variance = sweep(*args, stored, self._valid)
        self._valid = len(stored)
        self._memo = posterior, (mean[:size], variance[:size])
        return self._memo[1]

    def _reserve(self, n: int) -> Array:
        """The addresses of `n` rows, or of as many as the budget allows."""
        width = padded_width(len(self.rule.X))
        allowed = self.max_bytes // (8 * width)
        missing = min(n, allowed) - len(self._addresses)
        if missing > 0:
            count = min(max(missing, _PAGE_ROWS), allowed - len(self._addresses))
            page = aligned_rows(count, width)
            self._pages.append(page)
            self._addresses += [page.ctypes.data + 8 * width * i for i in range(count)]
        return np.array(self._addresses[:n], dtype=np.intp)


def _same_posterior(a: ExactPosterior, b: ExactPosterior) -> bool:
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
