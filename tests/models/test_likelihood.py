"""The marginal likelihood against a dense calculation and finite differences."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from botorch_glw.gp._warps import IDENTITY, BoxCox, Sinh
from botorch_glw.models._fit import Component, Fit
from botorch_glw.models._input_maps import InputMaps
from botorch_glw.models._likelihood import Likelihood, maximized
from botorch_glw.models._observations import Runs
from tests.levels import dense_covariance

N = 24
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 5))  # The response depends on the first three.
Y = np.exp(np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 3)
EYE = np.eye(5)
JOINT = Component(EYE[:, :3] * [1.5, 0.8, 1.1], 0.9, 2.5)
NOISE = Component(0 * EYE[:, :1], 0.02, name="noise")
# name: (the terms, the warp, its learned parameters)
FORMS = {
    "Matern 5/2": ([JOINT], IDENTITY, ()),
    "Matern 3/2": ([JOINT.but(nu=1.5)], IDENTITY, ()),
    "RBF": ([JOINT.but(nu=math.inf)], IDENTITY, ()),
    "trend": (
        [JOINT, Component(EYE[:, :3], 0.3, kind="linear", name="trend")],
        IDENTITY,
        (),
    ),
    "curvature": (
        [JOINT]
        + [
            Component(EYE[:, :3], 0.1, kind=kind, name="curvature")
            for kind in ("radial", "quadratic")
        ],
        IDENTITY,
        (),
    ),
    "main effects": (
        [JOINT, *(Component(EYE[:, [i]], 0.4, name="effects") for i in range(3))],
        IDENTITY,
        (),
    ),
    "ridge": (
        [JOINT, Component(RNG.normal(size=(5, 2)), 0.7, 2.5, name="ridge")],
        BoxCox(power=0.3),
        ("power",),
    ),
    "shift and power": ([JOINT], BoxCox(-0.2, 1.5, 0.4), ("shift", "power")),
    "mirrored": ([JOINT], BoxCox(Y.max() + 1, -2.0), ("shift",)),
    "sinh": ([JOINT], Sinh(scale=0.7), ("scale",)),
}
NOISES = {
    "exact": (np.zeros(N), []),
    "stated": (np.linspace(0, 0.05, N), []),
    "learned": (np.zeros(N), [NOISE]),
}


def runs_and_start(X, y, variances, terms, warp=IDENTITY, learned=()):
    box, dim = np.stack([X.min(axis=0), X.max(axis=0)]), X.shape[1]
    maps = InputMaps(X, box, None, np.empty(0))
    runs = Runs(X, y, 0 * y, variances, np.zeros(len(y), bool), maps)
    choice = maps.starts[0]
    features = maps.features(choice).but(offset=0.0, matrix=np.eye(dim))
    return runs, Fit(choice, features, tuple(terms), warp, learned)


def somewhere(runs, start):
    """Return the likelihood after a move that takes every parameter off its start."""
    likelihood = Likelihood(runs, start)
    size = len(likelihood.derivatives[0])
    return likelihood.moved(np.random.default_rng(1).normal(0, 0.1, size))


def assert_gradient(likelihood):
    (slope, hessian), step = likelihood.derivatives, 1e-3
    assert np.linalg.eigvalsh(hessian)[0] > 0
    # The prior on a ridge's lengths is left out of the slopes in its directions.
    first, ridge = len(likelihood.fit.learned), likelihood.fit.term("ridge")
    turns = range(first, first + (ridge.matrix.size if ridge else 0))

    def cost(k, size):
        fit = likelihood.moved(size * np.eye(len(slope))[k]).fit
        return fit.misfit if k in turns else fit.score

    found = [(cost(k, step) - cost(k, -step)) / (2 * step) for k in range(len(slope))]
    np.testing.assert_allclose(slope, found, rtol=1e-3, atol=1e-3)


@pytest.fixture(params=NOISES)
def noise(request):
    return NOISES[request.param]


@pytest.fixture(params=FORMS)
def problem(request, noise):
    (terms, *warp), (variances, more) = FORMS[request.param], noise
    return runs_and_start(X, Y, variances, terms + more, *warp)


def test_the_gradient_matches_finite_differences(problem):
    assert_gradient(somewhere(*problem))


def test_so_does_that_of_many_inputs_which_share_a_length():
    points = np.random.default_rng(0).normal(size=(60, 24))
    y = np.sin(2 * points[:, 0]) + points[:, 1] * points[:, 2]
    terms = [Component(np.diag(np.linspace(0.1, 0.3, 24)), nu=2.5)]
    assert_gradient(somewhere(*runs_and_start(points, y, 0 * y, terms)))


def test_the_misfit_is_minus_the_log_density_of_the_results(problem):
    fit, stated = somewhere(*problem).fit, problem[0].variances

    def standardized(y):
        return (fit.warp.inverse(y) - fit.centre) / fit.scale

    slopes = (standardized(Y + 1e-6) - standardized(Y - 1e-6)) / 2e-6
    learned = sum(term.variance for term in fit.learned_noise)
    K = dense_covariance(fit.kernel, X) + np.diag(stated * slopes**2 + learned)

    def misfit(constant):
        law = stats.multivariate_normal(np.full(N, constant), K)
        return -law.logpdf(standardized(Y)) - np.log(slopes).sum()

    assert fit.misfit == pytest.approx(misfit(fit.constant), abs=1e-4)
    assert fit.misfit < min(misfit(fit.constant + step) for step in (-0.02, 0.02))


def smooth_problem():
    points = np.random.default_rng(0).random((80, 6))
    y = np.sin(5 * points[:, 0]) + points[:, 1] * points[:, 2]
    return runs_and_start(points, y, 0 * y, [Component(np.eye(6), nu=2.5)])


def test_a_search_without_derivatives_finds_nothing_better():
    runs, start = smooth_problem()
    found = Likelihood(runs, maximized(runs, start))
    other = optimize.minimize(
        lambda step: found.moved(np.r_[0, step]).fit.score,
        np.zeros(6),
        method="Powell",
        options={"xtol": 0.01, "maxiter": 3},
    )
    assert found.fit.score < other.fun + 0.5 < Likelihood(runs, start).fit.score - 50


def test_only_a_hopeless_search_is_given_up(monkeypatch):
    problem = smooth_problem()
    calls, moved = [], Likelihood.moved
    monkeypatch.setattr(Likelihood, "moved", lambda *a: calls.append(1) or moved(*a))
    best, whole = maximized(*problem), len(calls)
    assert maximized(*problem, best.score + 1).score == best.score
    calls.clear()
    assert maximized(*problem, best.score - 500).score > best.score
    assert len(calls) < whole
