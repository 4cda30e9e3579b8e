import numba
import numpy as np
import pytest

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


def test_the_suite_runs_with_bounds_checks_that_cover_lanes():
    with pytest.raises(IndexError):
        lanes_exp(np.zeros(WIDTH + 1))
