import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import stats

from botorch_glw import CandidateSet, FailureWarning, InputError, Study, StudyError
from tests.helpers import BOUNDS, P_X, design, small_candidates
from tests.study.running import SECOND, counts, run

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*MaskedTensor"),
    pytest.mark.usefixtures("cheap_surrogate"),
]

GAPS = {
    "None": lambda: [1.0, None, 3.0],
    "masked array": lambda: np.ma.masked_equal([1, -999, 3], -999),
    "masked rows": lambda: list(np.ma.masked_equal([[1], [-999], [3]], -999)),
    "masked constant": lambda: [1.0, np.ma.masked, 3.0],
    "masked tensor": lambda: torch.masked.masked_tensor(
        torch.tensor([1.0, 2.0, 3.0]), torch.tensor([True, False, True])
    ),
    "NA": lambda: [1.0, pd.NA, 3.0],
    "nullable frame": lambda: pd.DataFrame({"y": [1, None, 3]}, dtype="Int64"),
    "NaT": lambda: np.array([1, "NaT", 3], dtype="timedelta64[s]"),
    "bfloat16": lambda: torch.tensor([1, torch.nan, 3], dtype=torch.bfloat16),
}


@pytest.mark.parametrize("kind", GAPS)
def test_a_gap_in_told_results_is_a_failure(kind):
    study, X = Study(P_X, BOUNDS), design(3)
    study.tell(X, GAPS[kind]())
    assert study.Y.tolist() == [[1.0], [3.0]] and torch.equal(study.failed, X[1:2])


def test_a_masked_input_or_no_results_at_all_are_refused():
    study = Study(P_X, BOUNDS)
    with pytest.raises(InputError, match="`X` must be finite.*row 1"):
        study.tell(np.ma.masked_equal([[1, 1], [2, 0]], 0), [1.0, 2.0])
    with pytest.raises(InputError, match=r"pass `\[None\]`"):
        study.tell(design(1), None)
    assert len(study.X) == len(study.failed) == 0


def test_points_far_outside_the_box_are_stored_with_a_warning_by_column():
    study = Study([stats.norm(10, 1), stats.lognorm(1.5)])
    with pytest.warns(InputDataWarning, match=r"box: column 0 .* 1 of 2 rows.* 25\. A"):
        study.tell([[10.0, 1.0], [25.0, 2.0]], [1.0, 2.0])
    with pytest.warns(InputDataWarning, match="box: column 1") as caught:
        study.tell([[10.0, -8.0]], [3.0])  # Near, if judged by so long a box alone.
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        study.tell([[16.5, 1.0]], [4.0])  # Only just outside.
        with pytest.raises(InputDataWarning):
            study.tell([[1.0, 10.0]], [5.0])
    assert study.Y.view(-1).tolist() == [1.0, 2.0, 3.0, 4.0]


def with_results(**options):
    study, X = Study(small_candidates(64), **options), design(8)
    study.tell(X, X.sum(dim=1, keepdim=True).expand(-1, study.Y.shape[1]))
    return study


def notice(study, output=None):
    notes = study._notes(study.records(), {}, output)
    return next((m for m in notes if notes[m] is FailureWarning), None)


@pytest.mark.parametrize("options", [{}, {"stochastic": True}])
def test_a_failure_that_was_made_good_marks_no_region(options):
    study, x = with_results(**options), torch.tensor([[0.123456, 1.234567]])
    study.tell(x, [None])
    study.tell(x + 1e-4, [1.0])  # A neighbour says nothing of that point.
    assert "1 run crashed" in notice(study)
    study.tell(x.round(decimals=3), [1.358])
    assert notice(study) is None and len(study.failed) == 1


def test_each_output_is_made_good_by_itself():
    study, x = with_results(outputs=["u", "v"]), [[0.5, 1.0]]
    study.tell(x, [None])
    study.tell(x, [[1.5, None]])
    assert notice(study, 1).startswith("1 run gave no 'v', in")
    assert notice(study, 0) is None
    study.tell(x, [[None, 1.5]])
    assert notice(study, 0) is notice(study, 1) is None


def test_a_random_simulator_that_fails_now_and_then_is_still_warned_of():
    coin = CandidateSet.from_distribution([stats.bernoulli(0.5)], n=8)
    results = iter([None, 1.0, 2.0, 3.0])
    study = run(Study(coin, stochastic=True), lambda x: next(results), 4)
    assert (study.failed == study.X).any() and "1 run crashed" in notice(study)


@pytest.mark.parametrize("form", [complex, np.atleast_1d, torch.tensor, lambda z: [z]])
def test_a_complex_result_is_a_failure_unless_it_is_real(form):
    def f(x):
        return form((-8.0) ** 0.5 if x[0, 0] == SECOND else 2 + 0j)

    study = run(Study(small_candidates(64)), f, 3)
    assert study.Y.tolist() == [[2], [2]] and "2.828" in study.failure_messages[0]


def test_a_complex_output_is_a_gap():
    study = Study(small_candidates(64), outputs=["u", "v"])
    run(study, lambda x: {"u": 1j, "v": 2}, 1)
    run(study, lambda x: np.array([3, 1j]), 2, changed=True)
    np.testing.assert_array_equal(study.Y, [[np.nan, 2], [3, np.nan]])
    with pytest.raises(StudyError, match=r"No run has given a result.*1j"):
        run(Study(small_candidates(64)), lambda x: 1j, 100)


def test_one_point_without_a_number_does_not_block_every_resume():
    def f(x):
        return 1.0 if x[0, 0] != SECOND else "diverged"

    study, broken = Study(small_candidates(64)), Study(small_candidates(64))
    for _ in range(2):
        with pytest.raises(InputError, match="must return one number"):
            run(study, f)
    assert (
        counts(run(study, f)) == (3, 1, 0) and "diverged" in study.failure_messages[0]
    )
    for _ in range(4):  # Where nothing has ever succeeded, the point is not to blame.
        with pytest.raises(InputError, match="must return one number"):
            run(broken, str)
    assert counts(broken) == (0, 0, 1)


def test_more_runs_than_the_surrogate_takes_are_not_stored(monkeypatch):
    monkeypatch.setattr("botorch_glw.models._surrogate.MOST_RUNS", 10)
    study = with_results()
    for count in (3, 11):
        with pytest.raises(InputError, match="11 runs"):
            study.tell(design(count) / 2, np.ones(count))
    assert len(study.X) == 8
