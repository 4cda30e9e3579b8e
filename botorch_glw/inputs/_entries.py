"""Reading the entries of `p_x`: continuous, discrete, constant or conditional."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from torch import Tensor

from botorch_glw._checks import as_array
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._conditional import Conditional, parents_of
from botorch_glw.inputs._names import Names, as_names
from botorch_glw.inputs.univariate._atoms import Atoms, atoms_of, is_discrete
from botorch_glw.inputs.univariate._discrete import Discrete
from botorch_glw.inputs.univariate._marginals import Marginal, reading

Entry: TypeAlias = Marginal | Discrete | Conditional


def read_entry(source: Any, name: str, names: Names = None, column: int = 0) -> Entry:
    """The input at `column`, which was given as the argument `name`."""
    if isinstance(source, Marginal):
        return source
    if isinstance(source, numbers.Real | np.ndarray | Tensor):
        value = as_array(cast(Any, source), name).reshape(-1)
        if value.size != 1 or not np.isfinite(value[0]):
            raise InputError(
                f"`{name}` must be a distribution or one finite number, not "
                f"{source!r:.60}. For measured values use `CandidateSet.from_samples`."
            )
        return Discrete(Atoms(value, np.ones(1)))
    if callable(source) and not hasattr(source, "cdf") and not isinstance(source, type):
        if names is None:
            raise InputError(
                f"`{name}` is a function. A conditional finds earlier inputs by their "
                "names, so give the inputs as a dict."
            )
        label = f"`{name}`"
        return Conditional(source, label, parents_of(source, label, names, column))
    if is_discrete(source):
        with reading(source, name):
            return Discrete(atoms_of(source))
    return Marginal(source, name)


def read_entries(
    entries: Sequence[Any] | Mapping[str, Any], argument: str
) -> tuple[list[Entry], Names]:
    """The inputs in a list or a dict, and their names."""
    names = None
    if isinstance(entries, Mapping):
        names, entries = as_names(entries, argument), list(entries.values())
    return [
        read_entry(source, f"{argument}[{names[i] if names else i!r}]", names, i)
        for i, source in enumerate(entries)
    ], names
