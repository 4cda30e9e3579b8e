"""Storing what was told: which rows are new, which are awaited, which are known."""

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, warn
from botorch_glw.study.storage._rows import NO_RESULT, PENDING, Row
from botorch_glw.study.storage._transaction import Transaction
from botorch_glw.study.tables._known import Known
from botorch_glw.study.tables._matching import Matcher
from botorch_glw.study.tables._told import Told

_HOW = 'To take it out of the answer, set its state to "withdrawn", or use `withdraw`.'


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
    known = Known(rows, matcher)
    pairs = known.pair(told)
    new = []
    for i, (x, y, sides, message) in enumerate(zip(*told[:4], strict=True)):
        row = rows[pairs[i]] if i in pairs else None
        if row is None and told.listing and known.repeats(told, i, noisy):
            continue
        id = transaction.add(x, "asked") if row is None else row.id
        withdrawn = told.state(i) == "withdrawn"
        if row is None or row.awaits(message is None):
            transaction.finish(id, x, y.tolist(), message, sides.tolist())
            if told.Yvar is not None and message is None:
                transaction.set_variance(id, told.Yvar[i].tolist())
            new.append(i)
        elif not withdrawn:
            _object_to_edits(told, i, row, known)
            if row.state == "done" and (np.isnan(row.y) & ~np.isnan(y)).any():
                stored = np.array([row.y, row.sides])
                both = np.where(np.isnan(row.y), [y, sides], stored)
                transaction.complete(id, *both.tolist())
        if told.listing and withdrawn and not (row and row.state == "withdrawn"):
            transaction.withdraw(id, told.listing.notes[i])
    return new


def _object_to_edits(told: Told, i: int, row: Row, known: Known) -> None:
    """Say so if a table's row asks for what `tell` will not do to the stored `row`."""
    assert told.listing is not None
    place, state, note = (column[i] for column in told.listing)
    success = told.messages[i] is None
    if row.state == "withdrawn" and success:
        warn(
            f"{place} has a result that was withdrawn, and it stays so. To put it "
            "back, use `tell(X, Y)`.",
            InputDataWarning,
        )
    if row.state != "done" or note.startswith(NO_RESULT):  # Its result came late.
        return
    if not success:
        raise InputError(
            f"{place} is a failure, but that point is stored with a result, and no "
            f"result is overwritten. {_HOW}"
        )
    if state == "failed" and not known.has_failed(told.X[i]):
        warn(
            f'{place} has the state "failed", but its result is stored and counts. '
            f"{_HOW}",
            InputDataWarning,
        )


def withdraw(transaction: Transaction, X: Array, reason: str, matcher: Matcher) -> None:
    """Withdraw every finished evaluation at each of the points `X`, up to rounding."""
    rows = [row for row in transaction.rows() if row.state not in PENDING]
    known, chosen = Known(rows, matcher), {}
    for i, x in enumerate(X):
        if not (here := known.nearest(x)):
            raise InputError(
                f"Row {i} of `X`, {x.tolist()}, is not a point with a stored result or "
                "failure, so nothing was withdrawn. Take it from `study.X`, "
                "`study.failed` or `study.table()`."
            )
        chosen.update({row.id: row for row in here})
    for row in chosen.values():
        if row.state != "withdrawn":
            transaction.withdraw(row.id, reason)
