"""The one module that knows how BoTorch models keep their data and hyperparameters."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import input as inputs
from botorch.models.transforms.outcome import Standardize
from botorch.posteriors import Posterior, TransformedPosterior
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor
from torch.nn import Module

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.posteriors._exact import ExactPosterior
from botorch_glw.posteriors._factor import Factor

Link = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Transforms that act point by point and keep all their state where `fingerprint` looks.
_PLAIN_TRANSFORMS = (
    inputs.AffineInputTransform,
    inputs.ChainedInputTransform,
    inputs.InputStandardize,
    inputs.Log10,
    inputs.Normalize,
    inputs.Warp,
)
# Noise up to this share of the data's variance counts as none. BoTorch's default
# likelihood cannot learn less than 1e-4.
_NO_NOISE = 1e-3


def _numpy(tensor: Tensor) -> Array:
    return np.array(tensor.detach().cpu().numpy(), dtype=np.float64)


def _bytes(tensor: Tensor) -> bytes:
    flat = tensor.detach().cpu().reshape(-1).contiguous()
    return (flat.float() if flat.dtype == torch.bfloat16 else flat).numpy().tobytes()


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


def check_model(model: Any, transform: Any, dim: int) -> None:
    """Refuse a model that cannot give one response at `dim` inputs. Set eval mode."""
    if not isinstance(model, Model):
        raise InputError(
            f"`model` must be a BoTorch model, not a {type(model).__name__}."
        )
    if transform is not None and not isinstance(transform, PosteriorTransform):
        raise InputError(
            "`posterior_transform` must be a BoTorch PosteriorTransform, not a "
            f"{type(transform).__name__}."
        )
    if transform is None and model.num_outputs != 1:
        raise UnsupportedModelError(
            f"`model` has {model.num_outputs} outputs. Pass a `posterior_transform` "
            "that makes one response of them, such as `ScalarizedPosteriorTransform`."
        )
    if model.training:
        model.eval()
    if isinstance(model, SingleTaskGP):
        if model.batch_shape and not is_ensemble(model):
            raise UnsupportedModelError(
                f"`model` is batched, with batch shape {tuple(model.batch_shape)}. "
                "Pass one model at a time."
            )
        if (found := _raw_inputs(model).shape[-1]) != dim:
            raise UnsupportedModelError(
                f"`model` has input dimension {found}, but `candidates` have dimension "
                f"{dim}. For a fidelity column, use `candidates.with_fixed_features`."
            )
        if not np.isfinite(_numpy(model.train_targets)).all():
            raise InputError("`model` has NaN or infinity in its training targets.")


def is_ensemble(model: Model) -> bool:
    """Whether the model's batch dimension holds the members of an ensemble."""
    return model._is_ensemble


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
    X, y = _numpy(_raw_inputs(model)), _numpy(model.train_targets)
    X = X.reshape(-1, *X.shape[-2:])[0]
    noise = _numpy(getattr(model.likelihood, "noise", torch.tensor(math.inf)))
    # Without spread in the data, only the standardized scale is left to compare with.
    exact = noise <= _NO_NOISE * (y.var(axis=-1).min() or 1.0)
    stated = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    per_point = stated and exact.shape[-1] == len(X)
    exact = np.broadcast_to(
        exact.reshape(-1, len(X) if per_point else 1).all(0), len(X)
    )
    if X.shape[1] == dim + 1 and hasattr(model, "_output_tasks"):
        rows = np.isin(X[:, model._task_feature], model._output_tasks)
        X, exact = np.delete(X[rows], model._task_feature, axis=1), exact[rows]
    return _Seen(X, exact, np.full(len(X), stated)) if X.shape[1] == dim else nothing


def training_inputs(model: Model, dim: int) -> Array:
    """The `n x dim` training inputs, or none if the model does not keep them."""
    return _seen(model, dim).X


def spent_inputs(model: Model | None, dim: int) -> tuple[Array, Array]:
    """The training inputs where a repeat would teach nothing, and where it may not.

    The second are those with a learned noise, which is often only the kernel's misfit
    to a deterministic simulator.
    """
    X, exact, stated = _seen(model, dim)
    return X[exact], X[~exact & ~stated]


def forget_predictions(model: Module) -> None:
    """Drop GPyTorch's own caches, which outlive a change of hyperparameters."""
    for module in model.modules():
        clear = getattr(module, "_clear_cache", None)
        if clear is not None:
            clear()


def unwrap(posterior: Posterior) -> tuple[Posterior, Link]:
    """The posterior beneath any outcome transforms, and the map of its moments."""
    if not isinstance(posterior, TransformedPosterior):
        return posterior, lambda mean, variance: (mean, variance)
    to_mean, to_variance = posterior._mean_transform, posterior._variance_transform
    if to_mean is None or to_variance is None:
        raise UnsupportedModelError(
            "`model` has no posterior mean and variance, because its outcome transform "
            "(such as `Bilog` or `Power`) defines none. Use `Standardize` or `Log`."
        )
    latent, inner = unwrap(posterior._posterior)

    def link(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        moments = inner(mean, variance)
        return to_mean(*moments), to_variance(*moments)

    return latent, link


def _is_plain_gp(model: Any) -> bool:
    methods = ("forward", "posterior", "__call__", "transform_inputs")
    if not isinstance(model, SingleTaskGP) or any(
        name in vars(model)
        or getattr(type(model), name) is not getattr(SingleTaskGP, name)
        for name in methods
    ):
        return False
    transform = getattr(model, "input_transform", None)
    outcome = getattr(model, "outcome_transform", None)
    return (
        model.train_targets.ndim == 1
        and model.train_inputs[0].ndim == 2
        and len(model.train_targets) == len(model.train_inputs[0]) > 0
        and type(model.mean_module) in (ConstantMean, ZeroMean)
        and not model.mean_module.batch_shape
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and model.likelihood.noise.shape in ((1,), model.train_targets.shape)
        and (outcome is None or (type(outcome) is Standardize and not outcome._outputs))
        and all(
            type(part) in _PLAIN_TRANSFORMS and not getattr(part, "batch_shape", ())
            for part in (transform.modules() if transform is not None else ())
            if isinstance(part, inputs.InputTransform)
        )
    )


def _read_kernel(kernel: Any, dim: int) -> tuple[float, Array, float] | None:
    """The smoothness, length scales and variance of a stationary kernel."""
    if kernel.active_dims is not None or kernel.batch_shape:
        return None
    if type(kernel) is ScaleKernel:
        base = _read_kernel(kernel.base_kernel, dim)
        return base and (*base[:2], base[2] * kernel.outputscale.item())
    if type(kernel) not in (RBFKernel, MaternKernel):
        return None
    lengths = np.broadcast_to(_numpy(kernel.lengthscale).reshape(-1), dim).copy()
    return float(getattr(kernel, "nu", math.inf)), lengths, 1.0


@torch.no_grad()
def read_exact(
    model: Any, transform: PosteriorTransform | None, reuse: ExactPosterior | None
) -> ExactPosterior | None:
    """A snapshot of a model in eval mode, or None if the fast path cannot serve it.

    Whatever the earlier snapshot `reuse` has in common with it is not computed again.
    """
    affine = type(transform) is ScalarizedPosteriorTransform
    if not _is_plain_gp(model) or not (transform is None or affine):
        return None
    X = _numpy(model.train_inputs[0])
    kernel = _read_kernel(model.covar_module, X.shape[1])
    if kernel is None:
        return None
    nu, lengths, variance = kernel
    offset = float(getattr(model.mean_module, "constant", 0.0))
    noise = _numpy(model.likelihood.noise)
    if not (
        np.isfinite([offset, variance, *lengths]).all() and min(variance, *lengths) > 0
    ):
        raise InputError("`model` has a hyperparameter that is NaN, infinite or zero.")
    try:
        relative = np.broadcast_to(noise, len(X)) / variance
        factor = Factor.build(nu, lengths, X, relative, reuse.factor if reuse else None)
    except np.linalg.LinAlgError:  # GPyTorch adds jitter, and says so.
        return None
    scale = math.sqrt(variance)
    z = factor.solve((_numpy(model.train_targets) - offset) / scale)

    outcome = getattr(model, "outcome_transform", None)
    if outcome is not None:
        std = outcome.stdvs.item()
        offset, scale = outcome.means.item() + std * offset, std * scale
    if isinstance(transform, ScalarizedPosteriorTransform):
        if transform.weights.numel() != 1:  # type: ignore[operator]
            return None
        weight = transform.weights.item()  # type: ignore[operator]
        offset, scale = transform.offset + weight * offset, weight * scale

    if not (np.isfinite(z).all() and math.isfinite(offset + scale * scale)):
        return None

    source = getattr(model, "input_transform", None)
    key = fingerprint(source)
    if reuse is not None and reuse.transform_key == key:
        own = reuse.transform
    elif source is None:
        own = torch.nn.Identity()
    else:
        own = copy.deepcopy(source).to("cpu", torch.double).requires_grad_(False)
    return ExactPosterior(
        factor, z, len(z), offset, scale, noise.mean() / variance, own, key
    )
