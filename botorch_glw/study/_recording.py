"""Storing what was told: which rows are new, which are awaited and which are known.

Points come back from laboratories and spreadsheets with fewer digits than they left
with, and a whole table is told again and again as it fills up. So each told row is
first paired with the stored row that it stands for. No result is ever overwritten, and
a row whose meaning is in doubt is refused.
"""

import functools
import re

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, warn
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import input_label
from botorch_glw.study._columns import values_of
from botorch_glw.study._store import Transaction
from botorch_glw.study._tables import Note, Told
from botorch_glw.study.storage import NO_RESULT, PENDING, Row, pack

_FLOAT32 = 1.2e-7  # The relative error of a value that has been held in float32.
_MOST_ROUNDING = 0.05  # A rounded input is off by at most this share of its spread.
_CRASHED = re.compile("fail|crash|error|abort|diverg|time.?out|cancel|killed|not conv")
_HOW = 'To take it out of the answer, set its state to "withdrawn", or use `withdraw`.'


@functools.partial(np.vectorize, otypes=[float])
def _last_place(value: float) -> float:
    """Return the unit of the last digit in the shortest decimal form of a value."""
    if not abs(value) < 1e38:
        return 1.0
    short = np.float32(value) if float(np.float32(value)) == value else value
    digits, exponent = np.format_float_scientific(short, trim="-").split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2]))


@np.errstate(invalid="ignore")
def _could_round_to(written: Array, exact: Array) -> Array:
    """Return where `written` may be `exact`, rounded. 100 does not pass for 140."""
    places = np.minimum(_last_place(written), np.maximum(1.0, 0.1 * abs(written)))
    near = abs(written - exact) <= 0.5 * places + _FLOAT32 * abs(written)
    return np.where(np.isinf(written), written == exact, near)


class Matcher:
    """Compares points up to rounding, on the scale of each input.

    Args:
        candidates: The candidates, which give the box and the discrete values.
        spread: A positive scale for each input, usually its interquartile range.
    """

    def __init__(self, candidates: CandidateSet, spread: Array) -> None:
        self._candidates = candidates
        self._spread = spread
        self._values = list(map(candidates.values, range(len(spread))))
        # Two values of a discrete input are different points, however near they are.
        self._tolerance = spread * [values is None for values in self._values]

    def restored(self, X: Array) -> Array:
        """Return `X` with the rounding of constants and discrete values undone."""
        X = X.copy()
        for column, values in zip(X.T, self._values, strict=True):
            if values is not None:
                nearest = np.array([values[abs(values - x).argmin()] for x in column])
                close = abs(column - nearest) <= 0.1 * abs(nearest)
                np.copyto(
                    column, nearest, where=close & _could_round_to(column, nearest)
                )
        return X

    def distances(self, x: Array, X: Array, places: Array | None = None) -> Array:
        """Return how far `x` is from each row of `X`, or infinity unless it is a copy.

        Each coordinate may be off by its last digit, up to a twentieth of that input's
        spread, and always by float32 rounding. Unless the `places` of the last digits
        are given, it may also be off by a thousandth of the spread.
        """
        if places is None:
            places = np.maximum(_last_place(x), 1e-3 * self._tolerance)
        slack = np.minimum(places, _MOST_ROUNDING * self._tolerance) + _FLOAT32 * abs(x)
        gaps = abs(X.reshape(-1, len(x)) - x)
        near = (gaps <= slack).all(axis=1)
        return np.where(near, (gaps / self._spread).max(axis=1), np.inf)

    def copies(self, x: Array, X: Array) -> list[int]:
        """Return the rows of `X` that are `x`, or what rounding has left of it."""
        near = np.flatnonzero(self.distances(x, X, self._spread) < np.inf).tolist()
        return [j for j in near if _could_round_to(X[j], x).all()]

    def refuse_other_units(self, X: Array) -> None:
        """Refuse a sheet's column that lies wholly outside the range of its input.

        That range is the box, but where the box goes on to the end of the support, as
        to 0 for a lognormal law, the range ends where the probability does.
        """
        own = self._candidates
        points = self._candidates.points
        if own.joint:
            Z = np.outer([-7.0, 7.0], np.ones(own.joint.dim))
            points = np.vstack([points, own.insert_fixed(own.joint.from_normal(Z))])
        ends = np.clip([points.min(axis=0), points.max(axis=0)], *own.box)
        slack = np.minimum(_MOST_ROUNDING * self._spread, 0.1 * abs(ends))
        outside = (ends[0] - slack[0] > X) | (ends[1] + slack[1] < X)
        for i in np.flatnonzero(outside.all(axis=0) & outside.any(axis=0)).tolist():
            raise InputError(
                f"Every new row has {input_label(own.names, i)} outside its range, "
                f"{ends[0, i]:g} to {ends[1, i]:g}: the first has {X[0, i]:g}. Is that "
                "column in other units? Nothing was stored."
            )

    def warn_if_outside(self, X: Array) -> None:
        """Warn of columns that leave the box by a tenth of its width or the spread."""
        lower, upper = self._candidates.box
        names = self._candidates.names
        excess = np.maximum(lower - X, X - upper)
        far = excess > np.minimum(0.1 * (upper - lower), self._spread)
        columns = [
            f"column {i if names is None else repr(names[i])} is outside "
            f"[{lower[i]:g}, {upper[i]:g}] in {far[:, i].sum()} of {len(X)} rows, as "
            f"far as {X[excess[:, i].argmax(), i]:g}"
            for i in np.flatnonzero(far.any(axis=0))
        ]
        if columns:
            warn(
                f"`X` lies far from the study's box: {'; '.join(columns)}. Are the "
                "columns in the order and the units of `p_x`?",
                InputDataWarning,
            )


class _StoredRows:
    """A study's rows as arrays, for told rows to be compared with."""

    def __init__(self, rows: list[Row], matcher: Matcher, dim: int) -> None:
        self.rows = rows
        self.matcher = matcher
        self.X = np.reshape([row.x for row in rows], (-1, dim))
        self.states = np.array([row.state for row in rows], str)
        self.pending = np.isin(self.states, PENDING)
        self.awaits_result = np.array([row.awaits(True) for row in rows], bool)
        self.has_result = np.array([bool(row.y) for row in rows], bool)
        self.Y = np.array([row.y for row in rows if row.y])
        self.sides = np.array([row.sides for row in rows if row.y])
        self.unpaired = np.ones(len(rows), bool)

    @functools.cached_property
    def _places(self) -> Array:
        return _last_place(self.X)

    def distances(self, x: Array) -> Array:
        """Return the distance to each row, where either may be the rounded one."""
        places = np.maximum(_last_place(x), self._places)
        return self.matcher.distances(x, self.X, places)

    def has_crashed(self, x: Array) -> bool:
        """Return whether a run at `x` is on record as giving no result."""
        return bool(
            (self.distances(x)[~self.has_result & ~self.pending] < np.inf).any()
        )

    def _agreeing(self, told: Told, i: int) -> Array:
        """Return which rows have a result that told row `i` does not contradict."""
        agree = self.has_result.copy()
        y = told.Y[i]
        if agree.any():
            same = _could_round_to(y, self.Y) & (told.sides[i] == self.sides)
            agree[self.has_result] = (same | np.isnan(self.Y) | np.isnan(y)).all(axis=1)
        return agree

    def pair(self, told: Told, notes: list[Note]) -> dict[int, Row]:
        """Return the row that each told row stands for: one to one, nearest first."""
        options = []
        for i, x in enumerate(told.X):
            success = told.messages[i] is None
            awaiting = self.awaits_result if success else self.pending
            distance = np.where(awaiting, self.matcher.distances(x, self.X), np.inf)
            if told.listing:
                same = self._agreeing(told, i) if success else ~awaiting
                distance = np.where(same, self.distances(x), distance)
            state = "done" if success else "failed"
            state = "withdrawn" if notes[i].state == "withdrawn" else state
            unlike = self.states != state
            # A failure or a withdrawal is its own record, sooner than its rerun.
            options += [
                (unlike[j] and state != "done", distance[j], unlike[j], i, j)
                for j in np.flatnonzero(distance < np.inf)
            ]
        pairs: dict[int, Row] = {}
        for *_, i, j in sorted(options):
            if i not in pairs and self.unpaired[j]:
                pairs[i] = self.rows[j]
                self.unpaired[j] = False
        return pairs

    def is_repeat(self, told: Told, i: int, note: Note, noisy: bool) -> bool:
        """Return whether an unpaired row of a table repeats a stored one.

        A row that contradicts a stored result is refused, and so is one that is
        rounded too coarsely to tell.
        """
        x = told.X[i]
        agreeing = self._agreeing(told, i)
        here = self.distances(x) < np.inf
        if not noisy and (here & (agreeing | (told.messages[i] is not None))).any():
            return True
        rivals = (self.states == "done") & (not noisy)
        if note.state == "withdrawn":
            rivals = self.unpaired & (rivals | (self.states == "withdrawn"))
        for j in np.flatnonzero(here & rivals)[:1]:
            row = self.rows[j]
            result = values_of(told.Y[i], told.sides[i])
            raise InputError(
                f"{note.place} has the new result {result}, but is still marked as "
                'withdrawn. Set its state to "done" to store it.'
                if row.state == "withdrawn"
                else f"{note.place} has the result {result}, but that point is stored "
                f"with {values_of(row.y, row.sides)}, and no result is overwritten. "
                "Put that back, `withdraw` it first, or add yours as another run with "
                "`tell(X, Y)`."
            )
        coarse = _could_round_to(x, self.X).all(axis=1) & self.unpaired & ~here
        coarse &= agreeing | self.pending
        if note.state in (*PENDING, "done", "withdrawn") and coarse.any():
            raise InputError(
                f"{note.place} has the inputs {x.tolist()}, which are rounded too "
                f"coarsely to tell whether they are {self.rows[coarse.argmax()].x}. "
                "Keep more digits, or add it as a new point with `tell(X, Y)`."
            )
        return False

    def object_to_edits(self, row: Row, x: Array, success: bool, note: Note) -> None:
        """Warn or raise if a table asks for what `tell` will not do to a stored row."""
        if row.state == "withdrawn" and success:
            warn(
                f"{note.place} has a result that was withdrawn, and it stays so. To "
                "put it back, use `tell(X, Y)`.",
                InputDataWarning,
            )
        if row.state != "done" or note.message.startswith(NO_RESULT):  # It came late.
            return
        if not success:
            raise InputError(
                f"{note.place} is a failure, but that point is stored with a result, "
                f"and no result is overwritten. {_HOW}"
            )
        if note.state == "failed" and not self.has_crashed(x):
            warn(
                f'{note.place} has the state "failed", but its result is stored and '
                f"counts. {_HOW}",
                InputDataWarning,
            )


def record(
    transaction: Transaction, told: Told, matcher: Matcher, noisy: bool
) -> list[int]:
    """Store what was told, and return the positions of the rows that were new.

    Args:
        transaction: The open transaction, which an error must roll back.
        told: The evaluations. Of a whole table, rows that are stored are skipped.
        matcher: The matcher of the study's inputs.
        noisy: Whether one point may have two different results.
    """
    stored = _StoredRows(transaction.rows(), matcher, told.X.shape[1])
    notes = told.listing or [Note()] * len(told.X)
    pairs = stored.pair(told, notes)
    new = []
    for i, (x, y, sides, message, note) in enumerate(
        zip(*told[:4], notes, strict=True)
    ):
        row = pairs.get(i)
        success = message is None
        if not row and told.listing and stored.is_repeat(told, i, note, noisy):
            continue
        id = row.id if row else transaction.add(x, "asked", purpose="told")
        if not row or row.awaits(success):
            if (
                success
                and _CRASHED.search(note.state)
                and not (y.any() and stored.has_crashed(x))
            ):
                raise InputError(
                    f"{note.place} has the state '{note.state}', and also a result. If "
                    'that is a placeholder, clear it and set the state to "failed". If '
                    'it is real, set the state to "done".'
                )
            variance = told.Yvar[i].tolist()
            cell = pack(variance) if success and np.isfinite(variance).any() else None
            transaction.finish(
                id,
                x,
                message,
                y.tolist(),
                sides.tolist(),
                variance=cell,
                series=told.series[i] if told.series else None,
            )
            new.append(i)
        elif note.state != "withdrawn":
            stored.object_to_edits(row, x, success, note)
            if row.state == "done" and (np.isnan(row.y) & ~np.isnan(y)).any():
                both = np.where(
                    np.isnan(row.y), [y, sides], np.array([row.y, row.sides])
                )
                transaction.complete(id, *both.tolist())
        if note.state == "withdrawn" and not (row and row.state == "withdrawn"):
            transaction.withdraw(id, note.message)
    return new


def withdraw(transaction: Transaction, X: Array, reason: str, matcher: Matcher) -> None:
    """Withdraw every finished evaluation at each of the points `X`, up to rounding."""
    rows = [row for row in transaction.rows() if row.state not in PENDING]
    stored = _StoredRows(rows, matcher, X.shape[1])
    chosen = np.zeros(len(rows), bool)
    for i, x in enumerate(X):
        distances = stored.distances(x)
        if np.isinf(distances).all():
            raise InputError(
                f"Row {i} of `X`, {x.tolist()}, is not a point with a stored result or "
                "failure, so nothing was withdrawn. Take it from `study.X`, "
                "`study.failed` or `study.table()`."
            )
        chosen |= distances == distances.min()
    for j in np.flatnonzero(chosen & (stored.states != "withdrawn")):
        transaction.withdraw(rows[j].id, reason)
