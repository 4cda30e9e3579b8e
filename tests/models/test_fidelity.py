import functools

import numpy as np
import pytest
import torch
from scipy import optimize

from botorch_glw import (
    FitWarning,
    InputError,
    PosteriorCache,
    ResponseDistribution,
    SurrogateWarning,
    fit_surrogate,
)
from botorch_glw._facade import core_of
from botorch_glw.models.parts import _levels
from botorch_glw.models.parts._difference import Below, DifferenceLikelihood
from botorch_glw.posteriors.exact._level_loop import level_covariance
from botorch_glw.posteriors.exact._levels import read_levels
from tests.helpers import (
    BOUNDS,
    design,
    posterior_moments,
    small_candidates,
    through_a_pickle,
    unrefined,
    wavy,
)
from tests.levels import at, biased, dense_posterior, dense_prior, runs

CANDIDATES = unrefined(small_candidates())
TARGET = CANDIDATES.with_fixed_features({2: 1.0})
X, THREE = runs({0: 50, 1: 10}), runs({1: 8, -1: 40, 0.25: 14})
fit = functools.partial(fit_surrogate, candidates=CANDIDATES, fidelity=True)


@functools.cache
def fitted():
    return fit(X, biased(X))


def error(model, f=wavy, candidates=TARGET):
    mean = PosteriorCache(candidates).moments(model)[0]
    return (CANDIDATES.weights @ (mean - f(CANDIDATES.X)[:, 0]) ** 2).sqrt()


def test_three_levels_match_the_textbook():
    Y, noise = biased(THREE), np.linspace(1e-5, 1e-4, len(THREE))
    model = fit_surrogate(THREE, Y, BOUNDS, noise=noise, fidelity=True)
    assert all(level.rho for level in model._glw_record.fit.levels[1:])
    points = runs({0.25: 5, 1: 6, -1: 7})
    mean, covariance = dense_posterior(model, THREE, Y, noise, points)
    stock, own = model.posterior(points).distribution, read_levels(model)[0]
    for found in (stock.mean, own.moments(points)[0]):
        np.testing.assert_allclose(found, mean, atol=1e-6)
    for found in (stock.covariance_matrix, own.covariance_with(points)(points)):
        np.testing.assert_allclose(found, covariance, atol=1e-7)
    np.testing.assert_allclose(own.moments(points)[1], covariance.diagonal(), atol=1e-7)


def test_the_loop_matches_the_kernel():
    kernel = through_a_pickle(fit(THREE, biased(THREE)).covar_module)
    kernel.trends += 0.7
    kernel.nus[:] = torch.tensor([1.5, 2.5, torch.inf])
    A, B = THREE * torch.tensor([0.1, 0.1, 1]), THREE[::5]
    expected = kernel.forward(A, B)
    torch.testing.assert_close(level_covariance(kernel, A, B), expected)
    torch.testing.assert_close(kernel.variance(A), kernel.forward(A, A).diagonal())
    torch.testing.assert_close(kernel.variance(A), kernel.forward(A, A, diag=True))


@pytest.mark.parametrize("noise", [0.0, None, np.linspace(0, 0.1, 9)])
@pytest.mark.parametrize("nu", [1.5, np.inf])
def test_the_gradient_of_a_levels_likelihood(noise, nu):
    random = np.random.default_rng(0)
    root, (y, m) = random.normal(size=(9, 9)) / 9, random.normal(size=(2, 9))
    below, U = Below(m, root @ root.T, 2.0), random.random((9, 2))
    likelihood = DifferenceLikelihood(U, y, noise, below, np.ones(2), 3.0)
    theta = np.array([-1.0, -1.5, 0.3, 0.8, -2.0][: 4 + (noise is None)])
    expected = optimize.approx_fprime(
        theta, lambda t: likelihood.evaluate(t, nu)[0], 1e-6
    )
    np.testing.assert_allclose(likelihood.evaluate(theta, nu)[1], expected, atol=1e-3)


@pytest.mark.parametrize("points", [X, THREE], ids=["two", "three"])
def test_cheap_runs_improve_the_target(points):
    high = points[points[:, -1] == 1, :2]
    alone = fit_surrogate(high, wavy(high), candidates=CANDIDATES)
    assert error(fit(points, biased(points))) < error(alone, wavy, CANDIDATES) / 5


def test_an_unrelated_level_is_ignored():
    Y = biased(X).where(X[:, -1:] == 1, torch.cos(1.7 * X[:, 1:2] + X[:, :1]))
    assert fit(X, Y).covar_module.loadings[1, 0] == 0


def test_a_low_level_may_have_other_units_and_the_other_sign():
    Y = biased(X).where(X[:, -1:] == 1, 5 - 1e4 * biased(X))
    assert error(fit(X, Y)) < 0.005  # The target alone gives 0.26.


def test_it_learns_a_scale_and_keeps_the_users_units():
    def f(X):
        return 1e-9 * torch.exp(X[:, :1] + 0.5 * torch.sin(X[:, 1:2]))

    Y = f(X) * (1 + 0.3 * (1 - X[:, 2:]) * torch.cos(0.3 * X[:, :1]))
    model = fit(X, Y)
    assert model.outcome_transform.warp.kind == "exp"
    plain = fit_surrogate(X, Y, BOUNDS, fidelity=True)
    assert error(model, f) < error(plain, f) / 10
    ours, stock = (
        PosteriorCache(TARGET).moments(model),
        posterior_moments(model, TARGET.X),
    )
    torch.testing.assert_close(ours[0], stock[0], rtol=1e-4, atol=0)


def test_each_level_learns_its_own_noise():
    points = runs({0: 70, 1: 40})
    std = torch.where(points[:, -1:] == 1, 0.02, 0.2)
    scatter = torch.from_numpy(np.random.default_rng(0).normal(size=(110, 1)))
    Y = biased(points) + std * scatter
    model = fit_surrogate(points, Y, BOUNDS, noise=None, fidelity=True)
    probes = points[[0, -1]]
    noisy = posterior_moments(model, probes, observation_noise=True)[1]
    found = noisy - posterior_moments(model, probes)[1]
    np.testing.assert_allclose(found.sqrt(), [0.2, 0.02], rtol=0.5)
    torch.testing.assert_close(read_levels(model)[0].noise(probes), found)


def test_conditioning_gives_the_model_with_more_data():
    model, new = through_a_pickle(fitted()), runs({0: 1, 1: 1}) * 1.0
    new[:, :2] += 0.3
    model.posterior(new)
    after = model.condition_on_observations(new, biased(new))
    mean, variance = posterior_moments(model, new)
    torch.testing.assert_close(
        after.posterior(new).mean, biased(new), atol=1e-3, rtol=0
    )
    assert (after.posterior(new).variance[:, 0] < variance).all()
    assert error(after) < 2 * error(model)


def test_previous_keeps_the_fit_until_the_data_grows_or_contradicts_it():
    old = through_a_pickle(fitted())

    def kept(extra, shift=0.0):
        Y = torch.cat([biased(X), biased(extra) + shift])
        new = fit(torch.cat([X, extra]), Y, previous=old).covar_module
        return (new.lengths == old.covar_module.lengths).all(dim=1).tolist()

    few = design(2, 7) / 2
    assert kept(at(few, 0)) == [True, True]
    assert kept(at(few, 1)) == [True, False]
    assert kept(at(design(10, 7), 0)) == kept(at(few, 0), 3.0) == [False, False]
    assert len(fit(THREE, biased(THREE), previous=old).covar_module.levels) == 3
    assert fit_surrogate(X, biased(X), previous=old).num_outputs == 1


def test_validation_rests_on_the_targets_runs():
    Y, noise = biased(X), 1e-4
    model = fit_surrogate(X, Y, BOUNDS, noise=noise, fidelity=True)
    source = core_of(ResponseDistribution.from_model(model, TARGET)).surrogate
    np.testing.assert_array_equal(source.samples, X[50:])
    np.testing.assert_allclose(source.residuals.values, Y[50:, 0])
    # Without each run, by brute force, and with the multiple estimated again.
    mean, K = dense_prior(model, X)
    K, gaps = K + noise * np.eye(60), Y[:, 0].numpy() - mean
    below = dense_posterior(model, X[:50], Y[:50], noise, at(X[50:, :2], 0))[0]
    h = np.r_[np.zeros(50), below - below.mean()]
    for i in range(50, 60):
        rest = np.arange(60) != i
        w, g = np.linalg.solve(K[rest][:, rest], np.c_[K[rest, i], h[rest]]).T
        change = g @ gaps[rest] / (g @ h[rest])
        expected = mean[i] + w @ gaps[rest] + change * (h[i] - w @ h[rest])
        assert source.residuals.mean[i - 50] == pytest.approx(expected, abs=1e-5)
        std = (K[i, i] - w @ K[rest, i]) ** 0.5
        assert source.residuals.std[i - 50] == pytest.approx(std, rel=1e-3)


def test_the_answer_is_covered_and_survives_a_pickle():
    truth = ResponseDistribution(wavy(CANDIDATES.X), CANDIDATES.weights)
    response = through_a_pickle(ResponseDistribution.from_model(fitted(), TARGET))
    low, high = response.exceedance_interval(1.4)
    assert low <= truth.exceedance(1.4) <= high < 1.5 * low


@pytest.mark.filterwarnings("ignore::botorch_glw.ResolutionWarning")
def test_many_cheap_runs_do_not_hide_that_the_target_is_unknown():
    points = runs({0: 60, 1: 3})
    response = ResponseDistribution.from_model(fit(points, biased(points)), TARGET)
    with pytest.warns(SurrogateWarning):
        response.exceedance(1.4)
    with pytest.warns(SurrogateWarning, match="All 10 runs gave the same"):
        ResponseDistribution.from_model(fit(X, biased(X) * (1 - X[:, -1:])), TARGET)


def test_several_outputs_get_a_model_each():
    Y = torch.cat([biased(X), -2 * biased(X)], dim=1)
    Y[3, 1] = torch.nan
    second = fit(X, Y).models[1]
    assert error(second, lambda X: -2 * wavy(X)) < 0.1


def test_fidelities_that_differ_by_float32_rounding_are_one():
    points = runs({0.2: 6, float(np.float32(0.2)): 6, 1: 1})
    assert len(fit(points, biased(points)).covar_module.levels) == 2


def test_a_failed_fit_falls_back(monkeypatch):
    def fail(*args):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(_levels, "fit_difference", fail)
    with pytest.warns(FitWarning, match="default"):
        model = fit(X, biased(X))
    torch.testing.assert_close(model.posterior(X).mean, biased(X), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(X[:, :2], biased(X)), "the 2 of `candidates` and then the fid"),
        (lambda: fit(X, biased(X), candidates=TARGET), "no column for the fidelity"),
        (lambda: fit(X, biased(X), torch.tensor([[0] * 3, [1] * 3])), "2 x 2"),
        (lambda: fit(X.flip(1), biased(X)), "at most 8 distinct fidelities"),
        (lambda: fit(X, biased(X), stochastic=True), "stochastic=True.*fidelity=True"),
        (lambda: fit(X, biased(X), previous=3), "`previous` must be a model"),
        (lambda: fitted().posterior(at(X[:2, :2], 0.5)), "no run at fidelity 0.5"),
        (
            lambda: ResponseDistribution.from_model(fitted(), CANDIDATES),
            "with_fixed_features",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
