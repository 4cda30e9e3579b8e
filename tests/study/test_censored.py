import io
import math
import threading
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from botorch_glw import Censored, InputError, StorageError, Study
from tests.helpers import design, small_candidates, through_a_pickle
from tests.study.running import FIRST, SECOND, counts, forked, run, until

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
CANDIDATES = small_candidates(64)
ABOVE, BELOW, INF = Censored("upper"), Censored("lower", -1 / 3), math.inf


def check(study, Y, sides):
    np.testing.assert_allclose(study.Y, Y, rtol=1e-15)
    assert study.records().results.sides.tolist() == sides


def collapse(x):
    return {FIRST: ABOVE, SECOND: BELOW}.get(float(x[0, 0]), 2.0)


@pytest.mark.parametrize("executor", [nullcontext, lambda: forked(1)])
def test_it_is_a_result_and_survives_the_file(executor, tmp_path):
    with executor() as pool:
        run(Study(CANDIDATES, path=tmp_path / "s.db"), collapse, 3, executor=pool)
    study = Study(CANDIDATES, path=tmp_path / "s.db")
    assert counts(study) == (3, 0, 0) and set(study.table().state) == {"done"}
    check(study, [[INF], [-1 / 3], [2]], [[1], [-1], [0]])


def test_it_may_stand_for_one_output_or_for_all():
    results = iter(
        [ABOVE, {"v": BELOW, "u": 1}, np.array([ABOVE, None]), (INF, [BELOW])]
    )
    study = run(Study(CANDIDATES, outputs=["u", "v"]), lambda x: next(results))
    Y = [[INF, INF], [1, -1 / 3], [INF, math.nan], [math.nan, -1 / 3]]
    check(through_a_pickle(study), Y, [[1, 1], [0, -1], [1, 0], [0, -1]])


def test_a_late_one_replaces_the_timeout():
    study, release = Study(CANDIDATES), threading.Event()
    study.tell([[0, 0]], [1.0])
    run(study, lambda x: release.wait(60) and BELOW, 2, timeout=0.01)
    release.set()
    until(lambda: len(study.X) == 2)
    check(study, [[1], [-1 / 3]], [[0], [-1]])


@pytest.mark.parametrize(
    "Y",
    [
        [ABOVE, BELOW, INF],
        np.array([[ABOVE], [BELOW], [None]]),
        pd.Series([ABOVE, BELOW, math.nan]),
        [ABOVE, {"y": BELOW}, None],
        {"y": ["> inf", f"≤ {-1 / 3}", ""]},
    ],
)
def test_it_is_told_in_any_form(Y):
    study = Study(CANDIDATES)
    study.tell(design(3), Y)
    check(study, [[INF], [-1 / 3]], [[1], [-1]])
    assert len(study.failed) == 1


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def through_excel(table):
    table.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


@pytest.mark.parametrize("saved", [pd.DataFrame, through_csv, through_excel])
def test_it_survives_a_table(saved):
    study, twin = (Study(CANDIDATES, outputs=["u", "v"]) for _ in range(2))
    study.tell(design(3), [ABOVE, [1, BELOW], [BELOW, None]])
    for target in (study, twin, twin):
        target.tell(saved(study.table()))
        Y = [[INF, INF], [1, -1 / 3], [-1 / 3, math.nan]]
        check(target, Y, [[1, 1], [0, -1], [-1, 0]])
    study.tell(study.table().fillna({"v": ">2"}))
    check(study, [*Y[:2], [-1 / 3, 2]], [[1, 1], [0, -1], [-1, 1]])


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (3.0, "stored with"),
        ("<3", "stored with"),
        (">inf", "stored with"),
        ("<inf", "not a number"),
        (">nan", "not a number"),
        (repr(ABOVE), "not a number"),
    ],
)
def test_a_table_cannot_turn_it_into_another_result(cell, cause):
    study = Study(CANDIDATES)
    study.tell(design(1), Censored("upper", 3))
    with pytest.raises(InputError, match=cause):
        study.tell(study.table().assign(y=cell))


def test_a_storage_error_gives_it_back_as_censored(tmp_path):
    study = Study(CANDIDATES, path=tmp_path / "s.db")
    with pytest.raises(StorageError) as caught:
        run(study, lambda x: (tmp_path / "s.db").unlink() or BELOW)
    (twin := Study(CANDIDATES)).tell(caught.value.X, caught.value.Y)
    check(twin, [[-1 / 3]], [[-1]])


def test_a_random_simulator_is_refused_one_and_loses_nothing():
    study = Study(CANDIDATES, stochastic=True)
    with pytest.raises(InputError, match="`stochastic=True`.*`Censored`.*Nothing"):
        study.tell(design(2), [1.0, ABOVE])
    for action in (lambda: run(study, collapse), study.ask, study.response):
        with pytest.raises(InputError, match="`stochastic=True`.*`Censored`.*stored"):
            action()
        check(study, [[INF]], [[1]])
