import numpy as np
import pytest
import torch
from scipy import stats

import botorch_glw as glw
from tests.helpers import design, small_candidates


@pytest.mark.parametrize("residual", [6e-17, -1e-13, 1e-9])
@pytest.mark.parametrize("unit", [1.0, 1e-11, 1e9])
def test_residuals_give_the_surrogate_of_exact_zeros(residual, unit):
    points = glw.CandidateSet.from_distribution([stats.uniform()] * 2, n=256)
    X = np.random.default_rng(0).random((32, 2))
    X[:7, 1] = 0
    size = unit * (1.2 + np.sin(9 * X[:, 0]))
    exact, found = (
        glw.fit_surrogate(
            X, size * (X[:, 1] + extra * (X[:, 1] == 0)), candidates=points
        )
        .posterior(points.X)
        .mean
        for extra in (0.0, residual)
    )
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-6 * unit)


@pytest.mark.parametrize("gap", [False, True])
def test_a_response_that_spans_twenty_decades_keeps_them(gap):
    X, test = design(30), design(20, 1)
    X = X[X[:, 0].abs() > 1.8 * gap]

    def f(X):
        return (6 * X[:, :1] + 0.3 * X[:, 1:].sin()).exp()

    model = glw.fit_surrogate(X, f(X), candidates=small_candidates())
    torch.testing.assert_close(model.posterior(test).mean, f(test), rtol=0.3, atol=0)
