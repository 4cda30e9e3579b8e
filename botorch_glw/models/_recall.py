"""The hypotheses of a fitted model as plain data, from which a later fit can go on.

A fit starts from the one before it. So a study stores these with its runs, and once it
is resumed it chooses and answers as if it had never stopped. They are derived data: a
layout that cannot be read only leads to a new search.
"""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from botorch_glw.gp._warps import WARPS
from botorch_glw.models._divisions import Division
from botorch_glw.models._fit import Component, Fit
from botorch_glw.models._observations import Runs

_KINDS = {kind.__name__: kind for kind in (*WARPS, Division, Component, Fit)}


def digest_of(runs: Runs) -> str:
    """Return a text that changes with the inputs, the results or their sides."""
    return hashlib.sha256(np.c_[runs.X, runs.y, runs.sides].tobytes()).hexdigest()


def as_plain(value: Any) -> Any:
    """Return a fit, or any part of one, as data that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return {"array": value.tolist()} if value.ndim else value.item()
    if isinstance(value, Fit):  # Its features follow from its choice.
        value = value.but(features=None)
    if dataclasses.is_dataclass(value):
        return {type(value).__name__: as_plain(tuple(vars(value).values()))}
    return list(map(as_plain, value)) if isinstance(value, tuple) else value


def from_plain(data: Any, runs: Runs) -> Any:
    """Return the inverse of `as_plain`, with the features that these `runs` give."""
    if isinstance(data, list):
        return tuple(from_plain(item, runs) for item in data)
    if not isinstance(data, dict):
        return data
    ((name, fields),) = data.items()
    if name == "array":
        return np.array(fields)
    own: Any = _KINDS[name](*from_plain(fields, runs))
    return own.but(features=runs.maps.features(own.choice)) if name == "Fit" else own
