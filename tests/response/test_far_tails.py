"""Probabilities so small that the default box of the inputs has to move out."""

import numpy as np
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats
from scipy.stats import norm

import botorch_glw as glw
from botorch_glw.gp._reading import read_model
from botorch_glw.response._limits import near_limit
from botorch_glw.response._sampler import Space


def exact(f, p_x, bounds=None):
    candidates = glw.CandidateSet.from_distribution(p_x, bounds, n=1024)
    model = GenericDeterministicModel(lambda X: f(X)[..., None])
    return glw.ResponseDistribution.from_model(model, candidates)


@pytest.mark.parametrize("law", [norm(), stats.gumbel_r(), stats.lognorm(0.3)])
def test_one_in_a_trillion_needs_no_bounds(law):
    response, p = exact(lambda X: X[..., 0], [law, norm(), norm()]), [1e-3, 1e-9, 1e-12]
    np.testing.assert_allclose(response.exceedance(law.isf(p)), p, rtol=0.03)
    np.testing.assert_allclose(law.cdf(response.quantile(p)), p, rtol=0.03)
    event = response.event(law.isf(1e-12), "upper")
    assert event.interval[0] > 0.95e-12 and event.interval[1] < 1.05e-12
    assert event.design_point[0].item() == pytest.approx(law.isf(1e-12), rel=1e-3)


def test_the_users_own_bounds_stay():
    response = exact(lambda X: X.sum(-1), [norm()] * 2, [[-np.inf] * 2, [np.inf, 0]])
    z = np.linspace(-8, 0, 4001)
    truth = np.average(norm.sf(6.2 - z), weights=norm.pdf(z))
    assert response.exceedance(6.2).item() == pytest.approx(truth, rel=0.03)


def test_a_law_that_is_undefined_further_out_keeps_its_box():
    p_x = {"spread": norm(7, 1), "x": lambda spread: norm(0, spread)}
    response = exact(lambda X: X[..., 0], p_x)
    with pytest.warns(glw.ResolutionWarning):
        low, high = response.exceedance_interval(7 + norm.isf(1e-10))
    assert low < 1e-10 < high


def test_a_focused_run_goes_out_to_it_and_stops():
    level = norm.isf(1e-11) * 1.04**0.5
    study = glw.Study([norm()] * 2, focus=glw.Focus("upper", threshold=level))
    study.run(lambda x: x[0, 0] + 0.2 * x[0, 1], 40, precision=0.1, progress=False)
    event = study.response().event(level, "upper")
    assert event.probability.item() == pytest.approx(1e-11, rel=0.05)
    assert event.runs < 40 and 6.2 < study.X.max() < 8.6


@pytest.mark.parametrize("dim", [6, 40])
def test_a_small_sample_finds_each_of_six_modes(dim):
    candidates = glw.CandidateSet.from_distribution([norm()] * dim, n=256)
    model = GenericDeterministicModel(lambda X: X[..., :6].amax(-1, keepdim=True))
    focus = glw.Focus("upper", threshold=norm.isf(1e-6))
    sample = near_limit(read_model(model, candidates.box), Space(candidates), focus)
    each = sample.weights @ (sample.X[:, :6] > focus.threshold)
    torch.testing.assert_close(each, np.full(6, 1e-6), rtol=0.25, atol=0)


def test_the_sample_follows_the_precision_that_is_asked_for():
    points = []

    def plane(X):
        points.append(X[..., 0].numel())
        return X.sum(-1, keepdim=True) / 10**0.5

    candidates = glw.CandidateSet.from_distribution([norm()] * 10, n=1024)
    counts = []
    for precision in (0.02, 0.08):
        points.clear()
        model = GenericDeterministicModel(plane)
        response = glw.ResponseDistribution.from_model(
            model, candidates, precision=precision
        )
        low, high = response.exceedance_interval(4.5)
        assert precision / 2 < (high - low) / 2 / norm.sf(4.5) < 1.5 * precision
        assert response.exceedance(4.5) == pytest.approx(norm.sf(4.5), rel=precision)
        counts.append(sum(points))
    assert counts[0] > 6 * counts[1]
