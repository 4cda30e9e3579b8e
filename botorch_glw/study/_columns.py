"""A study's inputs and outputs: their names, and how `f` takes and gives them.

A user gives each output as a number or as `Censored`. The store holds it as a number
and a side: 1 or -1 if the output is only known to be above or below that number, and 0
if it is exact. An output without a value is a gap, which is stored as NaN.
"""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from botorch_glw._checks import Array, as_array, as_tensor, without_tensors
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import (
    as_frame,
    flat_headers,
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
    """Return why a run's outputs count as a failed run, or None if any is known."""
    if any(map(is_known, values)):
        return None
    return f"{RETURNED} {', '.join(map(str, values))}."


def numbers_of(values: Sequence[Value]) -> tuple[list[float], list[float]]:
    """Return the numbers and the sides of a run's outputs."""
    numbers, sides = as_arrays([v if is_known(v) else math.nan for v in values], "f")
    return numbers.tolist(), sides.tolist()


def value_of(y: float, side: float) -> Value:
    """Return one output, given its number and its side."""
    if not side:
        return float(y)
    return Censored("upper" if side > 0 else "lower", y if math.isfinite(y) else None)


def values_of(y: Iterable[float], sides: Iterable[float]) -> list[Value]:
    """Return a run's outputs, given their numbers and sides."""
    return list(map(value_of, y, sides))


def _is_nested(value: Any) -> bool:
    """Return whether `value` is a list or an array that may hold any object."""
    objects = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) > 0
    return objects or isinstance(value, list | tuple)


def returned_values(returned: Any) -> list[Value]:
    """Return all that a simulator gave as a flat list, or raise a `ValueError`."""
    if isinstance(returned, Censored | Worst):
        return [returned]
    if _is_nested(returned):
        items = (math.nan if item is None else item for item in returned)
        return [value for item in items for value in returned_values(item)]
    if "complex" in str(getattr(returned, "dtype", type(returned))):
        numbers = returned.tolist() if hasattr(returned, "tolist") else returned
        return [z if z.imag else z.real for z in np.ravel(numbers).tolist()]
    return as_array(returned, "f").ravel().tolist()


def as_arrays(value: Any, name: str) -> tuple[Array, Array]:
    """Return the numbers and the sides of an array or a list that may be `Censored`."""

    def replaced(item: Any, part: int, sign: int = 1) -> Any:
        if _is_nested(item) and len(item):
            parts = [replaced(inner, part, sign) for inner in item]
            return parts if isinstance(item, list | tuple) else np.array(parts, object)
        return sign * as_numbers(item)[part] if isinstance(item, Censored) else item

    # Only the censored entries differ between the last two.
    numbers, sides, opposite = (
        as_array(replaced(value, *way), name) for way in ([0], [1], [1, -1])
    )
    return numbers, 1.0 * (sides > opposite) - (sides < opposite)


def _name_of(output: Any) -> Any:
    return output.name if isinstance(output, Series) else output


class Worst(float):
    """The worst value of a series, which carries the whole series to the store."""

    series: Array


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
        self.outputs = outputs = outputs and tuple(
            str(_name_of(own)) for own in outputs
        )
        self.series = {s.name: s for s in self.entries or () if isinstance(s, Series)}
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
        self.y_labels = list(outputs or [_unlike(self.x_labels, "y")])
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

    def with_worst(self, returned: Any) -> Any:
        """Return one run's outputs, with a `Worst` value in place of each series."""
        if not isinstance(returned, Mapping):
            if self.width == 1 and np.ndim(without_tensors(returned)) > 0:
                returned = [returned]
            if (
                not _is_nested(returned)
                and np.ndim(returned) < 2
                or len(returned) != self.width
            ):
                return returned
            returned = dict(zip(self.y_labels, returned, strict=True))
        found = dict(returned)
        for name, series in self.series.items():
            given = found.get(name)
            if not (isinstance(given, Censored | None) or pd.isna(given) is True):
                values = series.read(given, 1)[0]
                found[name] = Worst(series.worst_of(values))
                found[name].series = values
        return found

    def pack_series(self, values: Sequence[Any]) -> bytes | None:
        """Return the cell `series` of a run whose outputs are `values`."""
        given = dict(zip(self.y_labels, values, strict=False))
        each = [
            getattr(given.get(n), "series", np.nan * s.times)
            for n, s in self.series.items()
        ]
        return np.concatenate(each).astype("<f8").tobytes() if each and given else None

    def result(self, returned: Any, x: Array) -> list[Value]:
        """Return the `m` outputs in what `f` returned at `x`, or refuse it."""
        values = self.with_worst(returned) if self.series else returned
        names = self.y_labels
        # A program names even a lone output. A function may have returned its argument.
        lone = isinstance(values, Mapping) and len(values) == 1 and not self.outputs
        if lone and list(values) != self.names:
            (values,) = values.values()
        if self.outputs and not isinstance(values, Mapping):
            frame = as_frame(values, "f", names)
            if frame is not None and has_text(frame.columns):
                frame = frame.set_axis(flat_headers(frame.columns, names), axis=1)
                values = {header: frame[header].to_numpy() for header in frame}
        if self.outputs and isinstance(values, Mapping) and set(names) <= set(values):
            values = [values[name] for name in names]
        with suppress(ValueError):
            if isinstance(values, list | tuple) and len(values) == self.width:
                return [value for (value,) in (returned_values([v]) for v in values)]
            if len(found := returned_values(values)) == self.width:
                return found
            (value,) = found
            is_outcome = isinstance(value, Censored) or not is_known(value)
            if np.ndim(values) == 0 and is_outcome:
                return found * self.width  # It holds for the whole run.
        several = f"a number for each of {names}, in a dict or in that order"
        wanted = several if self.outputs else "one number, as there are no `outputs=`"
        raise InputError(
            f"`f` must return {wanted}, but at {self.point(x)} it returned "
            f"{returned!r:.400}."
        )
