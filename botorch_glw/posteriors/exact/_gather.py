"""Some columns of the stored rows of V."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.jit import loop
from botorch_glw._compute.lanes import row
from botorch_glw._compute.threads import parallel_map

_TASK = 2**16  # Values, each of which waits for its own cache line.


@loop()
def _gather(rows: Array, indices: Array, out: Array) -> None:
    for i in range(len(out)):
        source, target = row(rows, i), out[i]
        for j in range(len(indices)):
            target[j] = source[indices[j]]


def gathered(stored: Array, width: int, indices: Array) -> Array:
    """The values at `indices` in the rows, `width` long, at the addresses `stored`."""
    if indices.size and not 0 <= indices.min() <= indices.max() < width:
        raise AssertionError("The loop checks no index, and these are out of range.")
    table = np.stack([stored, np.full(len(stored), width)], axis=1)
    out, places = np.empty((len(stored), len(indices))), indices.astype(np.uintp)
    step = -(-_TASK // max(len(indices), 1))

    def task(start: int) -> None:
        _gather(table[start : start + step], places, out[start : start + step])

    parallel_map(task, range(0, len(stored), step))
    return out
