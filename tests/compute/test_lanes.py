import importlib
import sys

import numba
import numpy as np
import pytest

from botorch_glw._compute import lanes
from botorch_glw._compute.lanes import WIDTH, exp, load, store


@numba.njit
def lanes_exp(x):
    result = np.empty_like(x)
    for i in range(0, len(x), WIDTH):
        store(result, i, exp(load(x, i)))
    return result


def test_exp_is_good_to_the_last_places():
    x = np.linspace(-100, 1, WIDTH * 1000)
    np.testing.assert_allclose(lanes_exp(x), np.exp(x), rtol=7e-16)


@numba.njit
def binned_and_read(table, at, weights):
    mass, values = np.zeros_like(table), np.empty_like(at)
    for i in range(0, len(at), WIDTH):
        inside = lanes.clip(load(at, i), 0.0, 4.5)
        lanes.deposit(mass, inside, load(weights, i))
        store(values, i, lanes.interpolate(table, inside))
    return mass, values


def test_binning_and_interpolation_are_those_of_hat_functions():
    rng = np.random.default_rng(0)
    table, weights = rng.random(6), rng.random(4 * WIDTH)
    at = rng.uniform(-1, 6, len(weights))  # Many lanes of a tile share a node.
    at[:4] = np.nan, np.inf, -np.inf, 2.0
    inside = np.nan_to_num(at).clip(0, 4.5)
    hats = (1 - abs(inside[:, None] - np.arange(6))).clip(0)
    mass, values = binned_and_read(table, at, weights)
    np.testing.assert_allclose(mass, weights @ hats, rtol=1e-13)
    np.testing.assert_allclose(values, hats @ table, rtol=1e-13)
    with pytest.raises(IndexError):
        binned_and_read(table[:5], at, weights)


def test_code_of_another_width_is_not_loaded_from_the_disk_cache(tmp_path, monkeypatch):
    (tmp_path / "frozen_width.py").write_text(
        "from botorch_glw._compute import jit, lanes\n"
        "@jit.jit()\n"
        "def width(): return lanes.WIDTH\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for width, hits in [(32, 0), (8, 0), (32, 1)]:
        monkeypatch.setattr(lanes, "WIDTH", width)
        function = importlib.import_module("frozen_width").width
        assert (function(), len(function.stats.cache_hits)) == (width, hits)
        del sys.modules["frozen_width"]


def test_the_suite_runs_with_bounds_checks_that_cover_lanes():
    with pytest.raises(IndexError):
        lanes_exp(np.zeros(WIDTH + 1))
