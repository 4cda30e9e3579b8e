import os
from pathlib import Path

import pytest

# Numba checks no index unless told to. Its disk cache ignores that setting, so the
# checked code gets a cache of its own.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(
    Path(__file__).parents[1] / ".pytest_cache" / "numba"
)
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # Tests run side by side.


@pytest.fixture
def rows_computed(monkeypatch):
    """How many rows each sweep of a cache computes, which is what it costs."""
    from botorch_glw.posteriors import _row_store

    counts, sweep = [], _row_store.sweep

    def counting(factor, z, offset, scale, columns, stored, kept):
        counts.append(len(z) - kept)
        return sweep(factor, z, offset, scale, columns, stored, kept)

    monkeypatch.setattr(_row_store, "sweep", counting)
    return counts
