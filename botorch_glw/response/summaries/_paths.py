"""Draws of the whole response, at more points than a joint normal could hold."""

import itertools

import numpy as np
import torch

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe, torch_map
from botorch_glw.posteriors._row_store import threads_for
from botorch_glw.posteriors._warp import Warp
from botorch_glw.response.estimation._draws import normals
from botorch_glw.response.estimation._estimate import Estimate

PAIRS = 128  # Of opposite draws.
NODES = 256  # Where they are exact.
_PIECE = 2048


def finite_response(warp: Warp, u: Array) -> Array:
    """The response, held at a limit that stands for infinity."""
    return warp.response(u).clip(warp.low, warp.high)


def drawn(estimate: Estimate, X: Array, nodes: Array, level: float) -> Array:
    """The `draws x n` responses at `X`, as uncertain as the runs near `level` show."""
    source, turns = estimate.surrogate, itertools.count()
    assert source is not None
    scales = estimate.level_check.by_level(level)
    scales = scales.reshape(PAIRS, -1).mean(axis=1, keepdims=True)

    def more_normals() -> torch.Tensor:  # Other rows are independent.
        rows = np.roll(normals(), 37 * next(turns), 0)[:PAIRS, : len(nodes)]
        return torch.from_numpy(rows * scales)

    def draw() -> Array:
        with threads_for(source.posterior):
            at = posterior.paths(torch.from_numpy(nodes), more_normals)
            return np.hstack(torch_map(at, torch.from_numpy(X).split(_PIECE)))

    posterior = source.calibrated
    return finite_response(source.warp, fork_safe(draw))


def with_sampling_error(draws: Array, batches: Array) -> Array:
    """`draws` of some statistics, with the error that their values in batches show."""
    error = batches.std(axis=0, ddof=1) / len(batches) ** 0.5
    z = np.append(normals()[:PAIRS, -1], -normals()[:PAIRS, -1])
    return draws + np.multiply.outer(z / z.std(), error)


def summary(draws: Array, level: float) -> Array:
    """The median of `draws`, and the ends of their central interval."""
    return np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
