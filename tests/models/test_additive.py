"""A kernel with a main effect of each input."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import botorch_glw as glw
from botorch_glw.models._additive_likelihood import AdditiveLikelihood
from tests.helpers import posterior_moments, through_a_pickle


def ishigami(X):
    return X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2


@pytest.fixture(scope="module")
def fitted():
    candidates = glw.CandidateSet.from_distribution(
        [stats.uniform(-np.pi, 2 * np.pi)] * 3, n=512
    )
    X = glw.initial_design(candidates, 100)
    return (
        candidates,
        X,
        glw.fit_surrogate(X[:97], ishigami(X[:97]), candidates=candidates),
    )


@pytest.mark.parametrize("nu", [math.inf, 2.5])
@pytest.mark.parametrize("noise", [0.0, None, np.full(25, 0.01)])
def test_the_gradient_is_that_of_the_cost(nu, noise):
    rng = np.random.default_rng(0)
    likelihood = AdditiveLikelihood(rng.random((25, 3)), rng.standard_normal(25), noise)
    theta = rng.normal(-1.5, 0.3, 9 if isinstance(noise, float) else 10)
    numerical = optimize.approx_fprime(
        theta, lambda t: likelihood.evaluate(t, nu)[0].cost
    )
    np.testing.assert_allclose(likelihood.evaluate(theta, nu)[1], numerical, 1e-3, 1e-3)


def test_the_sobol_indices_of_ishigami(fitted):
    candidates, _, model = fitted
    table = glw.ResponseDistribution.from_model(
        through_a_pickle(model), candidates
    ).sobol()
    np.testing.assert_allclose(table["first"], [0.3139, 0.4424, 0], atol=0.005)
    np.testing.assert_allclose(table["total"], [0.5576, 0.4424, 0.2437], atol=0.005)


def test_the_cache_adds_one_row_a_run_and_agrees_with_gpytorch(fitted, rows_computed):
    candidates, X, model = fitted
    cache = glw.PosteriorCache(candidates)
    for n in (97, 98, 99):
        model = glw.fit_surrogate(
            X[:n], ishigami(X[:n]), candidates=candidates, previous=model
        )
        mean, variance = cache.moments(model)
    assert len(model.covar_module.kernels) == 4 and rows_computed == [97, 1, 1]
    stock = posterior_moments(model, candidates.X)
    torch.testing.assert_close(mean, stock[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(variance, stock[1], atol=1e-8, rtol=1e-3)
    acqf, x = glw.LikelihoodWeighted(model, candidates), candidates.X[:40, None]
    torch.testing.assert_close(
        acqf(x)[:3], acqf(x[:3].clone().requires_grad_()), rtol=1e-3, atol=0
    )
