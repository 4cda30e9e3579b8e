"""A small weighted subset that stands for a large sum."""

import numpy as np

from botorch_glw._checks import Array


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
    cut = np.partition(ranks, size)[size]  # Several times as fast as `argpartition`.
    picked = np.flatnonzero(ranks < cut)
    return picked, np.maximum(1.0, -cut / importance[picked])
