"""Reading told points: asked ones that come back rounded, and ones out of place."""

import warnings

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array


def _last_place(value: float) -> float:
    """The unit of the last digit in the shortest decimal form of `value`."""
    digits, exponent = np.format_float_scientific(value, trim="-").split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2]))


def matching_row(x: Array, pending: Array, spread: Array) -> int | None:
    """The row of `pending` that `x` is a rounded copy of, if any.

    Each coordinate may be off by the last digit that it was written with, up to a
    twentieth of that input's `spread`, and always by float32 rounding or a thousandth.
    """
    if not len(pending):
        return None
    places = [
        _last_place(np.float32(v) if np.float32(v) == v else v)  # type: ignore[arg-type]
        for v in x.clip(-1e38, 1e38)
    ]
    slack = np.clip(places, 1e-3 * spread, 0.05 * spread) + 1.2e-7 * abs(x)
    gaps = abs(pending - x)
    distance = np.where(
        (gaps <= slack).all(axis=1), (gaps / spread).max(axis=1), np.inf
    )
    return int(distance.argmin()) if distance.min() < np.inf else None


def warn_if_outside(X: Array, bounds: Array, spread: Array) -> None:
    """Name the columns that leave the box by a tenth of its width, or by `spread`."""
    lower, upper = bounds
    excess = np.maximum(lower - X, X - upper)
    far = excess > np.minimum(0.1 * (upper - lower), spread)
    columns = [
        f"column {i} is outside [{lower[i]:g}, {upper[i]:g}] in {far[:, i].sum()} of "
        f"{len(X)} rows, as far as {X[excess[:, i].argmax(), i]:g}"
        for i in np.flatnonzero(far.any(axis=0))
    ]
    if columns:
        warnings.warn(
            f"`X` lies far from the study's box: {'; '.join(columns)}. Are the columns "
            "in the order and the units of `p_x`?",
            InputDataWarning,
            stacklevel=3,
        )
