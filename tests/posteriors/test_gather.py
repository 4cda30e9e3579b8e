import numpy as np
import pytest
import torch

import botorch_glw as glw
from botorch_glw._facade import core_of
from botorch_glw.posteriors.exact import _rows
from botorch_glw.posteriors.exact._gather import Index, gathered
from tests.helpers import BOUNDS, design, small_candidates, wavy

V = np.random.default_rng(0).random((150, 2000))
ADDRESSES = np.array([row.ctypes.data for row in V])


@pytest.mark.parametrize("count", [0, 1, 1500])
def test_it_equals_indexing(count):
    indices = np.random.default_rng(1).integers(2000, size=count)
    assert np.array_equal(gathered(ADDRESSES, 2000, indices), V[:, indices])


@pytest.mark.parametrize("index", [-1, 2000])
def test_it_reads_nothing_beyond_a_row(index):
    with pytest.raises(AssertionError, match="out of range"):
        gathered(ADDRESSES, 2000, np.array([index]))


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_an_index_finds_repeated_and_discrete_points_and_no_others(offset):
    X = offset + np.c_[V[0].round(1), np.ones(2000), 1e-3 * V[1].round(2)]
    index, points = Index(X), X[::7]
    assert np.array_equal(X[index.rows_of(points)], points)
    for stranger in (np.nextafter(X[0], np.inf), X[0] + 1e9, X[0] * np.nan):
        assert index.rows_of(np.vstack([points, stranger])) is None


CANDIDATES = small_candidates(3000)
POINTS = CANDIDATES.X[::50]


@pytest.fixture
def reads(monkeypatch):
    """Has an entry for each read of a cache's columns, which is made at any size."""
    found = []
    monkeypatch.setattr(_rows, "_LEAST_READ", 0)
    monkeypatch.setattr(_rows, "gathered", lambda *a: found.append(a) or gathered(*a))
    return found


def swept(store, n):
    posterior = store.read(glw.fit_surrogate(design(n), wavy(design(n)), BOUNDS), None)
    store.moments(posterior)
    return posterior


@pytest.mark.parametrize("max_bytes", [0, 8 * 3000 * 20, 2**30])
def test_columns_are_read_only_while_all_are_stored_and_no_bit_changes(
    reads, max_bytes
):
    store = core_of(glw.PosteriorCache(CANDIDATES, max_bytes=max_bytes))
    posterior = swept(store, 30)
    stored = posterior.moments(POINTS)
    swept(store, 31)
    assert all(map(torch.equal, posterior.moments(POINTS), stored))
    assert len(reads) == (max_bytes == 2**30)


def test_columns_that_a_sweep_overwrote_during_the_read_are_dropped(reads, monkeypatch):
    def overtaken(*args):
        swept(store, 40)
        return gathered(*args)

    store = core_of(glw.PosteriorCache(CANDIDATES))
    posterior = swept(store, 30)
    expected = posterior.moments(POINTS)
    monkeypatch.setattr(_rows, "gathered", overtaken)
    assert all(map(torch.equal, posterior.moments(POINTS), expected))


def test_the_adaptive_pick_is_the_same_from_stored_columns(reads):
    model = glw.fit_surrogate(design(30), wavy(design(30)), BOUNDS)
    picks = []
    for size in (0, 2**30):
        cache = glw.PosteriorCache(CANDIDATES, max_bytes=size)
        acqf = glw.AdaptiveLikelihoodWeighted(model, CANDIDATES, cache=cache)
        picks.append(glw.optimize_acqf_mcdo(acqf, q=2))
    assert reads and torch.equal(picks[0][0], picks[1][0])
    assert torch.equal(picks[0][1], picks[1][1])
