"""Proposing a point with some of its inputs fixed."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction

from botorch_glw._checks import Array, as_array, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._facade import core_of, wrap
from botorch_glw.acquisition._adaptive import AdaptiveLikelihoodWeighted
from botorch_glw.ax._trials import Trials
from botorch_glw.optim._mcdo import optimize_acqf_mcdo
from botorch_glw.sampling._candidates import CandidateSet
from botorch_glw.sampling._design import initial_size
from botorch_glw.study._failures import is_safe, safe_candidates
from botorch_glw.study._planner import Planner

_CHOICES = 4096  # Each is scored through `forward`, without the cache.


def read_fixed(
    parameters: Mapping[str, Any], names: list[str], box: Array
) -> dict[int, float]:
    """The fixed values by column."""
    fixed = {}
    for name, given in parameters.items():
        if name not in names:
            raise InputError(f"`fixed_parameters` has {name!r}, not one of {names}.")
        label, column = f"fixed_parameters[{name!r}]", names.index(name)
        value, (lower, upper) = as_array(given, label), box[:, column]
        if value.size != 1 or not lower <= value.item() <= upper:
            raise InputError(
                f"`{label}` must be a number in [{lower:g}, {upper:g}], not {given!r}."
            )
        fixed[column] = value.item()
    return fixed


def propose_fixed(
    planner: Planner,
    acquisition: Callable[..., AcquisitionFunction] | None,
    trials: Trials,
    fixed: dict[int, float],
) -> Array:
    """The best `d` inputs that have the `fixed` values, for the whole of p_x."""
    X, Y, failed, held, _ = trials
    candidates, dim = planner.candidates, X.shape[1]

    def pinned(points: Array) -> Array:
        points = points.copy()
        points[:, list(fixed)] = list(fixed.values())
        return points

    if len(fixed) == dim:
        return pinned(np.empty((1, dim)))[0]
    if len(X) < initial_size(dim):
        return pinned(planner.propose(1, *trials))[0]
    rule = core_of(candidates)
    keep = np.random.default_rng(len(X)).permutation(len(rule.X)) < _CHOICES
    choices = dataclasses.replace(rule.subset(keep), X=pinned(rule.X[keep]))
    if len(failed):
        choices = choices.subset(is_safe(choices.X, candidates, X, failed))
        candidates = safe_candidates(candidates, X, failed)
    acqf = (acquisition or AdaptiveLikelihoodWeighted)(
        planner.fit(X, Y), candidates, cache=None, X_pending=as_tensor(held)
    )
    among = wrap(CandidateSet, choices)
    return optimize_acqf_mcdo(acqf, candidates=among, X_avoid=failed)[0][0].numpy()
