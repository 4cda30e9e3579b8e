"""The arguments of the questions that a distribution answers."""

import numpy as np

from botorch_glw._checks import Array, TensorLike, as_array, as_number, require_finite
from botorch_glw._exceptions import InputError


def as_levels(y: TensorLike) -> Array:
    """The argument `y`, which may be infinite."""
    levels = as_array(y, "y")
    if np.isnan(levels).any():
        raise InputError("`y` has NaN.")
    return levels


def as_probabilities(p: TensorLike) -> Array:
    """The argument `p`."""
    values = as_array(p, "p")
    wrong = ~((values >= 0) & (values <= 1))
    if wrong.any():
        raise InputError(
            f"`p` must be a probability in [0, 1], not {values[wrong][0]}."
        )
    return values


def as_tail_probabilities(probability: TensorLike) -> Array:
    """The argument `probability` of a shortfall."""
    values = as_array(probability, "probability")
    if (wrong := ~((values > 0) & (values <= 1))).any():
        raise InputError(
            "`probability` is the share of the tail, above 0 and at most 1, not "
            f"{values[wrong][0]}."
        )
    return values


def exceedance_of_period(period: TensorLike, rate: float) -> Array:
    """The probability that the arguments `period` and `rate` stand for."""
    rate = as_number(rate, "rate", positive=True)
    events = require_finite(as_array(period, "period"), "period") * rate
    if (events < 1).any():
        raise InputError(
            "`period` times `rate` counts the events in a period, and must be "
            f"at least 1, not {events.min():g}."
        )
    return np.asarray(1 / events)


def as_confidence(level: float) -> float:
    """The argument `level` of an interval."""
    if not (value := as_number(level, "level", positive=True)) < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.9, not {level}.")
    return value
