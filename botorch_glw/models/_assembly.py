"""Building the BoTorch model of a fit."""

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from torch.nn import Parameter

from botorch_glw._checks import Array
from botorch_glw.gp._exact import GP
from botorch_glw.gp._kernels import Kernel
from botorch_glw.gp._models import (
    Composite,
    FeatureTransform,
    Surrogate,
    TermKernel,
    WarpedStandardize,
)
from botorch_glw.gp._warps import IDENTITY
from botorch_glw.models._divisions import SURPRISE, Division, Model
from botorch_glw.models._fit import Fit, posterior
from botorch_glw.models._observations import Runs

# A part of a division is fitted again once its own results have grown by this factor.
# While they are few, the whole division is open to question again.
_GROWTH = 1.25


class OutdatedFit(Exception):
    """The new runs contradict a fit, or have outgrown it.

    The argument is their largest error in deviations, which is infinite if the fit
    cannot hold them at all.
    """


def _raw(value: Array | float) -> Parameter:
    """Return the parameter whose softplus is `value`. The setters would use float32."""
    value = np.asarray(value)
    return Parameter(torch.tensor(value + np.log(-np.expm1(-value))))


def _covariance(kernel: Kernel) -> Any:
    """Return GPyTorch's own kernel if it can hold the terms, or a `TermKernel`."""
    term = kernel[0]
    rates = term.matrix.diagonal()
    if len(kernel) > 1 or not np.array_equal(term.matrix, np.diag(rates)):
        return TermKernel(kernel)
    smoothness = () if term.nu == math.inf else (term.nu,)
    base = (MaternKernel if smoothness else RBFKernel)(
        *smoothness, ard_num_dims=len(rates)
    )
    base.raw_lengthscale = _raw(1 / rates[None])
    scaled = ScaleKernel(base)
    scaled.raw_outputscale = _raw(term.variance)
    return scaled


def _mean(fit: Fit) -> Any:
    """Return the prior mean, which is linear in the indicators of any fidelities."""
    if fit.slopes is None:
        mean = ConstantMean().double()
        mean.constant = torch.tensor(np.float64(fit.constant))
        return mean
    with torch.random.fork_rng(devices=[]):  # The constructor draws the weights.
        mean = LinearMean(len(fit.slopes), bias=False)
    mean.weights = Parameter(torch.tensor(fit.slopes[:, None]))
    return mean


def _surrogate(
    fit: Fit, gp: GP, X: Array, inputs: Any, fixed: bool, plain: bool
) -> Surrogate:
    """Return the model of a standardized GP.

    Args:
        fit: The hypothesis with its hyperparameters.
        gp: Its posterior.
        X: The inputs of the runs.
        inputs: The input transform.
        fixed: Whether each run has its own noise.
        plain: Whether the outcome transform may be BoTorch's `Standardize`.
    """
    likelihood: Any = GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    raw = _raw(gp.noises[:1]).requires_grad_(bool(fit.learned_noise))
    likelihood.noise_covar.raw_noise = raw
    if fixed:
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            likelihood = FixedNoiseGaussianLikelihood(torch.tensor(gp.noises))
    model = Surrogate(
        torch.tensor(X),
        torch.tensor(gp.targets[:, None]),
        likelihood=likelihood,
        covar_module=_covariance(fit.kernel),
        mean_module=_mean(fit),
        outcome_transform=None,  # The constructor would learn new statistics.
        input_transform=inputs,
    )
    # The default `min_stdv` would leave a response of 1e-11 unscaled.
    outcome = (
        Standardize(1, min_stdv=1e-150)
        if plain
        else WarpedStandardize(fit.warp, 1e-150)
    )
    # Three values teach it the deviation, through its public interface.
    Standardize.forward(outcome, fit.scale * torch.arange(3.0).double()[:, None])
    outcome.means.fill_(fit.centre)
    model.outcome_transform = outcome
    return model


def _single(fit: Fit, runs: Runs, alone: bool) -> Surrogate:
    """Return the model of one GP, which is the whole model if it is `alone`."""
    runs = runs.but(sides=runs.sides.copy())
    runs.sides[list(fit.outliers)] = np.nan
    if runs.new.any() and not fit.warp.holds(runs.y[~np.isnan(runs.sides)]):
        raise OutdatedFit(math.inf)
    gp = posterior(fit, runs)
    error = abs(gp.innovations[runs.new]).max(initial=0)
    if error and runs.exact.sum() > _GROWTH * fit.count:
        raise OutdatedFit(math.inf if fit.count < 2 * runs.dim + 8 else error)
    if not error < SURPRISE:
        raise OutdatedFit(error)
    maps = runs.maps
    inputs: Any = Normalize(runs.dim, bounds=torch.tensor(maps.box))
    if maps.candidates or len(maps.levels) or "log" in fit.choice:
        inputs = FeatureTransform(fit.features)
    intervals = not alone or runs.limits != IDENTITY or runs.sides.any()
    fixed = any([intervals, runs.variances.any(), fit.scatter, np.ptp(gp.noises)])
    model = _surrogate(fit, gp, runs.X, inputs, fixed, alone and fit.warp == IDENTITY)
    if intervals:
        model.results = torch.tensor(runs.y)
        model.sides = torch.tensor(runs.sides)
    if fixed:
        real = fit.noises(runs, runs.variances)
        usual = np.median(real) if runs.sides.any() else real.mean()
        if count := len(maps.levels):  # The last features indicate the levels.
            means = np.bincount(runs.level, real) / np.bincount(runs.level)
            usual = np.pad(means, (gp.U.shape[1] - count, 0))
        model.new_noise = torch.tensor(usual)
    if fit.scatter:
        size, working, _, shape = fit.scatter
        own = posterior(size, working)
        model.scatter = _surrogate(size, own, gp.U, None, fixed=True, plain=True)
        model.shape = torch.tensor(shape)
    return model.eval()


def assemble(model: Model, runs: Runs, alone: bool = True) -> Surrogate | Composite:
    """Return the BoTorch model in eval mode.

    Raises:
        OutdatedFit: If the runs that are marked as new call for another fit.
    """
    if not isinstance(model, Division):
        return _single(model, runs, alone)
    parts = [
        assemble(part, model.view(runs, k), False) for k, part in enumerate(model.parts)
    ]
    return Composite(model.kind, parts, (runs.X, runs.y, runs.sides)).eval()
