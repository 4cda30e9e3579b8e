import pickle
import types

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy.stats import lognorm, multivariate_normal, weibull_min

from botorch_glw import (
    CandidateSet,
    FitWarning,
    InputError,
    PosteriorCache,
    fit_surrogate,
    initial_design,
)
from botorch_glw.models import _likelihood
from tests.helpers import (
    BOUNDS,
    design,
    posterior_moments,
    small_candidates,
    stock_gp,
    wavy,
)

X = design(60)
Y = wavy(X)


def lengths(model):
    return model.covar_module.base_kernel.lengthscale.tolist()


def noise_of(model):
    return model.likelihood.noise * model.outcome_transform.stdvs.item() ** 2


def test_the_fit_maximizes_the_dense_likelihood():
    noisy = Y + 0.2 * torch.from_numpy(np.random.default_rng(0).normal(size=(60, 1)))
    model = fit_surrogate(X, noisy, BOUNDS, noise=None)

    @torch.no_grad()
    def log_likelihood():
        prior = model.likelihood(model.forward(model.train_inputs[0]))
        normal = multivariate_normal(prior.mean, prior.covariance_matrix)
        return normal.logpdf(model.train_targets)

    best = log_likelihood()
    for parameter in model.parameters():
        for step in (0.7, -1.4):
            parameter.data += step
            assert log_likelihood() < best + 0.05
        parameter.data += 0.7
    assert noise_of(model).item() == pytest.approx(0.04, rel=0.5)


def test_it_returns_a_single_task_gp_that_interpolates():
    model, test = fit_surrogate(X.tolist(), Y.numpy()[:, 0], BOUNDS), design(50, 1) / 2
    assert isinstance(model, SingleTaskGP) and not model.training
    for points in (X, test):
        mean = posterior_moments(model, points)[0]
        torch.testing.assert_close(mean, wavy(points)[:, 0], rtol=0, atol=2e-3)
    again = fit_surrogate(X, Y, BOUNDS, previous=pickle.loads(pickle.dumps(model)))
    assert lengths(again) == lengths(model)


def test_the_kernel_follows_the_smoothness():
    kinked = (X[:, :1] + 0.3 * X[:, 1:]).abs()
    kernel = lambda Y: fit_surrogate(X, Y, BOUNDS).covar_module.base_kernel  # noqa: E731
    assert type(kernel(Y)).__name__ == "RBFKernel"
    assert type(kernel(kinked)).__name__ == "MaternKernel"


def test_a_power_of_a_weibull_input_is_extrapolated():
    laws = [weibull_min(1.5, scale=2.8), lognorm(0.2)]
    candidates = CandidateSet.from_distribution(laws, n=2048)
    X = initial_design(candidates, 12)
    model = fit_surrogate(X, X[:, 0] ** 1.7 * X[:, 1], candidates=candidates)
    found = model.posterior(X.new_tensor([[20.0, 2.5]])).mean.item()
    assert found == pytest.approx(20**1.7 * 2.5, rel=0.01)


def test_an_input_that_acts_through_its_logarithm_is_taken_in_logs():
    wide, test = torch.exp(X), torch.exp(design(50, 1) / 2)
    model = fit_surrogate(wide, Y, BOUNDS.exp())
    mean = posterior_moments(model, test)[0]
    torch.testing.assert_close(mean, wavy(test.log())[:, 0], rtol=0, atol=2e-3)


@pytest.mark.parametrize("noise", [1e-9, 0.05, torch.linspace(0.01, 0.1, 60)[:, None]])
def test_a_stated_noise_is_kept(noise):
    expected = torch.as_tensor(noise, dtype=torch.double).view(-1).expand(60)
    found = noise_of(fit_surrogate(X, Y, BOUNDS, noise=noise))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("noise", [0.0, 1e-4, None])
def test_between_refits_the_cache_adds_one_row(noise, rows_computed):
    cache, model = PosteriorCache(small_candidates()), None
    for n in range(50, 58):
        model = fit_surrogate(X[:n], Y[:n], BOUNDS, previous=model, noise=noise)
        cache.moments(model)
    assert rows_computed == [50, 1, 1, 1, 1, 1, 1, 57]  # 12% more brings a refit.


def test_a_contradiction_or_an_edit_brings_a_refit_forward():
    model = fit_surrogate(X[:59], Y[:59], BOUNDS)
    assert lengths(fit_surrogate(X, Y, BOUNDS, previous=model)) == lengths(model)
    for row in (59, 3):
        changed = Y + 2.0 * (torch.arange(60) == row)[:, None]
        assert lengths(fit_surrogate(X, changed, BOUNDS, previous=model)) != lengths(
            model
        )


def test_a_quick_refit_still_sets_a_wild_result_aside():
    wild, model, candidates = Y.clone(), None, small_candidates()
    wild[X[:50].norm(dim=1).argmin()] = 1e5
    for n in (50, 60):
        model = fit_surrogate(X[:n], wild[:n], previous=model, candidates=candidates)
        mean = posterior_moments(model, X)[0]
        torch.testing.assert_close(mean, Y[:, 0], rtol=0, atol=0.02)


def test_a_foreign_previous_model_leads_to_a_new_fit():
    model = fit_surrogate(X, Y, BOUNDS, previous=stock_gp(X, Y))
    assert lengths(model) == lengths(fit_surrogate(X, Y, BOUNDS))


@pytest.mark.parametrize(
    ("inputs", "values"),
    [
        (X, torch.full_like(Y, 3.0)),
        (X, torch.zeros_like(Y)),
        (X[:1], Y[:1]),
        (X[:9].repeat(3, 1), Y[:9].repeat(3, 1)),
        (X.float(), Y.float()),
    ],
    ids=["constant", "zero", "one point", "repeated", "float32"],
)
@pytest.mark.parametrize("bounds", [BOUNDS, None])
def test_awkward_data_simply_works(inputs, values, bounds):
    mean = posterior_moments(fit_surrogate(inputs, values, bounds), inputs.double())[0]
    torch.testing.assert_close(mean, values[:, 0].double(), rtol=0, atol=2e-3)


def test_a_failed_factorization_warns_and_uses_default_hyperparameters(monkeypatch):
    failing = types.SimpleNamespace(dpotrf=lambda a, **_: (a, 1))
    monkeypatch.setattr(_likelihood, "lapack", failing)
    with pytest.warns(FitWarning, match="default"):
        mean = posterior_moments(fit_surrogate(X, Y, BOUNDS), X)[0]
    torch.testing.assert_close(mean, Y[:, 0], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"Y": Y.where(Y < 2, torch.nan)}, "`Y` must be finite"),
        ({"X": X.where(X < 3, torch.inf)}, "`X` must be finite"),
        ({"Y": Y[:5]}, "`Y` must have shape 60 x 1"),
        ({"Y": Y[:5].repeat(1, 2)}, "`Y` must have shape 60 x 1"),
        ({"X": X[:, 0]}, "`X` must have shape n x d"),
        ({"bounds": BOUNDS.flip(0)}, "swapped"),
        ({"bounds": BOUNDS[:, :1]}, "`bounds` must have shape 2 x 2"),
        ({"noise": -1.0}, "`noise`.*negative"),
        ({"noise": [1.0, 2.0]}, "`noise` must have shape"),
        ({"previous": "model"}, "`previous`"),
        ({"stochastic": 1}, "`stochastic` must be True or False"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fit_surrogate(**{"X": X, "Y": Y, "bounds": BOUNDS, **arguments})


def test_a_previous_model_of_other_inputs_is_refused():
    with pytest.raises(InputError, match="`previous` has input dimension 1"):
        fit_surrogate(X, Y, previous=fit_surrogate(X[:5, :1], Y[:5]))
