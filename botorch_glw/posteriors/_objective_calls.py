"""Calling a user's objective, in any of its forms, and checking what it gives."""

import inspect
from collections.abc import Callable
from typing import Any

from botorch.acquisition.objective import MCAcquisitionObjective
from torch import Tensor

from botorch_glw._exceptions import InputError


def _wants_inputs(function: Callable[..., Any]) -> bool:
    """Whether it takes `(Y, X)`: it needs two arguments, or names the second `X`."""
    try:
        parameters = list(
            inspect.signature(
                getattr(function, "forward", function)
            ).parameters.values()
        )
    except (TypeError, ValueError):
        return False
    positional = [
        p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    return len(positional) > 1 and (
        positional[1].default is inspect.Parameter.empty or positional[1].name == "X"
    )


def check_objective(objective: Any) -> None:
    """Refuse anything but None or something to call."""
    if objective is not None and not callable(objective):
        raise InputError(
            "`objective` must be a function that maps `... x m` outputs to `...`, or "
            f"an MCAcquisitionObjective, not a {type(objective).__name__}."
        )


def evaluate(objective: Callable[..., Any], Y: Tensor, X: Tensor) -> Tensor:
    """The `n` values of a user's objective at `n x m` outputs and `n x d` inputs."""
    try:
        if isinstance(objective, MCAcquisitionObjective):
            values = objective(Y[None, :, None], X[:, None])[0, :, 0]
        else:
            values = objective(Y, X) if _wants_inputs(objective) else objective(Y)
    except (IndexError, RuntimeError, TypeError) as error:
        raise InputError(
            f"`objective` failed on a tensor of shape {tuple(Y.shape)}, with one "
            f"column for each output: {error}"
        ) from error
    if not isinstance(values, Tensor) or values.shape not in ((len(Y),), (len(Y), 1)):
        raise InputError(
            f"`objective` must map `... x m` to `...`, but from shape {tuple(Y.shape)} "
            f"it made a {type(values).__name__} of shape "
            f"{tuple(getattr(values, 'shape', ()))}."
        )
    if not values.isfinite().all():
        at = Y[values.reshape(-1).isfinite().logical_not()][0].tolist()
        raise InputError(
            f"`objective` is NaN or infinite at the outputs {at}, which the surrogates "
            "consider possible. Make it finite there, with `clamp` for example."
        )
    return values.reshape(-1).double()
