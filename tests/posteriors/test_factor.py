import gc
import itertools
import pickle

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from botorch_glw import Study
from botorch_glw.posteriors.exact._factor import Factor


def build(points, reuse=None):
    noise = np.full(len(points), 1e-6)
    return Factor.build(1.5, np.full(2, 0.3), points, noise, reuse)


def test_a_factor_grows_in_place_and_its_branches_leave_each_other_alone():
    rng = np.random.default_rng(0)
    X, other = rng.random((150, 2)), rng.random((3, 2))
    line, branches = [build(X[:1])], []
    for n in range(2, len(X) + 1):
        line.append(build(X[:n], line[-1]))
        branches.append(build(np.vstack([X[: n - 1], other]), line[-2]))
    copied = [not np.shares_memory(a.L, b.L) for a, b in itertools.pairwise(line)]
    assert sum(copied) == 2
    stored = pickle.loads(pickle.dumps(line[20]))
    for factor in [
        *line,
        *branches,
        stored,
        build(X[:30], stored),
        build(X[:9], stored),
    ]:
        r = 3**0.5 * cdist(factor.X, factor.X) / 0.3
        dense = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-6 * np.eye(len(r)))
        np.testing.assert_allclose(factor.L, dense, atol=1e-9)
        np.testing.assert_allclose(factor.solve(dense.sum(axis=1)), 1, 1e-6)
        assert np.array_equal(factor.L, build(factor.X).L)


def test_the_inverse_is_the_same_however_the_runs_arrived():
    X = np.random.default_rng(0).random((40, 2))
    whole, grown = build(X), None
    for points in (X[:9], X[:10], np.vstack([X[:20], X[30:]]), X[:25], X):
        grown = build(points, grown)
        grown.inverse(len(points) - 1)
    assert np.array_equal(grown.inverse(40), whole.inverse(40))
    np.testing.assert_allclose(whole.inverse(40) @ whole.L, np.eye(40), atol=1e-10)
    assert np.array_equal(whole.inverse(7), build(X[:7]).inverse(7))


def test_past_steps_keep_no_factor_alive():
    def alive():
        return sum(type(thing) is Factor for thing in gc.get_objects())

    study = Study([stats.norm()] * 2)
    study.run(lambda x: x.sin().sum(), 10, progress=False)
    gc.disable()
    try:
        before = alive()
        study.run(lambda x: x.sin().sum(), 30, progress=False)
        assert alive() - before <= 2
    finally:
        gc.enable()
