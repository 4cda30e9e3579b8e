import math

import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy.stats import norm

from botorch_glw import Censored, InputError, Study
from tests.helpers import design, small_candidates, through_a_pickle
from tests.study.running import counts, run, total

CANDIDATES = small_candidates(64)


def told(Y, **options):
    study = Study(CANDIDATES, **options)
    study.tell(design(len(Y)), Y)
    return study


def states(study):
    return study.table().state.tolist()


def test_an_outlier_and_a_failure_leave_the_answer_and_stay_on_file(
    tmp_path, cheap_surrogate
):
    candidates, X = small_candidates(), design(14)
    study = Study(candidates, path=tmp_path / "s.db")
    study.tell(X, [4000.0, None, *X[2:].sum(dim=1)])
    assert study.model.posterior(X[:1]).mean > 1000
    study.withdraw(X[:2].round(decimals=3), "=The mesh was inverted.")
    for opened in (study, Study(candidates, path=tmp_path / "s.db")):
        found = opened.response().exceedance(2.0)  # A warning would be an error.
        assert found.item() == pytest.approx(norm.sf(2**0.5), rel=0.05)
        assert torch.equal(opened.X, X[2:]) and counts(opened) == (12, 0, 0)
    first = study.table().iloc[0].tolist()[2:]
    assert first == [4000.0, "withdrawn", "'=The mesh was inverted."]


def test_it_counts_against_the_budget_and_the_first_design_goes_on():
    study = run(Study(CANDIDATES), total, 3)
    study.withdraw(study.X[:1])
    run(study, total, 5)
    assert torch.equal(study.X, Study(CANDIDATES).ask(5)[1:])


def test_a_point_without_a_result_is_refused_and_nothing_is_withdrawn():
    study = told([1.0])
    for other in (study.ask(), study.X + 0.2):
        with pytest.raises(InputError, match="Row 1 of `X`.*nothing was withdrawn"):
            study.withdraw(torch.cat([study.X, other]))
    with pytest.raises(InputError, match="Row 0 of `X`"):
        Study(CANDIDATES).withdraw(study.X)
    with pytest.raises(InputError, match="`message` must be text"):
        study.withdraw(study.X, None)
    assert counts(study) == (1, 0, 1)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_no_table_brings_it_back(noise):
    study = told([1.0, Censored("upper", 2.0), None, 4.0], noise=noise)
    before = study.table()
    for _ in range(2):
        study.withdraw(before[:3], "Wrong rig.")
    with pytest.warns(InputDataWarning, match="withdrawn, and it stays so"):
        study.tell(before)
    study.tell(design(4)[[0, 2]].round(decimals=3), [5.0, 6.0])
    twin = Study(CANDIDATES, noise=noise)
    for target in (study, twin, twin):
        target.tell(study.table().round(3))
        assert states(through_a_pickle(target)) == ["withdrawn"] * 3 + ["done"] * 3
        assert target.Y.view(-1).tolist() == [4, 5, 6]
        assert target.table().message[2] == "Wrong rig."


@pytest.mark.parametrize("y", [2.0, math.nan])
def test_a_table_can_withdraw_a_result_and_then_correct_it(y):
    sheet = (study := told([1.0, 2.0])).table()
    sheet.loc[1, ["y", "state"]] = y, "Withdrawn"
    study.tell(sheet)
    sheet.loc[1, "y"] = 3.0
    with pytest.raises(InputError, match="Row 1 .*still marked as withdrawn"):
        study.tell(sheet)
    study.tell(sheet.assign(state="done"))
    assert study.Y.tolist() == [[1], [3]]
    assert states(study) == ["done", "withdrawn", "done"]


def test_no_edit_of_a_stored_result_is_dropped_in_silence():
    sheet = (study := told([1.0])).table()
    with pytest.raises(InputError, match="Row 0 .*has no result, but.*`withdraw`"):
        study.tell(sheet.assign(y=math.nan, state="failed"))
    for edit in ({"state": "failed"}, {"y": math.nan}):
        with pytest.warns(InputDataWarning, match='Row 0 .*"withdrawn"'):
            study.tell(sheet.assign(**edit))
    late = {"y": math.nan, "state": "failed", "message": "No result within an hour."}
    study.tell(sheet.assign(**late))  # A table from before the result arrived.
    assert states(study) == ["done"]
