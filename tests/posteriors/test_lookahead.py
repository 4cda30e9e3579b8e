from collections import namedtuple

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

import botorch_glw as glw
from botorch_glw.posteriors.exact import _lookahead, _posterior, _rows
from botorch_glw.posteriors.exact._sweep import padded_width
from tests.helpers import BOUNDS, design, small_candidates, wavy

CANDIDATES = small_candidates(3000)
GLW = glw.GeneralizedLikelihoodWeighted
Pass = namedtuple("Pass", "job read begun")

pytestmark = pytest.mark.usefixtures("two_threads")


def rough(X):
    return wavy(X) + (3 * X).sin().abs().sum(dim=1, keepdim=True)


@pytest.fixture
def carries(monkeypatch):
    """What each sweep of a cache was handed, with rows begun at any size."""
    monkeypatch.setattr(_rows, "_LEAST_VALUES", 0)
    monkeypatch.setattr(_lookahead, "_LEAST_ROWS", 0)
    monkeypatch.setattr(_lookahead, "_LEAST_VALUES", 0)
    found, sweep = [], _posterior.sweep

    def watching(*args):
        found.append(args[-1])
        return sweep(*args)

    monkeypatch.setattr(_posterior, "sweep", watching)
    return found


@pytest.fixture
def passes(monkeypatch):
    """Each pass in the background: its job, and the rows that it reads and begins."""
    found, begin_rows = [], _lookahead.begin_rows

    def watching(factor, X, columns, stored, carry, owner):
        job = begin_rows(factor, X, columns, stored, carry, owner)
        found.append(Pass(job, len(factor.X) - carry.depth, len(X)))
        return job

    monkeypatch.setattr(_lookahead, "begin_rows", watching)
    return found


def campaign(cache, steps, change=lambda step, X, Y: (X, Y), kind=GLW):
    """Checks every step against a rebuild, to the last bit."""
    X, model = design(150), None
    Y = rough(X)
    for step in range(steps):
        model = glw.fit_surrogate(X, Y, BOUNDS, previous=model)
        acqf = kind(model, CANDIDATES, cache=cache)
        x = glw.optimize_acqf_mcdo(acqf)[0]
        fresh = glw.PosteriorCache(CANDIDATES).moments(model)
        assert all(map(torch.equal, cache.moments(model), fresh))
        X, Y = change(step, torch.cat([X, x]), torch.cat([Y, rough(x)]))


def test_most_picks_are_foreseen_and_no_bit_changes(carries, passes):
    campaign(glw.PosteriorCache(CANDIDATES), 40)
    assert sum(each.read < 50 for each in passes) > 20


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kind", [GLW, glw.AdaptiveLikelihoodWeighted])
def test_the_pass_of_a_pick_is_made_before_its_result(carries, kind, threads):
    torch.set_num_threads(threads)
    campaign(glw.PosteriorCache(CANDIDATES), 8, kind=kind)
    assert sum(bool(carry and carry.depth >= 150) for carry in carries) >= 4


def test_a_run_other_than_the_pick_changes_no_bit(carries, passes):
    def moved(step, X, Y):
        X[-1] *= 1 - 1e-9 * (step % 2)
        return X, Y

    campaign(glw.PosteriorCache(CANDIDATES), 10, moved)
    assert 0 < sum(bool(carry and carry.depth) for carry in carries) < len(passes) - 1


def test_a_pass_that_was_cut_short_is_not_used(carries, passes):
    def cut(step, X, Y):
        for each in passes:
            each.job.cancel()
        return X, Y

    torch.set_num_threads(1)
    campaign(glw.PosteriorCache(CANDIDATES), 6, cut)
    assert passes and not any(carry and carry.depth for carry in carries)


def test_no_pass_is_begun_where_every_step_standardizes_anew(carries, passes):
    cache, X = glw.PosteriorCache(CANDIDATES), design(20)
    for _ in range(4):
        model = SingleTaskGP(X, wavy(X), input_transform=Normalize(2, bounds=BOUNDS))
        x = glw.optimize_acqf_mcdo(GLW(model, CANDIDATES, cache=cache))[0]
        X = torch.cat([X, x])
    assert not passes


def test_a_batch_is_the_same_with_and_without_begun_rows(carries, passes):
    model = glw.fit_surrogate(design(150), rough(design(150)), BOUNDS)
    caches = (glw.PosteriorCache(CANDIDATES, max_bytes=size) for size in (0, 2**30))
    plain, begun = (
        glw.optimize_acqf_mcdo(GLW(model, CANDIDATES, cache=cache), q=8)
        for cache in caches
    )
    assert passes and all(map(torch.equal, plain, begun))


def test_begun_rows_do_not_outlive_the_runs_they_rest_on(carries):
    def change(step, X, Y):
        keep = np.arange(len(X)) != (len(X) - 3 if step % 4 == 3 else -1)
        return X[keep], Y[keep]

    campaign(glw.PosteriorCache(CANDIDATES), 24, change)
    assert any(carry and len(carry.begun) for carry in carries)


def test_begun_rows_keep_within_the_budget(carries, passes):
    campaign(glw.PosteriorCache(CANDIDATES, max_bytes=8 * padded_width(3000) * 155), 8)
    assert all(each.begun == 1 and each.read < 155 for each in passes) and passes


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
