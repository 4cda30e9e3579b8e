"""Correlations as users have them, turned into those of a Gaussian copula."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special

from botorch_glw._text import Mistake
from botorch_glw.cli._fields import read_columns
from botorch_glw.cli._settings import Correlation
from botorch_glw.inputs._copula import read_entry
from botorch_glw.inputs._labelled import find_columns, number_in

_NODES = 40  # Of Gauss and Hermite's rule, in each of two dimensions.


def read_matrix(path: Path, names: list[str]) -> list[Correlation]:
    """Return each pair of inputs that a sheet correlates.

    The header has some of the `names`. The rows are in the same order, unless the first
    column names them. One of the two triangles may be empty.
    """
    frame, own = read_columns(path, names, "no random input is")
    places = find_columns(frame.columns, own, path.name)
    labels = frame.iloc[:, 0] if min(places) else frame.columns[sorted(places)]
    rows = find_columns(labels, own, path.name, kind="row")
    if len(frame) != len(own):
        raise Mistake(f"{path.name} needs one row for each of {own}, and no other.")
    cells = frame.to_numpy()[rows][:, places]
    found = []
    for i, j in np.transpose(np.triu_indices(len(own))):
        both = cells[i, j], cells[j, i]
        x, *others = {x for x in map(number_in, both) if x == x} or [None]  # Not NaN.
        if others or x is None or (x != 1 if i == j else abs(x) >= 1):
            raise Mistake(
                f"{path.name} has {both} for {own[i]} with {own[j]}. That must be one "
                "number between -1 and 1, and on the diagonal it must be 1."
            )
        if x and i != j:
            found.append(Correlation(inputs=[own[i], own[j]], value=x))
    return found


def copula_correlation(value: float, kind: str, laws: dict[str, Any]) -> float:
    """Return the copula's correlation at which two laws have a `value` of that `kind`.

    Spearman's has a closed form. Pearson's is found by solving Nataf's integral
    equation, as in Liu and Der Kiureghian (1986).
    """
    if kind == "normal":
        return value
    for name, law in laws.items():
        if not hasattr(law, "pdf") or (kind == "pearson" and not law.std() < np.inf):
            raise Mistake(
                f'The kind "{kind}" needs continuous laws, and "pearson" a finite '
                f'variance, unlike that of {name!r}. Give that pair the kind "normal".'
            )
    if kind == "spearman":
        return 2 * np.sin(np.pi * value / 6)
    nodes, masses = special.roots_hermitenorm(_NODES)
    u, v = np.meshgrid(nodes, nodes)
    weights = np.outer(masses, masses).ravel()
    first, second = (read_entry(law, name).from_normal for name, law in laws.items())

    def pearson(r: float) -> float:
        a, b = np.clip([u, r * u + (1 - r * r) ** 0.5 * v], -8, 8).reshape(2, -1)
        matrix = np.cov(first(a), second(b), aweights=weights)
        return matrix[0, 1] / matrix.diagonal().prod() ** 0.5

    if not pearson(-1) < value < pearson(1):
        raise Mistake(
            f"With their laws, {' and '.join(laws)} can have a Pearson correlation "
            f"from {pearson(-1):.3g} to {pearson(1):.3g}, and not {value:g}."
        )
    return optimize.brentq(lambda r: pearson(r) - value, -1, 1)
