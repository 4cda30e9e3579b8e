"""The generation strategy: the loop of a `Study`, on Ax's trials."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from ax.core import Data, Experiment, GeneratorRun, ObservationFeatures
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import LinearMCObjective
from torch import Tensor

from botorch_glw._checks import Array, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.acquisition._mcdo import optimize_acqf_mcdo
from botorch_glw.ax._experiment import Space, Trials, read_metrics, read_trials
from botorch_glw.inputs._copula import GaussianCopula, as_joint, count_inputs
from botorch_glw.inputs._fields import RandomField
from botorch_glw.inputs._labelled import as_names, square_matrix
from botorch_glw.inputs._laws import dropped_from, repair
from botorch_glw.loop._planner import Options, Planner
from botorch_glw.models._series import Series
from botorch_glw.models._surrogate import check_inputs
from botorch_glw.response._focus import Focus
from botorch_glw.study._columns import as_outputs

_CHOICES = 4096  # With fixed inputs, each is scored through `forward`, without a cache.


def _propose(planner: Planner, trials: Trials, fixed: dict[int, float]) -> Array:
    """Return the best `d` inputs that have any `fixed` values, for the whole of p_x."""
    results, failed, held, _ = trials

    def pinned(points: Array) -> Array:
        points = points.copy()
        points[:, list(fixed)] = list(fixed.values())
        return points

    has_choice = np.ptp(pinned(planner.candidates.box), axis=0).any()
    if not (fixed and results.suffice and has_choice):
        return pinned(planner.propose(1, *trials)[0])[0]
    acqf, safe = planner.acquisition(results, failed, held)
    keep = np.random.default_rng(len(results.X)).permutation(len(safe)) < _CHOICES
    choices = safe.subset(keep).replace(points=pinned(safe.points[keep]))
    return optimize_acqf_mcdo(acqf, candidates=choices, X_avoid=failed)[0][0].numpy()


class TailNode(Stored, ExternalGenerationNode):
    """A generation node that reads the raw trials, without any of Ax's transforms."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(name="LikelihoodWeighted", should_deduplicate=False)
        # One opaque attribute: Ax's database walks a node beside a freshly loaded copy,
        # and loses track of its rows if any attributes differ in type or length.
        self._own = SimpleNamespace(arguments=arguments, planner=None)
        if self._joint().names is None:  # So a bad `p_x` is refused before any trial.
            raise InputError(
                "`p_x` must map each parameter's name to its distribution."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `generation_strategy`, which are all that is saved."""
        return {"outputs": None} | self._own.arguments  # Format 1 had no such key.

    def _joint(self) -> Any:
        """Return `p_x` with its `correlation`, which is read only once."""
        if not hasattr(self._own, "joint"):
            p_x = self.arguments["p_x"]
            correlation = self.arguments["correlation"]
            self._own.joint = (
                as_joint(p_x)
                if correlation is None
                else GaussianCopula(p_x, correlation)
            )
        return self._own.joint

    def __getstate__(self) -> dict[str, Any]:
        own = SimpleNamespace(arguments=self.arguments, planner=None)
        return vars(self) | {"_own": own, "dropped": dropped_from(self._sources())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        repair(self._sources(), vars(self).pop("dropped", ()))

    def _sources(self) -> list[Any]:
        p_x = self.arguments["p_x"]
        return list(p_x.values()) if isinstance(p_x, Mapping) else []

    def forget_fit(self) -> None:
        """Fit afresh for the next trial, as a node does that was just loaded."""
        self._own.planner = None

    def _follow(self, experiment: Experiment) -> Any:
        """Return the node's state, planned anew if the space or the goal is new."""
        own = self._own
        given = self.arguments
        joint = self._joint()
        del given["p_x"], given["correlation"]
        outputs = given.pop("outputs")
        options = Options(**given)
        space = Space(experiment.search_space, list(joint.names), joint.labels)
        metrics, weights = goal = read_metrics(experiment, outputs, bool(options.focus))
        if own.planner is None or (own.space.key, own.goal) != (space.key, goal):
            if weights is not None:
                options.objective = LinearMCObjective(as_tensor(weights))
            candidates = space.candidates(joint, options.seed)
            own.planner = Planner(candidates, options, len(metrics))
            own.space = space
            own.goal = goal
        return own

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Read the trials. Ax calls this before it asks for points."""
        own = self._follow(experiment)
        own.trials = read_trials(experiment, data, own.space, own.goal[0])

    def _gen(  # type: ignore[override]  # As Ax's own two base classes disagree.
        self,
        experiment: Experiment,
        data: Data | None = None,
        n: int | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        **options: Any,
    ) -> GeneratorRun:
        """Generate, with the `fixed_features` and pending points that Ax mishandles."""
        own = self._follow(experiment)
        fixed = getattr(options.get("fixed_features"), "parameters", {})
        own.fixed = own.space.read_fixed(fixed, own.planner.candidates)
        # Trials are read from their states. Only this call's picks are not yet trials.
        picks = {
            metric: [arm for arm in arms if arm.trial_index is None]
            for metric, arms in (pending_observations or {}).items()
        }
        # The base class resets this to an int, which the database reads as a float. Ax
        # then loses track of the trial's row, and with it of results.
        self.fit_time_since_gen = float(self.fit_time_since_gen)
        return super()._gen(experiment, data, n, picks, **options)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        """Return the next trial's parameters, given the picks of the same call."""
        own = self._own
        held = np.vstack([own.trials.held, own.space.rows(pending_parameters)])
        trials = own.trials._replace(held=held)
        return own.space.parameters(_propose(own.planner, trials, own.fixed))


def generation_strategy(
    p_x: Any,
    *,
    correlation: Any = None,
    acquisition: Callable[..., AcquisitionFunction] | None = None,
    noise: float | None = 0.0,
    seed: int = 0,
    outputs: Sequence[str] | None = None,
    objective: Callable[..., Tensor] | None = None,
    focus: Focus | None = None,
    stochastic: bool = False,
    search: bool | None = None,
    failed_runs: str | None = None,
) -> GenerationStrategy:
    """Return a strategy for Ax's `Client` that samples the tails of the objective.

    The strategy runs the loop of a `Study` on the raw trials. So `p_x` stays in the
    user's units, and Ax's `Winsorize` and `BilogY`, which flatten tails, are not
    applied. The box is the search space, and the objective's direction does not matter.
    The strategy is saved and loaded with the client.

    Args:
        p_x: The distribution of each of the `d` parameters, in a dict or any other
            form with names. An integer or a choice needs a discrete distribution. A
            fixed parameter is a number, or is left out.
        correlation: The `d x d` correlation matrix of the parameters' normal scores, as
            in `GaussianCopula`. The default is independence.
        acquisition: The class of the acquisition function, or a `functools.partial` of
            one. The default is `AdaptiveLikelihoodWeighted`.
        noise: The variance of the error in a result that has no `sem`, or None to learn
            that variance.
        seed: The same seed gives the same candidates and first trials.
        outputs: The names of the `m` metrics to model. The default is the metrics of
            Ax's objective: the trials serve each of several, or their weighted sum.
        objective: A function from `... x m` values of the `outputs` to the `...`
            responses whose tails matter. A strategy that has one cannot be saved.
        focus: A `Focus`, to spend the trials on one tail, probability or level.
        stochastic: Whether the simulator is random, with a scatter that is part of the
            response.
        search: False to skip the search for missed modes, which a `focus` on one number
            otherwise gets.
        failed_runs: What a failed trial means: "event" if the structure has failed,
            "extrapolate" if the response goes on as elsewhere, or None if unknown.

    Returns:
        The strategy, for `client.set_generation_strategy`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (-5, 5), "float")])
        >>> client.configure_optimization(objective="stress")
        >>> client.set_generation_strategy(generation_strategy({"x": norm(0, 1)}))
        >>> list(client.get_next_trials(max_trials=2))
        [0, 1]
    """
    check_inputs(count_inputs(p_x), "p_x")
    metrics = as_outputs(outputs)
    entries = *(p_x.values() if isinstance(p_x, Mapping) else ()), *(metrics or ())
    if any(isinstance(entry, RandomField | Series) for entry in entries):
        raise InputError("Ax cannot hold a RandomField or a Series. Use a `Study`.")
    options = Options(
        seed, acquisition, noise, objective, focus, stochastic, search, failed_runs
    )
    options.bind(len(metrics) if metrics else 1)  # So a mistake shows at once.
    if objective is not None and metrics is None:
        raise InputError("`objective` needs `outputs`: the metrics, in its order.")
    if correlation is not None:
        if not isinstance(p_x, Mapping):
            raise InputError("`correlation` needs a `p_x` that is a dict of marginals.")
        names = as_names(p_x, "p_x")
        correlation = square_matrix(
            correlation, "correlation", len(p_x), names
        ).tolist()
    arguments = vars(options) | {
        "p_x": dict(p_x) if isinstance(p_x, Mapping) else p_x,
        "correlation": correlation,
        "outputs": metrics and list(metrics),
    }
    del arguments["observed"]  # It is no argument here, so a snapshot must not hold it.
    return GenerationStrategy(name="botorch_glw", nodes=[TailNode(arguments)])
