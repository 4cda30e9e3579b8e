import itertools
import math
import os
import resource
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_glw import (
    CandidateSet,
    Censored,
    StorageError,
    Study,
    StudyError,
    distribution,
)
from botorch_glw.study.storage import CHANGES, Connection, read_status, tally
from tests.helpers import BOUNDS, P_X, small_candidates
from tests.inputs.moved import PROBLEMS
from tests.study.running import FORK, counts, forked, run

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.usefixtures("cheap_surrogate"),
]
HERE = Path(__file__).parent
UNNAMED = small_candidates(8)
BEAM = CandidateSet.from_distribution({"load": norm(50, 8), "depth": 2.0}, n=8)
OUTPUTS = ["drift", "stress"]
FORMAT_1 = (
    "SELECT id, x, state, y, message, position, created, finished FROM evaluations"
)


def named(*names):
    return CandidateSet.from_distribution(dict(zip(names, P_X, strict=True)), BOUNDS, 8)


def query(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(HERE / "version_1.db", tmp_path))


def test_a_file_of_version_2_opens_whole(tmp_path):
    path = shutil.copy(HERE / "version_2.db", tmp_path)
    p_x = {"load": norm(50, 8), "depth": 2.0}
    study = Study(p_x, path=path, outputs=["drift", "stress"])
    assert study.X.tolist() == [[48, 2], [55.5, 2]] and counts(study) == (2, 1, 2)
    np.testing.assert_array_equal(study.Y, [[1e-11, -3.25], [0.1, math.nan]])
    run(study, lambda x: (x["load"], 0), 4)
    assert study.Y[-1].tolist() == [49, 0]


def test_a_file_of_version_3_opens_whole(tmp_path):
    path = shutil.copy(HERE / "version_3.db", tmp_path)
    joint = distribution("categorical", shares={"weld": 0.3, "bolt": 0.7})
    study = Study({"load": norm(50, 8), "joint": joint}, path=path, outputs=["u", "v"])
    table = study.table(details=True)
    assert list(table.pop("reason")) == ["ordinary"] * 5 + ["verification", "search"]
    assert table.astype(object).fillna("").values.tolist() == [
        [48, "weld", 1e-11, "", "done", "", 1, "", ""],
        [55.5, "bolt", 0.1, "<-3.25", "done", "", 2, "", ""],
        [70, "bolt", ">inf", ">inf", "done", "", 3, "", ""],
        [60, "weld", 9, 9, "withdrawn", "The mesh was inverted.", 4, "", ""],
        [30, "bolt", "", "", "failed", "The simulator returned nan, nan.", 5, "", ""],
        [65, "weld", 2, 3, "done", "", 6, 1.5, "runs/6"],
        [66, "bolt", "", "", "running", "", 7, "", ""],
    ]
    status = read_status(Path(path))
    assert [(row.purpose, row.proposal, row.weight) for row in status.rows[4:]] == [
        ("ordinary", None, None),
        ("verification", "proposal 1", 0.125),
        ("search", None, None),
    ]
    assert status.answer.items() >= tally(status.rows).items()
    assert status.answer["interval"] == [0.005, 0.02]
    assert (
        status.digest == {"the command": "0123"} and len(study.store.get(CHANGES)) == 1
    )
    assert status.rows[1].variance == [0.25, 0.25]


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_file_whose_p_x_is_read_differently_today_opens_whole(name, tmp_path):
    path = shutil.copy(HERE.parent / "inputs" / "version_1" / f"{name}.db", tmp_path)
    for _ in range(2):  # Before the migration, and after.
        study = Study(*PROBLEMS[name], path=path)
        assert counts(study) == (2, 0, 0)
        torch.testing.assert_close(study.Y[:, 0], study.X.sum(dim=1))


def layout(path):
    tables = query(path, "SELECT name FROM sqlite_master WHERE type = 'table'")
    columns = {name: query(path, f"PRAGMA table_info({name})") for (name,) in tables}
    return query(path, "PRAGMA user_version"), columns


@pytest.mark.parametrize("version", [1, 2])
def test_a_kill_at_any_statement_of_the_migration_loses_nothing(version, path):
    wanted, outputs = (named("a", "b"), None) if version == 1 else (BEAM, OUTPUTS)
    original, new = HERE / f"version_{version}.db", path.with_name("new.db")
    Study(wanted, path=new, outputs=outputs)
    shutil.copy(original, path)
    before, either = query(path, FORMAT_1), (layout(path), layout(new))

    def victim(last):
        connect, count = Connection.__init__, itertools.count()

        def doomed(connection, *args):
            connect(connection, *args)
            connection.set_trace_callback(
                lambda _: next(count) == last and os.kill(os.getpid(), signal.SIGKILL)
            )

        Connection.__init__ = doomed
        Study(wanted, path=path, outputs=outputs)

    seen = set()
    for last in itertools.count():
        shutil.copy(original, path)
        process = FORK.Process(target=victim, args=(last,))
        process.start()
        process.join()
        journal = Path(f"{path}-journal").exists()
        assert layout(path) in either
        assert counts(Study(wanted, path=path, outputs=outputs)) == (2, 1, 2)
        assert query(path, FORMAT_1) == before and layout(path) == layout(new)
        seen.add(journal)
        if process.exitcode != -signal.SIGKILL:
            break
    assert process.exitcode == 0 and seen == {False, True}


def test_the_column_y_holds_no_censored_or_withdrawn_result(path):
    store = Study(UNNAMED, path=path).store
    with store.writing() as transaction:
        first, second, _, asked, _ = transaction.rows()
        transaction.withdraw(first.id, "A typo.")
        transaction.finish(asked.id, np.array(asked.x), None, [Censored("upper", 4.0)])
    assert query(path, "SELECT y FROM evaluations WHERE state = 'done'") == [(-3.25,)]
    found = [(row.state, row.y, row.sides) for row in store.rows()]
    assert found[0] == ("withdrawn", [1e-11], [0]) and found[3] == ("done", [4], [1])


def open_on_a_full_disk(path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    study = Study(UNNAMED, path=path)
    assert counts(study) == (2, 1, 2) and query(path, "PRAGMA user_version") == [(1,)]
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    study.tell([[1, 1]], [7])


def test_a_file_that_cannot_be_written_is_read_and_migrated_later(path):
    with forked(1) as pool:
        pool.submit(open_on_a_full_disk, path).result()
    assert query(path, "PRAGMA user_version") == [(4,)]


def test_a_file_keeps_the_first_names_that_it_is_given(path):
    before = path.read_bytes()
    with pytest.raises(StudyError, match=r"`outputs` are None, not \['u', 'v'\]"):
        Study(named("c", "d"), path=path, outputs=["u", "v"])
    assert path.read_bytes() == before
    Study(named("a", "b"), path=path, outputs=["u"])
    before = path.read_bytes()
    for names in (["a", "c"], ["b", "a"]):
        with pytest.raises(StudyError, match=rf"names \['a', 'b'\], not \['{names[0]}"):
            Study(named(*names), path=path)
    with pytest.raises(StudyError, match=r"`outputs` are \['u'\], not \['v'\]"):
        Study(UNNAMED, path=path, outputs=["v"])
    assert counts(Study(UNNAMED, path=path)) == (2, 1, 2)
    assert path.read_bytes() == before


@pytest.mark.parametrize("outputs", [None, ["u"], ["v", "u"], ["u", "w", "x"]])
def test_other_outputs_are_refused(outputs, tmp_path):
    Study(UNNAMED, path=tmp_path / "s.db", outputs=["u", "v"])
    with pytest.raises(StudyError, match=r"`outputs` are \['u', 'v'\]"):
        Study(UNNAMED, path=tmp_path / "s.db", outputs=outputs)


def test_a_file_that_a_newer_release_has_migrated_gives_back_the_result(path):
    study = Study(UNNAMED, path=path)
    query(path, "PRAGMA user_version = 5")
    with pytest.raises(StorageError, match="Upgrade") as caught:
        study.tell([[1, 1]], [7])
    assert caught.value.Y.tolist() == [[7]] and len(query(path, FORMAT_1)) == 5
