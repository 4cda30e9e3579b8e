"""The kernels, the exact GP and expectation propagation against other calculations."""

import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy import stats
from scipy.spatial.distance import cdist

from botorch_glw.gp._exact import GP, Prior
from botorch_glw.gp._intervals import pseudo_observations
from botorch_glw.gp._kernels import Kernel, Term, correlations
from botorch_glw.gp._prediction import Paths
from botorch_glw.gp._warps import Shape

RNG = np.random.default_rng(0)
X, POINTS = RNG.normal(size=(25, 3)), RNG.normal(size=(40, 3))
TARGETS, NOISES = np.sin(X).sum(axis=1), RNG.uniform(1e-4, 1e-2, 25)
RATES, RIDGE, SLOPES, GAINS = RNG.uniform(0.3, 1.0, (4, 3))
KERNEL = Kernel(
    [
        Term(np.diag(RATES), 1.3, 2.5),
        Term(RIDGE[:, None], 0.4, gains=GAINS),
        Term(np.eye(3), 0.2, kind="linear"),
        Term(np.eye(3), 0.1, kind="quadratic"),
        Term(np.eye(3), 0.05, kind="radial"),
    ]
)
PRIOR = Prior(
    lambda X: X / 2, KERNEL, 0.3, SLOPES, 5.0, 2.0, lambda X: 0.02 + 0 * X[:, 0]
)
MODEL = GP(PRIOR, X, TARGETS, NOISES)


def dense_kernel(A, B):
    A, B = A / 2, B / 2
    r, a, b = 5**0.5 * cdist(A * RATES, B * RATES), A**2 - 1, B**2 - 1
    ridge = np.exp(-(np.subtract.outer(A @ RIDGE, B @ RIDGE) ** 2) / 2)
    return (
        1.3 * (1 + r + r**2 / 3) * np.exp(-r)
        + 0.4 * ridge * np.outer(A @ GAINS, B @ GAINS)
        + 0.2 * A @ B.T
        + 0.1 * a @ b.T
        + 0.05 * np.outer(a.sum(axis=1), b.sum(axis=1))
    )


def textbook(points, X=X, targets=TARGETS, noises=NOISES):
    cross = dense_kernel(X, points)
    weights = np.linalg.solve(dense_kernel(X, X) + np.diag(noises), cross)
    mean = 0.3 + points / 2 @ SLOPES + (targets - 0.3 - X / 2 @ SLOPES) @ weights
    return 5 + 2 * mean, 4 * (dense_kernel(points, points) - cross.T @ weights)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("spread", [0.01, 1.0, 30.0])
@pytest.mark.parametrize("origin", [0.0, 2.0**20])
def test_the_correlations_are_gpytorchs(nu, spread, origin):
    A, B = origin + spread * X, origin + spread * POINTS
    kernel = (RBFKernel() if nu == math.inf else MaternKernel(nu)).double()
    kernel.lengthscale = torch.ones(1).double()
    expected = kernel(*(torch.tensor(P - origin) for P in (A, B))).to_dense().detach()
    np.testing.assert_allclose(correlations(A, B, nu), expected, rtol=0, atol=1e-13)
    in_torch = correlations(torch.tensor(A), torch.tensor(B), nu)
    np.testing.assert_allclose(in_torch, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_the_gp_is_the_textbooks(convert):
    mean, covariance = textbook(POINTS)
    found = MODEL.moments(convert(POINTS))
    np.testing.assert_allclose(found[0], mean, rtol=1e-10)
    np.testing.assert_allclose(found[1], covariance.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(MODEL.mean(POINTS), mean, rtol=1e-10)
    cross = MODEL.covariance_with(POINTS[:7])(convert(POINTS))
    np.testing.assert_allclose(cross, covariance[:, :7], atol=1e-10)


def test_many_points_are_computed_in_pieces_that_keep_their_order(two_threads):
    mean, covariance = textbook(POINTS)
    found = MODEL.moments(np.tile(POINTS, (2000, 1)))
    np.testing.assert_allclose(found, np.tile([mean, covariance.diagonal()], 2000))


def test_a_pending_point_is_a_noisy_result_at_the_mean():
    mean, covariance = textbook(POINTS)
    gain = np.linalg.solve(covariance[:2, :2] + 0.08 * np.eye(2), covariance[:2])
    found = MODEL.with_pending(POINTS[:1]).with_pending(POINTS[1:2]).moments(POINTS)
    expected = mean, (covariance - covariance[:, :2] @ gain).diagonal()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_leaving_one_out_equals_a_refit_without_it():
    check = MODEL.with_pending(POINTS[:2]).leave_one_out
    for i in range(len(X)):
        rest = (np.delete(column, i, axis=0) for column in (X, TARGETS, NOISES))
        (mean,), ((variance,),) = textbook(X[i : i + 1], *rest)
        variance += 4 * NOISES[i]
        square = (5 + 2 * TARGETS[i] - mean) ** 2 / variance
        found = check.mean[i], check.variance[i], check.errors[i] ** 2
        np.testing.assert_allclose(found, (mean, variance, square), rtol=1e-7)
    mean, variance = MODEL.held_out(np.vstack([X[3], POINTS[0]]))
    np.testing.assert_allclose(mean, [check.mean[3], textbook(POINTS)[0][0]])
    assert variance[1] == pytest.approx(textbook(POINTS)[1][0, 0] + 0.08)


def test_paths_have_the_posteriors_correlation_at_their_nodes():
    covariance = textbook(POINTS)[1]
    stds = covariance.diagonal() ** 0.5
    for points in (POINTS, POINTS.copy()):
        scores = Paths(MODEL, POINTS).scores(points, np.eye(40))
        expected = covariance / np.outer(stds, stds)
        np.testing.assert_allclose(scores.T @ scores, expected, atol=1e-5)


def propagated(mean, covariance, low, high):
    height = covariance.max()
    values, noises, log_chance = pseudo_observations(
        mean, covariance, low, high, height
    )
    gain = np.linalg.solve(covariance + np.diag(noises), covariance)
    after = (covariance - covariance @ gain).diagonal()
    return mean + (values - mean) @ gain, after**0.5, log_chance


@pytest.mark.parametrize(
    ("low", "high"),
    [(0, np.inf), (-np.inf, -4), (-1, 0.5), (12, np.inf), (2, 2.1), (-40, 50)],
)
def test_one_interval_gives_the_truncated_normal(low, high):
    limits = (np.array([1 + 3.0 * end]) for end in (low, high))
    mean, std, log_probability = propagated(np.ones(1), np.full((1, 1), 9.0), *limits)
    law = stats.truncnorm(low, high, 1, 3)
    np.testing.assert_allclose([*mean, *std], [law.mean(), law.std()], rtol=1e-4)
    mass = stats.norm.sf(low) - stats.norm.sf(high)
    assert log_probability == pytest.approx(math.log(mass), abs=1e-5)


@pytest.mark.parametrize("length", [0.5, 1.5])
def test_expectation_propagation_agrees_with_rejection_sampling(length):
    x = np.arange(5.0)
    mean, covariance = x / 10, 2 * np.exp(-abs(x - x[:, None]) / length)
    low = np.array([0.5, -np.inf, -1.0, 0.0, -np.inf])
    high = np.array([np.inf, 1.0, 1.0, np.inf, 0.3])
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 10**6)
    kept = draws[((low < draws) & (draws < high)).all(axis=1)]
    found, std, log_probability = propagated(mean, covariance, low, high)
    np.testing.assert_allclose(found, kept.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(std, kept.std(axis=0), rtol=0.03)
    assert log_probability == pytest.approx(math.log(len(kept) / 1e6), abs=0.03)


@pytest.mark.parametrize("parameters", [(0, 0), (0.8, 0), (-0.5, 0.3), (0.2, -0.4)])
def test_a_scatters_shape_is_standardized_and_has_its_quantiles_density(parameters):
    shape, z = Shape(np.array(parameters)), np.linspace(-8, 8, 16_000)
    x, weights = shape.quantile(z), stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    np.testing.assert_allclose([weights @ x, weights @ x**2], [0, 1], atol=2e-3)
    scores, logs = shape.score(x)
    np.testing.assert_allclose(scores, z, atol=1e-9)
    expected = stats.norm.logpdf(z) - np.log(np.gradient(x, z))
    np.testing.assert_allclose(logs, expected, atol=1e-3)
