"""Support for Ax, which the extra `ax` installs.

Importing this module registers the acquisitions' input constructors with BoTorch, so
that Ax's own `BoTorchGenerator` can build them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import Array, as_array, as_count
from botorch_glw._exceptions import InputError
from botorch_glw.acquisition._adaptive import AdaptiveLikelihoodWeighted
from botorch_glw.acquisition._generalized import (
    GeneralizedLikelihoodWeighted,
    LogGeneralizedLikelihoodWeighted,
)
from botorch_glw.acquisition._integrated import IntegratedLikelihoodWeighted
from botorch_glw.acquisition._likelihood_weighted import LikelihoodWeighted
from botorch_glw.inputs._copula import GaussianCopula
from botorch_glw.inputs._marginals import Marginal
from botorch_glw.posteriors._cache import PosteriorCache
from botorch_glw.sampling._candidates import CandidateSet, quadrature_of
from botorch_glw.study._planner import Planner

try:
    from ax.core import Data, Experiment, ParameterType, RangeParameter
    from ax.core.trial_status import TrialStatus
    from ax.generation_strategy.external_generation_node import ExternalGenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
except ImportError as error:
    raise ImportError(
        "`botorch_glw.ax` needs Ax. Install botorch-glw with its extra `ax`."
    ) from error

__all__ = ["generation_strategy"]


@acqf_input_constructor(LikelihoodWeighted, AdaptiveLikelihoodWeighted)
def _construct_inputs(
    model: Model,
    candidates: CandidateSet | None = None,
    bounds: list[tuple[float, float]] | None = None,
    cache: PosteriorCache | None = None,
    bandwidth: float | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
) -> dict[str, Any]:
    box = quadrature_of(candidates).bounds.T
    if constraints:
        raise InputError("These acquisitions do not support outcome `constraints`.")
    given = box if bounds is None else as_array(bounds, "bounds")
    if given.shape != box.shape or (abs(given - box) > 0.05 * np.diff(box)).any():
        raise InputError(
            f"Ax's model works on the box {given.tolist()}, but `candidates` are on "
            f"{box.tolist()}. Give both the same bounds in the same order, and pass "
            "`transforms=[StandardizeY]` so that the inputs keep their own units."
        )
    return {
        "model": model,
        "candidates": candidates,
        "cache": cache,
        "bandwidth": bandwidth,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
    }


@acqf_input_constructor(
    GeneralizedLikelihoodWeighted,
    LogGeneralizedLikelihoodWeighted,
    IntegratedLikelihoodWeighted,
)
def _construct_generalized_inputs(
    model: Model,
    candidates: CandidateSet | None = None,
    alpha: float = 3.0,
    t: float = 1.0,
    bounds: list[tuple[float, float]] | None = None,
    cache: PosteriorCache | None = None,
    bandwidth: float | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
) -> dict[str, Any]:
    shared = _construct_inputs(
        model,
        candidates,
        bounds,
        cache,
        bandwidth,
        posterior_transform,
        X_pending,
        constraints,
    )
    return {**shared, "alpha": alpha, "t": t}


class _TailNode(ExternalGenerationNode):
    """Reads the trials as they are, so that none of Ax's transforms applies."""

    def __init__(self, names: list[str], plan: Callable[[Array], Planner]) -> None:
        super().__init__(name="LikelihoodWeighted", should_deduplicate=False)
        self._names, self._plan = names, plan
        self._planner: Planner | None = None
        self._evaluations: tuple[Array, ...] = ()

    def _points(self, parameters: list[Any]) -> Array:
        values = [[point[name] for name in self._names] for point in parameters]
        return np.array(values, dtype=np.float64).reshape(-1, len(self._names))

    def _box(self, experiment: Experiment) -> Array:
        space = experiment.search_space
        if set(space.parameters) != set(self._names):
            raise InputError(
                f"`p_x` has the inputs {self._names}, but the experiment has "
                f"{list(space.parameters)}."
            )
        ranges = []
        for name in self._names:
            p = space.parameters[name]
            if not (
                isinstance(p, RangeParameter)
                and p.parameter_type is ParameterType.FLOAT
            ):
                raise InputError(f"The parameter `{name}` must be a range of floats.")
            ranges.append((p.lower, p.upper))
        if space.parameter_constraints:
            raise InputError("`p_x` cannot be combined with parameter constraints.")
        return np.transpose(ranges)

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        box, config = self._box(experiment), experiment.optimization_config
        if config is None or len(config.metric_names) != 1:
            raise InputError(
                "The objective must be the one metric whose tails are wanted, "
                "with no outcome constraint."
            )
        if self._planner is None or not np.array_equal(
            self._planner.candidates.bounds, box
        ):
            self._planner = self._plan(box)
        table = data.df[data.df["metric_name"].isin(config.metric_names)]
        results = dict(
            zip(
                zip(table["trial_index"], table["arm_name"], strict=True),
                table["mean"],
                strict=True,
            )
        )
        done, values, failed = [], [], []
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                value = results.get((index, arm.name))
                if (
                    trial.status.is_completed
                    and value is not None
                    and np.isfinite(value)
                ):
                    done.append(arm.parameters)
                    values.append([value])
                elif trial.status in (TrialStatus.FAILED, TrialStatus.COMPLETED):
                    failed.append(arm.parameters)
        self._evaluations = (
            self._points(done),
            np.reshape(values, (-1, 1)),
            self._points(failed),
        )

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        assert self._planner is not None
        X, Y, failed = self._evaluations
        (x,) = self._planner.propose(1, X, Y, failed, self._points(pending_parameters))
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
    box is the search space, and the objective's direction does not matter.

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
    marginals = [Marginal(source, f"p_x[{name!r}]") for name, source in p_x.items()]
    joint = GaussianCopula(
        marginals, np.eye(len(p_x)) if correlation is None else correlation
    )
    seed = as_count(seed, "seed", 0)

    def plan(box: Array) -> Planner:
        candidates = CandidateSet.from_distribution(joint, box, seed=seed)
        return Planner(candidates, seed, acquisition, noise)

    return GenerationStrategy(name="botorch_glw", nodes=[_TailNode(list(p_x), plan)])
