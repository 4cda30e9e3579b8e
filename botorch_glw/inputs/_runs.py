"""Arguments that describe the same runs, whose labels must agree with each other."""

from collections.abc import Mapping
from typing import Any

from botorch_glw._checks import as_points, is_pandas
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._categories import Labels
from botorch_glw.inputs._labelled import box_by_name, columns_of, positions, read_points
from botorch_glw.inputs._names import Names, names_if_any


def _is_counted(index: Any) -> bool:
    """Whether it is the 0, 1, 2, ... that pandas gives to rows without labels."""
    return list(index) == list(range(len(index)))


def paired(value: Any, argument: str, rows: Any, of: str = "X") -> Any:
    """`value` in the order of `rows`, the argument `of`, if both have an index."""
    if not all(
        is_pandas(v, "Series") or is_pandas(v, "DataFrame") for v in (value, rows)
    ):
        return value
    own, wanted = value.index, rows.index
    if len(own) != len(wanted) or own.equals(wanted):
        return value  # The caller refuses another length, or reads it as one row.
    shared = set(own) & set(wanted)
    if _is_counted(own) or _is_counted(wanted):
        # Either it was made from a list, or it is the other's before that was sorted.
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
    """The arguments of a fit, each in the order of `X`'s rows and the inputs' `names`.

    Those without labels are returned as they are. With `fidelity`, the one column of
    `X` that names no input comes last.
    """
    Y = paired(Y, "Y", X)
    if is_pandas(Y, "DataFrame") and (outputs := names_if_any(Y.columns)):
        if is_pandas(noise, "Series") and set(noise.index) == set(outputs):
            noise = noise[list(outputs)].to_numpy()
        elif is_pandas(noise, "DataFrame") and set(noise.columns) == set(outputs):
            noise = noise[list(outputs)]
    noise = paired(
        noise, "noise", *((X, "X") if is_pandas(X, "DataFrame") else (Y, "Y"))
    )
    first = X[0] if isinstance(X, list | tuple) and X else X
    if table := columns_of(first):
        headers = [header for header, _ in table]
        dim = len(names) if names else len(headers) - fidelity
        places = positions(headers, names, dim, "X") or range(len(headers))
        rest = [h for i, h in enumerate(headers) if i not in places] if fidelity else []
        order = names_if_any([*(names or (headers[i] for i in places)), *rest])
        X = read_points(X, "X", dim + fidelity, order, labels=labels)
        names = order and order[:dim]
    if bounds is not None:
        dim = len(names) if names else as_points(X, "X").shape[1] - fidelity
        bounds = box_by_name(bounds, "bounds", dim, names)
        if isinstance(bounds, Mapping):
            bounds = read_points(bounds, "bounds", dim, names)
    return X, Y, noise, bounds
