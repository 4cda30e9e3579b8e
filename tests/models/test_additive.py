"""A kernel with a main effect of each input."""

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_glw as glw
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
    assert len(model.covar_module.terms()) == 4 and rows_computed == [97, 1, 1]
    stock = posterior_moments(model, candidates.X)
    torch.testing.assert_close(mean, stock[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(variance, stock[1], atol=1e-8, rtol=1e-3)
    acqf, x = glw.LikelihoodWeighted(model, candidates), candidates.X[:40, None]
    torch.testing.assert_close(
        acqf(x)[:3], acqf(x[:3].clone().requires_grad_()), rtol=1e-3, atol=0
    )
