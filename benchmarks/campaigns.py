"""One campaign of one method on one problem, and the errors along it."""

import functools
import math

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean

import botorch_glw as glw
from botorch_glw.test_functions._experiments import latin_hypercube

# The smoothness, variance and length scales that the authors fixed by hand.
AUTHORS_KERNELS = {
    "oscillator": (math.inf, 0.5, [1.0, 1.3]),
    "pandemic": (math.inf, 0.25, [0.5, 10.0]),
    "rbf": (math.inf, 4.0, [1.0] * 2),
    "matern": (1.5, 4.0, [1.0] * 2),
    "rbf-3d": (math.inf, 4.0, [1.0] * 3),
    "matern-3d": (1.5, 4.0, [1.0] * 3),
}


def learned(bounds, candidates=None):
    """A fit, as a function of the data and the previous model."""
    return lambda X, Y, previous: glw.fit_surrogate(
        X, Y, bounds, previous=previous, candidates=candidates
    )


def fixed(nu, variance, lengths):
    """The authors' GP: a zero mean, a jitter of 1e-10, and nothing learned."""
    dim = len(lengths)
    base = RBFKernel(dim) if nu == math.inf else MaternKernel(nu, ard_num_dims=dim)
    kernel = ScaleKernel(base).double()
    base.lengthscale, kernel.outputscale = torch.tensor(lengths).double(), variance
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0)).double()
    likelihood.noise = 1e-10
    parts = {
        "covar_module": kernel,
        "mean_module": ZeroMean(),
        "likelihood": likelihood,
    }
    return lambda X, Y, previous: SingleTaskGP(X, Y, outcome_transform=None, **parts)


def acquisition(method):
    """The acquisition named "lw", "adaptive", "integrated" or "glw ALPHA T"."""
    name, *numbers = method.split()
    kind = {
        "lw": glw.LikelihoodWeighted,
        "glw": glw.GeneralizedLikelihoodWeighted,
        "integrated": glw.IntegratedLikelihoodWeighted,
        "adaptive": glw.AdaptiveLikelihoodWeighted,
    }[name]
    parameters = zip(("alpha", "t"), map(float, numbers), strict=False)
    return functools.partial(kind, **dict(parameters))


def models(f, candidates, cache, X, budget, method, fit, q=1):
    """Yield the number of evaluations and the model, after each step."""
    Y, model = f(X).view(-1, 1), None
    while True:
        model = fit(X, Y, model)
        yield len(X), model
        if len(X) >= budget:
            return
        if method == "variance":
            x = candidates.X[cache.moments(model)[1].argmax()][None]
        else:
            acqf = acquisition(method)(model, candidates, cache=cache)
            x, _ = glw.optimize_acqf_mcdo(acqf, min(q, budget - len(X)))
        X, Y = torch.cat([X, x]), torch.cat([Y, f(x).view(-1, 1)])


def errors(experiment, f, grid, truth, method, fit, q, seed):
    """The log-density error at ten even numbers of evaluations, the last the budget."""
    start, cache = (
        latin_hypercube(f.bounds, experiment.initial, seed),
        glw.PosteriorCache(grid),
    )
    marks = np.linspace(0, experiment.budget, 11)[1:].round().astype(int).tolist()

    def filled(n):
        X = start
        if n > len(start):
            X = torch.cat(
                [start, latin_hypercube(f.bounds, n - len(start), seed + 10**6)]
            )
        return n, fit(X, f(X).view(-1, 1), None)

    steps = (
        map(filled, marks)
        if method == "filling"
        else models(f, grid, cache, start, experiment.budget, method, fit, q)
    )
    found = []
    for n, model in steps:
        while len(found) < len(marks) and n >= marks[len(found)]:
            estimate = glw.ResponseDistribution.from_model(
                model, grid, bandwidth=truth.bandwidth, cache=cache
            )
            found.append(glw.log_pdf_error(estimate, truth))
    return found
