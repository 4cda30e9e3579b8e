"""Answers that pool the hypotheses which the runs allow."""

import copy

import numpy as np
import pytest
import torch
from scipy.stats import norm

import botorch_glw as glw
from botorch_glw.posteriors._carried import alternatives_of, carry_alternatives
from botorch_glw.posteriors._warp import IDENTITY
from tests.helpers import through_a_pickle

CANDIDATES = glw.CandidateSet.from_distribution([norm()] * 2, n=2048)
X = glw.initial_design(CANDIDATES, 14)


def fitted(f, X=X):
    return glw.fit_surrogate(X, f(X), candidates=CANDIDATES)


def wavy(X):
    return X[:, 0] + torch.sin(X[:, 1] * X[:, 0] / 2)


def read(model):
    return glw.PosteriorCache(CANDIDATES)._core.read(model, None, modes=True)


def planes(weight):
    """The exact fit of x0, which carries that of x0 + 0.5 with this weight."""
    model = fitted(lambda X: X[:, 0])
    carry_alternatives(model, np.array([weight]), [fitted(lambda X: X[:, 0] + 0.5)])
    return model


@pytest.mark.parametrize(
    ("weight", "scores"), [(0.02, (3, 3, 3)), (0.3, (3, 3, 2.5)), (0.7, (3, 2.5, 2.5))]
)
def test_the_draws_are_those_of_a_mixture(weight, scores):
    response = glw.ResponseDistribution.from_model(planes(weight), CANDIDATES)
    with pytest.warns(glw.SurrogateWarning) if weight > 0.05 else torch.no_grad():
        event = response.event(3.0, "upper")
    found = [event.interval[0], event.probability, event.interval[1]]
    assert found == pytest.approx(norm.sf(scores).tolist(), rel=0.12)


def test_an_objective_pools_those_of_each_output():
    model = glw.fit_surrogate(X, X, candidates=CANDIDATES)
    model.models[0] = planes(0.3)
    response = glw.ResponseDistribution.from_model(
        model, CANDIDATES, objective=lambda Y: Y.sum(dim=-1) / 2**0.5
    )
    with pytest.warns(glw.SurrogateWarning, match="too wide"):
        ends = response.exceedance_interval(3.0)
    assert ends == pytest.approx(norm.sf([3, 3 - 0.5 / 2**0.5]).tolist(), rel=0.12)


def test_the_disagreement_is_that_of_the_members_own_posteriors():
    model, points = through_a_pickle(fitted(wavy)), CANDIDATES.X[:50]
    weights, members = alternatives_of(model)
    assert 0 < weights.sum() <= 0.75
    means = np.array(
        [m.posterior(points).mean.detach()[:, 0] for m in (model, *members)]
    )
    expected = weights @ (means[1:] - means[0]) ** 2
    found = read(model).disagreement(points.numpy())
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-9)
    calibrated = read(model).calibrated(IDENTITY)
    assert calibrated.covariance_with(points)(points).diagonal() == pytest.approx(
        calibrated.bulk_moments(points.numpy())[1]
    )


def test_they_agree_at_a_pending_point():
    posterior, x = read(fitted(wavy)), np.array([[2.5, -3.0]])
    before, after = (p.disagreement(x) for p in (posterior, posterior.with_pending(x)))
    assert after < 1e-6 * before


def test_a_run_goes_where_they_disagree_about_the_event():
    def f(X):
        return X[:, 0].abs() + 0.3 * X[:, 1].sin()

    grid = glw.initial_design(CANDIDATES, 120)
    model, picks = glw.fit_surrogate(grid, f(grid), CANDIDATES.bounds), []
    for side in (-1, 1):
        raised = f(grid) + 0.8 * (side * grid[:, 0] > 0)
        other = glw.fit_surrogate(grid, raised, CANDIDATES.bounds)
        carry_alternatives(own := copy.deepcopy(model), np.array([0.4]), [other])
        focus = glw.Focus("upper", threshold=3.0)
        acqf = glw.AdaptiveLikelihoodWeighted(own, CANDIDATES, focus=focus)
        picks.append(glw.optimize_acqf_mcdo(acqf)[0][0, 0].sign())
    assert picks == [-1, 1]


def test_conditioning_drops_them():
    model = fitted(wavy)
    model.posterior(X[:1])
    later = model.condition_on_observations(X[:1] + 0.5, wavy(X[:1] + 0.5)[:, None])
    assert alternatives_of(model)
    assert alternatives_of(later) is None
