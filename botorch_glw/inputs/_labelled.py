"""The one reader of labelled arguments: tables, Series, dicts and rows of those.

Each is read by its labels or refused. Headers that are only numbers are what a library
gives to an array, so they say nothing, and such a table is read by position.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botorch_glw._checks import Array, as_array, as_points, is_pandas, require_finite
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._categories import Labels, codes_of, labels_in
from botorch_glw.inputs._names import Names, as_names, names_if_any

_END = re.compile(r"(low|lower|min|minimum|lb|high|upper|max|maximum|ub)([ _]|$)")


def folded(header: Any) -> str:
    """A header without what a spreadsheet may change: case, spaces and a BOM."""
    return " ".join(str(header).replace("\ufeff", "").split()).casefold()


def _texts(header: Any) -> list[str]:
    """The text of a header, in each of its rows."""
    parts = header if isinstance(header, tuple) else [header]
    return [part for part in parts if isinstance(part, str)]


def _matches(name: str, headers: Sequence[Any]) -> list[int]:
    exact = [i for i, header in enumerate(headers) if name in _texts(header)]
    return exact or [
        i for i, h in enumerate(headers) if folded(name) in map(folded, _texts(h))
    ]


def flat_headers(headers: Sequence[Any], names: Sequence[str]) -> list[Any]:
    """Headers of several rows, such as a name above a unit, as one row.

    That is the row with the most of the `names`, and the first if none has any.
    """
    if not headers or not all(isinstance(header, tuple) for header in headers):
        return list(headers)
    wanted = set(map(folded, names))
    rows = zip(*headers, strict=False)
    return list(max(rows, key=lambda row: len(wanted & set(map(folded, row)))))


def positions(
    headers: Sequence[Any], names: Names, dim: int, argument: str, kind: str = "column"
) -> list[int] | None:
    """Where each input is among the `headers`, or None if they go by position.

    Inputs without names are called x0, x1 and so on, which counts only if the headers
    have all of those.
    """
    wanted = names or [f"x{i}" for i in range(dim)]
    flat = flat_headers(headers, wanted)
    found = [_matches(name, flat) for name in wanted]
    if not any(map(_texts, headers)) or not (names or all(found)):
        return None
    for name, places in zip(wanted, found, strict=True):
        if len(places) != 1 or found.count(places) > 1:
            raise InputError(
                f"`{argument}` must have one {kind} for the input {name!r}, but its "
                f"{kind}s are {list(headers)!r:.400}."
            )
    return [place for (place,) in found]


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """The headers and columns of a table, or None for anything without headers."""
    if isinstance(value, Mapping) or is_pandas(value, "DataFrame"):
        return list(value.items())
    if is_pandas(value, "Series"):  # A row.
        return [(header, [cell]) for header, cell in value.items()]
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return [(field, value[field]) for field in fields]
    if isinstance(headers := getattr(value, "columns", None), list):  # Polars, Arrow.
        return [(h, value[h]) for h in getattr(value, "column_names", headers)]
    return columns_of(value.to_pandas()) if hasattr(value, "coords") else None  # xarray


def _has_labels(row: Any) -> bool:
    return isinstance(row, Mapping) or is_pandas(row, "Series")


def read_points(
    value: Any,
    argument: str,
    dim: int,
    names: Names = None,
    allow_empty: bool = False,
    labels: Labels | None = None,
) -> Array:
    """Finite `n x d` points. Columns that name no input are left out.

    In a table a category goes by its `labels`, and in an array by its codes.
    """
    if isinstance(value, list | tuple) and any(map(_has_labels, value)):
        if names is None:  # The rows must at least agree with each other.
            first = columns_of(next(filter(_has_labels, value))) or []
            headers = [header for header, _ in first]
            if positions(headers, None, dim, argument) is None:
                names = names_if_any(headers)
        rows = [row if _has_labels(row) else [row] for row in value]
        return np.vstack(
            [read_points(row, argument, dim, names, False, labels) for row in rows]
        )
    if table := columns_of(value):
        places = positions([header for header, _ in table], names, dim, argument)
        parts: list[Array] = []
        for header, cells in table if places is None else [table[i] for i in places]:
            label = f"{argument}[{header!r}]"
            if labels and len(parts) in labels:
                cells = codes_of(
                    np.ravel(np.array(cells, object)), labels[len(parts)], label
                )
            parts.append(np.atleast_1d(require_finite(as_array(cells, label), label)))
            if parts[-1].ndim != 1 or len(parts[-1]) != len(parts[0]):
                raise InputError(
                    f"`{label}` has shape {parts[-1].shape}, but the columns of "
                    f"`{argument}` must be vectors of one length."
                )
        value = np.stack(parts, axis=1)
    return as_points(value, argument, dim, allow_empty)


def named_points(
    X: Any,
    argument: str,
    dim: int | None = None,
    names: Names = None,
    labels: Labels | None = None,
) -> tuple[Array, Names, Labels]:
    """Finite `n x d` points, with the `names` and `labels` given or the table's own."""
    if isinstance(X, Mapping):
        as_names(X, argument)
    rows = isinstance(X, list | tuple) and len(X) > 0 and _has_labels(X[0])
    table = None if is_pandas(X, "Series") else columns_of(X[0] if rows else X)
    if not table:
        return as_points(X, argument, dim), names, labels or {}
    if isinstance(X, Mapping) or is_pandas(X, "DataFrame"):
        names = names or names_if_any(header for header, _ in table)
    if labels is None:
        found = (labels_in(cells) if names else None for _, cells in table)
        labels = {i: texts for i, texts in enumerate(found) if texts}
    points = read_points(X, argument, dim or len(table), names, labels=labels)
    return points, names, labels


def _stacked(rows: Any) -> Any:
    """Rows that have labels as one DataFrame. Anything else is returned as it is."""
    if not (isinstance(rows, list | tuple) and rows and all(map(_has_labels, rows))):
        return rows
    import pandas as pd

    return pd.DataFrame([pd.Series(row) for row in rows])


def box_by_name(box: Any, argument: str, dim: int, names: Names) -> Any:
    """A labelled box as `{name: (low, high)}`, or as two rows if there are no names.

    The inputs may be its columns or its rows. Anything else is returned as it is.
    """
    if is_pandas(box, "Series") and any(map(_texts, box.index)):
        return box.to_dict()
    box = _stacked(box)
    if not is_pandas(box, "DataFrame"):
        return box
    wanted = names or [f"x{i}" for i in range(dim)]

    def known(headers: Any) -> list[str]:
        return [n for n in wanted if _matches(n, flat_headers(list(headers), wanted))]

    by_end = all(_END.match(folded(header)) for header in box.columns)
    if len(known(box.index)) + by_end > len(known(box.columns)):
        box = box.T
    headers, ends = list(box.columns), as_array(box, argument)
    if names and len(given := known(headers)) == len(headers) < dim:  # Only some.
        names = tuple(given)
    if (places := positions(headers, names, dim, argument)) is None:
        return ends
    return dict(zip(names, ends.T[places], strict=True)) if names else ends[:, places]


def square_matrix(matrix: Any, argument: str, dim: int, names: Names) -> Array:
    """A matrix with a row and a column for each input, such as from `df.corr()`."""
    values = as_array(matrix := _stacked(matrix), argument)
    if not is_pandas(matrix, "DataFrame"):
        return values
    columns = positions(list(matrix.columns), names, dim, argument)
    rows = positions(list(matrix.index), names, dim, argument, "row")
    if rows is None and columns is None:
        if set(matrix.index) == set(matrix.columns) and matrix.index.is_unique:
            return values[matrix.index.get_indexer(matrix.columns)]
        return values
    if (rows is None or columns is None) and values.shape[0] != values.shape[1]:
        return values
    return values[np.ix_(rows or columns or [], columns or rows or [])]
