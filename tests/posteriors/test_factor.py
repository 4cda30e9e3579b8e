import gc

import numpy as np
from scipy import stats

from botorch_glw import Study
from botorch_glw.posteriors.exact._factor import Factor


def test_the_inverse_is_the_same_however_the_runs_arrived():
    X = np.random.default_rng(0).random((40, 2))

    def build(points, reuse=None):
        noise = np.full(len(points), 1e-6)
        return Factor.build(1.5, np.full(2, 0.3), points, noise, reuse)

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
