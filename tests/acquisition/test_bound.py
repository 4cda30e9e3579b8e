"""The weighted upper confidence bound."""

import functools
import math

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.optim import optimize_acqf
from scipy.stats import uniform

import botorch_glw as glw
from botorch_glw import LikelihoodWeightedUpperConfidenceBound as Bound
from botorch_glw import optimize_acqf_mcdo
from tests.acquisition.test_contract import GAUSSIAN, MODELS, dense_covariance, setting
from tests.helpers import (
    BOUNDS,
    dense_density,
    dense_rarity,
    design,
    posterior_moments,
    small_candidates,
    stock_gp,
    through_a_pickle,
    wavy,
)

CANDIDATES, X = small_candidates(256), design(12)
MODEL = glw.fit_surrogate(X, wavy(X), BOUNDS)
EVEN = glw.CandidateSet.from_distribution([uniform(-4, 8)] * 2, n=256)
ARMS = glw.CandidateSet.from_points(torch.linspace(0, 1, 21)[:, None], [uniform()])
pytestmark = pytest.mark.filterwarnings(  # From building the contract's models.
    "ignore::botorch.exceptions.InputDataWarning",
    "ignore:Using an input transform with",
    "ignore:Sparse invariant checks",
)


def dense_bound(mean, variance, candidates, beta=4.0, alpha=3.0, t=0.5, maximize=True):
    shifts, weights = (0, alpha, -alpha), candidates.weights
    rarity = dense_rarity(mean, variance, weights, shifts, t, 0.15)
    w = candidates.log_density.exp() * rarity
    return (mean if maximize else -mean) + (beta * variance).sqrt() * w / (weights @ w)


def payoff(X):
    """The best arm is at 0.8, and a lesser peak at 0.2."""
    return (-80 * (X - 0.8) ** 2).exp() + 0.6 * (-80 * (X - 0.2) ** 2).exp()


@pytest.mark.parametrize(
    "arguments", [(), (1.0, 0.0, 1.0), (9.0, 2.0, 1.4, False), (0.0,), (4.0, 3.0, 0.0)]
)
def test_the_formula_is_the_dense_one(arguments):
    moments = posterior_moments(MODEL, CANDIDATES.X)
    expected = dense_bound(*moments, CANDIDATES, *arguments)
    acqf = Bound(MODEL, CANDIDATES, *arguments, bandwidth=0.15)
    found = acqf(CANDIDATES.X[:, None])
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)


def test_between_the_candidates_the_weight_keeps_their_densities_and_average():
    def weight(mean, variance):
        own, std = posterior_moments(MODEL, EVEN.X), variance.sqrt()
        return sum(
            dense_density(
                mean + a * std, own[0] + a * own[1].sqrt(), EVEN.weights, 0.15
            )
            ** -0.5
            for a in (0, 3, -3)
        )

    points = design(20, seed=3) * 0.8
    mean, variance = posterior_moments(MODEL, points)
    average = EVEN.weights.numpy() @ weight(*posterior_moments(MODEL, EVEN.X))
    ratio = torch.from_numpy(weight(mean, variance) / average)
    found = Bound(MODEL, EVEN, bandwidth=0.15)(points[:, None])
    expected = mean + 2 * variance.sqrt() * ratio
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("maximize", [True, False])
def test_with_t_0_and_a_uniform_p_x_it_is_botorchs_bound(maximize):
    model, points = stock_gp(X, wavy(X)), design(24, seed=1).view(4, 6, 1, 2)
    ours = Bound(model, EVEN, 2.5, t=0.0, maximize=maximize)
    stock = acquisition.UpperConfidenceBound(model, 2.5, maximize=maximize)
    points.requires_grad_()
    values = [acqf(points) for acqf in (ours, stock)]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), points) for v in values))
    torch.testing.assert_close(
        optimize_acqf_mcdo(ours), optimize_acqf_mcdo(stock, candidates=EVEN)
    )


@pytest.mark.parametrize("name", MODELS)
def test_on_any_model_the_choice_is_the_dense_maximum(name):
    model, candidates, transform = setting(name)
    moments = posterior_moments(model, candidates.X, posterior_transform=transform)
    expected = dense_bound(*moments, candidates)
    acqf = Bound(model, candidates, bandwidth=0.15, posterior_transform=transform)
    batch, values = optimize_acqf_mcdo(acqf, q=2)
    assert torch.equal(batch[0], candidates.X[expected.argmax()])
    assert values[0].item() == pytest.approx(expected.max().item(), rel=0.01)
    assert not torch.equal(*batch)


@pytest.mark.parametrize("name", GAUSSIAN[:3])
def test_a_batch_is_dense_greedy_conditioning(name):
    model, candidates, _ = setting(name)
    mean = posterior_moments(model, candidates.X)[0]
    (covariance, noise), picks = dense_covariance(name), []
    for _ in range(4):
        scores = dense_bound(mean, covariance.diagonal().clamp_min(0), candidates, 25.0)
        scores[picks] = -math.inf
        picks.append(i := int(scores.argmax()))
        row = covariance[i]
        covariance = covariance - row.outer(row) / (row[i] + noise)
    acqf = Bound(model, candidates, 25.0, bandwidth=0.15)
    assert torch.equal(optimize_acqf_mcdo(acqf, 4)[0], candidates.X[picks])


def test_minimizing_is_maximizing_the_negated_response():
    negate = ScalarizedPosteriorTransform(-torch.ones(1, dtype=torch.double))
    torch.testing.assert_close(
        Bound(MODEL, CANDIDATES, maximize=False)(CANDIDATES.X[:, None]),
        Bound(MODEL, CANDIDATES, posterior_transform=negate)(CANDIDATES.X[:, None]),
        rtol=1e-3,
        atol=1e-3,
    )


@pytest.mark.parametrize("unit", [1e-11, 1e9])
def test_the_responses_unit_changes_no_choice(unit):
    scaled = glw.fit_surrogate(X, unit * wavy(X), BOUNDS)
    x, value = optimize_acqf_mcdo(Bound(scaled, CANDIDATES, t=10.0), 3)
    expected = optimize_acqf_mcdo(Bound(MODEL, CANDIDATES, t=10.0), 3)
    torch.testing.assert_close((x, value / unit), expected, rtol=1e-4, atol=0)


def test_the_gradient_is_right_and_finite_at_a_sample_and_outside_the_box():
    acqf = Bound(MODEL, CANDIDATES)
    inside = (design(4, seed=2) / 2)[:, None].requires_grad_()
    assert torch.autograd.gradcheck(acqf, inside, atol=1e-4)
    awkward = torch.stack([X[0], BOUNDS[1] + 1])[:, None].requires_grad_()
    values = acqf(awkward)
    mean = posterior_moments(MODEL, awkward[:, 0].detach())[0]
    torch.testing.assert_close(values, mean, rtol=0, atol=1e-3)
    assert torch.autograd.grad(values.sum(), awkward)[0].isfinite().all()


def test_a_response_that_no_candidate_has_gets_a_bounded_weight():
    few = glw.CandidateSet.from_points(EVEN.X / 4, [uniform(-4, 8)] * 2)
    acqf = Bound(MODEL, few, beta=1.0, t=1.0)

    def largest_weight(points):
        mean, variance = posterior_moments(MODEL, points)
        return ((acqf(points[:, None]) - mean) / variance.sqrt()).max().item()

    assert largest_weight(EVEN.X) == pytest.approx(2 * largest_weight(few.X), rel=1e-3)


@pytest.mark.filterwarnings("ignore:Optimization failed:RuntimeWarning")
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_optimize_acqf_reaches_mcdo_and_makes_sequential_batches():
    acqf = Bound(MODEL, CANDIDATES, beta=25.0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        batch, values = optimize_acqf(acqf, BOUNDS, 2, 4, 256, sequential=True)
    assert values[0] >= optimize_acqf_mcdo(acqf)[1]
    after = Bound(MODEL, CANDIDATES, beta=25.0, X_pending=batch[:1])(batch[:, None])
    assert after[0] < after[1] < values[0]
    torch.testing.assert_close(after[1], values[1])


@pytest.mark.parametrize("noise", [0.0, 1e-8, None])
def test_a_bandit_settles_on_the_best_arm_with_or_without_the_cache(noise):
    pulled, model, cache = ARMS.X[::3], None, glw.PosteriorCache(ARMS)
    for _ in range(14):
        model = glw.fit_surrogate(
            pulled, payoff(pulled), ARMS.bounds, previous=model, noise=noise
        )
        x, value = optimize_acqf_mcdo(Bound(model, ARMS, cache=cache))
        torch.testing.assert_close(value, Bound(model, ARMS)(ARMS.X[:, None]).max())
        pulled = torch.cat([pulled, x])
    assert (pulled[-5:] == ARMS.X[16]).all()


def test_only_seen_points_are_repeated_and_only_by_the_bound():
    seen, best = ARMS.X[::2], ARMS.X[16:17]
    model = glw.fit_surrogate(seen, payoff(seen), ARMS.bounds)
    acqf = Bound(model, ARMS, beta=0.01)
    penalized = PenalizedAcquisitionFunction(acqf, L2Penalty(best[0]), 1.0)
    for same in (acqf, penalized):
        batch = optimize_acqf_mcdo(same, 3)[0]
        assert torch.equal(batch[:1], best) and len(batch.unique()) == 3
    stock = acquisition.PosteriorMean(model)
    for x, _ in (
        optimize_acqf_mcdo(acqf, X_avoid=seen),
        optimize_acqf_mcdo(Bound(model, ARMS, beta=0.01, X_pending=best)),
        optimize_acqf_mcdo(stock, candidates=ARMS),
    ):
        assert (x - best).abs().item() == pytest.approx(0.05, rel=1e-5)


def test_mcdo_reaches_through_a_fixed_feature():
    acqf = Bound(MODEL, CANDIDATES)
    line = glw.CandidateSet.from_distribution([uniform(-4, 8)], n=64)
    fixed = acquisition.FixedFeatureAcquisitionFunction(acqf, 2, [0], [1.5])
    values = acqf(line.with_fixed_features({0: 1.5}).X[:, None])
    torch.testing.assert_close(
        optimize_acqf_mcdo(fixed, candidates=line),
        (line.X[values.argmax(), None], values.max()),
    )


def test_a_study_asks_again_for_the_best_point():
    study = glw.Study(ARMS, acquisition=functools.partial(Bound, maximize=False))
    study.tell(ARMS.X[::2], torch.cos(4 * ARMS.X[::2]))
    assert torch.equal(study.ask(), ARMS.X[16:17])


def test_equal_results_leave_it_exploring():
    model = glw.fit_surrogate(X, torch.ones(len(X), 1), BOUNDS)
    x, value = optimize_acqf_mcdo(Bound(model, EVEN))
    assert 1 < value < math.inf and torch.cdist(x, X).min() > 0.5


def test_changed_parameters_count_and_survive_a_pickle():
    acqf = Bound(MODEL, CANDIDATES, cache=glw.PosteriorCache(CANDIDATES))
    changes = {"beta": 9.0, "alpha": 1.0, "t": 1.0, "maximize": False}
    for name, value in changes.items():
        before = acqf(EVEN.X[:, None])
        setattr(acqf, name, value)
        assert not torch.allclose(acqf(EVEN.X[:, None]), before)
    torch.testing.assert_close(
        optimize_acqf_mcdo(through_a_pickle(acqf), 2),
        optimize_acqf_mcdo(Bound(MODEL, CANDIDATES, **changes), 2),
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("beta", -1.0),
        ("beta", math.nan),
        ("beta", [1.0, 2.0]),
        ("alpha", -3.0),
        ("t", 11.0),
        ("maximize", "False"),
        ("maximize", -1),
    ],
)
def test_a_bad_parameter_is_refused_by_name(name, value):
    with pytest.raises(glw.InputError, match=f"`{name}` must be"):
        Bound(MODEL, CANDIDATES, **{name: value})
    acqf = Bound(MODEL, CANDIDATES)
    setattr(acqf, name, value)
    with pytest.raises(glw.InputError, match=f"`{name}` must be"):
        optimize_acqf_mcdo(acqf)


def test_botorchs_order_of_arguments_is_refused():
    with pytest.raises(glw.InputError, match="`candidates` must be a CandidateSet"):
        Bound(MODEL, 4.0)
