"""A small weighted subset that stands for a large sum."""

import numpy as np

from botorch_glw._checks import Array

_STRIDE = 17  # Odd, as a Sobol sequence has patterns at powers of two.


def _at_least(values: Array, count: int) -> Array:
    """The sorted indices of the `count` least values, and usually of few others."""
    sample, k = values[::_STRIDE], 5 * count // (4 * _STRIDE) + 16
    if k < len(sample):
        found = np.flatnonzero(values <= np.partition(sample, k)[k])
        if len(found) >= count:
            return found
    return np.arange(len(values))


def thin(importance: Array, size: int, seed: int = 0) -> tuple[Array, Array]:
    """Pick up to `size` items with odds in proportion to `importance`.

    This is priority sampling. Each item has its own fixed random number, so a small
    change of the importances changes few picks, and none are repeated.

    Returns:
        The sorted indices, and the factors that make a sum over them an unbiased
        estimate of the whole sum. If no more than `size` items have any importance,
        all are picked and the sum is exact.
    """
    positive = importance > 0
    if (count := np.count_nonzero(positive)) <= size:
        return np.flatnonzero(positive), np.ones(count)
    ranks = np.random.default_rng(seed).random(len(importance))
    ranks -= 1
    np.divide(importance, ranks, out=ranks)  # Minus the priorities, so NaN is last.
    few = _at_least(ranks, size + 1)
    cut = np.partition(ranks[few], size)[size]  # Far faster than `argpartition`.
    picked = few[ranks[few] < cut]
    return picked, np.maximum(1.0, -cut / importance[picked])
