"""The one module that knows how BoTorch models keep their data and hyperparameters."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import Posterior, TransformedPosterior
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn import Module

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.posteriors._level_parts import LevelKernel, level_of
from botorch_glw.posteriors._modules import (
    InputScales,
    ResponsePosterior,
    ResponseScale,
    ScatterLikelihood,
)
from botorch_glw.posteriors._warp import IDENTITY, Warp

# Noise up to this share of the data's variance counts as none. BoTorch's default
# likelihood cannot learn less than 1e-4.
_NO_NOISE = 1e-3
P_X = "_glw_p_x"  # The `moments` of the candidates that a model was fitted with.
CENSORED = "_glw_censored"  # The sides, 1 or -1, on which it was given only bounds.
RECORD = "_glw_record"  # The attribute in which `fit_surrogate` leaves what it found.


def as_numpy(tensor: Tensor) -> Array:
    return np.array(tensor.numpy(force=True), dtype=np.float64)


def _bytes(tensor: Tensor) -> bytes:
    readable = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    return readable.numpy(force=True).tobytes()


def fingerprint(root: Module | None) -> list[Any]:
    """A value that changes when a module's tensors or plain attributes change.

    It copies the contents, as GPyTorch writes through `.data`, which no version counts.
    """
    found: list[Any] = []
    for module in () if root is None else root.modules():
        found.append(type(module))
        state = vars(module)
        for value in (
            *state.values(),
            *(state.get("train_inputs") or ()),
            *module._parameters.values(),
            *module._buffers.values(),
        ):
            if type(value) in (bool, int, float):
                found.append(value)
            elif value is not None and type(value) in (Tensor, torch.nn.Parameter):
                found.append(_bytes(value))
    return found


def dtype_and_device(model: Module) -> tuple[torch.dtype, torch.device]:
    """Where and in what precision the model computes."""
    for source in (model.parameters(), model.buffers()):
        for tensor in source:
            if tensor.is_floating_point():
                return tensor.dtype, tensor.device
    return torch.double, torch.device("cpu")


def check_model(model: Any, transform: Any, dim: int, several: bool = False) -> None:
    """Refuse a model that cannot give one response at `dim` inputs. Set eval mode.

    With `several`, it may have more outputs.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"`model` must be a BoTorch model, not a {type(model).__name__}."
        )
    if transform is not None and not isinstance(transform, PosteriorTransform):
        raise InputError(
            "`posterior_transform` must be a BoTorch PosteriorTransform, not a "
            f"{type(transform).__name__}."
        )
    # A task column in the points picks one of a multi-task model's outputs.
    picked = isinstance(model, MultiTaskGP) and _raw_inputs(model).shape[-1] == dim
    if transform is None and model.num_outputs != 1 and not (several or picked):
        raise UnsupportedModelError(
            f"`model` has {model.num_outputs} outputs. Pass a `posterior_transform` "
            "that makes one response of them, such as `ScalarizedPosteriorTransform`, "
            "or an `objective` where that is taken."
        )
    if any(part.training for part in model.modules()) or _awaits_transform(model):
        model.eval()  # As `posterior` would.
    if isinstance(model, SingleTaskGP):
        if model.batch_shape and not is_ensemble(model):
            raise UnsupportedModelError(
                f"`model` is batched, with batch shape {tuple(model.batch_shape)}. "
                "Pass one model at a time."
            )
        # A transform that skips the training data may add columns to other points.
        adds = any(
            not part.transform_on_train
            for part in model.modules()
            if isinstance(part, inputs.InputTransform)
        )
        if (found := _raw_inputs(model).shape[-1]) != dim and not adds:
            raise UnsupportedModelError(
                f"`model` has input dimension {found}, but `candidates` have dimension "
                f"{dim}. For a fidelity column, use `candidates.with_fixed_features`."
            )
        if not np.isfinite(as_numpy(model.train_targets)).all():
            raise InputError("`model` has NaN or infinity in its training targets.")


def _awaits_transform(model: Any) -> bool:
    """Whether an input transform was attached after the model went into eval mode."""
    has = all(hasattr(model, name) for name in ("input_transform", "train_inputs"))
    return has and not model._has_transformed_inputs


def snapshot_of(model: Model) -> Any:
    """The posterior as `fit_surrogate` left it, or None. It may be out of date."""
    return getattr(getattr(model, RECORD, None), "posterior", None)


def is_of_another_p_x(model: Any, moments: Array) -> bool:
    """Whether it is known to be fitted with candidates of clearly other `moments`."""
    own = getattr(getattr(model, "models", [model])[0], P_X, None)
    if own is None or own.shape != moments.shape:
        return False
    return bool((abs(own - moments) > 0.02 * own[1] + 1e-9 * abs(own[0])).any())


def censored_sides(model: Any) -> set[int]:
    """Those of the `censored` results that it, or one of its members, was given."""
    members = getattr(model, "models", [model])
    return {side for member in members for side in getattr(member, CENSORED, ())}


def unordered_inputs(model: Any) -> set[int]:
    """Those whose values it, or one of its members, has given learned positions."""
    parts = model.modules() if isinstance(model, Module) else ()
    return {j for part in parts if type(part) is InputScales for j in part.tables()}


def is_ensemble(model: Model) -> bool:
    """Whether the model's batch dimension holds the members of an ensemble."""
    return model._is_ensemble


def is_stochastic(model: Model) -> bool:
    """Whether it, or one of its members, is from `fit_surrogate(stochastic=True)`."""
    if isinstance(model, ModelList):
        return any(map(is_stochastic, model.models))  # type: ignore[arg-type]
    return isinstance(getattr(model, "likelihood", None), ScatterLikelihood)


def _raw_inputs(model: Any) -> Tensor:
    """The training inputs of an exact GP, in the user's units."""
    X = model.train_inputs[0]
    if not getattr(model, "_has_transformed_inputs", False):
        return X
    original = model._original_train_inputs
    if original.shape[-2] != X.shape[-2] and hasattr(model.input_transform, "reverse"):
        return model.input_transform.untransform(X)  # After `set_train_data`.
    return original


class _Seen(NamedTuple):
    """A model's training inputs, and what is known of the noise on each."""

    X: Array
    exact: Array
    stated: Array


def _seen(model: Any, dim: int) -> _Seen:
    nothing = _Seen(np.empty((0, dim)), np.empty(0, bool), np.empty(0, bool))
    if hasattr(model, "models"):  # A point counts if every output has seen it.
        tables = [
            {tuple(x): flags for x, *flags in zip(*_seen(member, dim), strict=True)}
            for member in model.models
        ]
        shared = [x for x in tables[0] if all(x in table for table in tables)]
        if not shared:
            return nothing
        flags: Any = np.array([[table[x] for x in shared] for table in tables])
        return _Seen(np.array(shared), flags[..., 0].all(0), flags[..., 1].any(0))
    if getattr(model, "train_inputs", None) is None:
        return nothing
    X, y = as_numpy(_raw_inputs(model)), as_numpy(model.train_targets)
    X = X.reshape(-1, *X.shape[-2:])[0]
    noise = as_numpy(getattr(model.likelihood, "noise", torch.tensor(math.inf)))
    # Without spread in the data, only the standardized scale is left to compare with.
    exact = noise <= _NO_NOISE * (y.var(axis=-1).min() or 1.0)
    stated = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    if is_stochastic(model):
        exact, stated = np.zeros(1, bool), True
    per_point = stated and exact.shape[-1] == len(X)
    exact = np.broadcast_to(
        exact.reshape(-1, len(X) if per_point else 1).all(0), len(X)
    )
    if X.shape[1] == dim + 1 and hasattr(model, "_output_tasks"):
        rows = np.isin(X[:, model._task_feature], model._output_tasks)
        X, exact = np.delete(X[rows], model._task_feature, axis=1), exact[rows]
    return _Seen(X, exact, np.full(len(X), stated)) if X.shape[1] == dim else nothing


def training_inputs(model: Model, dim: int) -> Array:
    """The `n x dim` training inputs, or none if the model does not keep them.

    Of the default surrogate of several fidelities, only the target's count.
    """
    X, kernel = _seen(model, dim).X, getattr(model, "covar_module", None)
    if not isinstance(kernel, LevelKernel):
        return X
    level = level_of(torch.from_numpy(X), kernel.levels.cpu()).numpy()
    return X[level == len(kernel.levels) - 1]


def read_fidelities(model: Any, dim: int) -> tuple[Array, list[Tensor]]:
    """The fidelities of a model's runs, and those to which any part of it is confined.

    A model whose inputs are not `dim` others and then the fidelity is refused.
    """
    seen, known = [np.empty(0)], []
    for part in model.models if isinstance(model, ModelList) else [model]:
        if getattr(part, "train_inputs", None) is None:
            continue
        X, columns = as_numpy(_raw_inputs(part)), [dim]
        if X.shape[-1] != dim + 1:
            raise UnsupportedModelError(
                f"`model` must take the {dim} inputs of `candidates` and then the "
                f"fidelity, but has input dimension {X.shape[-1]}. Fit it with "
                "`fit_surrogate(..., fidelity=True)`."
            )
        seen.append(np.unique(X[..., -1]))
        if isinstance(part, MultiTaskGP):
            columns = [part._task_feature]
            known.append(torch.from_numpy(seen[-1]))
        elif isinstance(part, SingleTaskMultiFidelityGP):
            given: Any = part._init_args
            columns = [*(given["data_fidelities"] or ()), given["iteration_fidelity"]]
        elif isinstance(kernel := getattr(part, "covar_module", None), LevelKernel):
            known.append(kernel.levels.cpu())
        if dim not in (columns := [i % (dim + 1) for i in columns if i is not None]):
            raise UnsupportedModelError(
                f"`model` has its fidelity or task in column {columns[0]}, but it must "
                f"be the last, {dim}."
            )
    return np.concatenate(seen), known


def spent_inputs(model: Model | None, dim: int) -> tuple[Array, Array]:
    """The training inputs where a repeat would teach nothing, and where it may not.

    The second are those with a learned noise, which is often only the kernel's misfit
    to a deterministic simulator.
    """
    X, exact, stated = _seen(model, dim)
    return X[exact], X[~exact & ~stated]


def outputs_of(model: Model) -> list[tuple[Model, PosteriorTransform | None]]:
    """For each output, a model and the posterior transform that picks it from that."""
    if isinstance(model, ModelList):
        members: Any = model.models
        return [output for member in members for output in outputs_of(member)]
    if model.num_outputs == 1:
        return [(model, None)]
    dtype, device = dtype_and_device(model)
    rows = torch.eye(model.num_outputs, dtype=dtype, device=device)
    return [(model, ScalarizedPosteriorTransform(row)) for row in rows]


def forget_predictions(model: Module) -> None:
    """Drop GPyTorch's own caches, which outlive a change of hyperparameters."""
    for module in model.modules():
        clear = getattr(module, "_clear_cache", None)
        if clear is not None:
            clear()


def frozen(model: Model, transform: Any) -> tuple[Model, Any]:
    """Copies that later changes do not reach, if they can be made."""
    for _ in range(2):
        try:
            return copy.deepcopy((model, transform))
        except (TypeError, RuntimeError):  # A cached graph, or a handle to a process.
            forget_predictions(model)
    return model, transform


def gaussian_beneath(posterior: Posterior) -> Posterior:
    """The posterior beneath any nonlinear outcome transforms."""
    while isinstance(posterior, TransformedPosterior):
        posterior = posterior._posterior
    return posterior.latent if isinstance(posterior, ResponsePosterior) else posterior


def _stages(transform: Any) -> list[Any]:
    """The outcome transforms, in the order in which they act on the data."""
    if type(transform) is outcomes.ChainedOutcomeTransform:
        return [stage for part in transform.values() for stage in _stages(part)]
    return [] if transform is None else [transform]


def read_outcome(model: Model) -> tuple[float, float, Warp] | None:
    """a, b and the warp with y = warp(a + b target), or None if that is unknown."""
    offset, scale, warp = 0.0, 1.0, IDENTITY
    for stage in reversed(_stages(getattr(model, "outcome_transform", None))):
        kind, bend = type(stage), IDENTITY
        if getattr(stage, "_outputs", None) is not None:
            return None
        if kind in (outcomes.Standardize, ResponseScale) and stage.means.numel() == 1:
            mean, std = stage.means.item(), stage.stdvs.item()
            if warp == IDENTITY:
                offset, scale = mean + std * offset, std * scale
            else:
                warp = warp.then(mean, std)
            bend = stage.warp if kind is ResponseScale else IDENTITY
        elif kind is outcomes.Power and stage.power > 0:
            bend = Warp("power", power=1 / stage.power)
        elif kind in (outcomes.Log, outcomes.Bilog):
            bend = Warp("exp" if kind is outcomes.Log else "bilog")
        else:
            return None
        if bend != IDENTITY:
            if warp != IDENTITY:
                return None
            warp = bend
    return offset, scale, warp


def read_warp(model: Model) -> Warp | None:
    """The warp from the Gaussian beneath to the response, if it is known."""
    found = None if is_ensemble(model) else read_outcome(model)
    return found and found[2]
