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
    positive = np.flatnonzero(importance > 0)
    if len(positive) <= size:
        return positive, np.ones(len(positive))
    priority = importance / (1 - np.random.default_rng(seed).random(len(importance)))
    order = np.argpartition(-priority, size)
    picked = np.sort(order[:size])
    return picked, np.maximum(1.0, priority[order[size]] / importance[picked])
