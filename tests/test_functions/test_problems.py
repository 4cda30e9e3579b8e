import math

import numpy as np
import pytest
import torch
from botorch.test_functions.base import BaseTestProblem

from botorch_glw import InputError
from botorch_glw.test_functions import (
    Borehole,
    GaussianProcessDraw,
    Logistic,
    Oscillator,
    Pandemic,
    ShipRoll,
)
from tests.helpers import design

# From an independent implementation.
REFERENCE = [
    (Oscillator, 0, 0, 0),
    (Oscillator, 1, 0, 0.178005045318),
    (Oscillator, 0, 1, 0.00909453029478),
    (Oscillator, -2.5, 1.5, -0.805816432525),
    (Oscillator, 3, -4, 1.15398508487),
    (Oscillator, 5.5, 5.5, 2.45701888881),
    (Oscillator, -6, -6, -2.54157875927),
    (Oscillator, 4.2, 0.3, 2.05635392706),
    (Pandemic, 0, 0, 0.302255988644),
    (Pandemic, 1, 0, 0.108497094196),
    (Pandemic, 0, 1, 0.251856597697),
    (Pandemic, -2.5, 1.5, 0.964101538072),
    (Pandemic, 3, -4, 0.0428856069631),
    (Pandemic, 5.5, 5.5, 0.00394062221829),
    (Pandemic, -6, -6, 1.08406192306e-06),
    (Pandemic, 4.2, 0.3, 0.0118943620504),
    (ShipRoll, 15, 1, 1.80769783644),
    (ShipRoll, 6.3, 0.2, 2.38498116519),
    (ShipRoll, 3.1, 1.5, 0.0289055985553),
    (ShipRoll, 12.5, 0.6, 2.10913642568),
    (ShipRoll, 25, 0, 0.940172267175),
    (ShipRoll, 6, 1.2, 1.63753014121),
    (ShipRoll, 19, 0.9, 2.01338518774),
    (ShipRoll, 9, 1.4, 0.718030549907),
]


@pytest.mark.parametrize(("problem", "x1", "x2", "value"), REFERENCE)
def test_reference_values(problem, x1, x2, value):
    found = problem()(torch.tensor([[x1, x2]], dtype=torch.double)).item()
    assert found == pytest.approx(value, rel=3e-4 if problem is ShipRoll else 1e-7)


@pytest.mark.parametrize(
    "f",
    [
        Oscillator(),
        Pandemic(),
        ShipRoll(),
        Logistic(),
        Borehole(),
        GaussianProcessDraw("matern", 3, 1),
    ],
)
def test_each_is_a_vectorized_botorch_problem(f):
    X = design(6, bounds=f.bounds)
    assert isinstance(f, BaseTestProblem) and len(f.p_x) == f.dim
    torch.testing.assert_close(
        f(X.view(2, 3, -1)).view(-1), torch.stack([f(x) for x in X])
    )
    assert f(X.float()).dtype == torch.float32


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [("rbf", math.exp(-0.5)), ("matern", (1 + 3**0.5) * math.exp(-(3**0.5)))],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_draws_have_their_kernels_covariance(kernel, correlation, dim):
    X = 0.8 * design(40, bounds=GaussianProcessDraw(kernel, dim).bounds)
    pairs = torch.stack([X, X + dim**-0.5])
    a, b = np.hstack([GaussianProcessDraw(kernel, dim, s)(pairs) for s in range(300)])
    assert np.mean(a * a) == pytest.approx(4, rel=0.06)
    assert np.mean(a * b) / np.mean(a * a) == pytest.approx(correlation, abs=0.03)


def test_the_boreholes_published_tail_by_monte_carlo():
    f, rng = Borehole(), np.random.default_rng(0)
    X = torch.from_numpy(np.stack([p.rvs(10**6, random_state=rng) for p in f.p_x], 1))
    assert (f(X) > 197.766).double().mean().item() == pytest.approx(1e-3, rel=0.1)


def test_an_unknown_kernel_is_refused():
    with pytest.raises(InputError, match="`kernel`"):
        GaussianProcessDraw("cosine")
