import math

import numpy as np
import pytest
from scipy import integrate, stats
from torch import distributions as td

from botorch_glw import CandidateSet, InputError

TURN = 2 * math.pi


def von_mises(x):
    return np.exp(2 * np.cos(x - 1))


LAWS = {  # With their densities, up to a factor.
    "scipy": (stats.vonmises(2, loc=1), von_mises),
    "torch": (td.VonMises(1.0, 2.0), von_mises),
    "wrapped": (stats.wrapcauchy(0.5, loc=1), lambda x: 1 / (1.25 - np.cos(x - 1))),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    "ends", [(0, TURN), (-3.1416, 3.1416), (20, 20 + TURN), (-1, 0.5), (3, 6), None]
)
def test_any_turn_or_arc_has_the_periodic_density(name, ends):
    given, density = LAWS[name]
    c = CandidateSet.from_distribution([given], ends and np.c_[list(ends)], n=2048)
    low, high = c.bounds[:, 0].tolist()
    assert (low, high) == ends or high - low == pytest.approx(TURN)
    x, total = c.X[:, 0].numpy(), integrate.quad(density, low, high)[0]
    for cut in np.linspace(low, high, 5)[1:-1]:
        exact = integrate.quad(density, low, cut)[0] / total
        assert float(c.weights[x < cut].sum()) == pytest.approx(exact, abs=3e-3)
    np.testing.assert_allclose(c.log_density.exp(), density(x) / total, rtol=1e-4)


def test_a_grid_in_degrees():
    degrees = np.arange(0.0, 360, 10)
    heading = stats.vonmises(2, loc=math.degrees(1), scale=math.degrees(1))
    c = CandidateSet.from_points(degrees[:, None], [heading])
    exact = von_mises(np.radians(degrees))
    np.testing.assert_allclose(c.weights, exact / exact.sum())


def test_more_than_a_turn_is_refused():
    with pytest.raises(InputError, match="`bounds`.*full turn.*degrees"):
        CandidateSet.from_distribution([stats.vonmises(2)], [[0], [360]])
