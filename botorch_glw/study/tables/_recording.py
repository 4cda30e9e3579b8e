"""Storing what was told: which rows are new, which are awaited, which are known."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.study._values import values_of
from botorch_glw.study.storage._rows import Row
from botorch_glw.study.storage._transaction import Transaction
from botorch_glw.study.tables._matching import Matcher, could_round_to, last_places
from botorch_glw.study.tables._told import Told


def record(
    transaction: Transaction, told: Told, matcher: Matcher, noisy: bool
) -> list[int]:
    """Store `told`, and return the positions of the results that were new.

    Args:
        transaction: Which an error must roll back.
        told: If it is a whole table, the rows that are stored already are skipped.
        matcher: For the study's inputs.
        noisy: Whether a point may have two different results.
    """
    rows = transaction.rows()
    known = _Known(rows, matcher)
    pairs = known.pair(told)
    new = []
    for i, (x, y, sides, message) in enumerate(zip(*told[:4], strict=True)):
        row = rows[pairs[i]] if i in pairs else None
        if row is None and told.places is not None and known.repeats(told, i, noisy):
            continue
        if row is None or row.awaits(message is None):
            id = transaction.add(x, "asked") if row is None else row.id
            transaction.finish(id, x, y.tolist(), message, sides.tolist())
            if told.Yvar is not None and message is None:
                transaction.set_variance(id, told.Yvar[i].tolist())
            new.append(i)
        elif row.state == "done" and (np.isnan(row.y) & ~np.isnan(y)).any():
            both = np.where(np.isnan(row.y), [y, sides], np.array([row.y, row.sides]))
            transaction.complete(row.id, *both.tolist())
    return new


class _Known:
    """The rows of a study, for told ones to be compared with."""

    def __init__(self, rows: list[Row], matcher: Matcher) -> None:
        self._rows, self._matcher = rows, matcher
        self._X = np.array([row.x for row in rows])
        self._done = np.array([row.state == "done" for row in rows], dtype=bool)
        self._Y = np.array([row.y for row in rows if row.state == "done"])
        self._sides = np.array([row.sides for row in rows if row.state == "done"])
        self._awaiting = {
            success: np.array([row.awaits(success) for row in rows], dtype=bool)
            for success in (False, True)
        }
        self._places: Array | None = None
        self._free = np.ones(len(rows), dtype=bool)

    def _distances(self, x: Array) -> Array:
        """To each finished row. Either may be the one that was rounded."""
        if self._places is None:
            self._places = last_places(self._X)
        places = np.maximum(last_places(x), self._places)
        return self._matcher.distances(x, self._X, places)

    def _agreeing(self, y: Array, sides: Array) -> Array:
        """The results that `y` does not contradict."""
        agree = self._done.copy()
        if agree.any():
            gaps = np.isnan(self._Y) | np.isnan(y)
            same = could_round_to(y, self._Y) & (sides == self._sides)
            agree[self._done] = (gaps | same).all(axis=1)
        return agree

    def pair(self, told: Told) -> dict[int, int]:
        """The study's row that each told row stands for: one to one, nearest first."""
        options = []
        for i, (x, y, sides, message) in enumerate(zip(*told[:4], strict=True)):
            success = message is None
            awaiting = self._awaiting[success]
            distance = np.where(awaiting, self._matcher.distances(x, self._X), np.inf)
            if told.places is not None and self._rows:
                same = self._agreeing(y, sides) if success else ~awaiting
                distance = np.where(same, self._distances(x), distance)
            state = "done" if success else "failed"
            options += [
                (distance[j], self._rows[j].state != state, i, j)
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
        assert told.places is not None and told.listed is not None
        x, y, success = told.X[i], told.Y[i], told.messages[i] is None
        here, agreeing = self._distances(x) < np.inf, self._agreeing(y, told.sides[i])
        if not noisy and (here & (agreeing if success else True)).any():
            return True
        for j in np.flatnonzero(here & self._done & (not noisy))[:1]:
            stored = values_of(self._rows[j].y, self._rows[j].sides)
            raise InputError(
                f"{told.places[i]} has the result {told.values()[i]}, but that point "
                f"is stored with {stored}, and no result is overwritten. Put that "
                "back, or add yours as another run with `tell(X, Y)`."
            )
        coarse = could_round_to(x, self._X).all(axis=1) & self._free & ~here
        coarse &= (agreeing | self._awaiting[False]) & told.listed[i]
        for j in np.flatnonzero(coarse)[:1]:
            raise InputError(
                f"{told.places[i]} has the inputs {x.tolist()}, which are rounded too "
                f"coarsely to tell whether they are {self._rows[j].x}. Keep more "
                "digits, or add it as a new point with `tell(X, Y)`."
            )
        return False
