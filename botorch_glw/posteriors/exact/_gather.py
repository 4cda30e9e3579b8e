"""Some columns of the stored rows of V, and which those of given points are."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import loop
from botorch_glw._compute.lanes import prefetch, row
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._compute.threads import parallel_map
from botorch_glw.posteriors.exact._sweep import padded_width

_TASK = 2**16  # Values, each of which waits for its own cache line.
_AHEAD = 128  # Values that are prefetched, which halves the time.


@loop()
def _gather(rows: Array, indices: Array, out: Array) -> None:
    ahead = min(_AHEAD, len(indices))
    for i in range(len(out)):
        source, target, after = row(rows, i), out[i], min(i + 1, len(out) - 1)
        for j in range(len(indices)):
            if j + ahead < len(indices):
                prefetch(rows[i, 0] + 8 * np.intp(indices[j + ahead]))
            else:
                prefetch(
                    rows[after, 0] + 8 * np.intp(indices[j + ahead - len(indices)])
                )
            target[j] = source[indices[j]]


class Index:
    """Finds points among `X`, by a binary search for a sum of their coordinates."""

    def __init__(self, X: Array) -> None:
        self._X, spread = X, np.ptp(X, axis=0)
        factors = np.random.default_rng(0).uniform(1, 2, X.shape[1])
        self._factors = factors / np.where(spread > 1e-300, spread, 1.0)
        self._order = np.argsort(keys := self._keys_of(X))
        self._keys = keys[self._order]

    def _keys_of(self, X: Array) -> Array:
        """Not a product of matrices, whose rounding depends on the other points."""
        terms = zip(self._factors, X.T, strict=True)
        return sum((factor * column for factor, column in terms), np.zeros(len(X)))

    def rows_of(self, points: Array) -> Array | None:
        """A row of `X` that equals each of them, or None unless all are found."""
        places = np.searchsorted(self._keys, self._keys_of(points))
        rows = self._order.take(places, mode="clip")
        return rows if np.array_equal(self._X[rows], points) else None


def gathered(stored: Array, width: int, indices: Array) -> Array:
    """The values at `indices` in the rows, `width` long, at the addresses `stored`."""
    if indices.size and not 0 <= indices.min() <= indices.max() < width:
        raise AssertionError("The loop checks no index, and these are out of range.")
    table = np.stack([stored, np.full(len(stored), width)], axis=1)
    # Laid out as by `projected`, since BLAS's rounding may depend on that.
    out = aligned_rows(len(stored), padded_width(len(indices)))
    places = indices.astype(np.uintp)
    step = -(-_TASK // max(len(indices), 1))

    def task(start: int) -> None:
        _gather(table[start : start + step], places, out[start : start + step])

    parallel_map(task, range(0, len(stored), step))
    return out[:, : len(indices)]
