"""The other models that one from `fit_surrogate` carries."""

from typing import Any

import numpy as np
from botorch.models.model import Model

from botorch_glw._checks import Array
from botorch_glw.posteriors._reading import as_numpy

_MODES, _ALTERNATIVES = "_glw_modes", "_glw_alternatives"


def _carry(model: Any, name: str, note: Any, members: list[Model]) -> None:
    """They are no submodules, so it stays a stock GP with the usual state dict."""
    vars(model)[name] = note, members, as_numpy(model.train_targets)


def _carried(model: Any, name: str) -> tuple[Any, list[Model]] | None:
    """What `_carry` gave it, unless its data has changed since."""
    note, members, targets = vars(model).get(name, (None, [], None))
    same = members and np.array_equal(targets, as_numpy(model.train_targets))
    return (note, members) if same else None


def carry_modes(model: Any, sign: int, members: list[Model]) -> None:
    """The response is their greatest for a `sign` of 1, least for -1, or `branch`."""
    _carry(model, _MODES, sign, members)


def modes_of(model: Any) -> tuple[int, list[Model]] | None:
    """The sign and the modes that it carries, if any."""
    return _carried(model, _MODES)


def carry_alternatives(model: Any, weights: Array, members: list[Model]) -> None:
    """Let a model carry those of other hypotheses, and their probabilities."""
    _carry(model, _ALTERNATIVES, weights, members)


def alternatives_of(model: Any) -> tuple[Array, list[Model]] | None:
    """The probabilities and the models that it carries, if any."""
    return _carried(model, _ALTERNATIVES)
