import numpy as np
import pytest
import torch

import botorch_glw as glw
from botorch_glw.posteriors.exact import _lookahead, _posterior
from tests.helpers import BOUNDS, design, small_candidates, wavy

CANDIDATES = small_candidates(1500)


def rough(X):
    return wavy(X) + (3 * X).sin().abs().sum(dim=1, keepdim=True)


@pytest.fixture
def carries(monkeypatch):
    """What each sweep of a cache was handed, with guesses made at any size."""
    monkeypatch.setattr(_lookahead, "_LEAST_ROWS", 0)
    monkeypatch.setattr(_lookahead, "_LEAST_VALUES", 0)
    found, sweep = [], _posterior.sweep

    def watching(*args):
        found.append(args[-1])
        return sweep(*args)

    monkeypatch.setattr(_posterior, "sweep", watching)
    return found


def campaign(cache, steps, change=lambda step, X, Y: (X, Y)):
    """Checks every step against a rebuild, to the last bit."""
    X, model = design(150), None
    Y = rough(X)
    for step in range(steps):
        model = glw.fit_surrogate(X, Y, BOUNDS, previous=model)
        acqf = glw.GeneralizedLikelihoodWeighted(model, CANDIDATES, cache=cache)
        x = glw.optimize_acqf_mcdo(acqf)[0]
        fresh = glw.PosteriorCache(CANDIDATES).moments(model)
        assert all(map(torch.equal, cache.moments(model), fresh))
        X, Y = change(step, torch.cat([X, x]), torch.cat([Y, rough(x)]))


def test_most_picks_are_foreseen_and_no_bit_changes(carries):
    campaign(glw.PosteriorCache(CANDIDATES), 40)
    assert sum(bool(carry and len(carry.begun)) for carry in carries) > 20


def test_begun_rows_do_not_outlive_the_runs_they_rest_on(carries):
    def change(step, X, Y):
        keep = np.arange(len(X)) != (len(X) - 3 if step % 4 == 3 else -1)
        return X[keep], Y[keep]

    campaign(glw.PosteriorCache(CANDIDATES), 24, change)
    assert any(carry and len(carry.begun) for carry in carries)


def test_guesses_keep_within_the_budget(carries):
    campaign(glw.PosteriorCache(CANDIDATES, max_bytes=8 * 1600 * 160), 6)
    assert not any(carry and len(carry.into) for carry in carries)


def test_an_interrupted_sweep_leaves_no_half_sums(carries, monkeypatch):
    X, cache, sweep = design(41), glw.PosteriorCache(CANDIDATES), _posterior.sweep
    first = glw.fit_surrogate(X[:40], wavy(X[:40]), BOUNDS)
    second = glw.fit_surrogate(X, wavy(X), BOUNDS, previous=first)

    def interrupted(*args):
        sweep(*args)
        raise KeyboardInterrupt

    cache.moments(first)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_posterior, "sweep", interrupted)
        cache.moments(second)
    assert carries[-1].summed
    fresh = glw.PosteriorCache(CANDIDATES).moments(second)
    assert all(map(torch.equal, cache.moments(second), fresh))
