"""An Ax experiment's trials as arrays, and what it wants to know of them."""

from typing import NamedTuple

import numpy as np
from ax.core import Data, Experiment
from ax.core.trial_status import TrialStatus

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.ax._space import Space
from botorch_glw.loop._results import Results


class Trials(NamedTuple):
    """The arms of an experiment, each counted once.

    Attributes:
        results: The points that were completed with a finite metric, with the squares
            of the metrics' `sem` as their variances.
        failed: Those that failed, or were completed without one.
        held: Those that are under way, or were stopped or abandoned. A value from part
            of a run is not the response, and the simulator did not fail there.
        unused: How many others there are.
    """

    results: Results
    failed: Array
    held: Array
    unused: int


def read_metrics(
    experiment: Experiment, outputs: list[str] | None, focused: bool
) -> tuple[list[str], list[float] | None]:
    """The metrics whose tails are wanted, and their weights if it is their sum's."""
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
    kinds, points, values = [], [], []
    for index, trial in experiment.trials.items():
        abandoned = {arm.name for arm in trial.abandoned_arms}
        for arm in trial.arms:
            pairs = [
                results.get((index, arm.name, m), (np.nan, np.nan)) for m in metrics
            ]
            value = np.array(pairs, dtype=np.float64).T
            if arm.name in abandoned:
                kind = "held"
            elif trial.status is TrialStatus.COMPLETED and np.isfinite(value[0]).any():
                kind = "done"
            elif trial.status in (TrialStatus.COMPLETED, TrialStatus.FAILED):
                kind = "failed"
            else:
                kind = "unused" if trial.status is TrialStatus.STALE else "held"
            kinds.append(kind)
            points.append(arm.parameters)
            values.append(value)
    X, table = space.rows(points), np.reshape(values, (-1, 2, len(metrics)))
    Y, sem = np.where(np.isfinite(table), table, np.nan).transpose(1, 0, 2)
    # A status quo may have None for its parameters.
    state = np.where(np.isfinite(X).all(axis=1), np.array(kinds, dtype=str), "unused")
    done, failed, held = (state == kind for kind in ("done", "failed", "held"))
    return Trials(
        Results(X[done], Y[done], sem[done] ** 2, np.zeros(Y[done].shape)),
        X[failed],
        X[held],
        int((state == "unused").sum()),
    )
