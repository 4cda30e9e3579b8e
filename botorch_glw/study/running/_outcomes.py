"""How an evaluation ended, in the words that the file keeps."""

from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple

from botorch_glw._checks import Array, as_tensor
from botorch_glw._exceptions import InputError, StorageError, StudyError
from botorch_glw.response._censored import Censored
from botorch_glw.study._columns import Columns
from botorch_glw.study._values import (
    Value,
    failure_message,
    numbers_of,
    values_of,
)
from botorch_glw.study.running._evaluation import (
    NotANumber,
    Raised,
    Returned,
    as_result,
)
from botorch_glw.study.storage._rows import NO_RESULT
from botorch_glw.study.storage._transaction import Transaction

_HOPELESS = "No evaluation has succeeded."


class Outcome(NamedTuple):
    """A response, or a failure of the simulator.

    Attributes:
        y: The outputs, or nothing if none were returned.
        message: Why it is a failure, or None.
        error: What to raise for that failure if nothing ever succeeds.
        seconds: How long the simulator took, if that is known.
    """

    y: list[Value]
    message: str | None = None
    error: BaseException | None = None
    seconds: float | None = None

    def store(
        self, transaction: Transaction, id: int, x: Array, folder: str | None = None
    ) -> None:
        """Finish the row `id` with it."""
        y, sides = numbers_of(self.y)
        transaction.finish(id, x, y, self.message, sides, self.seconds, folder)


def no_result(cause: str) -> Outcome:
    """A failure that a result may yet replace."""
    message = f"{NO_RESULT} {cause}."
    return Outcome([], message, StudyError(f"{_HOPELESS} {message}"))


def error_of(future: Future[Any]) -> BaseException | None:
    """The exception of a finished future, if any."""
    return (
        CancelledError("it was cancelled") if future.cancelled() else future.exception()
    )


def outcome_of(future: Future[Any], x: Array, columns: Columns) -> Outcome:
    """The outcome of a future that has a result, or an `Unsuccessful`."""
    try:
        found = future.result()
        if not isinstance(found, Returned):  # An executor may answer in its place.
            found = Returned(as_result(found, columns))
    except NotANumber as error:
        raise InputError(
            f"`f` must return {columns.wanted}, but at {columns.point(x)} it "
            f"returned {error}."
        ) from None
    except Raised as error:
        message, trace, parcel, seconds = error.args
        own = parcel.error
        if own is None:
            own = StudyError(f"{_HOPELESS} {message}")
        if own.__traceback__ is None:
            own.add_note(f"In the worker:\n{trace}")
        return Outcome([], message, own, seconds)
    y, seconds = found
    if y is None:  # Not worded as a NaN is: a forgotten `return` is a false start.
        cause = f"{_HOPELESS} `f` must return {columns.wanted}, but it returned None."
        return Outcome([], "The result was None.", InputError(cause), seconds)
    message = failure_message(y)
    hopeless = StudyError(f"{_HOPELESS} {message}") if message else None
    return Outcome(y, message, hopeless, seconds)


def unstored(error: StorageError, X: Array, Y: list[list[Value]]) -> StorageError:
    """`error`, carrying the results that it kept out of the file."""
    Y = [values_of(*numbers_of(row)) for row in Y]
    carrier = StorageError(
        f"{error} Not stored: X={X.tolist()}, Y={Y}. They are also in this "
        "error's `X` and `Y`: pass them to `tell` once the file can be written."
    )
    censored = any(isinstance(value, Censored) for row in Y for value in row)
    results: Any = Y  # In a tensor, a bound would pass for an exact result.
    carrier.X, carrier.Y = as_tensor(X), results if censored else as_tensor(results)
    return carrier
