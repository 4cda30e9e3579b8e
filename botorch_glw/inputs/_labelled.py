"""The one reader of arguments that have labels: tables, Series, dicts and their rows.

Whatever has labels is read by them or refused, because reading it by position would
swap columns in silence. `as_frame` converts every kind of table to a DataFrame once,
and `find_columns` matches its headers to names. Inputs, measured samples and told
results all pass through these two functions.

Headers that are only numbers are what a library gives to an array. They say nothing,
so such a table is read by position.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from botorch_glw._checks import (
    NUMBER,
    Array,
    as_array,
    as_points,
    require_finite,
    without_tensors,
)
from botorch_glw._exceptions import InputError

Names = Sequence[str] | None
# The labels of each categorical input, by its column. In an array, label k is coded k.
Labels = dict[int, tuple[str, ...]]

_MOST_INPUTS = 2000
_MOST_LABELS = 1000  # A column with more holds a note or a name for each row.
_BOUND = re.compile(r"(low|lower|min|minimum|lb|high|upper|max|maximum|ub)([ _]|$)")


def require_few(count: int, argument: str) -> None:
    """Refuse so many inputs that merely reading them would take minutes."""
    if count > _MOST_INPUTS:
        raise InputError(
            f"`{argument}` has {count:,} inputs, and {_MOST_INPUTS:,} is the most. "
            "Fix those that matter little."
        )


def as_names(keys: Iterable[Any], argument: str) -> tuple[str, ...]:
    """Return the keys of a dict as the names of inputs, which must be text."""
    if (names := names_if_any(keys)) is None:
        raise InputError(
            f"The keys of `{argument}` name the inputs and must be text, but they are "
            f"{list(keys)!r:.400}."
        )
    return names


def names_if_any(labels: Iterable[Any]) -> tuple[str, ...] | None:
    """Return the labels as names if they are distinct text, and otherwise None."""
    labels = list(labels)
    text = all(isinstance(label, str) and label.strip() for label in labels)
    return tuple(map(str, labels)) if text and len({*labels}) == len(labels) else None


def names_or_default(names: Names, dim: int) -> list[str]:
    """Return the inputs' headers in a table: their names, or x0, x1 and so on."""
    return list(names or (f"x{i}" for i in range(dim)))


def input_label(names: Names, i: Any) -> str:
    """Return what a message calls input `i`, such as "input 'load'" or "input 2"."""
    return f"input {repr(names[i]) if names else i}"


def inert(text: str) -> str:
    """Return `text` in a form that a spreadsheet holds and never runs as a formula."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f]", lambda c: f"\\x{ord(c[0]):02x}", text)
    return re.sub(r"^(?=\s*[=+\-@])", "'", text)


def bare(cell: Any) -> str:
    """Return the text of a cell in a form that saving it in a sheet does not change."""
    text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", str(cell)))
    return inert(text.rstrip()).lstrip().removeprefix("'").lstrip()


def folded(cell: Any) -> str:
    """Return the text of a cell without differences of letter case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", bare(cell)).casefold().split())


def has_text(headers: Iterable[Any]) -> bool:
    """Return whether any header, in any of its rows, is text."""
    return any(
        has_text(header) if isinstance(header, tuple) else isinstance(header, str)
        for header in headers
    )


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """Return the header and the cells of each column, or None if there are no headers.

    A Series whose index is text counts as one row.
    """
    if isinstance(value, Mapping | pd.DataFrame):
        return list(value.items())
    if isinstance(value, pd.Series):
        return [(h, [c]) for h, c in value.items()] if has_text(value.index) else None
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return [(field, value[field]) for field in fields]
    if isinstance(headers := getattr(value, "columns", None), list):  # Polars, Arrow.
        return [(h, value[h]) for h in getattr(value, "column_names", headers)]
    return columns_of(value.to_pandas()) if hasattr(value, "coords") else None  # xarray


def as_frame(value: Any, argument: str, names: Names = None) -> Any:
    """Return a table of any kind as a DataFrame, or None if `value` has no headers.

    Args:
        value: Anything that `columns_of` reads, or a list of rows that have labels. A
            row may be None, which leaves its cells empty.
        argument: The name of `value` in a message.
        names: The fields that a named tuple must have to be read by its fields.
    """

    def by_field(row: Any) -> Any:
        fields = getattr(row, "_fields", ())
        return row._asdict() if names and {*names} <= {*fields} else row

    if isinstance(value, pd.DataFrame):
        return value
    value = by_field(value)
    rows = list(map(by_field, value)) if isinstance(value, list | tuple) else []
    if any(map(columns_of, rows)):
        if not all(row is None or hasattr(row, "keys") for row in rows):
            raise InputError(f"If one row of `{argument}` is a dict, all must be.")
        rows = [{} if row is None else dict(row) for row in rows]
        headers = dict.fromkeys(chain(*rows))
        value = {header: [row.get(header) for row in rows] for header in headers}
    table = columns_of(value)
    if table is None:
        return None
    columns = {}
    for i, (header, cells) in enumerate(table):
        try:
            cells = without_tensors(cells)
        except TypeError as error:
            raise InputError(f"`{argument}[{header!r}]` is refused: {error}.") from None
        is_vector = isinstance(cells, list) or np.ndim(cells) == 1
        columns[i] = pd.Series(cells if is_vector else list(np.atleast_1d(cells))).array
        if len(columns[i]) != len(columns[0]):
            raise InputError(
                f"`{argument}[{header!r}]` has shape {columns[i].shape}, but the "
                f"columns of `{argument}` must be vectors of one length."
            )
    return pd.DataFrame(columns).set_axis([header for header, _ in table], axis=1)


def flat_headers(headers: Iterable[Any], names: Iterable[str]) -> list[Any]:
    """Return headers of several rows, such as a name above a unit, as one row.

    That is the row with the most of the `names`, or the first if none has any.
    """
    headers = list(headers)
    if not headers or not all(isinstance(header, tuple) for header in headers):
        return headers
    wanted = set(map(folded, names))
    rows = zip(*headers, strict=False)
    return list(max(rows, key=lambda row: len(wanted & set(map(folded, row)))))


def matches(headers: Iterable[Any], names: Iterable[str]) -> dict[str, list[int]]:
    """Return the positions of the headers that spell each name, if any does.

    The exact spelling is tried first, and then looser ones. A looser spelling counts
    only while it tells the names apart, so "T" is never taken for an input "t".
    """
    names = set(names)
    headers = flat_headers(headers, names)
    found = dict[str, list[int]]()
    for spell in (str, bare, folded):
        owners = Counter(map(spell, names))
        wanted = {spell(name): name for name in names - found.keys()}
        for i, text in enumerate(map(spell, headers)):
            if text in wanted and owners[text] == 1:
                found.setdefault(wanted[text], []).append(i)
    return found


def find_columns(
    headers: Iterable[Any],
    names: Sequence[str],
    argument: str,
    known: Sequence[str] = (),
    kind: str = "column",
) -> list[int]:
    """Return the position of each name among the headers, which must have it once.

    Args:
        headers: The headers of a table, in one row or several.
        names: The columns to find.
        argument: The name of the table in a message.
        known: Every header that has a meaning, for a table that people have edited. If
            given, a stray "Load" or "load.1" beside "load" is refused as ambiguous.
            The second is how pandas reads a column that is there twice.
        kind: What a message calls the columns.
    """
    headers = flat_headers(headers, names)
    found = matches(headers, [*names, *known])
    if absent := [name for name in names if name not in found]:
        raise InputError(
            f"`{argument}` has no {kind} {', '.join(map(repr, absent)):.400}. Its "
            f"{kind}s are {headers!r:.400}."
        )
    taken = set().union(*found.values())
    spare = {
        re.sub(r"\.\d+$", "", folded(header)): [i]
        for i, header in enumerate(headers)
        if known and i not in taken
    }
    for name in names:
        if len(places := found[name] + spare.get(folded(name), [])) > 1:
            raise InputError(
                f"`{argument}` is ambiguous: its {kind}s "
                f"{[headers[i] for i in places]} could each be {name!r}. Keep one."
            )
    return [found[name][0] for name in names]


def positions(headers: Any, names: Names, dim: int, argument: str) -> Any:
    """Return where each input is among the headers, or all places if they say nothing.

    Inputs without names are matched only if the headers have all of x0, x1 and so on.
    """
    wanted = names_or_default(names, dim)
    if has_text(headers) and (names or len(matches(headers, wanted)) == dim):
        return find_columns(headers, wanted, argument)
    return list(range(len(headers)))


def number_in(cell: Any) -> float | None:
    """Return the number in a cell: NaN if it is empty, and None if it holds none."""
    if isinstance(cell, str):
        text = cell.strip().removeprefix("'").replace("\N{MINUS SIGN}", "-") or "nan"
        return float(text) if NUMBER.fullmatch(text) else None
    with suppress(ValueError):
        return cell if isinstance(cell, float) else as_array([cell], "cell").item()
    return None


def label_reader(labels: Sequence[str]) -> Callable[[Any], float | None]:
    """Return the counterpart of `number_in` for a cell that holds one of the labels.

    A spreadsheet makes a number of a label such as "8.8", and a Boolean of "true". A
    number is taken for a code only where no label looks like a number.
    """
    numbers = list(map(number_in, labels))
    if set(numbers) == {None}:
        numbers = list(range(len(labels)))
    spellings = [(spell, list(map(spell, labels))) for spell in (str, bare, folded)]

    def read(cell: Any) -> float | None:
        tries: Any = [(number_in, numbers)]
        if isinstance(cell, str | bool | np.bool_):
            tries = spellings
        for spell, keys in tries:
            key = spell(cell)
            if key is not None and keys.count(key) == 1:
                return keys.index(key)
        return math.nan if key == "" or key != key else None

    return read


def codes_of(cells: Iterable[Any], labels: tuple[str, ...], argument: str) -> Array:
    """Return the codes of a column of labels, with NaN for an empty cell."""
    codes = list(map(label_reader(labels), cells := list(cells)))
    if None in codes:
        raise InputError(
            f"`{argument}` has {cells[codes.index(None)]!r:.60}, which is not one of "
            f"the labels {list(labels)!r:.400}."
        )
    return np.array(codes, dtype=float)


def _labels_in(column: Any) -> tuple[str, ...]:
    """Return the labels of a measured column, or nothing if it holds no categories.

    Text such as "1,5" or "3 m" is more likely a number that was misread, so a label
    must begin with a letter unless the column has pandas' categorical type.
    """
    with suppress(InputError):
        as_array(column, "column")
        return ()
    declared = column.dtype == "category"
    found = list(column.cat.categories if declared else column)
    if not all(isinstance(cell, str) for cell in found):
        return ()
    labels = tuple(map(str, found if declared else sorted(set(found))))
    words = all(text[:1].isalpha() and number_in(text) is None for text in labels)
    if len(labels) > _MOST_LABELS or not (words or declared):
        return ()
    if len(set(map(folded, labels))) < len(labels) and not declared:
        raise InputError(
            f"Of the labels {labels!r:.400}, some differ only in letter case or "
            "spaces. Spell each in one way, or else make the column categorical."
        )
    return labels


def read_points(
    value: Any,
    argument: str,
    dim: int,
    names: Names = None,
    allow_empty: bool = False,
    labels: Labels | None = None,
) -> Array:
    """Return finite `n x d` points from an array, or from the inputs' columns.

    A category is given by one of its `labels` in a table, and by its code in an array.
    """
    frame = as_frame(value, argument, names)
    if frame is not None and len(frame.columns):
        columns = []
        for i, j in enumerate(positions(frame.columns, names, dim, argument)):
            cells = frame.iloc[:, j]
            name = f"{argument}[{frame.columns[j]!r}]"
            if labels and i in labels:
                cells = codes_of(cells, labels[i], name)
            columns.append(require_finite(as_array(cells, name), name))
        value = np.stack(columns, axis=1)
    return as_points(value, argument, dim, allow_empty)


def named_points(
    X: Any, dim: int | None = None, names: Names = None, labels: Labels | None = None
) -> tuple[Array, Names, Labels]:
    """Return the argument `X` as points, with the names and labels given or its own."""
    if isinstance(X, pd.Series) or (frame := as_frame(X, "X", names)) is None:
        return as_points(X, "X", dim), names, labels or {}
    own = as_names(X, "X") if isinstance(X, Mapping) else None
    names = names or (names_if_any(X.columns) if frame is X else own)
    if labels is None:
        found = (_labels_in(column) for _, column in frame.items() if names)
        labels = {i: texts for i, texts in enumerate(found) if texts}
    points = read_points(frame, "X", dim or frame.shape[1], names, labels=labels)
    return points, names, labels


def read_box(box: Any, dim: int, names: Names) -> Array:
    """Return `bounds` as a lower and an upper row, in which an absent end is infinite.

    The inputs may be the columns or the rows of a table. A dict may leave some out.
    """
    ends = np.outer([-1, 1], [np.inf] * dim)
    wanted = names_or_default(names, dim)
    if not isinstance(box, Mapping):
        if (frame := as_frame(box, "bounds")) is not None:
            down = len(matches(frame.index, wanted))
            by_bound = all(_BOUND.match(folded(header)) for header in frame)
            if down + by_bound > len(matches(frame, wanted)):
                frame = frame.T
            box = frame.iloc[:, positions(frame.columns, names, dim, "bounds")]
        box = as_array(box, "bounds")
        if box.shape != ends.shape:
            raise InputError(
                f"`bounds` must have shape 2 x {dim} (a lower and an upper row, for "
                f"dimension {dim}), but has shape {box.shape}."
            )
        return box
    for name, given in box.items():
        if name not in wanted:
            raise InputError(
                f"`bounds` names {name!r}, which is none of the inputs {wanted}."
                + ("" if names else " They have no names: give `p_x` as a dict.")
            )
        pair = as_array(given, f"bounds[{name!r}]")
        if pair.shape != (2,):
            raise InputError(f"`bounds[{name!r}]` must be (low, high), not {given!r}.")
        ends[:, wanted.index(name)] = pair
    return ends


def square_matrix(matrix: Any, argument: str, dim: int, names: Names) -> Array:
    """Return a matrix over the inputs, such as `frame.corr()`, in the inputs' order.

    A row goes with the column that has its label, or else with the one in its place.
    """
    frame = as_frame(matrix, argument)
    if frame is None:
        return as_array(matrix, argument)
    if not has_text(frame.columns):
        frame = frame.T
    columns = positions(frame.columns, names, dim, argument)
    if has_text(frame.index):
        headers = names or list(map(str, frame.columns[columns]))
        rows: Any = find_columns(frame.index, headers, argument, kind="row")
    else:
        rows = columns if len(frame) == frame.shape[1] else slice(None)
    return as_array(frame.iloc[rows, columns], argument)


def has_index(value: Any) -> bool:
    """Return whether `value` is a pandas object, whose rows have labels."""
    return isinstance(value, pd.Series | pd.DataFrame)


def paired(value: Any, argument: str, rows: Any, of: str = "X") -> Any:
    """Return `value` in the order of `rows`, the argument `of`, if both have an index.

    The index 0, 1, 2, ... says little: either the object was made from a list, or it
    has the other's labels from before that was sorted. If the two could be confused,
    they are refused.
    """
    if not (has_index(value) and has_index(rows)):
        return value
    own = value.index
    wanted = rows.index
    if len(own) != len(wanted) or own.equals(wanted):
        return value  # The caller refuses another length, or reads it as one row.
    shared = set(own) & set(wanted)
    if list(range(len(own))) in (list(own), list(wanted)):
        if not shared:
            return value
    elif len(shared) == len(own):
        return value.iloc[own.get_indexer(wanted)]
    raise InputError(
        f"`{argument}` has the index {list(own)!r:.80}, but `{of}` has "
        f"{list(wanted)!r:.80}. To pair their rows by label, give "
        f"`{argument}.loc[{of}.index]`. To pair them in order, give "
        f"`{argument}.to_numpy()`."
    )


def labelled_runs(
    X: Any,
    Y: Any,
    noise: Any,
    bounds: Any,
    names: Names,
    fidelity: bool = False,
    labels: Labels | None = None,
) -> tuple[Any, Any, Any, Any]:
    """Return the arguments of a fit in the order of `X`'s rows and the inputs' names.

    An argument without labels is returned as it is. With `fidelity`, the one column of
    `X` that names no input comes last.
    """
    Y = paired(Y, "Y", X)
    outputs = isinstance(Y, pd.DataFrame) and names_if_any(Y.columns)
    if outputs and has_index(noise) and set(noise.keys()) == set(outputs):
        noise = noise[list(outputs)]
        noise = noise.to_numpy() if noise.ndim == 1 else noise
    first = (X, "X") if isinstance(X, pd.DataFrame) else (Y, "Y")
    noise = paired(noise, "noise", *first)
    frame = as_frame(X, "X", names)
    if frame is not None:
        headers = list(frame.columns)
        dim = len(names) if names else len(headers) - fidelity
        places = positions(headers, names, dim, "X")
        rest = [h for i, h in enumerate(headers) if fidelity and i not in places]
        order = names_if_any([*(names or (headers[i] for i in places)), *rest])
        X = read_points(frame, "X", dim + fidelity, order, labels=labels)
        names = order and order[:dim]
    if bounds is not None:
        dim = len(names) if names else as_points(X, "X").shape[1] - fidelity
        bounds = read_box(bounds, dim, names)
    return X, Y, noise, bounds
