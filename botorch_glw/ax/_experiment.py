"""An Ax experiment in the package's terms: its search space, metrics and trials."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ax.core import (
    ChoiceParameter,
    Data,
    Experiment,
    FixedParameter,
    RangeParameter,
    SearchSpace,
)

from botorch_glw._checks import Array, as_array
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import Labels, codes_of
from botorch_glw.inputs._normals import WHOLE_LINE
from botorch_glw.loop._design import Results


def _listed(parameter: Any) -> list[Any]:
    """Return the values of a choice or a fixed parameter. A range lists none."""
    if isinstance(parameter, FixedParameter):
        return [parameter.value]
    return parameter.values if isinstance(parameter, ChoiceParameter) else []


def _nearest(values: list[Any], x: float) -> Any:
    """Return the value that equals `x` up to the rounding of Ax's steps, or None."""
    nearest = min(values, key=lambda value: abs(value - x))
    rounding = 1e-13 * max(map(abs, values))  # Those steps miss 0 by this much.
    return nearest if math.isclose(nearest, x, rel_tol=1e-9, abs_tol=rounding) else None


def _as_value(parameter: Any, x: float | str) -> Any:
    """Return Ax's own value for a number or a label, or None if it has no such."""
    listed = _listed(parameter)
    if isinstance(x, str):
        return x if x in listed else None
    if listed:
        return _nearest(listed, x)
    value = parameter.python_type(x)
    return value if value == x else None


class Space:
    """The parameters of an experiment, for inputs with the given names and labels.

    Attributes:
        passed: The fixed parameters that are not inputs, with their values.
        key: A value that is equal for equal spaces.
    """

    def __init__(self, space: SearchSpace, names: list[str], labels: Labels) -> None:
        self._names = names
        self._labels = labels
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
        self._inputs: list[Any] = [found[name].clone() for name in names]
        for i, p in enumerate(self._inputs):
            is_known = isinstance(p, RangeParameter | ChoiceParameter | FixedParameter)
            if not is_known or (p.python_type is str) != (i in labels):
                raise InputError(
                    f"The parameter `{p.name}` must be a range, a choice or a fixed "
                    f"value, and of words just where `p_x[{p.name!r}]` is a "
                    '"categorical" `distribution`.'
                )
        self.key = self._inputs, self.passed

    def candidates(self, p_x: Any, seed: int) -> CandidateSet:
        """Return candidates within the ranges. `p_x` may take no value Ax lacks."""
        box = [WHOLE_LINE if _listed(p) else (p.lower, p.upper) for p in self._inputs]
        candidates = CandidateSet.from_distribution(p_x, np.transpose(box), seed=seed)
        for i, p in enumerate(self._inputs):
            values = candidates.values(i)
            if values is None and (_listed(p) or p.python_type is not float):
                raise InputError(
                    f"The parameter `{p.name}` is {p}, so `p_x[{p.name!r}]` must be a "
                    "discrete distribution or a number."
                )
            for code in () if values is None else values.tolist():
                if _as_value(p, value := self._shown(i, code)) is None:
                    raise InputError(
                        f"`p_x[{p.name!r}]` can be {value!r}, but the parameter "
                        f"`{p.name}` is {p}."
                    )
        return candidates

    def _shown(self, i: int, x: float) -> float | str:
        return self._labels[i][round(x)] if i in self._labels else x

    def parameters(self, x: Array) -> dict[str, Any]:
        """Return a point of `p_x` with each value in its parameter's own type."""
        own = {
            p.name: _as_value(p, self._shown(i, x.item(i)))
            for i, p in enumerate(self._inputs)
        }
        return own | self.passed

    def rows(self, points: Sequence[Mapping[str, Any]]) -> Array:
        """Return parameterizations as an `n x d` array, with NaN for a gap."""
        X = np.empty((len(points), len(self._inputs)))
        for i, name in enumerate(self._names):
            cells: Any = [point.get(name) for point in points]
            labels = self._labels.get(i)
            X[:, i] = codes_of(cells, labels, name) if labels else as_array(cells, name)
        return X

    def read_fixed(
        self, parameters: Mapping[str, Any], candidates: CandidateSet
    ) -> dict[int, float]:
        """Return the values of Ax's `fixed_parameters`, by their inputs' columns."""
        fixed = {}
        for name, given in parameters.items():
            if name not in self._names:
                if (name, given) in self.passed.items():
                    continue
                raise InputError(
                    f"`fixed_parameters` has {name!r} = {given!r}, but may have only "
                    f"the inputs {self._names}, and the fixed values {self.passed}."
                )
            i = self._names.index(name)
            x = self.rows([{name: given}])[0, i]
            allowed = candidates.values(i)
            fixed[i] = x = x if allowed is None else _nearest(allowed.tolist(), x)
            lower, upper = candidates.box[:, i]
            if x is None or not lower <= x <= upper:
                raise InputError(
                    f"`fixed_parameters[{name!r}]` must be a value that `p_x` can "
                    f"take, in [{lower:g}, {upper:g}], not {given!r}."
                )
        return fixed


class Trials(NamedTuple):
    """The arms of an experiment, each counted once.

    Attributes:
        results: The points that were completed with a finite metric, with the squares
            of the metrics' `sem` as their variances.
        failed: The points that failed, or were completed without one.
        held: The points that are under way, or were stopped or abandoned. A value from
            part of a run is not the response, and the simulator did not fail there.
        unused: How many others there are.
    """

    results: Results
    failed: Array
    held: Array
    unused: int


def read_metrics(
    experiment: Experiment, outputs: list[str] | None, focused: bool
) -> tuple[list[str], list[float] | None]:
    """Return the metrics whose tails are wanted, and their weights if they add up."""
    config = experiment.optimization_config
    if config is not None and config.all_constraints:
        raise InputError(
            "An outcome constraint cannot be kept while tails are sampled. Make its "
            "metric one of the objectives, or one of the strategy's `outputs`."
        )
    if outputs is not None:
        if unknown := [name for name in outputs if name not in experiment.metrics]:
            raise InputError(
                f"`outputs` has {unknown}, but the experiment's metrics are "
                f"{list(experiment.metrics)}. Add them as tracking metrics."
            )
        return outputs, None
    if config is None:
        raise InputError(
            "The experiment needs an objective, or the strategy `outputs`."
        )
    goal = config.objective
    weights = [weight for _, weight in goal.metric_weights]
    if goal.is_multi_objective and len(weights) > goal.expression.count(",") + 1:
        raise InputError(
            f"The objective {goal.expression!r} has a sum among several objectives. "
            "Give one sum, or a list of metrics."
        )
    if not goal.is_scalarized_objective:
        return goal.metric_names, None
    if focused and max(weights) < 0:  # The signs are Ax's way to say "minimize".
        weights = [-weight for weight in weights]
    elif focused and goal.expression.lstrip(" (").startswith("-"):
        raise InputError(
            f"The `focus` could concern the objective {goal.expression!r} or, if that "
            "is to be minimized, its negative. Write its positive term first."
        )
    return goal.metric_names, weights


def read_trials(
    experiment: Experiment, data: Data, space: Space, metrics: list[str]
) -> Trials:
    """Sort the arms by their trial's state and those `metrics` alone."""
    results = {
        (r.trial_index, r.arm_name, r.metric_name): (r.mean, r.sem)
        for r in data.df.itertuples()
    }
    arms = [(trial, arm) for trial in experiment.trials.values() for arm in trial.arms]
    X = space.rows([arm.parameters for _, arm in arms])
    pairs = [
        results.get((trial.index, arm.name, metric), (np.nan, np.nan))
        for trial, arm in arms
        for metric in metrics
    ]
    table = np.array(pairs, float).reshape(-1, len(metrics), 2)
    Y, sem = np.where(np.isfinite(table), table, np.nan).transpose(2, 0, 1)
    states = np.array(
        ["ABANDONED" if arm in t.abandoned_arms else t.status.name for t, arm in arms],
        dtype="U16",
    )
    states[np.isnan(X).any(axis=1)] = "STALE"  # A status quo may have no parameters.
    done = (states == "COMPLETED") & np.isfinite(Y).any(axis=1)
    ended = np.isin(states, ("COMPLETED", "FAILED"))
    unused = states == "STALE"
    known = Results(X[done], Y[done], sem[done] ** 2, np.zeros_like(Y[done]))
    return Trials(known, X[ended & ~done], X[~ended & ~unused], int(unused.sum()))
