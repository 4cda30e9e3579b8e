import collections

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from botorch_glw import (
    CandidateSet,
    Censored,
    InputError,
    Study,
    StudyError,
    distribution,
)
from tests.study.running import counts, run

AB = CandidateSet.from_distribution({"a": norm(), "b": norm()}, n=64)
RUNS = pd.DataFrame({"b": [0.3, 0.1], "a": [1.0, 2.0]}, index=["r1", "r2"])
OUT = pd.DataFrame({"v": [30.0, 10.0], "u": [3.0, 1.0]}, index=RUNS.index)
SHARES = {"weld": 0.3, "=bolt": 0.3, "8.8": 0.4}


def with_units(frame):
    return frame.set_axis(pd.MultiIndex.from_product([frame.columns, ["m"]]), axis=1)


FORMS = {
    "another order": (RUNS, OUT[::-1]),
    "dicts of Series": (
        {"b": RUNS.b, "a": RUNS.a[::-1]},
        {"v": OUT.v[::-1], "u": OUT.u},
    ),
    "two header rows": (with_units(RUNS), with_units(OUT).swaplevel(axis=1)),
    "rows as Series": tuple([row for _, row in t.iterrows()] for t in (RUNS, OUT)),
    "named tuples": tuple(list(t.itertuples(index=False)) for t in (RUNS, OUT)),
    "records": (RUNS.to_records(index=False), OUT.to_records()),
    "one table": (with_units(RUNS.join(OUT)), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_has_labels_is_told_by_them(form):
    study = Study(AB, outputs=["u", "v"])
    study.tell(*FORMS[form])
    assert study.X.tolist() == [[1, 0.3], [2, 0.1]]
    assert study.Y.tolist() == [[3, 30], [1, 10]]


def test_variances_follow_their_index_too():
    study = Study(AB)
    study.tell(RUNS.to_numpy(), OUT.u, OUT.v[::-1])
    assert [(r.y, r.variance) for r in study.store.rows()] == [
        ([3], [30]),
        ([1], [10]),
    ]


@pytest.mark.parametrize(
    ("Y", "cause"),
    [
        (OUT.u.set_axis(["r2", "r3"]), "has the index"),
        (pd.to_timedelta(OUT.u, unit="h").dt.as_unit("ms"), "Timedelta.*not a number"),
        ({"y": pd.to_timedelta(OUT.u, unit="h")}, "Timedelta.*not a number"),
    ],
)
def test_what_cannot_be_read_by_its_labels_is_refused(Y, cause):
    with pytest.raises(InputError, match=cause):
        Study(AB).tell(RUNS, Y)


def test_a_simulators_result_is_read_by_its_labels():
    row = OUT[:1]
    pair = collections.namedtuple("Pair", "v u")(30, 3)
    forms = iter([with_units(row), with_units(row).iloc[0], pair, row.to_records()])
    study = run(Study(AB, outputs=["u", "v"]), lambda x: next(forms))
    assert study.Y.tolist() == [[3, 30]] * 4


def joints(shares=SHARES):
    return {"-joint": distribution("categorical", shares=shares), "=load": norm()}


JOINTS = CandidateSet.from_distribution(joints(), n=64)


def test_a_category_reaches_the_simulator_and_the_table_as_text():
    seen = []
    study = run(Study(JOINTS), lambda x: seen.append(x["-joint"]) or 1.0, 6)
    assert seen == [list(SHARES)[k] for k in study.X[:, 0].int()]
    assert [text.lstrip("'") for text in study.table()["'-joint"]] == seen


@pytest.mark.parametrize("by_path", [False, True])
@pytest.mark.parametrize("kind", ["csv", "excel"])
def test_names_and_labels_like_formulas_survive_a_file(kind, by_path, tmp_path):
    study, path = Study(JOINTS), tmp_path / f"t.{kind.replace('excel', 'xlsx')}"
    asked = study.ask(6)
    sheet = study.table().assign(y=[1.5, 2, 3, 4, ">2.5", None])
    assert not any(text[0] in "=-" for text in [*sheet, *sheet.iloc[:, 0]])
    getattr(sheet, f"to_{kind}")(path, index=False)
    for _ in range(2):
        study.tell(path if by_path else getattr(pd, f"read_{kind}")(path))
    torch.testing.assert_close(study.X, asked[:5])
    assert counts(study) == (5, 0, 1) and study.table().y[4] == ">2.5"
    study.withdraw(study.table()[:1])
    assert len(study.X) == 4


def test_a_fault_in_a_file_is_named_by_the_files_own_row(tmp_path):
    (path := tmp_path / "lab.csv").write_text("Rig 2\na;b;y\n1;0,5;2,5\n1;2;n/k\n")
    with pytest.raises(InputError, match="Row 4 of `lab.csv`, column 'y', is 'n/k'"):
        Study(AB).tell(str(path))


def test_a_category_is_told_by_its_label_or_code_and_by_nothing_else():
    study = Study(JOINTS)
    study.tell([["=bolt", 0.1], ["8.8", 0.2]], [1, Censored("upper")])
    study.tell(np.array([[0, 0.3]]), [3])
    assert study.X[:, 0].tolist() == [1, 2, 0]
    for X in ([["rivet", 0]], [[0.5, 0]], [[3, 0]], {"-joint": "Rivet", "=load": 0}):
        with pytest.raises(InputError, match=r"Row 0 .*labels \['weld'"):
            study.tell(X, [1])


def test_other_categories_are_another_problem(tmp_path):
    Study(JOINTS, path=tmp_path / "s.db").tell([[0, 0.3]], [3])
    swapped = joints({"=bolt": 0.3, "weld": 0.3, "8.8": 0.4})
    other = CandidateSet.from_distribution(swapped, n=64)
    with pytest.raises(StudyError, match=r"the categories \['weld', '=bolt'"):
        Study(other, path=tmp_path / "s.db")
    with pytest.raises(InputError, match="categories in their order"):
        Study(JOINTS, path=tmp_path / "s.db").response(p_x=other)
