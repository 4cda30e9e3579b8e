"""Continuous inputs, as old pickles hold them."""

from typing import Any

import numpy as np

from botorch_glw._exceptions import InputError
from botorch_glw.inputs._stored import repair
from botorch_glw.inputs.univariate import _torch
from botorch_glw.inputs.univariate._law import Law
from botorch_glw.inputs.univariate._marginals import Marginal
from botorch_glw.inputs.univariate.scores._choice import SHORT_REACH
from botorch_glw.inputs.univariate.scores._inverse import OwnInverse


class FromTorch(_torch.FromTorch):
    """Format 1 held the methods of one of these."""

    __module__ = "botorch_glw._pickles"


def _source_in(state: dict[str, Any]) -> Any:
    held = state["_cdf"].__self__
    source = vars(held)["_source"] if isinstance(held, FromTorch) else held
    repair([source])
    return source


class Unchecked(Marginal):
    """One of format 1 that is refused today, but must load and work as it did."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state, self.source = state, _source_in(state)
        self._name, self._circle = "p_x", None
        self._law = Law(
            **{n: state[f"_{n}"] for n in ("logpdf", "cdf", "sf", "ppf", "isf")},
            lower=state["lower"],
            upper=state["upper"],
            quartiles=state["spread"] * np.array([-0.5, 0.0, 0.5]),  # For `spread`.
        )
        self._scores = OwnInverse(self._law, SHORT_REACH)
        self.reach = self._scores.reach
        for name in ("lower", "upper", "spread", "ceiling"):
            setattr(self, name, state[name])

    def stored(self) -> tuple[Any, ...]:
        return "unchecked", self._state


def earlier_marginal(state: dict[str, Any]) -> Marginal:
    """Today's marginal, from the attributes of an old one."""
    if "source" in state:
        repair([state["source"]], state["inverses"])
        return Marginal(state["source"], state["name"], state["start"])
    try:
        return Marginal(_source_in(state), "p_x")
    except InputError:
        return Unchecked(state)
