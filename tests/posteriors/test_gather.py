import numpy as np
import pytest

from botorch_glw.posteriors.exact._gather import gathered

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
