"""The scales on which the response may be taken."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.posteriors._warp import IDENTITY, Warp

_LEAST_JUMP = 0.1  # Of the results' range.


def pattern_search(
    cost: Callable[[Array], float], start: Array, step: float, least: float
) -> Array:
    """Minimize along the axes, halving the step down to `least`.

    It only compares costs, so rounding in them rarely changes where it ends.
    """
    best, lowest = start, cost(start)
    moves = [sign * axis for axis in np.eye(len(start)) for sign in (1, -1)]
    for _ in range(200):
        if step < least:
            break
        for i, move in enumerate(moves):
            if (value := cost(best + step * move)) < lowest - 1e-3:
                best, lowest = best + step * move, value
                moves.insert(0, moves.pop(i))
                break
        else:
            step /= 2
    return best


def is_tunable(warp: Warp) -> bool:
    """Whether the warp has a parameter that is learned."""
    return warp.kind in ("sinh", "jump") or (warp.kind == "exp" and warp.shift != 0)


def tuned(warp: Warp, y: Array, cost: Callable[[Warp], float], least: float) -> Warp:
    """`warp` with its parameter at a minimum of `cost`, to a relative `least`."""
    if warp.kind == "jump":
        low, high = y[y <= warp.shift].max(), y[y > warp.shift].min()

        def narrower(step: Array) -> Warp:
            return across(
                low, high, float(np.clip(0.02 * math.exp(step[0]), 1e-6, 0.4))
            )

        return narrower(
            pattern_search(lambda s: cost(narrower(s)), np.zeros(1), 1.0, least)
        )
    end, span = y.min() if warp.scale > 0 else y.max(), np.ptp(y)
    size = warp.scale if warp.kind == "sinh" else abs(warp.shift - end)

    def moved(step: Array) -> Warp:
        value = float(np.clip(size * math.exp(step[0]), 1e-12 * span, 30 * span))
        if warp.kind == "sinh":
            return dataclasses.replace(warp, scale=value)
        return dataclasses.replace(warp, shift=end - math.copysign(value, warp.scale))

    return moved(
        pattern_search(lambda step: cost(moved(step)), np.zeros(1), 1.0, least)
    )


def holds(warp: Warp, y: Array) -> bool:
    """Whether every result has a finite latent value."""
    if warp.kind == "jump" and ((y > warp.shift) & (y < warp.shift + warp.power)).any():
        return False
    return bool(np.isfinite(warp.inverse(y)).all())


def across(low: float, high: float, share: float = 1e-6) -> Warp:
    """The warp that jumps between two results, but for a `share` at each end."""
    margin = share * (high - low)
    return Warp("jump", float(low + margin), power=float(high - low - 2 * margin))


def warp_options(U: Array, y: Array) -> list[Warp]:
    """The identity, the logarithm if `y` has one sign, asinh, a jump, and shifted logs.

    The last have their parameter set to make `y` most nearly linear in the inputs `U`.
    """
    basis = np.linalg.qr(np.c_[np.ones(len(y)), U])[0]

    def regression(warp: Warp) -> float:
        if not holds(warp, y):
            return math.inf
        u = warp.inverse(y)
        residual = max(np.linalg.norm(u - basis @ (basis.T @ u)), 1e-12 * u.std())
        return len(y) * math.log(residual) + np.log(warp.slope(y)).sum()

    span, typical = float(np.ptp(y)), float(np.median(abs(y[y != 0])))
    warps = [IDENTITY, *(Warp("exp", scale=s * span) for s in (1, -1))]
    if abs(y).max() > 5 * typical:
        warps.append(Warp("sinh", scale=typical))
    if len(y) >= U.shape[1] + 6:
        inner = np.sort(y)[1:-1]  # One result alone beyond a gap shows no jump.
        widest = np.diff(inner).argmax()
        if inner[widest + 1] - inner[widest] > span * _LEAST_JUMP:
            warps.append(
                tuned(across(inner[widest], inner[widest + 1]), y, regression, 1e-4)
            )
        for end, sign in ((y.min(), 1), (y.max(), -1)):
            gap = float(np.median(abs(y - end))) or span
            warp = Warp("exp", end - sign * gap, sign * span)
            warp = tuned(warp, y, regression, 1e-9)
            if 1e-3 * gap < abs(warp.shift - end) < 3 * span or regression(
                warp
            ) < regression(IDENTITY) - 2 * len(y):
                warps.append(warp)
    return [warp for warp in warps if holds(warp, y)]
