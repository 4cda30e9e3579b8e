"""A stock `SingleTaskGP` with given hyperparameters."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    MaternKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor
from torch.nn import Parameter

from botorch_glw._checks import Array
from botorch_glw.models._copies import copier
from botorch_glw.models._hypothesis import Fit, Scatter
from botorch_glw.models._marginal_likelihood import Optimum, floored_noise
from botorch_glw.models._pseudo_observations import pseudo_observations
from botorch_glw.models._runs import Runs
from botorch_glw.posteriors._modules import (
    ResponseScale,
    ScatterLikelihood,
    SiteLikelihood,
)
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.posteriors.exact._trend import QuadraticMean

# For each optimum in use: what else its last model had, and how to copy that model.
_copiers: "WeakKeyDictionary[Optimum, tuple[Any, ...]]" = WeakKeyDictionary()


def _raw(value: Array | float) -> Parameter:
    """The parameter whose softplus is `value`. GPyTorch's setters pass by float32."""
    value = np.asarray(value)
    return Parameter(torch.tensor(value + np.log(-np.expm1(-value))))


def _outcome_transform(fit: Fit) -> Standardize:
    # The default `min_stdv` would leave a response of 1e-11 unscaled.
    plain = fit.warp == IDENTITY and fit.best.slopes is None
    transform = (
        Standardize(m=1, min_stdv=1e-150) if plain else ResponseScale(fit.warp, 1e-150)
    )
    gap = fit.scale / math.sqrt(2)
    Standardize.forward(transform, torch.tensor([[-gap], [gap]], dtype=torch.double))
    transform.means = torch.tensor([[fit.centre]], dtype=torch.double)
    return transform.eval()


def _targets(outcome: Any, latent: Array) -> Tensor:
    return Standardize.forward(outcome, torch.tensor(latent[:, None]))[0]


def _mean(best: Optimum) -> Mean:
    if best.slopes is None:
        mean = ConstantMean()
        mean.raw_constant = Parameter(torch.tensor(best.mean, dtype=torch.double))
        return mean
    # Its constructor would draw from the global generator.
    kind = LinearMean if best.curvatures is None else QuadraticMean
    trend = kind.__new__(kind)
    Mean.__init__(trend)
    if best.curvatures is not None:
        trend.register_buffer("curvatures", torch.tensor(best.curvatures))
    trend.weights = Parameter(torch.tensor(best.slopes[:, None]))
    trend.bias = Parameter(torch.tensor([best.mean], dtype=torch.double))
    return trend


def _kernel(best: Optimum, dim: int) -> Kernel:
    def scaled(base: Kernel, lengths: Array, share: float) -> ScaleKernel:
        base.raw_lengthscale, kernel = _raw(lengths.reshape(1, -1)), ScaleKernel(base)
        kernel.raw_outputscale = _raw(share * best.variance)
        return kernel

    joint = (
        RBFKernel(ard_num_dims=dim)
        if best.nu == math.inf
        else MaternKernel(best.nu, ard_num_dims=dim)
    )
    if best.effects is None:
        return scaled(joint, np.exp(best.theta[:dim]), 1.0)
    shares, lengths = best.effects
    return AdditiveKernel(
        scaled(joint, np.exp(best.theta[:dim]), 1 - shares.sum()),
        *(
            scaled(RBFKernel(active_dims=(i,)), lengths[i], shares[i])
            for i in range(dim)
        ),
    )


def _scatter(inputs: Tensor, fit: Scatter) -> ScatterLikelihood:
    best = fit.best
    arrays = {
        name: getattr(fit, name) for name in ("targets", "variances", "shape", "root")
    }
    arrays["numbers"] = np.array([best.nu, best.mean, best.variance])
    arrays["lengths"] = np.exp(best.theta[: inputs.shape[1]])
    arrays["weights"] = best.variance * fit.weights
    tensors = {name: torch.tensor(array) for name, array in arrays.items()}
    return ScatterLikelihood(inputs, torch.tensor(fit.noise), **tensors)


def _likelihood(runs: Runs, fit: Fit, points: Tensor, extra: Array) -> Any:
    """`extra` is the noise of each pseudo-observation, at the transformed `points`."""
    best, known = fit.best, isinstance(runs.noise, np.ndarray)
    stated = floored_noise(fit.stated_noise(runs), best.variance)
    likelihood: Any = GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    noise = stated.min() if known and not fit.scatter else best.noise
    if fit.scatter is not None:
        likelihood = _scatter(points, fit.scatter)
    elif extra.any():
        added = extra / fit.scale**2 + known * (stated - noise)
        results = np.where(known & (extra == 0), np.nan, runs.y)
        likelihood = SiteLikelihood(points, torch.tensor(added), torch.tensor(results))
        outliers = np.isin(runs.rows, fit.hypothesis.outliers)
        if (
            fit.warp.censored == outliers.any() or runs.sides.any()
        ):  # Else the warp tells.
            likelihood.register_buffer("censored", torch.tensor(~outliers))
    elif known:  # Set afterwards: the constructor would raise it to 1e-6.
        likelihood = FixedNoiseGaussianLikelihood(torch.ones(len(runs)).double())
        likelihood.noise_covar.noise = torch.from_numpy(stated)
        return likelihood
    raw = _raw(np.array([noise])).requires_grad_(runs.noise is None)
    likelihood.noise_covar.raw_noise = raw
    return likelihood


def _constructed(runs: Runs, fit: Fit, latent: Array, extra: Array) -> SingleTaskGP:
    """The model in train mode. The last two are from `pseudo_observations`."""
    X, inputs = torch.tensor(runs.X), fit.hypothesis.inputs.module()
    outcome = _outcome_transform(fit)
    model = SingleTaskGP(
        X,
        _targets(outcome, latent),
        likelihood=_likelihood(runs, fit, inputs(X.clone()), extra),
        covar_module=_kernel(fit.best, runs.dim),
        mean_module=_mean(fit.best),
        outcome_transform=None,  # The constructor would learn new statistics.
        input_transform=inputs,
    )
    model.outcome_transform = outcome
    return model


def assemble(runs: Runs, fit: Fit) -> SingleTaskGP:
    """The model in eval mode, standardized as it was when `fit` was found."""
    runs = fit.seen(runs).held(fit.warp)
    latent, extra = pseudo_observations(runs, fit)
    if fit.scatter or extra.any() or isinstance(runs.noise, np.ndarray):
        return _constructed(runs, fit, latent, extra).eval()
    # No module depends on the runs, so the last model of this fit serves again.
    inputs = fit.hypothesis.inputs
    key = id(inputs), fit.warp, fit.centre, fit.scale, runs.noise is None
    known = _copiers.get(fit.best)
    if known is None or known[0] != key:
        model = _constructed(runs, fit, latent, extra)
        _copiers[fit.best] = key, copier(model), inputs  # Held, so its id is its own.
    else:
        model = known[1]()
        targets = _targets(model.outcome_transform, latent)[:, 0]
        model.set_train_data(torch.tensor(runs.X), targets, strict=False)
    return model.eval()
