"""A response that jumps across a surface, with no gap among its results."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import gumbel_r, lognorm, norm

import botorch_glw as glw
from botorch_glw.models._planes import parallel_planes
from tests.helpers import through_a_pickle

CANDIDATES = glw.CandidateSet.from_distribution([norm()] * 2, n=2048)
TRUTH = norm.cdf(2) * norm.sf(3.5) + norm.sf(2) * norm.sf(1.5)


def ledge(X):
    along, across = 0.6 * X[:, 0] + 0.8 * X[:, 1], 0.8 * X[:, 0] - 0.6 * X[:, 1]
    return along + 2.0 * (across > 2)


def test_two_parallel_planes_are_told_from_a_curved_one():
    X = glw.initial_design(CANDIDATES, 40)
    apart, upper = parallel_planes(X.numpy(), ledge(X).numpy())
    assert apart > 1e6
    assert np.array_equal(upper, 0.8 * X[:, 0] - 0.6 * X[:, 1] > 2)
    assert parallel_planes(X.numpy(), (X[:, 0] + X[:, 1].sin()).numpy())[0] < 6


@pytest.mark.parametrize("sign", [1, -1])
def test_a_focused_loop_learns_where_it_jumps(sign):
    focus = glw.Focus("upper" if sign > 0 else "lower", threshold=sign * 3.5)
    X, model = glw.initial_design(CANDIDATES, 30), None
    for _ in range(6):
        model = glw.fit_surrogate(
            X, sign * ledge(X), candidates=CANDIDATES, previous=model
        )
        acqf = glw.AdaptiveLikelihoodWeighted(model, CANDIDATES, focus=focus)
        X = torch.cat([X, glw.optimize_acqf_mcdo(acqf, q=4)[0]])
    model = glw.fit_surrogate(X, sign * ledge(X), candidates=CANDIDATES, previous=model)
    response = glw.ResponseDistribution.from_model(through_a_pickle(model), CANDIDATES)
    event = response.event(focus.threshold, focus.tail)
    assert event.probability.item() == pytest.approx(TRUTH, rel=0.1)
    assert event.interval[0] < TRUTH < event.interval[1] < 1.4 * event.interval[0]


def test_a_run_that_contradicts_the_surface_does_not_lose_the_jump():
    """The drop of a shallow truss, with runs ever nearer its limit load."""
    runs = np.loadtxt(Path(__file__).with_name("snap_through.csv"), delimiter=",")
    load, modulus = gumbel_r(195.6477, 33.52696), lognorm(0.0997513, scale=208.9578e6)
    p_x = [load, modulus, norm(1e-3, 5e-5)]
    candidates, model = glw.CandidateSet.from_distribution(p_x, n=1024), None
    for some in (runs[:51], runs[:65], runs):
        model = glw.fit_surrogate(
            some[:, :3], some[:, 3], candidates=candidates, previous=model
        )
        assert model.kind == "branch"
