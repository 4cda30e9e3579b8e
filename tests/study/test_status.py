import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.stats import norm

from botorch_glw import Focus, Study
from botorch_glw._text import Mistake
from botorch_glw.study.storage import count_states, read_status, tally
from tests.helpers import small_candidates, through_a_pickle
from tests.study.running import FIRST, FORK, run

HERE = Path(__file__).parent
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
]
OLD = {"asked": 1, "running": 1, "done": 2, "failed": 1, "withdrawn": 0}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_is_read_as_it_is(version, tmp_path):
    path = Path(shutil.copy(HERE / f"version_{version}.db", tmp_path))
    before, status = contents(tmp_path), read_status(path)
    assert count_states(status.rows) == OLD and status.answer is None
    (failure,) = (row for row in status.rows if row.state == "failed")
    assert failure.message.startswith("The simulator returned nan")
    assert contents(tmp_path) == before


def test_reading_imports_no_heavy_library():
    script = f"""
import pathlib, sys
from botorch_glw.study.storage import read_status
assert len(read_status(pathlib.Path({str(HERE / "version_2.db")!r})).rows) == 5
assert not {{"torch", "botorch", "numpy", "pandas"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=HERE.parents[1])


def test_a_write_that_a_kill_cut_short_is_not_read(tmp_path):
    path = Path(shutil.copy(HERE / "version_2.db", tmp_path))

    def victim():
        connection = sqlite3.connect(path)
        connection.execute("PRAGMA cache_size = 1")  # So that it writes before the end.
        connection.execute("DELETE FROM evaluations")
        connection.execute("INSERT INTO study VALUES ('filler', zeroblob(1000000))")
        os.kill(os.getpid(), signal.SIGKILL)

    (process := FORK.Process(target=victim)).start()
    process.join()
    assert len(contents(tmp_path)) == 2 and os.path.getsize(path) > 100_000
    assert count_states(read_status(path).rows) == OLD


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "There is no file"),
        (b"x,y\n" * 100, "not a study"),
        ((HERE / "version_2.db").read_bytes()[:5000], "Could not read"),
    ],
    ids=["missing", "text", "truncated"],
)
def test_another_file_is_refused_by_name(content, cause, tmp_path):
    if content:
        (tmp_path / "s.db").write_bytes(content)
    with pytest.raises(Mistake, match=cause):
        read_status(tmp_path / "s.db")


def test_a_run_leaves_its_answer_with_its_warnings(tmp_path, cheap_surrogate):
    path, focus = tmp_path / "s.db", Focus("upper", threshold=3.0)
    study = Study(small_candidates(), path=path, focus=focus)
    run(study, lambda x: None if x[0, 0] == FIRST else x.sum(), 12, precision=0.1)
    status = read_status(path)
    answer = status.answer
    assert answer["probability"] == pytest.approx(norm.sf(3 / 2**0.5), rel=0.15)
    assert answer["runs"] == answer["results"] == len(study.X)
    assert answer.items() >= tally(status.rows).items()
    assert any("1 run crashed" in message for message in answer["warnings"])
    study.tell([[1.0, 0.5]], [1.5])
    assert not answer.items() >= tally(read_status(path).rows).items()


def test_a_study_in_memory_takes_its_entries_into_a_pickle():
    study = Study(small_candidates(8))
    with study.store.writing() as transaction:
        transaction.put("setting", {"scale": 2.5})
    store = through_a_pickle(study).store
    assert store.get("setting") == {"scale": 2.5} and store.get("other") is None
