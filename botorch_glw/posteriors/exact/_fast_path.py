"""Recognizing a GP that the cache can update, and taking its snapshot."""

import copy
import math
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from botorch.models.transforms import input as inputs
from gpytorch.kernels import AdditiveKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.settings import prior_mode

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.posteriors._modules import (
    InputScales,
    ScatterLikelihood,
    SiteLikelihood,
)
from botorch_glw.posteriors._reading import as_numpy, fingerprint, read_outcome
from botorch_glw.posteriors._scatter import ScatterPosterior
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._kernels import NO_EFFECTS
from botorch_glw.posteriors.exact._posterior import ExactPosterior
from botorch_glw.posteriors.exact._trend import QuadraticMean, trend_at

# Transforms that act point by point and keep all their state where `fingerprint` looks.
_PLAIN_TRANSFORMS = (
    inputs.AffineInputTransform,
    inputs.ChainedInputTransform,
    inputs.InputStandardize,
    inputs.Log10,
    inputs.Normalize,
    inputs.Warp,
    InputScales,
)
_LIKELIHOODS = (
    GaussianLikelihood,
    FixedNoiseGaussianLikelihood,
    SiteLikelihood,
    ScatterLikelihood,
)


def _is_plain_gp(model: Any) -> bool:
    methods = ("forward", "posterior", "__call__", "transform_inputs")
    if not isinstance(model, SingleTaskGP) or any(
        name in vars(model)
        or getattr(type(model), name) is not getattr(SingleTaskGP, name)
        for name in methods
    ):
        return False
    transform = getattr(model, "input_transform", None)
    fixed = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    return (
        model.train_targets.ndim == 1
        and model.train_inputs[0].ndim == 2
        and len(model.train_targets) == len(model.train_inputs[0]) > 0
        and type(model.likelihood) in _LIKELIHOODS
        # GPyTorch ignores a fixed noise that is not one value for each point.
        and model.likelihood.noise_covar.noise.shape
        == (model.train_targets.shape if fixed else (1,))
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
    lengths = np.broadcast_to(as_numpy(kernel.lengthscale).reshape(-1), dim).copy()
    return float(getattr(kernel, "nu", math.inf)), lengths, 1.0


def _read_sum(kernel: Any, dim: int) -> tuple[float, Array, float, Array] | None:
    """The same, and the main effects if a scaled RBF of each input is added to it."""
    if type(kernel) is not AdditiveKernel:
        found = _read_kernel(kernel, dim)
        return found and (*found, NO_EFFECTS)
    first, *rest = kernel.kernels
    if kernel.active_dims is not None or len(rest) != dim:
        return None
    for i, part in enumerate(rest):
        if (
            type(part) is not ScaleKernel
            or type(part.base_kernel) is not RBFKernel
            or part.batch_shape
            or part.active_dims is None
            or part.active_dims.tolist() != [i]
        ):
            return None
    if (found := _read_kernel(first, dim)) is None:
        return None
    own = [(k.outputscale.item(), k.base_kernel.lengthscale.item()) for k in rest]
    variances, lengths = np.transpose(own)
    total = found[2] + variances.sum()
    return *found[:2], total, np.array([variances / total, lengths])


def _read_mean(mean: Any, dim: int) -> tuple[float, dict[str, Array]] | None:
    """The constant of a mean, and its `slopes` and `curvatures` if it has them."""
    if type(mean) in (LinearMean, QuadraticMean) and mean.weights.shape == (dim, 1):
        trend = {"slopes": as_numpy(mean.weights)[:, 0]}
        if type(mean) is QuadraticMean:
            trend["curvatures"] = as_numpy(mean.curvatures)
        return 0.0 if mean.bias is None else mean.bias.item(), trend
    if type(mean) in (ConstantMean, ZeroMean) and not mean.batch_shape:
        return float(getattr(mean, "constant", 0.0)), {}
    return None


def _read_sites(model: Any) -> tuple[Array, Array | None]:
    """Each point's added noise, and the results that the noisy ones stand in for."""
    X, likelihood = model.train_inputs[0], model.likelihood
    if not isinstance(likelihood, SiteLikelihood):
        return np.zeros(len(X)), None
    extra, results = as_numpy(likelihood.extra_at(X, len(X))), np.full(len(X), np.nan)
    rows = np.flatnonzero(extra)
    results[rows] = as_numpy(likelihood.results)[rows]
    return extra, results if np.isfinite(results).any() else None


@torch.no_grad()
def read_exact(
    model: Any, transform: PosteriorTransform | None, reuse: ExactPosterior | None
) -> tuple[ExactPosterior, Warp] | None:
    """A snapshot of a model in eval mode, or None if the fast path cannot serve it.

    The snapshot is of the Gaussian beneath the warp. Whatever the earlier one, `reuse`,
    has in common with it is not computed again.
    """
    after = 0.0, 1.0
    if type(transform) is ScalarizedPosteriorTransform:
        weights: Any = transform.weights
        if weights.numel() != 1 or not weights.any():
            return None
        after = float(transform.offset), weights.item()
    elif transform is not None:
        return None
    if prior_mode.on() or not _is_plain_gp(model):
        return None
    X = as_numpy(model.train_inputs[0])
    kernel = _read_sum(model.covar_module, X.shape[1])
    mean, outcome = _read_mean(model.mean_module, X.shape[1]), read_outcome(model)
    if kernel is None or mean is None or outcome is None:
        return None
    (nu, lengths, variance, effects), (constant, trend) = kernel, mean
    numbers = np.hstack([constant, *trend.values(), variance, lengths, *effects])
    if not (np.isfinite(numbers).all() and min(variance, *lengths, *effects[1]) > 0):
        raise InputError("`model` has a hyperparameter that is NaN, infinite or zero.")
    noise, (extra, results) = as_numpy(model.likelihood.noise), _read_sites(model)
    try:
        relative = (noise + extra) / variance
        factor = Factor.build(
            nu, lengths, X, relative, reuse.factor if reuse else None, effects
        )
    except np.linalg.LinAlgError:  # GPyTorch adds jitter, and says so.
        return None
    std, usual = math.sqrt(variance), (noise + extra * (results is None)).mean()
    expected = trend_at(X, trend.get("slopes"), trend.get("curvatures"))
    z = factor.solve((as_numpy(model.train_targets) - constant - expected) / std)

    offset, scale, warp = outcome
    offset += scale * constant
    if results is not None:
        results = warp.inverse(results)
    if warp != IDENTITY:
        warp, after = warp.then(*after), (0.0, math.copysign(1.0, after[1]))
    offset, scale = after[0] + after[1] * offset, after[1] * scale
    if not (np.isfinite(z).all() and math.isfinite(offset + (scale * std) ** 2)):
        return None

    source = getattr(model, "input_transform", None)
    key = fingerprint(source)
    if reuse is not None and reuse.transform_key == key:
        own = reuse.transform
    elif source is None:
        own = torch.nn.Identity()
    else:
        own = copy.deepcopy(source).to("cpu", torch.double).requires_grad_(False).eval()
    censored = np.full(len(z), warp.censored)
    if (flags := getattr(model.likelihood, "censored", None)) is not None:
        censored[: len(flags)] = flags.cpu().numpy()[: len(z)]
    scaled = {name: scale * factors for name, factors in trend.items()}
    posterior = ExactPosterior(
        *(factor, z, len(z), offset, scale * std, usual / variance, own, key),
        slopes=scaled.get("slopes"),
        curvatures=scaled.get("curvatures"),
        pseudo_observed=None if results is None else after[0] + after[1] * results,
        censored=censored,
    )
    return posterior, warp


def read_scatter(
    model: Any, mean: ExactPosterior, reuse: Factor | None
) -> ScatterPosterior:
    """The response of a model with a `ScatterLikelihood`, whose mean is `mean`."""
    source, outcome = model.likelihood, read_outcome(model)
    assert outcome is not None
    nu, constant, variance = source.numbers.tolist()
    X, noise = as_numpy(source.inputs), as_numpy(source.variances) / variance
    factor = Factor.build(nu, as_numpy(source.lengths), X, noise, reuse)
    std = variance**0.5
    z = factor.solve((as_numpy(source.targets) - constant) / std)
    prior = constant + math.log(outcome[1]), std, float(noise.min())
    log_std = ExactPosterior(
        factor, z, len(z), *prior, mean.transform, mean.transform_key
    )
    return ScatterPosterior(
        mean, log_std, as_numpy(source.shape), as_numpy(source.root)
    )
