import copy
import json
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_glw import CandidateSet, Study
from tests.study.running import forked, run

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
P_X = {
    "n": stats.randint(2, 7),
    "bays": 3,
    "cracks": lambda n: stats.poisson(n),
    "drift": stats.norm(5, 1),
}
CANDIDATES = CandidateSet.from_distribution(P_X, n=64)


def count(x):
    return len(range(x["n"] + 1)) + len([0] * x["bays"]) + np.ones(x["cracks"]).sum()


def test_counts_reach_a_worker_as_numbers_that_range_takes():
    with forked(1) as pool:
        study = run(Study(CANDIDATES), count, executor=pool)
    assert torch.equal(study.Y[:, 0], study.X[:, :3].sum(dim=1) + 1)


def test_such_a_number_is_a_float_wherever_it_goes():
    seen = []
    run(Study(CANDIDATES), lambda x: seen.append(x) or 0, 1)
    (x,) = seen
    assert type(x["drift"]) is float
    for n in (
        x["bays"],
        pickle.loads(pickle.dumps(x))["bays"],
        copy.deepcopy(x["bays"]),
    ):
        assert (
            isinstance(n, float) and f"{n} {n:d} {n:.1e} {n!r}" == "3.0 3 3.0e+00 3.0"
        )
        assert json.dumps([n]) == "[3.0]" and {3.0: "found"}[n] == "found"
        assert np.array([n]).dtype == float and torch.tensor([n]).is_floating_point()
        assert "abcdefghij"[n] + "abcdefghij"[-n] == "dh" and np.arange(9)[n] == 3
        assert [*map(len, map(range, [2 * n - 1, n // 2, 7 % n, 2**n]))] == [5, 1, 1, 8]
        assert (n / 2, n + 0.5, n**-1) == (1.5, 3.5, 1 / 3)
        assert (n * np.ones(2)).tolist() == (n * torch.ones(2)).tolist() == [3, 3]
    with pytest.raises(TypeError):
        range(x["bays"] * 1.0)
