"""Which of a study's rows a told one stands for."""

import functools

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.study._values import values_of
from botorch_glw.study.storage._rows import Row
from botorch_glw.study.tables._matching import Matcher, could_round_to, last_places
from botorch_glw.study.tables._told import Told


class Known:
    """The rows of a study, for told ones to be compared with."""

    def __init__(self, rows: list[Row], matcher: Matcher) -> None:
        self._rows, self._matcher = rows, matcher
        self._X = np.array([row.x for row in rows])
        self._states = np.array([row.state for row in rows], dtype=str)
        self._has_result = np.array([bool(row.y) for row in rows], dtype=bool)
        self._Y = np.array([row.y for row in rows if row.y])
        self._sides = np.array([row.sides for row in rows if row.y])
        self._awaiting = {
            success: np.array([row.awaits(success) for row in rows], dtype=bool)
            for success in (False, True)
        }
        self._free = np.ones(len(rows), dtype=bool)

    @functools.cached_property
    def _places(self) -> Array:
        return last_places(self._X).reshape(-1, self._matcher.dim)

    def _distances(self, x: Array) -> Array:
        """To each finished row. Either may be the one that was rounded."""
        places = np.maximum(last_places(x), self._places)
        return self._matcher.distances(x, self._X, places)

    def _agreeing(self, y: Array, sides: Array) -> Array:
        """The results that `y` does not contradict."""
        agree = self._has_result.copy()
        if agree.any():
            gaps = np.isnan(self._Y) | np.isnan(y)
            same = could_round_to(y, self._Y) & (sides == self._sides)
            agree[self._has_result] = (gaps | same).all(axis=1)
        return agree

    def nearest(self, x: Array) -> list[Row]:
        """The rows at the one point that `x` is, up to rounding, if there is any."""
        distances = self._distances(x)
        here = (distances < np.inf) & (distances == distances.min(initial=np.inf))
        return [self._rows[j] for j in np.flatnonzero(here)]

    def has_failed(self, x: Array) -> bool:
        """Whether a run at `x` has ended without a result."""
        failed = ~self._has_result & ~self._awaiting[False]
        return bool((failed & (self._distances(x) < np.inf)).any())

    def pair(self, told: Told) -> dict[int, int]:
        """The study's row that each told row stands for: one to one, nearest first."""
        options = []
        for i, (x, y, sides, message) in enumerate(zip(*told[:4], strict=True)):
            success = message is None
            awaiting = self._awaiting[success]
            distance = np.where(awaiting, self._matcher.distances(x, self._X), np.inf)
            if told.listing and self._rows:
                same = self._agreeing(y, sides) if success else ~awaiting
                distance = np.where(same, self._distances(x), distance)
            state = "done" if success else "failed"
            state = "withdrawn" if told.state(i) == "withdrawn" else state
            unlike = self._states != state
            # A failure or a withdrawal is its own record, sooner than its rerun.
            options += [
                (unlike[j] and state != "done", distance[j], unlike[j], i, j)
                for j in np.flatnonzero(distance < np.inf).tolist()
            ]
        pairs: dict[int, int] = {}
        for *_, i, j in sorted(options):
            if i not in pairs and self._free[j]:
                pairs[i], self._free[j] = j, False
        return pairs

    def repeats(self, told: Told, i: int, noisy: bool) -> bool:
        """Whether a table's row without a pair is a copy. One in doubt is refused."""
        if not self._rows:
            return False
        assert told.listing is not None
        x, place, state = told.X[i], told.listing.places[i], told.state(i)
        here = self._distances(x) < np.inf
        agreeing = self._agreeing(told.Y[i], told.sides[i])
        if not noisy and (here & (agreeing | (told.messages[i] is not None))).any():
            return True
        rivals = (self._states == "done") & (not noisy)
        if state == "withdrawn":
            rivals = self._free & (rivals | (self._states == "withdrawn"))
        for j in np.flatnonzero(here & rivals)[:1]:
            raise InputError(f"{place} {_conflict(told, i, self._rows[j])}")
        coarse = could_round_to(x, self._X).all(axis=1) & self._free & ~here
        coarse &= agreeing | self._awaiting[False]
        if state in ("asked", "running", "done", "withdrawn") and coarse.any():
            raise InputError(
                f"{place} has the inputs {x.tolist()}, which are rounded too coarsely "
                f"to tell whether they are {self._rows[coarse.argmax()].x}. Keep more "
                "digits, or add it as a new point with `tell(X, Y)`."
            )
        return False


def _conflict(told: Told, i: int, row: Row) -> str:
    result = values_of(told.Y[i], told.sides[i])
    if row.state == "withdrawn":
        return (
            f"has the new result {result}, but is still marked as withdrawn. Set its "
            'state to "done" to store it.'
        )
    return (
        f"has the result {result}, but that point is stored with "
        f"{values_of(row.y, row.sides)}, and no result is overwritten. Put that back, "
        "`withdraw` it first, or add yours as another run with `tell(X, Y)`."
    )
