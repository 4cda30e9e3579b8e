"""A study's inputs and outputs: their names, and how `f` takes and gives them.

A user gives each output as a number or as `Censored`. The store holds it as a number
and a side: 1 or -1 if the output is only known to be above or below that number, and 0
if it is exact. An output without a value is a gap, which is stored as NaN.
"""

import math
from collections.abc import Iterable, Sequence, Set
from typing import Any, TypeAlias

import numpy as np

from botorch_glw._checks import Array, as_array, as_tensor, without_tensors
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import (
    columns_of,
    find_columns,
    has_text,
    names_if_any,
    names_or_default,
)
from botorch_glw.loop._design import size_of
from botorch_glw.models._series import Series
from botorch_glw.response._focus import Censored, as_numbers

Value: TypeAlias = float | complex | Censored

RETURNED = "The simulator returned"  # Begins the message of a run with only gaps.


def is_known(value: Value) -> bool:
    """Return whether an output says something of the response.

    A complex number does not. It is Python's root of a negative number, for which NumPy
    gives NaN.
    """
    is_finite = isinstance(value, float) and math.isfinite(value)
    return is_finite or isinstance(value, Censored)


def failure_message(values: Sequence[Value]) -> str | None:
    """Return why a run's outputs count as a crash, or None if any is known."""
    if any(map(is_known, values)):
        return None
    return f"{RETURNED} {', '.join(map(str, values))}."


def numbers_of(values: Sequence[Value]) -> list[list[float]]:
    """Return the numbers and the sides of a run's outputs."""
    known = (value if is_known(value) else math.nan for value in values)
    pairs = [as_numbers(v) if isinstance(v, Censored) else (v, 0) for v in known]
    return np.reshape(pairs, (-1, 2)).T.tolist()


def value_of(y: float, side: float) -> Value:
    """Return one output, given its number and its side."""
    if not side:
        return float(y)
    return Censored("upper" if side > 0 else "lower", y if math.isfinite(y) else None)


def values_of(y: Iterable[float], sides: Iterable[float]) -> list[Value]:
    """Return a run's outputs, given their numbers and sides."""
    return list(map(value_of, y, sides))


class Worst(float):
    """The worst value of a series, which carries the whole series to the store."""

    series: Array


def unpack_series(cells: Iterable[bytes | None], length: int) -> Array:
    """Return the values in some cells `series`, with NaN up to a common `length`."""
    # Eight bytes with every bit set are a NaN.
    padded = [(cell or b"").ljust(8 * length, b"\xff") for cell in cells]
    return np.frombuffer(bytearray().join(padded), "<f8").reshape(len(padded), length)


def split(value: Any) -> Any:
    """Return a list as it is, and anything else as an array that can be iterated."""
    is_list = isinstance(value, list | tuple)
    return value if is_list else np.array(without_tensors(value), ndmin=1)


def _lone_value(entry: Any, argument: str) -> Value | None:
    """Return the one number or `Censored` in `entry`, or None if it has not one."""
    if isinstance(entry, Censored):
        return entry
    if len(items := split(without_tensors(entry))) != 1:
        return None
    (item,) = items
    if isinstance(item, list | tuple | np.ndarray | Censored):
        return _lone_value(item, argument)
    if np.iscomplexobj(item):
        return complex(item) if item.imag else float(item.real)
    return as_array(items, argument).item()


def _output(entry: Any, series: Series | None, argument: str) -> Value:
    """Return one output of a run. A gap or `Censored` may stand for a `series`."""
    value = _lone_value(entry, argument)
    if series and (value is None or isinstance(value, float) and is_known(value)):
        (values,) = series.read(entry, 1)
        value = Worst(series.worst_of(values))
        value.series = values
    if value is None:
        raise TypeError("An output has several values, and is no `Series`.")
    return value


def _name_of(output: Any) -> Any:
    return output.name if isinstance(output, Series) else output


def as_outputs(outputs: Any) -> Any:
    """Return the argument `outputs` as a tuple of names and `Series`, or None."""
    listed = isinstance(outputs, Iterable) and not isinstance(outputs, str | Set)
    entries = tuple(outputs) if listed else None
    if outputs is not None and not (entries and names_if_any(map(_name_of, entries))):
        raise InputError(
            '`outputs` must be a list of distinct names, such as ["drift", "stress"], '
            f"not {outputs!r}."
        )
    return entries


def _unlike(taken: list[str], header: str) -> str:
    """Return `header`, with underscores added until it is none of the user's names."""
    return _unlike(taken, f"{header}_") if header in taken else header


class Columns:
    """The columns of a study's `X` and `Y`.

    Attributes:
        dim: The number of inputs.
        names: The names of the inputs, if they have any.
        outputs: The names of the outputs. Without names there is one output.
        entries: The argument `outputs`, in which some may be a `Series`.
        series: Each `Series` by its name.
        size: The inputs' `size_of`.
        labels: The labels of the inputs that are categories.
        whole: The inputs that `f` is given as integers.
        x_labels: The headers of the inputs in a table.
        y_labels: The headers of the outputs in a table.
        note_labels: The headers of a run's state, message, id, seconds, reason and
            folder.
        headers: All three kinds of header, in that order.
        width: The number of outputs.
    """

    def __init__(self, candidates: CandidateSet, outputs: Any) -> None:
        self.dim = candidates.dim
        self.names = candidates.names
        self.entries = outputs
        self.outputs: Any = outputs and names_if_any(map(_name_of, outputs))
        self.series = {s.name: s for s in outputs or () if isinstance(s, Series)}
        self.size = size_of(candidates)
        # Workers get these columns, and need no more of the candidates.
        self._fields = candidates.joint if candidates.fields else None
        self.labels = candidates.labels
        # A constant stays a float. As an integer, one such as 2.1e11 or 0.0 would make
        # the user's arrays overflow or drop their fractions in silence.
        is_count = (candidates.points % 1 == 0).all(axis=0) & np.less(*candidates.box)
        self.whole = set(np.flatnonzero(is_count)) - self.labels.keys()
        entries = getattr(candidates.joint, "marginals", ())
        pairs = zip(candidates.free, entries, strict=False)
        self._integers = [
            i for i, entry in pairs if getattr(entry, "is_integer", False)
        ]
        self.x_labels = names_or_default(self.names, self.dim)
        self.y_labels = list(self.outputs or [_unlike(self.x_labels, "y")])
        own = self.x_labels + self.y_labels
        notes = "state", "message", "id", "seconds", "reason", "folder"
        self.note_labels = [_unlike(own, header) for header in notes]
        self.headers = own + self.note_labels
        self.width = len(self.y_labels)
        for name in set(self.y_labels) & {*self.x_labels, *candidates.fields}:
            raise InputError(f"`outputs` has {name!r}, which is an input's name.")

    def cells(self, x: Array | list[float]) -> list[Any]:
        """Return `d` inputs as plain floats, with the label of each category."""
        values = np.asarray(x).tolist()
        for i, texts in self.labels.items():
            if values[i] in range(len(texts)):  # An old file may hold any number.
                values[i] = texts[int(values[i])]
        return values

    def point(self, x: Array | list[float]) -> Any:
        """Return the `cells` of a point, as a dict if the inputs have names.

        A field is then the array of its values.
        """
        cells = self.cells(x)
        if law := self._fields:
            return dict(zip(law.columns, cells, strict=False)) | {
                name: field.values([np.take(x, law.columns[name])])[0]
                for name, field in law.fields.items()
            }
        return dict(zip(self.names, cells, strict=True)) if self.names else cells

    def argument(self, x: Array) -> Any:
        """Return what `f` is called with: a dict, or without names a `1 x d` tensor."""
        if not self.names:
            return as_tensor(x[None])
        counts = {self.names[i]: int(x[i]) for i in self.whole if x[i].is_integer()}
        return self.point(x) | counts

    def for_deck(self, x: Array) -> dict[str, Any]:
        """Return what a `Program` gets, where a constant keeps its given type."""
        fields = self._fields.fields if self._fields else {}
        places = {f"{name}.at": field.points for name, field in fields.items()}
        integers = {self.x_labels[i]: int(x[i]) for i in self._integers}
        return self.argument(x) | integers | places

    def _entries(self, returned: Any, argument: str) -> Sequence[Any]:
        """Return what one run gave for each output: by name, or else in order."""
        names = self.y_labels
        if {*names} <= {*getattr(returned, "_fields", ())}:
            returned = returned._asdict()
        if table := columns_of(returned):
            headers, cells = zip(*table, strict=True)
            if self.outputs and has_text(headers):
                return [cells[j] for j in find_columns(headers, names, argument)]
            # A program names even a lone output, but `f` may return its own argument.
            if self.width == 1 and list(headers) != self.names:
                return cells
        if len(entries := split(returned)) != 1:
            return [returned] if self.width == 1 else entries
        if entries is returned or np.ndim(returned):
            return self._entries(entries[0], argument)
        value: Any = _lone_value(returned, argument)
        is_for_all = isinstance(value, Censored) or not is_known(value)
        return [returned] * (self.width if is_for_all else 1)

    def with_worst(self, returned: Any, argument: str = "result") -> dict[str, Value]:
        """Return one run's outputs by name, with a `Worst` value for each series.

        Args:
            returned: What `f` returned, or a row of what was told.
            argument: What a message calls `returned`. "Yvar" has one number for a
                series.

        Raises:
            ValueError, TypeError: If `returned` is not one entry for each output.
        """
        pairs = zip(self.y_labels, self._entries(returned, argument), strict=True)
        series = {} if argument == "Yvar" else self.series
        return {name: _output(own, series.get(name), argument) for name, own in pairs}

    def pack_series(self, values: Iterable[Any]) -> bytes | None:
        """Return the cell `series` of a run whose outputs are `values`."""
        given = dict(zip(self.y_labels, values, strict=False))
        if not any(isinstance(value, Worst) for value in given.values()):
            return None
        each = [
            getattr(given[name], "series", np.nan * own.times)
            for name, own in self.series.items()
        ]
        return np.concatenate(each, dtype="<f8").tobytes()

    def result(self, returned: Any, x: Array) -> list[Value]:
        """Return the `m` outputs in what `f` returned at `x`, or refuse it."""
        try:
            return list(self.with_worst(returned).values())
        except (ValueError, TypeError) as error:
            several = (
                f"a number for each of {self.y_labels}, in a dict or in that order"
            )
            cause = f" {error}" if isinstance(error, InputError) else ""
            one = "one number, as there are no `outputs=`"
            raise InputError(
                f"`f` must return {several if self.outputs else one}, but at "
                f"{self.point(x)!s:.2000} it returned {returned!r:.400}.{cause}"
            ) from error
