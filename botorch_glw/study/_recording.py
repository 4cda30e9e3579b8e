"""Storing what was told: which rows are new, which are awaited and which are known.

Points come back from laboratories and spreadsheets with fewer digits than they left
with, and a whole table is told again and again as it fills up. So each told row is
first paired with the stored row that it stands for. No result is ever overwritten, and
a row whose meaning is in doubt is refused.
"""

import functools
import re
from itertools import compress
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, warn
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import input_label
from botorch_glw.study._columns import failure_message, numbers_of, values_of
from botorch_glw.study._store import Transaction
from botorch_glw.study._tables import Told, ToldRun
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

    def stack(self, runs: list[Any]) -> Array:
        """Return the `n x d` inputs of stored rows or of told runs."""
        return np.reshape([run.x for run in runs], (-1, len(self._spread)))

    def restored(self, x: Array) -> Array:
        """Return a point with the rounding of constants and discrete values undone."""
        nearest = np.array(
            [
                own if values is None else values[abs(values - own).argmin()]
                for own, values in zip(x, self._values, strict=True)
            ]
        )
        close = (x != nearest) & (abs(x - nearest) <= 0.1 * abs(nearest))
        close[close] = _could_round_to(x[close], nearest[close])
        return np.where(close, nearest, x)

    def distances(self, x: Array, X: Array, places: Array | None = None) -> Array:
        """Return how far `x` is from each row of `X`, or infinity unless it is a copy.

        Each coordinate may be off by its last digit, up to a twentieth of that input's
        spread, and always by float32 rounding. Unless the `places` of the last digits
        are given, it may also be off by a thousandth of the spread.
        """
        if places is None:
            places = np.maximum(_last_place(x), 1e-3 * self._tolerance)
        slack = np.minimum(places, _MOST_ROUNDING * self._tolerance) + _FLOAT32 * abs(x)
        gaps = abs(X - x)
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
        points = own.points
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

    def __init__(self, rows: list[Row], matcher: Matcher) -> None:
        self.rows = rows
        self.matcher = matcher
        self.X = matcher.stack(rows)
        self.states = np.array([row.state for row in rows], str)
        self.pending = np.isin(self.states, PENDING)
        self.awaits_result = np.array([row.awaits(True) for row in rows], bool)
        self.has_result = np.array([bool(row.y) for row in rows], bool)
        self.results = np.array([[row.y, row.sides] for row in rows if row.y])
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
        return np.isfinite(self.distances(x)[~self.has_result & ~self.pending]).any()

    def _agreeing(self, run: ToldRun) -> Array:
        """Return which rows have a result that a told run does not contradict."""
        agree = self.has_result.copy()
        if agree.any():
            y, side = np.array(numbers_of(run.values))
            Y, sides = self.results.swapaxes(0, 1)
            same = _could_round_to(y, Y) & (side == sides)
            agree[self.has_result] = (same | np.isnan(Y) | np.isnan(y)).all(axis=1)
        return agree

    def pair(self, runs: list[ToldRun]) -> dict[int, Row]:
        """Return the row that each told run stands for: one to one, nearest first."""
        options = []
        for i, run in enumerate(runs):
            awaiting = self.awaits_result if run.success else self.pending
            distance = np.where(awaiting, self.matcher.distances(run.x, self.X), np.inf)
            if run.place:
                same = self._agreeing(run) if run.success else ~awaiting
                distance = np.where(same, self.distances(run.x), distance)
            state = "done" if run.success else "failed"
            state = "withdrawn" if run.state == "withdrawn" else state
            unlike = self.states != state
            # A crash or a withdrawal is its own record, sooner than its rerun.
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

    def is_repeat(self, run: ToldRun, noisy: bool) -> bool:
        """Return whether an unpaired row of a table repeats a stored one.

        A row that contradicts a stored result is refused, and so is one that is
        rounded too coarsely to tell.
        """
        agreeing = self._agreeing(run)
        here = self.distances(run.x) < np.inf
        if not noisy and (here & (agreeing | (not run.success))).any():
            return True
        rivals = (self.states == "done") & (not noisy)
        if run.state == "withdrawn":
            rivals = self.unpaired & (rivals | (self.states == "withdrawn"))
        for row in compress(self.rows, here & rivals):
            raise InputError(
                f"{run.place} has the new result {run.values}, but is still marked as "
                'withdrawn. Set its state to "done" to store it.'
                if row.state == "withdrawn"
                else f"{run.place} has the result {run.values}, but that point is "
                f"stored with {values_of(row.y, row.sides)}, and no result is "
                "overwritten. Put that back, `withdraw` it first, or add yours as "
                "another run with `tell(X, Y)`."
            )
        coarse = _could_round_to(run.x, self.X).all(axis=1) & self.unpaired & ~here
        coarse &= agreeing | self.pending
        if run.state in (*PENDING, "done", "withdrawn") and coarse.any():
            raise InputError(
                f"{run.place} has the inputs {run.x.tolist()}, which are rounded too "
                f"coarsely to tell whether they are {self.rows[coarse.argmax()].x}. "
                "Keep more digits, or add it as a new point with `tell(X, Y)`."
            )
        return False

    def refuse_placeholder(self, run: ToldRun) -> None:
        """Refuse a new result whose state says that the run crashed.

        If that crash is on record, a result other than 0 is that of another attempt.
        """
        if (
            run.success
            and _CRASHED.search(run.state)
            and not (any(run.values) and self.has_crashed(run.x))
        ):
            raise InputError(
                f"{run.place} has the state '{run.state}', and also a result. If that "
                'is a placeholder, clear it and set the state to "failed". If it is '
                'real, set the state to "done".'
            )

    def object_to_edits(self, row: Row, run: ToldRun) -> None:
        """Warn or raise if a table asks for what `tell` will not do to a stored row."""
        if row.state == "withdrawn" and run.success:
            warn(
                f"{run.place} has a result that was withdrawn, and it stays so. To "
                "put it back, use `tell(X, Y)`.",
                InputDataWarning,
            )
        if row.state != "done" or run.message.startswith(NO_RESULT):  # It came late.
            return
        if not run.success:
            raise InputError(
                f"{run.place} has no result, but that point is stored with a result, "
                f"and no result is overwritten. {_HOW}"
            )
        if run.state == "failed" and not self.has_crashed(run.x):
            warn(
                f'{run.place} has the state "failed", but its result is stored and '
                f"counts. {_HOW}",
                InputDataWarning,
            )


def record(
    transaction: Transaction, told: Told, matcher: Matcher, noisy: bool
) -> Array:
    """Store what was told, and return the `k x d` points that stand for no stored row.

    Args:
        transaction: The open transaction, which an error must roll back.
        told: The runs. Of a whole table, rows that are stored are skipped.
        matcher: The matcher of the study's inputs.
        noisy: Whether one point may have two different results.
    """
    stored = _StoredRows(transaction.rows(), matcher)
    runs = [run._replace(x=matcher.restored(run.x)) for run in told.runs]
    pairs = stored.pair(runs)
    new = []
    for i, (run, series) in enumerate(zip(runs, told.series, strict=True)):
        if row := pairs.get(i):
            id = row.id
        elif run.place and stored.is_repeat(run, noisy):
            continue
        else:
            id = transaction.add(run.x, "asked", purpose="told")
            new.append(run)
        if not row or row.awaits(run.success):
            stored.refuse_placeholder(run)
            cause = (cause := failure_message(run.values)) and (run.message or cause)
            is_known = run.success and np.isfinite(run.variance).any()
            variance = pack(run.variance) if is_known else None
            transaction.finish(
                id, run.x, cause, run.values, variance=variance, series=series
            )
        elif run.state != "withdrawn":
            stored.object_to_edits(row, run)
            if row.state == "done":
                transaction.fill(row, run.values, series)
        if run.state == "withdrawn" and not (row and row.state == "withdrawn"):
            transaction.withdraw(id, run.message)
    return matcher.stack(new)


def withdraw(
    transaction: Transaction, X: list[Array], reason: str, matcher: Matcher
) -> None:
    """Withdraw every finished evaluation at each of the points `X`, up to rounding."""
    stored = _StoredRows(transaction.rows("WHERE position IS NOT NULL"), matcher)
    for i, x in enumerate(X):
        distances = stored.distances(matcher.restored(x))
        if np.isinf(distances).all():
            raise InputError(
                f"Row {i} of `X`, {x.tolist()}, is not a point with a stored result or "
                "crash, so nothing was withdrawn. Take it from `study.X`, "
                "`study.failed` or `study.table()`."
            )
        for row in compress(stored.rows, distances == distances.min()):
            if row.state != "withdrawn":
                transaction.withdraw(row.id, reason)
