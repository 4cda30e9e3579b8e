import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy.stats import norm, rv_discrete

from botorch_glw import CandidateSet, InputError, StorageError, Study
from tests.study.running import counts

BEAM = {"load": norm(50, 8), "depth": norm(2, 0.1)}
CANDIDATES = CandidateSet.from_distribution(BEAM, n=64)


def few(p_x, **options):
    return Study(CandidateSet.from_distribution(p_x, n=64), **options)


def filled(**options):
    """A study with four points pending, and its table with three results."""
    study = Study(CANDIDATES, **options)
    study.ask(4)
    sheet = study.table()
    sheet.loc[:2, "y"] = sheet.load / sheet.depth
    return study, sheet


def test_the_table_has_a_row_for_each_point():
    study = few([norm(), norm()])
    assert list(study.table()) == ["x0", "x1", "y", "state", "message"]
    asked = study.ask()[0].tolist()
    study.tell([[0.5, 1.0], [1.0, 2.0]], [3.0, math.inf])
    assert study.table().fillna({"y": -1}).values.tolist() == [
        [0.5, 1.0, 3.0, "done", ""],
        [1.0, 2.0, -1, "failed", "The simulator returned inf."],
        [*asked, -1, "asked", ""],
    ]
    twin = few([norm(), norm()])
    for _ in range(2):
        twin.tell(study.table().iloc[:, ::-1])
    pd.testing.assert_frame_equal(twin.table(), study.table()[:2])


def through_csv(sheet, **options):
    return pd.read_csv(io.StringIO(sheet.to_csv(**options)))


SPREADSHEETS = {
    "reordered": lambda t: t.iloc[::-1, ::-1],
    "headers": lambda t: t.rename(columns=lambda name: f"\ufeff {name.upper()}\xa0"),
    "extra columns": lambda t: t.assign(operator="Jo", **{"load 2": "1,5"}),
    "only the numbers": lambda t: t[["load", "depth", "y"]],
    "empty rows": lambda t: t.reindex([9, 0, 1, 8, 2, 3, 7]),
    "decimals": lambda t: t.round(3),
    "digits": lambda t: through_csv(t, float_format="%.4g"),
    "float32": lambda t: t.astype({"load": "float32", "y": "float32"}),
    "text": lambda t: t.astype(object).map(lambda c: "" if pd.isna(c) else f" {c} "),
    "nullable": lambda t: t.convert_dtypes(),
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
}


@pytest.mark.parametrize("form", SPREADSHEETS)
def test_a_table_can_be_filled_in_and_told_again_and_again(form):
    (study, sheet), saved = filled(), SPREADSHEETS[form]
    for _ in range(2):
        study.tell(saved(sheet))
        assert counts(study) == (3, 0, 1)
    study.tell(study.pending, [7.123456789])  # Stored with more digits than come back.
    study.tell(saved(study.table()))
    assert counts(study) == (4, 0, 0)
    ratios = study.X[:3, 0] / study.X[:3, 1]
    torch.testing.assert_close(study.Y[:3, 0], ratios, rtol=1e-3, atol=0)


def with_cell(column, value):
    def change(sheet):
        sheet = sheet.astype(object)
        sheet.loc[2, column] = value
        return sheet

    return change


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: t.drop(columns="depth"), "no column 'depth'"),
        (lambda t: t.drop(columns="y"), "no column 'y'"),
        (lambda t: t.assign(Load=1.0), r"ambiguous.*\['load', 'Load'\]"),
        (lambda t: through_csv(t[["y", "load", "depth", "y"]]), r"\['y', 'y.1'\]"),
        (with_cell("y", "1,5"), "Row 2 of `X`, column 'y', is '1,5'"),
        (with_cell("y", "#DIV/0!"), "Row 2 .*#DIV"),
        (with_cell("load", "1_5"), "Row 2 .*'load'"),
        (with_cell("load", pd.Timestamp("2024-05-01")), "Row 2 .*'load'"),
        (with_cell("depth", None), "Row 2 .*'depth', is empty"),
        (lambda t: t.round({"depth": 1}), "too coarsely"),
        (lambda t: {"load": [50, 51], "depth": [2], "y": [1, 2]}, "one length"),
    ],
)
def test_a_fault_is_named_and_nothing_is_stored(spoil, cause):
    study, sheet = filled()
    with pytest.raises(InputError, match=cause):
        study.tell(spoil(sheet))
    assert counts(study) == (0, 0, 4)


def test_a_changed_result_is_never_dropped_in_silence():
    study, sheet = filled()
    study.tell(sheet)
    sheet.loc[1, "y"] += 0.5
    sheet.loc[3, "y"] = 1.0
    with pytest.raises(InputError, match="Row 1 .*is stored with"):
        study.tell(sheet)
    assert counts(study) == (3, 0, 1)
    study.tell(sheet[1:2], sheet.y[1:2])
    study.tell(sheet[1:2], sheet.y[1:2])
    assert counts(study) == (5, 0, 1)


def test_with_noise_another_result_is_another_run():
    study, sheet = filled(noise=0.1)
    study.tell(sheet)
    longer = pd.concat([sheet, sheet[:1], sheet[1:2].assign(y=3.0)])
    for _ in range(2):
        study.tell(longer)
        assert counts(study) == (5, 0, 1)


def test_a_row_that_is_marked_failed_is_a_failure_until_it_has_a_result():
    study, sheet = filled()
    sheet.loc[3, ["state", "message"]] = " Failed", "The rig broke."
    for _ in range(2):
        study.tell(sheet)
    assert counts(study) == (3, 1, 0) and study.failure_messages == ["The rig broke."]
    sheet.loc[3, "y"] = 9.0
    for _ in range(2):
        study.tell(sheet)
    assert counts(study) == (4, 1, 0) and study.Y[-1] == 9.0


@pytest.mark.parametrize("message", ["=1+1", " @SUM(A1)", "-2+3", "\x1b[31mred"])
def test_a_message_stays_text_in_a_spreadsheet(message, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    study = Study(CANDIDATES)
    study.tell(
        {"load": 50, "depth": 2, "y": None, "state": "failed", "message": message}
    )
    study.table().to_excel(tmp_path / "t.xlsx", index=False)
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["E2"]
    assert cell.data_type == "s" and cell.value[0] in "'\\"
    assert cell.value.endswith(message[1:])
    study.tell(pd.read_excel(tmp_path / "t.xlsx"))
    assert study.failure_messages == [message.strip()]


@pytest.mark.parametrize(
    ("X", "Y"),
    [
        ({"depth": 2.1, "load": 55}, 3.0),
        ([{"depth": 2.1, "load": 55}], [{"y": 3.0}]),
        (pd.Series({"Depth": 2.1, "Load": 55}), {"y": "3"}),
        ({"depth": ["2.1", ""], "load": [55, None]}, pd.Series(["3", " "])),
        (pd.DataFrame({"depth": [2.1], "load": 55, "n": 1}), pd.DataFrame({"z": [3]})),
        (pd.DataFrame({"depth": 2.1, "load": 55}, index=[7]), pd.Series({"y": 3.0})),
        (np.array([[55, 2.1]]), pd.Series([3.0], index=["first"])),
    ],
)
def test_x_and_y_may_each_be_a_table(X, Y):
    study = Study(CANDIDATES)
    study.tell(X, Y)
    assert study.table().values.tolist() == [[55.0, 2.1, 3.0, "done", ""]]


def test_without_names_a_frame_is_read_by_position_unless_it_has_the_own_headers():
    study = few([norm(), norm()])
    for headers in (["b", "a"], ["x1", "x2"], ["x1", "x0"]):
        study.tell(pd.DataFrame([[1.0, 2.0]], columns=headers), [3.0])
    assert study.X.tolist() == [[1, 2], [1, 2], [2, 1]]


def test_names_may_differ_by_case_alone_or_be_those_of_the_tables_own_columns():
    study = few(dict.fromkeys(["T", "t", "y", "state"], norm()))
    assert list(study.table()) == ["T", "t", "y", "state", "y_", "state_", "message"]
    study.tell({"t ": 1, "T": 2, "Y": 3, "state": 4, "y_": 5})
    assert study.X.tolist() == [[2, 1, 3, 4]] and study.Y.tolist() == [[5]]
    with pytest.raises(InputError, match="no column 'T'"):
        study.tell({"t": 1, "y": 3, "state": 4, "y_": 5})


def test_rounded_constants_and_discrete_values_are_restored():
    thirds = rv_discrete(values=([1 / 3, 2 / 3], [0.5, 0.5]))
    study = few({"a": norm(), "g": 9.80665, "share": thirds})
    asked = study.ask(3)
    study.tell(study.table().assign(y=1.0).round(2))
    assert counts(study) == (3, 0, 0) and torch.equal(study.X[:, 1:], asked[:, 1:])
    with pytest.warns(InputDataWarning, match="column 'g'"):
        study.tell({"a": 0.0, "g": 1.62, "share": 1 / 3, "y": 1.0})


def test_only_a_new_row_is_warned_of_and_by_name():
    study, far = Study(CANDIDATES), {"load": 50, "depth": 200, "y": 1}
    with pytest.warns(InputDataWarning, match="column 'depth'"):
        study.tell(far)
    study.tell(far)
    assert counts(study) == (1, 0, 0)


def test_a_table_that_cannot_be_stored_is_to_be_told_again(tmp_path):
    study, sheet = filled(path=tmp_path / "s.db")
    (tmp_path / "s.db").unlink()
    with pytest.raises(StorageError, match="tell it again"):
        study.tell(sheet)
