"""The rows of V that a cache keeps, and which of them still hold."""

import threading

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw.posteriors.exact._gather import Index, gathered
from botorch_glw.posteriors.exact._lookahead import SLOTS, Lookahead
from botorch_glw.posteriors.exact._posterior import ExactPosterior
from botorch_glw.posteriors.exact._sweep import Carry, padded_width

_PAGE_ROWS = 8  # The store grows by whole pages, so no row is ever copied.
_LEAST_VALUES = 2**22  # A smaller V is read faster than handed to another thread.
_LEAST_READ = 256  # With fewer rows, a column is computed faster than it is read.


class Rows:
    """The moments of exact GPs at the points `X`, each from what the last one left."""

    def __init__(self, X: Array) -> None:
        self._X, self._width, self._lock = X, padded_width(len(X)), threading.RLock()
        self._rows: list[Array] = []
        self._addresses: list[int] = []
        self._valid = 0  # How many rows are right for the `_last` posterior.
        self._last: ExactPosterior | None = None
        self._moments: tuple[Array, Array] | None = None  # Set once its sweep ended.
        self._columns: tuple[object, Array] | None = None
        self._sums = aligned_rows(2, self._width)
        self._lookahead = Lookahead(self._width)
        self._index: Index | None = None
        # Whether the last update left the earlier results as they were. Otherwise the
        # mean needs a whole pass, and a begun row saves nothing.
        self._appending = False

    def transformed(self, posterior: ExactPosterior) -> Array:
        """The points' `columns`. A new transform makes the rows stale."""
        with self._lock:
            if self._columns is None or self._columns[0] != posterior.transform_key:
                self._valid, self._moments = 0, None
                columns = posterior.columns(self._X)
                if not np.isfinite(columns).all():
                    raise UnsupportedModelError(
                        "The input transform of `model` gives NaN at some `candidates`."
                    )
                self._columns = posterior.transform_key, columns
            return self._columns[1]

    def expect(self, scores: Array) -> None:
        """The next run is likely to be the best by these, which go as the variance."""
        with self._lock:
            self._lookahead.scores = scores

    def begin(self, x: Array, max_bytes: int) -> None:
        """The point `x` has been picked, to follow those of the last posterior."""
        with self._lock:
            last, n, allowed = self._last, self._valid, max_bytes // (8 * self._width)
            if not (last and self._moments and self._appending):
                return
            if n == last.size < allowed and n * self._width >= _LEAST_VALUES:
                where = (
                    self.transformed(last),
                    self._reserve(n + 1, allowed),
                    self._rows,
                )
                guess = n < allowed - SLOTS - _PAGE_ROWS
                point = last.columns(x[None])[:, 0]
                self._lookahead.begin(point, last.factor, *where, guess)

    def moments(self, posterior: ExactPosterior, max_bytes: int) -> tuple[Array, Array]:
        """Arrays that are shared, and so must not be written to."""
        with self._lock:
            columns, last = self.transformed(posterior), self._last
            if self._moments and last and _same_posterior(last, posterior):
                return self._moments
            allowed = max_bytes // (8 * self._width)
            stored = self._reserve(posterior.size, allowed)
            kept = min(
                self._valid, posterior.factor.shared_rows(last.factor if last else None)
            )
            summed = bool(
                self._moments and last and np.array_equal(last.z, posterior.z[:kept])
            )
            # Recorded first, so that an interrupted sweep leaves nothing wrong behind.
            self._valid, self._last, self._moments = kept, posterior, None
            self._appending = summed if kept else self._appending
            carry = Carry(self._sums, summed)
            carry = self._lookahead.take(carry, posterior.factor, kept, self._rows)
            mean, variance = posterior.swept(columns, stored, kept, carry)
            self._valid, size = len(stored), len(self._X)
            self._moments = mean[:size], variance[:size]
            return self._moments

    def projected(self, posterior: ExactPosterior, X: Array) -> Array | None:
        """The posterior's V at `X`, if all of it is stored and worth reading."""
        with self._lock:
            swept, last, n = self._moments, self._last, posterior.size
            if not (swept and last and self._valid == n >= _LEAST_READ):
                return None
            same = last.factor is posterior.factor
            if not (same and last.transform_key == posterior.transform_key):
                return None
            self._index = index = self._index or Index(self._X)
            stored = np.array(self._addresses[:n], np.intp)
        if (rows := index.rows_of(X)) is None:
            return None
        V = gathered(stored, self._width, rows)
        return V if self._moments is swept else None  # Or another thread's sweep began.

    def _reserve(self, n: int, allowed: int) -> Array:
        """The addresses of `n` rows, or of as many as are `allowed`."""
        missing = min(n, allowed) - len(self._addresses)
        if missing > 0:
            count = min(max(missing, _PAGE_ROWS), allowed - len(self._addresses))
            self._rows += (page := list(aligned_rows(count, self._width)))
            self._addresses += [row.ctypes.data for row in page]
        return np.array(self._addresses[:n], dtype=np.intp)


def _same_posterior(a: ExactPosterior, b: ExactPosterior) -> bool:
    return (
        (a.offset, a.scale) == (b.offset, b.scale)
        and np.array_equal(a.z, b.z)
        and np.array_equal(a.slopes, b.slopes)  # type: ignore[arg-type]
        and np.array_equal(a.curvatures, b.curvatures)  # type: ignore[arg-type]
        and a.factor.shared_rows(b.factor) == len(a.z)
    )
