"""The stationary kernels of the fast path, as functions of the scaled distance.

`nu` is the Matern smoothness: 0.5, 1.5, 2.5, or infinity for the RBF kernel.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.jit import inlined
from botorch_glw._compute.lanes import WIDTH, exp, fill, fma, load, minimum, sqrt, store

Values = TypeVar("Values", Array, Tensor)

# Correlations stop falling near exp(-80). Smaller ones change no result, but their
# products are subnormal numbers, which are a hundred times slower.
_MAX_DECAY = 80.0
NO_EFFECTS = np.empty((2, 0))


def correlation(r2: Values, nu: float) -> Values:
    """k / k(0) at squared scaled distances `r2`, in NumPy or in torch."""
    xp: Any = torch if isinstance(r2, Tensor) else np
    if nu == math.inf:
        return xp.exp(-(0.5 * r2).clip(None, _MAX_DECAY))
    r = xp.sqrt((2 * nu * r2).clip(1e-36, _MAX_DECAY**2))
    if nu == 0.5:
        return xp.exp(-r)
    return (1 + r if nu == 1.5 else 1 + r * (1 + r / 3)) * xp.exp(-r)


def decay_rate(r2: Array, nu: float) -> Array | float:
    """-2 d(log k) / d(r2), for the kernels that `fit_surrogate` tries."""
    if nu == math.inf:
        return 1.0
    r = np.sqrt(2 * nu * r2)
    return 3 / (1 + r) if nu == 1.5 else 5 * (1 + r) / (3 + r * (3 + r))


def with_effects(R: Values, A: Values, B: Values, effects: Array) -> Values:
    """The correlation `R` of two sets of points, blended with any main effects.

    `effects` has a column for each input: the share of an RBF kernel of that input
    alone, and its length scale. `R` has the share that is left.
    """
    for i, (share, length) in enumerate(effects.T.tolist()):
        R = R if i else (1 - effects[0].sum()) * R
        gaps = (A[:, i, None] - B[:, i]) / length
        R = R + share * correlation(gaps * gaps, math.inf)
    return R


class Points(NamedTuple):
    """Points as the compiled loops take them.

    Attributes:
        scaled: The `m x d` points, less `origin`, times `rates`.
        effects: The share of each main effect, and its factor on a scaled square.
    """

    scaled: Array
    origin: Array
    rates: Array
    effects: Array

    @classmethod
    def of(
        cls, X: Array, origin: Array, lengths: Array, effects: Array = NO_EFFECTS
    ) -> "Points":
        """Any `origin` among the points keeps the digits of inputs far from 0."""
        rates, own = 1 / lengths, effects.copy()
        own[1] = (lengths[: own.shape[1]] / own[1]) ** 2
        return cls(
            np.ascontiguousarray((X - origin) * rates), origin.copy(), rates, own
        )


@inlined
def squared_distances(
    points: Points, C: Array, column: int, out: Array, at: int
) -> None:
    """From each point to one tile of the `d x width` points `C`, a tile of `out` each.

    From differences, since the cancellation of products would swamp variances near the
    nugget. Four sums run side by side, so that none waits.
    """
    S, origin, rates, _ = points
    last = len(S) - 1
    for i in range(0, len(S), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = fill(0.0)
        for e in range(np.uintp(len(rates))):
            x = (load(C, np.intp(e) * C.shape[1] + column) - origin[e]) * rates[e]
            p, q, r, s = x - S[i, e], x - S[j, e], x - S[k, e], x - S[m, e]
            a, b, c, d = fma(p, p, a), fma(q, q, b), fma(r, r, c), fma(s, s, d)
        store(out, at + i * WIDTH, a)
        store(out, at + j * WIDTH, b)
        store(out, at + k * WIDTH, c)
        store(out, at + m * WIDTH, d)


@inlined
def correlate(values: Array, start: int, stop: int, nu: float) -> None:
    """`correlation`, in place, from one tile's start to another's."""
    linear, quadratic = 1.0 if nu > 1 else 0.0, 1 / 3 if nu > 2 else 0.0
    if nu == math.inf:
        for i in range(start, stop, WIDTH):
            store(values, i, exp(minimum(load(values, i), 2 * _MAX_DECAY) * -0.5))
        return
    for i in range(start, stop, WIDTH):  # Apart, as one long chain would overlap less.
        store(values, i, minimum(sqrt(load(values, i) * (2 * nu)), _MAX_DECAY))
    for i in range(start, stop, WIDTH):
        r = load(values, i)
        store(values, i, fma(fma(r, quadratic, linear), r, 1.0) * exp(r * -1.0))


@inlined
def add_effects(points: Points, C: Array, column: int, values: Array, at: int) -> None:
    """`with_effects`, in place, on the tiles that `squared_distances` lays out."""
    S, origin, rates, effects = points
    rest = 1 - effects[0].sum()
    for e in range(np.uintp(effects.shape[1])):
        x = (load(C, np.intp(e) * C.shape[1] + column) - origin[e]) * rates[e]
        for i in range(len(S)):
            gap = x - S[i, e]
            square = minimum(fma(gap, gap, 0.0) * effects[1, e], 2 * _MAX_DECAY)
            before = load(values, at + i * WIDTH) * rest
            store(
                values, at + i * WIDTH, fma(exp(square * -0.5), effects[0, e], before)
            )
        rest = 1.0
