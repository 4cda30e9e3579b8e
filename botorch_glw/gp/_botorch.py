"""The one module that knows how BoTorch's models keep their data and parameters."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch import Tensor
from torch.nn import Module

from botorch_glw._arrays import as_numpy, common_rows, like
from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.gp._exact import GP, Prior
from botorch_glw.gp._features import Features
from botorch_glw.gp._kernels import Kernel, Term
from botorch_glw.gp._models import (
    Composite,
    FeatureTransform,
    ResponsePosterior,
    Surrogate,
    TermKernel,
    WarpedStandardize,
)
from botorch_glw.gp._predictor import Observations
from botorch_glw.gp._process import LeaveOneOut, cholesky, triangular_inverse
from botorch_glw.gp._warps import BEYOND, IDENTITY, Bilog, BoxCox, Warp

# A noise up to this share of the data's variance counts as none. BoTorch's default
# likelihood cannot learn less than 1e-4.
_NO_NOISE = 1e-3
# What is known of the noise on a run, in rising order of the reason not to repeat it.
STATED, LEARNED, EXACT = range(3)
# Transforms that act point by point, and keep their state where `fingerprint` looks.
_PLAIN_TRANSFORMS = (
    inputs.AffineInputTransform,
    inputs.ChainedInputTransform,
    inputs.InputStandardize,
    inputs.Log10,
    inputs.Normalize,
    inputs.Warp,
    FeatureTransform,
)


def fingerprint(root: Any) -> list[Any]:
    """Return a value that changes when a module's tensors or plain attributes change.

    The contents are copied, as GPyTorch's writes to `.data` change no version number.
    """
    found: list[Any] = []
    for module in root.modules() if isinstance(root, Module) else ():
        state = vars(module)
        own = *module._parameters.values(), *module._buffers.values()
        found.append(type(module))
        for value in (*state.values(), *(state.get("train_inputs") or ()), *own):
            if type(value) in (bool, int, float, str):
                found.append(value)
            elif type(value) in (Tensor, torch.nn.Parameter):
                found.append(as_numpy(value).tobytes())
    return found


def dtype_and_device(model: Module) -> tuple[torch.dtype, torch.device]:
    """Return the precision in which a model computes, and where it does."""
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point():
            return tensor.dtype, tensor.device
    return torch.double, torch.device("cpu")


def members_of(model: Any) -> list[Any]:
    """Return the models in a list of models, however deeply they are nested."""
    if not isinstance(model, ModelList):
        return [model]
    return [own for member in model.models for own in members_of(member)]


def is_stochastic(model: Module) -> bool:
    """Return whether a model or a member is from `fit_surrogate(stochastic=True)`."""
    return any(isinstance(own, Surrogate) and own.scatter for own in members_of(model))


def _raw_inputs(model: Any) -> Tensor:
    """Return the training inputs of a model that keeps them, in the user's units."""
    if isinstance(model, Composite):
        return model.X
    X = model.train_inputs[0]
    if not getattr(model, "_has_transformed_inputs", False):
        return X
    original = model._original_train_inputs
    if original.shape[-2] != X.shape[-2] and hasattr(model.input_transform, "reverse"):
        return model.input_transform.untransform(X)  # After `set_train_data`.
    return original


def check_model(model: Any, transform: Any, dim: int, several: bool = False) -> None:
    """Refuse a model that cannot give one response at `dim` inputs, and set eval mode.

    With `several`, the model may have more outputs.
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
    # A transform may have been attached after the model went into eval mode.
    waiting = hasattr(model, "input_transform") and not model._has_transformed_inputs
    if waiting or any(part.training for part in model.modules()):
        model.eval()  # As `posterior` would.
    if isinstance(model, SingleTaskGP) and not model.train_targets.isfinite().all():
        raise InputError("`model` has NaN or infinity in its training targets.")
    if isinstance(model, SingleTaskGP | Composite):
        found = _raw_inputs(model).shape[-1]
        # A transform that skips the training data may add columns to other points.
        adds = not all(getattr(m, "transform_on_train", True) for m in model.modules())
        if found != dim and not adds:
            raise UnsupportedModelError(
                f"`model` has input dimension {found}, but `candidates` have dimension "
                f"{dim}. For a fidelity column, use `candidates.with_fixed_features`."
            )


def seen_by(model: Any, dim: int) -> tuple[Array, Array]:
    """Return the `n x dim` runs of a model, if it keeps them, and each one's noise.

    The noise is `EXACT` if it is negligible, and otherwise `STATED` or `LEARNED`.
    """
    nothing = np.empty((0, dim)), np.empty(0)
    if isinstance(model, ModelList):  # A point counts if every output has seen it.
        tables, each = zip(*(seen_by(own, dim) for own in model.models), strict=True)
        rows = common_rows(tables)
        return tables[0][rows[0]], np.min(list(map(np.take, each, rows)), axis=0)
    if isinstance(model, Composite):
        kind = seen_by(model.parts[0], dim)[1].min()
        return as_numpy(model.X), np.full(len(model.X), kind)
    if getattr(model, "train_inputs", None) is None:
        return nothing
    X = as_numpy(_raw_inputs(model))
    y = as_numpy(model.train_targets)
    X = X.reshape(-1, *X.shape[-2:])[0]
    noise = as_numpy(getattr(model.likelihood, "noise", math.inf))
    if isinstance(model, Surrogate) and model.sides is not None:
        noise = np.minimum(noise, as_numpy(model.new_noise))  # Not an interval's.
    # Without spread in the data, only the standardized scale is left to compare with.
    exact: Any = noise <= _NO_NOISE * (y.var(axis=-1).min() or 1.0)
    stated = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    width = len(X) if stated and exact.shape[-1] == len(X) else 1
    exact = exact.reshape(-1, width).all(axis=0) & (not is_stochastic(model))
    kinds = np.where(exact, EXACT, np.full(len(X), STATED if stated else LEARNED))
    if X.shape[1] == dim + 1 and isinstance(model, MultiTaskGP):
        rows = np.isin(X[:, model._task_feature], model._output_tasks)
        X = np.delete(X[rows], model._task_feature, axis=1)
        kinds = kinds[rows]
    return (X, kinds) if X.shape[1] == dim else nothing


def training_inputs(model: Model, dim: int) -> Array:
    """Return the `n x dim` training inputs, or none if the model does not keep any."""
    return seen_by(model, dim)[0]


def read_fidelities(model: Any, dim: int) -> Iterator[tuple[Array, bool]]:
    """Yield the fidelities of each member's runs, and whether it knows no others.

    A model whose inputs are not `dim` others and then the fidelity is refused.
    """
    for part in members_of(model):
        if getattr(part, "train_inputs", None) is None:
            continue
        X = as_numpy(_raw_inputs(part))
        columns = [getattr(part, "_task_feature", dim)]
        if X.shape[-1] != dim + 1:
            raise UnsupportedModelError(
                f"`model` must take the {dim} inputs of `candidates` and then the "
                f"fidelity, but has input dimension {X.shape[-1]}. Fit it with "
                "`fit_surrogate(..., fidelity=True)`."
            )
        if isinstance(part, SingleTaskMultiFidelityGP):
            given: Any = part._init_args
            columns = [*(given["data_fidelities"] or ()), given["iteration_fidelity"]]
        if dim not in (columns := [i % (dim + 1) for i in columns if i is not None]):
            raise UnsupportedModelError(
                f"`model` has its fidelity or task in column {columns[0]}, but it must "
                f"be the last, {dim}."
            )
        by_level = isinstance(part, Surrogate) and type(part.mean_module) is LinearMean
        yield np.unique(X[..., -1]), by_level or isinstance(part, MultiTaskGP)


def forget_predictions(model: Module) -> None:
    """Drop GPyTorch's own caches, which outlive a change of hyperparameters."""
    for module in model.modules():
        if hasattr(module, "_clear_cache"):
            module._clear_cache()  # type: ignore[operator]


def frozen(model: Model, transform: Any) -> tuple[Model, Any]:
    """Return copies that later changes do not reach, if copies can be made."""
    for _ in range(2):
        try:
            return copy.deepcopy((model, transform))
        except (TypeError, RuntimeError):  # A cached graph, or a handle to a process.
            forget_predictions(model)
    return model, transform


def gaussian_beneath(posterior: Any, warp: Warp) -> Any:
    """Return the posterior of the latent value that `read_outcome`'s warp takes."""
    if isinstance(posterior, ResponsePosterior):
        return posterior.latents[0]
    while isinstance(posterior, TransformedPosterior):
        posterior = posterior._posterior
    if warp.power:  # `Power` lacks the shift and the scale of Box and Cox.
        return GPyTorchPosterior((posterior.distribution + -1) / warp.power)
    return posterior


def _stages(transform: Any) -> list[Any]:
    """Return the outcome transforms, in the order in which they act on the data."""
    if type(transform) is outcomes.ChainedOutcomeTransform:
        return [stage for part in transform.values() for stage in _stages(part)]
    return [] if transform is None else [transform]


def read_outcome(model: Model) -> tuple[float, float, Warp] | None:
    """Return a, b and the warp in y = warp(a + b target), if the form is known."""
    offset = 0.0
    scale = 1.0
    warp = IDENTITY
    for stage in reversed(_stages(getattr(model, "outcome_transform", None))):
        kind = type(stage)
        plain = warp == IDENTITY
        if getattr(stage, "_outputs", None) is not None:
            return None
        if (
            kind in (outcomes.Standardize, WarpedStandardize)
            and stage.means.numel() == 1
        ):
            mean = stage.means.item()
            std = stage.stdvs.item()
            if plain:
                offset = mean + std * offset
                scale = std * scale
                warp = getattr(stage, "warp", IDENTITY)
            else:
                warp = warp.but(shift=mean + std * warp.shift, scale=std * warp.scale)
        elif plain and kind is outcomes.Power and stage.power > 0:
            offset = (offset - 1) / stage.power
            scale = scale / stage.power
            warp = BoxCox(power=stage.power)
        elif plain and kind in (outcomes.Log, outcomes.Bilog):
            warp = BoxCox() if kind is outcomes.Log else Bilog()
        else:
            return None
    return offset, scale, warp


def read_runs(model: Any, dim: int) -> Observations | None:
    """Return the runs of a model of one output, if it keeps their results."""
    X = training_inputs(model, dim)
    if isinstance(model, Composite):
        return Observations(
            X, as_numpy(model.results).clip(-BEYOND, BEYOND), as_numpy(model.sides)
        )
    outcome = read_outcome(model) if isinstance(model, SingleTaskGP) else None
    if outcome is None or model.train_targets.shape != (len(X),):
        return None
    offset, scale, warp = outcome
    results = warp(offset + scale * as_numpy(model.train_targets))
    sides = np.zeros(len(X))
    if isinstance(model, Surrogate) and model.results is not None:
        given = len(model.results)
        results[:given] = as_numpy(model.results)
        sides[:given] = as_numpy(model.sides)
    return Observations(X, results, sides)


@torch.no_grad()
def cross_validate(model: Any, X: Array) -> LeaveOneOut | None:
    """Return the leave-one-out predictions at the runs `X` of any `SingleTaskGP`."""
    outcome = read_outcome(model) if isinstance(model, SingleTaskGP) else None
    if outcome is None or model.train_targets.ndim != 1:
        return None
    offset, scale, _ = outcome
    U = model.train_inputs[0]
    prior = model.likelihood(model.forward(U), U)
    y = as_numpy(model.train_targets)
    inverse_root = triangular_inverse(
        scale * cholesky(as_numpy(prior.covariance_matrix))
    )
    weights = scale * (y - as_numpy(prior.mean)) @ inverse_root.T @ inverse_root
    return LeaveOneOut.of(X[: len(y)], offset + scale * y, inverse_root, weights)


def _is_plain_gp(model: Any) -> bool:
    """Return whether a model is a `SingleTaskGP` with the usual data and methods."""
    methods = ("forward", "posterior", "__call__", "transform_inputs")
    if not isinstance(model, SingleTaskGP) or any(
        name in vars(model)
        or getattr(type(model), name) is not getattr(SingleTaskGP, name)
        for name in methods
    ):
        return False
    targets = model.train_targets
    kind = type(model.likelihood)
    # GPyTorch ignores a fixed noise that is not one value for each point.
    noises = {GaussianLikelihood: (1,), FixedNoiseGaussianLikelihood: targets.shape}
    return (
        _raw_inputs(model).shape[:-1] == targets.shape
        and targets.ndim == 1 <= len(targets)
        and kind in noises
        and model.likelihood.noise_covar.noise.shape == noises[kind]
        and all(
            type(part) in _PLAIN_TRANSFORMS and not getattr(part, "batch_shape", ())
            for part in model.modules()
            if isinstance(part, inputs.InputTransform)
        )
    )


def _read_kernel(kernel: Any, dim: int, variance: float = 1.0) -> Kernel | None:
    """Return a snapshot of a kernel of `dim` features, if it is of a known kind."""
    if kernel.active_dims is not None or kernel.batch_shape:
        return None
    if type(kernel) is ScaleKernel:
        return _read_kernel(
            kernel.base_kernel, dim, variance * kernel.outputscale.item()
        )
    if type(kernel) in (RBFKernel, MaternKernel):
        rates = as_numpy(1 / kernel.lengthscale.double()) * np.eye(dim)
        return Kernel([Term(rates, variance, getattr(kernel, "nu", math.inf))])
    if type(kernel) is TermKernel and variance == 1:
        return kernel.terms(as_numpy)
    return None


def _read_mean(mean: Any, dim: int) -> tuple[float, Array | None] | None:
    """Return the constant and any slopes of a prior mean, if it is of a known kind."""
    if type(mean) is LinearMean and mean.weights.shape == (dim, 1):
        return float(mean.bias or 0.0), as_numpy(mean.weights)[:, 0]
    if type(mean) in (ConstantMean, ZeroMean) and not mean.batch_shape:
        return float(getattr(mean, "constant", 0.0)), None
    return None


def _read_features(transform: Any) -> Any:
    """Return a snapshot of an input transform, as a function of arrays or tensors."""
    if transform is None:
        return lambda X: X
    if type(transform) is FeatureTransform:
        return Features(
            *(part.numpy(force=True).copy() for part in transform.buffers())
        )
    own = copy.deepcopy(transform).to("cpu", torch.double).requires_grad_(False).eval()
    return lambda X: own(X) if isinstance(X, Tensor) else own(torch.tensor(X)).numpy()


@torch.no_grad()
def read_gp(model: Any) -> GP | None:
    """Return a snapshot of the GP beneath a model's warp, if it is of a known kind."""
    if not _is_plain_gp(model):
        return None
    U = as_numpy(model.train_inputs[0])
    transform = getattr(model, "input_transform", None)
    width = U.shape[1]
    kernel = _read_kernel(model.covar_module, width)
    mean = _read_mean(model.mean_module, width)
    outcome = read_outcome(model)
    if kernel is None or mean is None or outcome is None:
        return None
    if not all(
        0 < term.variance + abs(term.matrix).sum() < math.inf for term in kernel
    ):
        raise InputError("`model` has a hyperparameter that is NaN, infinite or zero.")
    features = _read_features(transform)
    noises = as_numpy(model.likelihood.noise)
    stated = getattr(model, "new_noise", None)
    usual = as_numpy(noises.mean() if stated is None else stated)

    def noise(X: Any) -> Any:
        if usual.ndim:
            return features(X) @ like(X, usual)
        return float(usual) + 0 * X[:, 0]

    key = fingerprint(transform), fingerprint(model.covar_module)
    prior = Prior(features, kernel, *mean, *outcome[:2], noise, key)
    X = as_numpy(_raw_inputs(model))
    targets = as_numpy(model.train_targets)
    gp = GP(prior, X, targets, noises + 0 * targets)
    # Data or a transform that was changed in eval mode leaves the two at odds.
    return gp if U.shape == gp.U.shape and np.allclose(gp.U, U, 1e-5, 1e-5) else None
