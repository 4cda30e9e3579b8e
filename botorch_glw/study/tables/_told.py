"""Evaluations that a user has told a study, as checked arrays."""

import math
from typing import NamedTuple

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.study._values import (
    Value,
    failure_message,
    values_of,
)


class Listing(NamedTuple):
    """What a table of both `X` and `Y` says of each row, besides its numbers.

    Attributes:
        places: What a message calls it.
        states: Its state in lower case, which may be empty.
        notes: Its message, likewise.
    """

    places: list[str]
    states: list[str]
    notes: list[str]


class Told(NamedTuple):
    """Evaluations that have ended.

    Attributes:
        X: Their `n x d` inputs.
        Y: Their `n x m` outputs, with NaN for each that has none.
        sides: Which of those are censored, as in `Results`.
        messages: Why each failed, or None.
        listing: The rest of a table that had both.
        Yvar: The known variances of `Y`, if any were given.
    """

    X: Array
    Y: Array
    sides: Array
    messages: list[str | None]
    listing: Listing | None = None
    Yvar: Array | None = None

    def state(self, i: int) -> str:
        """What a table gives as the state of a row, if anything."""
        return self.listing.states[i] if self.listing else ""

    def values(self) -> list[list[Value]]:
        """The outputs, as `tell` would take them again."""
        return [values_of(*row) for row in zip(self.Y, self.sides, strict=True)]


def as_told(X: Array, Y: Array, sides: Array) -> Told:
    """An infinity that is not censored is a gap, and a row of gaps is a failure."""
    messages = [failure_message(values_of(*row)) for row in zip(Y, sides, strict=True)]
    return Told(
        X, np.where(np.isfinite(Y) | (sides != 0), Y, math.nan), sides, messages
    )
