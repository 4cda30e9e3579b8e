"""Ax's search space as a box for p_x, and a point as Ax's parameters."""

import math
from typing import Any

import numpy as np
from ax.core import ChoiceParameter, FixedParameter, RangeParameter, SearchSpace

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw._facade import core_of
from botorch_glw.sampling._candidates import CandidateSet


def _listed(parameter: Any) -> list[Any] | None:
    """The values of a choice or a fixed parameter."""
    if isinstance(parameter, FixedParameter):
        return [parameter.value]
    return parameter.values if isinstance(parameter, ChoiceParameter) else None


def _as_value(parameter: Any, x: float) -> Any:
    """Ax's own value for the number `x`, or None if the parameter has no such."""
    if (listed := _listed(parameter)) is not None:
        nearest = min(listed, key=lambda value: abs(value - x))
        return nearest if math.isclose(nearest, x, rel_tol=1e-9) else None
    if parameter.python_type is int and not x.is_integer():
        return None
    inside = parameter.lower <= x <= parameter.upper
    return parameter.python_type(x) if inside else None


class Space:
    """The parameters of an experiment, for inputs with the given names.

    Attributes:
        passed: The fixed parameters that are not inputs, with their values.
        key: Equal for equal spaces.
    """

    def __init__(self, space: SearchSpace, names: list[str]) -> None:
        found = space.parameters
        self.passed = {
            name: p.value
            for name, p in found.items()
            if isinstance(p, FixedParameter) and name not in names
        }
        if set(found) != {*names, *self.passed}:
            raise InputError(
                f"`p_x` has the inputs {names}, but the experiment has {list(found)}."
            )
        if space.parameter_constraints:
            raise InputError("`p_x` cannot be combined with parameter constraints.")
        self._inputs: dict[str, Any] = {name: found[name].clone() for name in names}
        for name, p in self._inputs.items():
            known = isinstance(p, RangeParameter | ChoiceParameter | FixedParameter)
            if not known or p.python_type is str:
                raise InputError(
                    f"The parameter `{name}` must be a range, a choice or a fixed "
                    "value, of numbers. Number the alternatives of a choice of words."
                )
        self.key = self._inputs, self.passed

    def candidates(self, p_x: Any, seed: int) -> CandidateSet:
        """Those of `p_x` within the ranges. It may take no value that Ax lacks."""
        box = [
            (p.lower, p.upper) if _listed(p) is None else (-math.inf, math.inf)
            for p in self._inputs.values()
        ]
        candidates = CandidateSet.from_distribution(p_x, np.transpose(box), seed=seed)
        for i, (name, p) in enumerate(self._inputs.items()):
            values, listed = core_of(candidates).values(i), _listed(p)
            if values is None and listed is None and p.python_type is float:
                continue
            allowed = listed or f"{p.python_type.__name__}s in [{p.lower}, {p.upper}]"
            if values is None:
                raise InputError(
                    f"The parameter `{name}` takes only {allowed}, so `p_x[{name!r}]` "
                    "must be a discrete distribution or a number."
                )
            for value in np.asarray(values, dtype=float).tolist():
                if _as_value(p, value) is None:
                    raise InputError(
                        f"`p_x[{name!r}]` can be {value:g}, but the parameter "
                        f"`{name}` takes only {allowed}."
                    )
        return candidates

    def parameters(self, x: Array) -> dict[str, Any]:
        """A point of `p_x`, with each value in its parameter's own type."""
        pairs = zip(self._inputs.items(), x.tolist(), strict=True)
        return {name: _as_value(p, value) for (name, p), value in pairs} | self.passed
