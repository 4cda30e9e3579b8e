"""A stock `SingleTaskGP` with given hyperparameters."""

import math

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import (
    ChainedInputTransform,
    InputTransform,
    Log10,
    Normalize,
)
from botorch.models.transforms.outcome import Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor
from torch.nn import Parameter

from botorch_glw._checks import Array
from botorch_glw.models._learning import pseudo_observed
from botorch_glw.models._marginal_likelihood import Optimum, floored_noise
from botorch_glw.models._record import Hyperparameters, ScatterFit, in_logs
from botorch_glw.posteriors._modules import (
    InputScales,
    ResponseScale,
    ScatterLikelihood,
    SiteLikelihood,
)
from botorch_glw.posteriors._warp import IDENTITY
from botorch_glw.posteriors.exact._trend import QuadraticMean


def _raw(value: Array | float) -> Parameter:
    """The parameter whose softplus is `value`. GPyTorch's setters pass by float32."""
    value = np.asarray(value)
    return Parameter(torch.tensor(value + np.log(-np.expm1(-value))))


def _input_transform(fit: Hyperparameters) -> InputTransform:
    if fit.inputs is not None and (any(fit.inputs.choices) or fit.inputs.whitened):
        names = "bent", "centres", "widths", "offset", "matrix"
        return InputScales(**{n: torch.tensor(getattr(fit.inputs, n)) for n in names})
    bounds = torch.from_numpy(in_logs(fit.box, fit.logs))
    normalize = Normalize(d=len(fit.logs), bounds=bounds)
    if not fit.logs.any():
        return normalize
    log = Log10(indices=np.flatnonzero(fit.logs).tolist())
    return ChainedInputTransform(log=log, normalize=normalize)


def _outcome_transform(fit: Hyperparameters) -> Standardize:
    # The default `min_stdv` would leave a response of 1e-11 unscaled.
    plain = fit.warp == IDENTITY and fit.best.slopes is None
    transform = (
        Standardize(m=1, min_stdv=1e-150) if plain else ResponseScale(fit.warp, 1e-150)
    )
    gap = fit.scale / math.sqrt(2)
    Standardize.forward(transform, torch.tensor([[-gap], [gap]], dtype=torch.double))
    transform.means = torch.tensor([[fit.centre]], dtype=torch.double)
    return transform.eval()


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


def _scatter(inputs: Tensor, fit: ScatterFit) -> ScatterLikelihood:
    best = fit.best
    arrays = {
        name: getattr(fit, name) for name in ("targets", "variances", "shape", "root")
    }
    arrays["numbers"] = np.array([best.nu, best.mean, best.variance])
    arrays["lengths"] = np.exp(best.theta[: inputs.shape[1]])
    arrays["weights"] = best.variance * fit.weights
    tensors = {name: torch.tensor(array) for name, array in arrays.items()}
    return ScatterLikelihood(inputs, torch.tensor(fit.noise), **tensors)


def assemble(
    X: Array, y: Array, noise: Array | float | None, fit: Hyperparameters
) -> SingleTaskGP:
    """The model in eval mode, standardized as it was when `fit` was found."""
    best, dim = fit.best, X.shape[1]
    base = (
        RBFKernel(ard_num_dims=dim)
        if best.nu == math.inf
        else MaternKernel(best.nu, ard_num_dims=dim)
    )
    base.raw_lengthscale = _raw(np.exp(best.theta[None, :dim]))
    kernel = ScaleKernel(base)
    kernel.raw_outputscale = _raw(best.variance)
    inputs, (latent, extra) = _input_transform(fit), pseudo_observed(X, y, fit)

    likelihood: GaussianLikelihood | FixedNoiseGaussianLikelihood
    if isinstance(noise, np.ndarray) and fit.scatter is None:
        # Set afterwards: the constructor would raise it to 1e-6.
        likelihood = FixedNoiseGaussianLikelihood(
            torch.ones(len(y), dtype=torch.double)
        )
        stated = floored_noise(
            noise / (fit.scale * fit.warp.slope(y)) ** 2, best.variance
        )
        likelihood.noise_covar.noise = torch.from_numpy(stated)
    else:
        likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0))
        if extra.any():
            arrays = X, extra / fit.scale**2, y
            points, *columns = (torch.tensor(array) for array in arrays)
            likelihood = SiteLikelihood(inputs(points), *columns)
        if fit.scatter is not None:
            likelihood = _scatter(inputs(torch.tensor(X)), fit.scatter)
        raw = _raw(np.array([best.noise])).requires_grad_(noise is None)
        likelihood.noise_covar.raw_noise = raw

    outcome = _outcome_transform(fit)
    targets = Standardize.forward(outcome, torch.tensor(latent[:, None]))[0]
    model = SingleTaskGP(
        torch.tensor(X),
        targets,
        likelihood=likelihood,
        covar_module=kernel,
        mean_module=_mean(best),
        outcome_transform=None,  # The constructor would learn new statistics.
        input_transform=inputs,
    )
    model.outcome_transform = outcome
    return model.eval()
