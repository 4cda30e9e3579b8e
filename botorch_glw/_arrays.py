"""Small tools for arrays that the numerical code shares.

The numerics run in NumPy. A formula that an optimizer differentiates is written once,
with `library` and `like`, so that it also takes torch tensors.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._threads import compiled

Values = TypeVar("Values", Array, Tensor)


class Frozen:
    """Base of the frozen dataclasses of which the numerics make changed copies."""

    def but(self, **changes: Any) -> Self:
        """Return a copy with other attributes."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def library(values: object) -> Any:
    """Return the module whose functions apply to `values`: torch or NumPy."""
    return torch if isinstance(values, Tensor) else np


def like(values: object, array: Any) -> Any:
    """Return `array` as a tensor if `values` is one, and otherwise unchanged."""
    if isinstance(values, Tensor):
        return torch.as_tensor(array, device=values.device)
    return array


def as_numpy(values: Any) -> Array:
    """Return a float64 copy of an array or a tensor, without any gradient."""
    plain = values.numpy(force=True) if isinstance(values, Tensor) else values
    return np.array(plain, float)


def in_chunks(function: Callable[[Tensor], Tensor], X: Values, size: int) -> Values:
    """Apply a function of tensors to `size` rows at a time, and join its results."""
    if isinstance(X, Tensor):
        return torch.cat([function(chunk) for chunk in X.split(size)])
    with torch.no_grad():
        # Results are copied, as small tensors between large ones fragment the heap.
        chunks = torch.tensor(X).split(size)
        return np.concatenate([as_numpy(function(chunk)) for chunk in chunks])


def safe_sqrt(variance: Values) -> Values:
    """Return a square root whose gradient is finite at 0."""
    return variance.clip(1e-300) ** 0.5


def safe_log(values: Values) -> Values:
    """Return a logarithm that is finite at 0, as is its gradient."""
    return library(values).log(values.clip(1e-300))


def squared(Z: Values) -> Values:
    """Return the sums of squares along the last axis. `sum` is slow on short rows."""
    return library(Z).einsum("...i,...i->...", Z, Z)


def unit_rows(E: Array) -> Array:
    """Return each row over its length."""
    return E / safe_sqrt(squared(E))[:, None]


def is_constant(values: Array) -> bool:
    """Return whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= 1e-14 * abs(values).max())


def many_inputs(dim: int) -> float:
    """Return 0 for up to 12 inputs, rising to 1 at 22.

    A few hundred runs cannot settle each of many inputs apart, and normal points in
    many dimensions lie on a thin shell. The remedies come in with this weight.
    """
    return min(max((dim - 12) / 10, 0.0), 1.0)


@compiled
def interpolated(table: Array, positions: Array) -> Array:
    """Return a table between its nodes. `np.interp` would search for each position."""
    values = np.empty(len(positions))
    for j in range(len(positions)):
        position = min(max(positions[j], 0.0), len(table) - 1.5)
        node = int(position)
        values[j] = table[node] + (position - node) * (table[node + 1] - table[node])
    return values


def thin(importance: Array, size: int, seed: int = 0) -> tuple[Array, Array]:
    """Pick up to `size` items, with odds in proportion to their `importance`.

    This is priority sampling. Each item has its own fixed random number, so a small
    change of the importances changes few picks, and no item is repeated.

    Returns:
        The sorted indices, and the factors that make a sum over them an unbiased
        estimate of the whole sum. If no more than `size` items have any importance,
        all of those are picked and the sum is exact.
    """
    rows = np.flatnonzero(importance > 0)
    if len(rows) <= size:
        return rows, np.ones(len(rows))
    uniforms = 1 - np.random.default_rng(seed).random(len(importance))
    priority = np.fmax(importance, 0) / uniforms  # NaN would sort as the largest.
    cut = np.partition(priority, -size - 1)[-size - 1]
    rows = np.flatnonzero(priority > cut)
    return rows, np.maximum(1.0, cut / importance[rows])


def match_rows(A: Array, B: Array) -> Array:
    """Return the index in `B` of each row of `A`, or -1 where `B` lacks the row.

    The second occurrence of a row is matched with its second occurrence, and so on.
    """
    places: dict[bytes, list[int]] = {}
    for i, row in enumerate(B):
        places.setdefault(row.tobytes(), []).append(i)
    return np.array([(places.get(row.tobytes()) or [-1]).pop(0) for row in A], int)


def common_rows(tables: Sequence[Array]) -> Array:
    """Return for each of `m` tables the `k` indices of the rows that all share."""
    rows = np.array([match_rows(tables[0], table) for table in tables])
    return rows[:, (rows >= 0).all(axis=0)]
