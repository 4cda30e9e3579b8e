import numpy as np
import pytest

from botorch_glw._compute.thinning import thin


def test_thinned_sums_are_unbiased():
    importance = np.random.default_rng(0).lognormal(size=500)
    values = importance * np.linspace(0, 2, 500)
    picks = (thin(importance, 40, seed) for seed in range(1, 1000))
    estimates = [values[i] @ factors for i, factors in picks]
    assert np.mean(estimates) == pytest.approx(values.sum(), rel=0.02)
