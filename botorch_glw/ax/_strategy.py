"""The generation strategy: the loop of a `Study`, on Ax's trials."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from ax.core import Data, Experiment, GeneratorRun, ObservationFeatures
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from botorch.acquisition import AcquisitionFunction

from botorch_glw._checks import as_array, as_count, as_number
from botorch_glw._exceptions import InputError
from botorch_glw.ax._fixed import propose_fixed, read_fixed
from botorch_glw.ax._trials import Trials, as_rows, read_box, read_trials
from botorch_glw.inputs._copula import GaussianCopula
from botorch_glw.inputs._marginals import Marginal
from botorch_glw.sampling._candidates import CandidateSet
from botorch_glw.study._planner import Planner

_PLANNER_ARGUMENTS = ("seed", "acquisition", "noise")


class TailNode(ExternalGenerationNode):
    """Reads the trials as they are, so that none of Ax's transforms applies."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(name="LikelihoodWeighted", should_deduplicate=False)
        self._names = list(arguments["p_x"])
        # One opaque attribute: Ax's database walks a node beside a freshly loaded copy,
        # and loses track of its rows if any attributes differ in type or length.
        self._own = SimpleNamespace(arguments=arguments, planner=None)
        self._p_x()  # A bad one is refused here, not at the first trial.

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `generation_strategy`, by name. A snapshot holds nothing else."""
        return self._own.arguments

    def __getstate__(self) -> dict[str, Any]:
        own = SimpleNamespace(arguments=self.arguments, planner=None)
        return vars(self) | {"_own": own}

    def _p_x(self) -> GaussianCopula:
        p_x, correlation = self.arguments["p_x"], self.arguments["correlation"]
        marginals = [Marginal(source, f"p_x[{name!r}]") for name, source in p_x.items()]
        matrix = np.eye(len(p_x)) if correlation is None else correlation
        return GaussianCopula(marginals, matrix)

    def _plan(self, candidates: CandidateSet) -> Planner:
        options = {name: self.arguments[name] for name in _PLANNER_ARGUMENTS}
        return Planner(candidates, **options)

    def forget_fit(self) -> None:
        """Fit afresh for the next trial, as a node does that was just loaded."""
        if self._own.planner is not None:
            self._own.planner = self._plan(self._own.planner.candidates)

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        box, planner = read_box(experiment, self._names), self._own.planner
        self._own.trials = read_trials(experiment, data, self._names)
        if planner is None or not np.array_equal(planner.candidates.bounds, box):
            p_x, seed = self._p_x(), self.arguments["seed"]
            candidates = CandidateSet.from_distribution(p_x, box, seed=seed)
            self._own.planner = self._plan(candidates)

    def _gen(  # type: ignore[override]  # As Ax's own two base classes disagree.
        self,
        experiment: Experiment,
        data: Data | None = None,
        n: int | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        **options: Any,
    ) -> GeneratorRun:
        """The base class drops `fixed_features`, and mixes up what is pending."""
        features, names = options.get("fixed_features"), self._names
        parameters = {} if features is None else features.parameters
        self._own.fixed = read_fixed(parameters, names, read_box(experiment, names))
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
        X, Y, failed, held, unused = self._own.trials
        held = np.vstack([held, as_rows(pending_parameters, self._names)])
        trials = Trials(X, Y, failed, held, unused)
        if self._own.fixed:
            acquisition = self.arguments["acquisition"]
            x = propose_fixed(self._own.planner, acquisition, trials, self._own.fixed)
        else:
            (x,) = self._own.planner.propose(1, *trials)
        return dict(zip(self._names, x.tolist(), strict=True))


def generation_strategy(
    p_x: Mapping[str, Any],
    *,
    correlation: Any = None,
    acquisition: Callable[..., AcquisitionFunction] | None = None,
    noise: float | None = 0.0,
    seed: int = 0,
) -> GenerationStrategy:
    """A strategy for Ax's `Client` that samples for the tails of the objective.

    It runs the loop of a `Study` on the raw trials. So `p_x` stays in the user's
    units, and Ax's `Winsorize` and `BilogY`, which flatten tails, are not applied. The
    box is the search space, and the objective's direction does not matter. It is saved
    and loaded with the client.

    Args:
        p_x: The marginal distribution of each of the `d` parameters, by name.
        correlation: A `d x d` matrix as in `GaussianCopula`, in the order of `p_x`.
        acquisition: As in `Study`.
        noise: As in `Study`.
        seed: As in `Study`.

    Example:
        >>> strategy = generation_strategy({"x1": norm(0, 1), "x2": norm(0, 1)})
        >>> # client.set_generation_strategy(strategy)
    """
    if not isinstance(p_x, Mapping) or not p_x:
        raise InputError("`p_x` must map each parameter's name to its distribution.")
    if correlation is not None:
        correlation = as_array(correlation, "correlation").tolist()
    arguments = {
        "p_x": dict(p_x),
        "correlation": correlation,
        "acquisition": acquisition,
        "noise": None if noise is None else as_number(noise, "noise"),
        "seed": as_count(seed, "seed", 0),
    }
    return GenerationStrategy(name="botorch_glw", nodes=[TailNode(arguments)])
