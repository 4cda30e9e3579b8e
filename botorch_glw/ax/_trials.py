"""An Ax experiment as a box and arrays of points."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from ax.core import Data, Experiment, ParameterType, RangeParameter
from ax.core.trial_status import TrialStatus

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError


class Trials(NamedTuple):
    """The arms of an experiment, each counted once.

    Attributes:
        X: The `n x d` points that were completed with a finite objective.
        Y: Its `n x 1` values.
        failed: Those that failed, or were completed without one.
        held: Those that are under way, or were stopped or abandoned. A value from part
            of a run is not the response, and the simulator did not fail there.
        unused: How many others there are.
    """

    X: Array
    Y: Array
    failed: Array
    held: Array
    unused: int


def as_rows(points: Iterable[Mapping[str, Any]], names: list[str]) -> Array:
    """Parameterizations as an `n x d` array, with NaN where one lacks a value."""
    values = [[point.get(name) for name in names] for point in points]
    return np.array(values, dtype=np.float64).reshape(-1, len(names))


def read_box(experiment: Experiment, names: list[str]) -> Array:
    """The `2 x d` search space."""
    space = experiment.search_space
    if set(space.parameters) != set(names):
        raise InputError(
            f"`p_x` has the inputs {names}, but the experiment has "
            f"{list(space.parameters)}."
        )
    ranges = []
    for name in names:
        p = space.parameters[name]
        if not isinstance(p, RangeParameter) or p.parameter_type != ParameterType.FLOAT:
            raise InputError(f"The parameter `{name}` must be a range of floats.")
        ranges.append((p.lower, p.upper))
    if space.parameter_constraints:
        raise InputError("`p_x` cannot be combined with parameter constraints.")
    return np.transpose(ranges)


def read_trials(experiment: Experiment, data: Data, names: list[str]) -> Trials:
    """Sort the arms by their trial's state and the objective alone."""
    config = experiment.optimization_config
    if config is None or len(config.metric_names) != 1:
        raise InputError(
            "The objective must be the one metric whose tails are wanted, "
            "with no outcome constraint."
        )
    table = data.df[data.df["metric_name"].isin(config.metric_names)]
    results = {(r.trial_index, r.arm_name): r.mean for r in table.itertuples()}
    kinds, points, values = [], [], []
    for index, trial in experiment.trials.items():
        abandoned = {arm.name for arm in trial.abandoned_arms}
        for arm in trial.arms:
            value = results.get((index, arm.name), np.nan)
            if arm.name in abandoned:
                kind = "held"
            elif trial.status is TrialStatus.COMPLETED and np.isfinite(value):
                kind = "done"
            elif trial.status in (TrialStatus.COMPLETED, TrialStatus.FAILED):
                kind = "failed"
            else:
                kind = "unused" if trial.status is TrialStatus.STALE else "held"
            kinds.append(kind)
            points.append(arm.parameters)
            values.append(value)
    X, Y = as_rows(points, names), np.reshape(values, (-1, 1))
    # A status quo may have None for its parameters.
    state = np.where(np.isfinite(X).all(axis=1), np.array(kinds, dtype=str), "unused")
    done, failed, held = (state == kind for kind in ("done", "failed", "held"))
    return Trials(X[done], Y[done], X[failed], X[held], int((state == "unused").sum()))
