"""Studies of random simulators, and results with known variances."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_glw as glw
from tests.helpers import design, small_candidates, wavy


def noisy_wave(seed):
    rng = np.random.default_rng(seed)
    return lambda x: wavy(x).item() + rng.normal(0, 0.5)


def test_the_fifty_year_crest():
    heights = glw.CandidateSet.from_distribution(
        {"h": stats.weibull_min(1.5, scale=2.8)}, n=2048
    )
    focus, rng = (
        glw.Focus("upper", probability=1 / (50 * 2922)),
        np.random.default_rng(0),
    )
    study = glw.Study(heights, focus=focus, stochastic=True)
    study.run(lambda x: rng.gumbel(0.93 * x["h"], 0.067 * x["h"]), 80, progress=False)
    low, high = study.response().return_level_interval(50, 2922, level=0.98)
    assert 14 < low < 15.27 < high < 17.5


def test_one_repeat_shows_that_a_simulator_is_random():
    study = glw.Study(small_candidates(2048))
    with pytest.warns(
        glw.SurrogateWarning, match="not deterministic.*`stochastic=True`"
    ):
        study.run(noisy_wave(0), 50, progress=False)
    with pytest.warns(glw.SurrogateWarning, match="not deterministic"):
        study.response()


def test_a_rough_function_costs_at_most_one_repeat_and_no_warning():
    study = glw.Study(small_candidates(2048))
    study.run(lambda x: wavy(x) + 0.7 * torch.sin(997 * x.sum()), 50, progress=False)
    assert len(study.X.unique(dim=0)) >= 49


def test_a_noisy_study_says_once_that_the_scatter_is_left_out():
    study, X = glw.Study(small_candidates(2048), noise=0.25), design(80)
    study.tell(X, [noisy_wave(i)(x[None]) for i, x in enumerate(X)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            study.response().exceedance(2.0)
    assert sum("leaves the noise out" in str(w.message) for w in caught) == 1


def test_known_variances_are_stored_and_used(tmp_path):
    def opened():
        return glw.Study(small_candidates(), path=tmp_path / "a.db", outputs=["a", "b"])

    X = design(20)
    Y, Yvar = torch.cat([wavy(X), X[:, :1].sin()], dim=1), torch.full((20, 2), math.nan)
    Y[3, 0], Yvar[3, 0] = Y[3, 0] + 5, 100.0
    opened().tell(X, Y, Yvar)
    mean = (
        opened()
        .model.models[0]
        .posterior(X[2:4], observation_noise=False)
        .mean.detach()
    )
    assert abs(mean[0] - Y[2, 0]) < 0.01 and abs(mean[1] - wavy(X)[3]) < 1.5
    for bad, cause in [
        (-Yvar, "negative"),
        (Yvar[:3], "`Yvar` must have shape 20 x 2"),
    ]:
        with pytest.raises(glw.InputError, match=cause):
            opened().tell(X, Y, bad)
    assert len(opened().X) == 20


def test_several_random_outputs_are_served_in_turn():
    study, rng = (
        glw.Study(small_candidates(), outputs=["a", "b"], stochastic=True),
        np.random.default_rng(0),
    )
    study.run(lambda x: x[0].numpy() + rng.normal(0, 0.3, 2), 24, progress=False)
    assert study.response("b").exceedance(1.0).item() == pytest.approx(
        stats.norm.sf(1 / 1.044), abs=0.07
    )
