"""Memory for the hot loops."""

import contextlib
import weakref
from collections import deque

import numpy as np

from botorch_glw._checks import Array

_LARGEST_KEPT = 2**21  # Values. Larger arrays get huge pages, which fault rarely.
_spare: deque[Array] = deque(maxlen=8)


def _aligned(memory: Array, count: int, width: int) -> Array:
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + count * width].reshape(count, width)


def aligned_rows(count: int, width: int) -> Array:
    """An empty `count x width` array that starts on a cache line."""
    return _aligned(np.empty(count * width + 8), count, width)


def recycled_rows(count: int, width: int) -> Array:
    """`aligned_rows` for results that every step makes anew.

    Their memory is used again once no view of it is left. From the allocator it would
    come back unmapped, and the page faults cost a fifth of a step.
    """
    size = count * width + 8
    if size > _LARGEST_KEPT:
        return aligned_rows(count, width)
    memory = None
    with contextlib.suppress(IndexError):  # Another thread took the last one.
        for _ in range(len(_spare)):
            if len(found := _spare.popleft()) == size:
                memory = found
                break
            _spare.append(found)
    if memory is None:
        memory = np.empty(size)
    lease = np.frombuffer(memory.data)  # The base of every view, unlike a slice.
    weakref.finalize(lease, _spare.append, memory)
    return _aligned(lease, count, width)
