"""A response that is the worst of several."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import botorch_glw as glw
from botorch_glw.posteriors._carried import carry_modes
from botorch_glw.posteriors._objective import _censored_noise
from tests.helpers import design, small_candidates, through_a_pickle, wavy

CANDIDATES = glw.CandidateSet.from_distribution([norm()] * 4, n=1024)
X = glw.initial_design(CANDIDATES, 44)


def worst(X, sign=1):
    first, second = X[:, :2].sum(dim=1) / 2**0.5, X[:, 2:].sum(dim=1) / 2**0.5
    return sign * torch.maximum(first, 2 * second - 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_two_planes_are_told_apart_through_a_pickle_and_later_runs(sign):
    model = glw.fit_surrogate(X[:41], worst(X[:41], sign), candidates=CANDIDATES)
    model = glw.fit_surrogate(
        X, worst(X, sign), candidates=CANDIDATES, previous=through_a_pickle(model)
    )
    response = glw.ResponseDistribution.from_model(through_a_pickle(model), CANDIDATES)
    event = response.event(sign * 4.0, "upper" if sign > 0 else "lower")
    assert event.probability.item() == pytest.approx(norm.sf([4, 3.5]).sum(), rel=0.03)
    assert event.modes["reliability_index"].tolist() == pytest.approx(
        [3.5, 4], abs=0.01
    )


def test_the_model_stays_one_gp_and_drops_its_modes_when_conditioned():
    model = glw.fit_surrogate(X, worst(X), candidates=CANDIDATES)
    assert model._glw_record.fit.modes
    mean = model.posterior(CANDIDATES.X).mean[:, 0]
    torch.testing.assert_close(glw.PosteriorCache(CANDIDATES).moments(model)[0], mean)
    later = model.condition_on_observations(X[:1] + 0.5, worst(X[:1])[:, None] + 3)
    store = glw.PosteriorCache(CANDIDATES)._core
    found = store.read(later, None, modes=True).moments(X[:1] + 0.5)[0]
    torch.testing.assert_close(found, worst(X[:1]) + 3, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "f", [wavy, lambda X: X.square().sum(dim=1), lambda X: X.prod(1)]
)
def test_a_smooth_response_is_one_mode(f):
    for n in (12, 25, 50):
        model = glw.fit_surrogate(
            design(n), f(design(n)), candidates=small_candidates()
        )
        assert model._glw_record.fit.modes is None


def test_a_fresh_fit_of_a_memory_cell_has_two_modes_and_no_stray_one():
    runs = np.loadtxt(Path(__file__).with_name("memory_cell.csv"), delimiter=",")
    p_x = [norm(0.4, std) for std in (0.025, 0.025, 0.035, 0.035, 0.03, 0.03)]
    candidates = glw.CandidateSet.from_distribution(p_x, n=1024)
    model = glw.fit_surrogate(runs[:, :6], runs[:, 6], candidates=candidates)
    assert len(model._glw_record.fit.modes.fits) == 2


@pytest.mark.parametrize("seen", [0.0, 1.0])
@pytest.mark.parametrize("z", [-1.5, 0.0, 1.0])
def test_a_bound_counts_as_the_noise_that_leaves_the_same_variance(z, seen):
    values = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    above, below = values[values > z], values[values <= z]
    left = (len(above) * above.var() + (1 - seen) * len(below) * below.var()) / 200_000
    noise = _censored_noise(torch.tensor(z), torch.tensor(1.0), seen).item()
    assert noise / (1 + noise) == pytest.approx(left, rel=2e-3)


def test_a_run_tells_less_of_a_mode_that_another_hides():
    own = glw.initial_design(CANDIDATES, 12)
    first = glw.fit_surrogate(own, own[:, 0], candidates=CANDIDATES)
    second = glw.fit_surrogate(own, own[:, 1].sin(), CANDIDATES.bounds)
    carry_modes(first, 1, [through_a_pickle(first), second])
    posterior = glw.PosteriorCache(CANDIDATES)._core.read(first, None, modes=True)
    points = torch.tensor([[-5.0, 3, 0, 0]] * 2).double()
    for _ in range(3):  # Until the first mode is two deviations above the second.
        at = second.posterior(points[1:])
        points[1, 0] = (at.mean + 2 * at.variance.sqrt()).item()
    shown, hidden = posterior.noise(points) / posterior.moments(points)[1]
    assert shown < 0.01 and hidden > 1
