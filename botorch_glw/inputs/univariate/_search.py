"""Inverting many CDFs at once, where a library would search point by point."""

from collections.abc import Callable

import numpy as np

from botorch_glw._checks import Array


def _ordinal(bits: Array) -> Array:
    """The rank of a float among all floats, from its bits."""
    return np.where(bits < 0, -(bits & np.int64(2**63 - 1)), bits)


def least_float(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least x in [low, high] at which `reached` holds, as it does from there on.

    It halves the count of floats between the two, so their scale does not matter.
    """

    def value(rank: Array) -> Array:
        return np.copysign(abs(rank).view(np.float64), rank)

    a, b = (_ordinal(np.array(x, dtype=np.float64).view(np.int64)) for x in (low, high))
    for _ in range(64):
        middle = (a >> 1) + (b >> 1) + (a & b & 1)
        passed = reached(value(middle))
        a, b = np.where(passed, a, middle), np.where(passed, middle, b)
    return value(b)


def least_integer(reached: Callable[[Array], Array], start: Array) -> Array:
    """The least integer at which `reached` holds, searched for outwards from `start`.

    It is NaN if there is none within 2^50.
    """
    down = reached(start)
    near, far, step = start, start, np.where(down, -1.0, 1.0)
    going = np.ones(len(start), bool)
    for _ in range(50):
        near, far = np.where(going, far, near), np.where(going, far + step, far)
        going, step = going & (reached(far) == down), 2 * step
        if not going.any():
            break
    low, high = np.minimum(near, far), np.maximum(near, far)
    while (high - low > 1).any():
        middle = np.floor((low + high) / 2)
        passed = reached(middle)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return np.where(going, np.nan, high)
