"""Systems with several failure modes, whose probabilities are known by integration.

Each function maps `n x d` points to `n` responses, and fails above the threshold.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, stats
from scipy.stats import lognorm, norm


class Problem(NamedTuple):
    p_x: list
    f: Callable
    threshold: float
    truth: float


def any_of(*probabilities):
    return 1 - np.prod(1 - np.array(probabilities))


def mean_of(function):
    """Over one standard normal variable."""
    return integrate.quad(lambda z: norm.pdf(z) * function(z), -9, 9, limit=200)[0]


def turned(dim, f, threshold, truth):
    """A function of standard normals, in axes that are none of the inputs."""
    axes = stats.ortho_group.rvs(dim, random_state=dim)
    return Problem([norm()] * dim, lambda X: f(*(X @ axes).T), threshold, truth)


def at_60_degrees(a, b, *_):
    return np.maximum(a, a / 2 + b * 3**0.5 / 2)


def members(X):
    """A tie, and a strut whose usage grows as a cube."""
    return np.maximum(X[:, 0] / X[:, 1] / 2.2, (X[:, 2] * X[:, 3] / X[:, 4] / 2.9) ** 3)


def welds(X):
    return np.array([1.0, 1.05, 0.9, 1.7, 1.0])[X[:, 0].astype(int)] * X[:, 1] / X[:, 2]


WELDS = np.array([0.4, 0.2, 0.247, 0.003, 0.15])
SEVERAL = {
    "two planes": turned(
        6,
        at_60_degrees,
        4.2,
        mean_of(lambda a: 1.0 if a > 4.2 else norm.sf((8.4 - a) / 3**0.5)),
    ),
    "two-sided": turned(10, lambda a, *_: abs(a + 0.1), 4.0, norm.sf([3.9, 4.1]).sum()),
    "three planes": turned(
        4,
        lambda a, b, *_: np.maximum(abs(a), 2 * b - 3.7),
        3.8,
        any_of(2 * norm.sf(3.8), norm.sf(3.75)),
    ),
    "very steep": turned(
        3,
        lambda a, b, _: np.maximum(a, 10 * (b - 4.3) + 4.5),
        4.5,
        any_of(norm.sf(4.5), norm.sf(4.3)),
    ),
    "steep in eight": turned(
        8,
        lambda a, b, *_: np.maximum(0.3 * a, b - 2.8),
        1.2,
        any_of(norm.sf(4.0), norm.sf(4.0)),
    ),
    "curved and steep": turned(
        4,
        lambda a, b, c, _: np.maximum(a + 0.06 * b**2, 4 * (c - 3.6) + 4),
        4.0,
        any_of(mean_of(lambda b: norm.sf(4 - 0.06 * b**2)), norm.sf(3.6)),
    ),
    "cliff": turned(
        3,
        lambda a, b, _: a + 12.0 * (b > 3.5),
        3.5,
        any_of(norm.sf(3.5), norm.sf(3.5)),
    ),
    "smooth sum": turned(
        5,
        lambda a, b, *_: np.log(np.exp(2 * a) + np.exp(4 * b - 8)),
        8.0,
        mean_of(
            lambda b: 1.0 if b >= 4 else norm.sf(4 + np.log1p(-np.exp(4 * b - 16)) / 2)
        ),
    ),
    "two members": Problem(
        [lognorm(s) for s in (0.17, 0.08, 0.2, 0.12, 0.1)],
        members,
        1.0,
        any_of(
            norm.sf(np.log(2.2) / np.hypot(0.17, 0.08)),
            norm.sf(np.log(2.9) / np.linalg.norm([0.2, 0.12, 0.1])),
        ),
    ),
    "rare weld": Problem(
        [stats.rv_discrete(values=(range(5), WELDS)), lognorm(0.16), lognorm(0.07)],
        welds,
        2.1,
        WELDS
        @ norm.sf(
            np.log(2.1 / np.array([1, 1.05, 0.9, 1.7, 1])) / np.hypot(0.16, 0.07)
        ),
    ),
}
ONE = {
    "a plane": turned(10, lambda a, *_: a, 4.5, norm.sf(4.5)),
    "a bent ridge": turned(
        10,
        lambda a, b, *_: a + 0.1 * a**2 + 0.3 * np.sin(b / 2),
        6.0,
        mean_of(lambda b: norm.sf(5 * (np.sqrt(3.4 - 0.12 * np.sin(b / 2)) - 1))),
    ),
}


def _rise(load):
    """A shallow truss's relative height, under a share of its limit load."""
    roots = np.roots([-1, 0, 1, -load * 2 / 27**0.5])
    return roots[abs(roots.imag) < 1e-9].real.max()


def truss(X):
    """Its drop, which jumps from 0.42 to 2.15 heights as it snaps through."""
    return 1 - np.array([_rise(load) for load in X[:, 0] / (X[:, 1] * X[:, 2])])


def _beyond(level, load, spread):
    return mean_of(lambda z: load.sf(level * np.exp(spread * z)))


LOAD = stats.gumbel_r(0.42, 0.07)
STRUCTURE = [LOAD, lognorm(0.1), lognorm(0.05)]
P_LIMIT = _beyond(1.0, LOAD, np.hypot(0.1, 0.05))
SNAP_THROUGH = Problem(STRUCTURE, truss, 1.0, P_LIMIT)


def _collapsing(deflection):
    def f(X):
        usage = X[:, 0] / (X[:, 1] * X[:, 2])
        return np.where(usage < 1, deflection(usage.clip(None, 1 - 1e-12)), np.inf)

    return f


def _sway(usage):
    return 1 / np.cos(np.pi / 2 * np.sqrt(usage)) - 1


COLLAPSES = {  # An infinite response is reported as `Censored`.
    "it runs away first": Problem(
        STRUCTURE,
        _collapsing(_sway),
        20.0,
        _beyond(
            optimize.brentq(lambda u: _sway(u) - 20, 0, 0.999),
            LOAD,
            np.hypot(0.1, 0.05),
        ),
    ),
    "it gives no sign": Problem(
        STRUCTURE, _collapsing(lambda u: u + u**3), 5.0, P_LIMIT
    ),
}
