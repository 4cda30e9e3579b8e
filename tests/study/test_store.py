import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_glw import (
    CandidateSet,
    GaussianCopula,
    GeneralizedLikelihoodWeighted,
    InputError,
    Range,
    StorageError,
    Study,
    StudyError,
    distribution,
)
from botorch_glw.study.storage import Connection, uri_of
from tests.helpers import BOUNDS, P_X, design, wavy
from tests.study.running import until

FORK = multiprocessing.get_context("fork")
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.usefixtures("two_threads", "cheap_surrogate"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a study?.db"


def opened(path):
    return Study(P_X, BOUNDS, path=path, acquisition=GeneralizedLikelihoodWeighted)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_file_of_version_1_opens_whole(path):
    shutil.copy(Path(__file__).with_name("version_1.db"), path)
    study = opened(path)
    assert study.X.tolist() == [[0.1, -0.2], [1.5, 2.0]]
    assert study.Y.tolist() == [[1e-11], [-3.25]]
    assert study.failed.tolist() == [[3.0, 3.0]]
    assert study.failure_messages == ["The simulator returned nan."]
    asked, running = study.pending
    study.run(wavy, budget=4, progress=False)
    assert torch.equal(study.X[-1], running) and torch.equal(study.pending[0], asked)


def test_running_again_resumes(path):
    opened(path).run(wavy, budget=8, progress=False)
    calls, study = [], opened(path)
    first = study.X
    study.run(lambda x: calls.append(x) or wavy(x), budget=10, progress=False)
    repeat, *calls = calls  # It is another function, so one result is checked.
    assert torch.equal(study.X, torch.cat([first, *calls])) and len(calls) == 2
    assert torch.equal(repeat, first[-1:])
    same = [stats.Normal(), torch.distributions.Normal(0.0, 1.0)]
    assert torch.equal(Study(same, BOUNDS, path=path, seed=5).Y, study.Y)


def newer(path):
    opened(path)
    execute(path, "PRAGMA user_version = 5")


def truncated(path):
    opened(path).tell(design(200), wavy(design(200)))
    path.write_bytes(path.read_bytes()[:6000])


OTHER_FILES = {
    "marginal": (
        lambda p: Study([P_X[0], stats.t(9)], BOUNDS, path=p),
        "differ in their quantiles",
    ),
    "dimension": (lambda p: Study(P_X[:1], path=p), "another problem"),
    "copula": (
        lambda p: Study(GaussianCopula(P_X, [[1, 0.1], [0.1, 1]]), BOUNDS, path=p),
        "differ in their correlation",
    ),
    "bounds": (lambda p: Study(P_X, path=p), "differ in their bounds"),
    "newer": (newer, "version 5, newer"),
    "text": (lambda p: p.write_text("x,y\n1,2\n" * 50), "not a study"),
    "one byte": (lambda p: p.write_text("\n"), "not a study"),
    "database": (lambda p: execute(p, "CREATE TABLE t (a)"), "not a study"),
    "empty database": (lambda p: execute(p, "PRAGMA user_version = 7"), "not a study"),
    "truncated": (truncated, "Could not read"),
}


@pytest.mark.parametrize("kind", OTHER_FILES)
def test_another_file_is_refused_by_name_and_left_untouched(kind, path):
    create, cause = OTHER_FILES[kind]
    create(path)
    before = path.read_bytes()
    with pytest.raises(StudyError, match=cause) as caught:
        opened(path)
    assert path.name in str(caught.value)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_an_earlier_identity_is_tried_only_if_todays_differs_and_must_match_whole(
    path, monkeypatch
):
    stored = CandidateSet.from_distribution(P_X, BOUNDS, n=8)
    other = CandidateSet.from_distribution([stats.t(9)] * 2, BOUNDS / 2, n=8)
    then, now = stored.identity()[0], other.identity()[0]

    def open_with(candidates, earlier):
        monkeypatch.setattr(type(candidates.inputs), "earlier_identities", earlier)
        Study(candidates, path=path)

    for _ in range(2):
        open_with(stored, lambda _: pytest.fail("It was computed."))
    before = path.read_bytes()
    halves = [then | {key: now[key]} for key in ("quantiles", "bounds")]
    open_with(other, lambda _: [*halves, then])
    with pytest.raises(StudyError, match="differ in their quantiles"):
        open_with(other, lambda _: halves)
    assert path.read_bytes() == before


def test_categories_and_ranges_are_part_of_the_problem(path):
    def open_with(labels, second):
        kind = distribution("categorical", shares=dict.fromkeys(labels, 0.5))
        Study({"a": kind, "b": second}, path=path)

    open_with(["weld", "bolt"], Range(0, 1))
    execute(path, "DELETE FROM study WHERE key = 'labels'")
    open_with(["weld", "bolt"], Range(0, 1))  # It keeps the first it gets.
    with pytest.raises(StudyError, match=r"categories \['weld', 'bolt'\], not \['bolt"):
        open_with(["bolt", "weld"], Range(0, 1))
    with pytest.raises(StudyError, match=r"ranges are the columns \[1\], not \[\]"):
        open_with(["weld", "bolt"], stats.uniform())


def test_sqlite_takes_the_path_of_a_windows_share(path):
    share = PureWindowsPath(f"/{path}")  # POSIX reads //tmp/a as the local /tmp/a.
    assert share.drive.startswith("\\\\")
    Connection(share, "mode=rwc").close()
    assert path.exists()
    assert uri_of(PureWindowsPath("C:/a b.db")) == "file:///C:/a%20b.db"


def test_a_commit_asks_the_drive_to_flush(path):
    with opened(path).store.writing() as transaction:
        assert transaction.execute("PRAGMA fullfsync").fetchone()[0] == 1


def ask_and_tell(path):
    study = opened(path)
    for _ in range(8):
        x = study.ask()
        study.tell(x, wavy(x))


def test_two_processes_share_a_file(path):
    with ProcessPoolExecutor(2, FORK) as pool:
        list(pool.map(ask_and_tell, [path, path]))
    assert len(opened(path).X.unique(dim=0)) == 16


def run_to(path, budget):
    opened(path).run(wavy, budget, progress=False)


def test_a_second_run_is_refused(path):
    def f(x):
        with pytest.raises(StudyError, match="Another `run`"):
            run_to(path, 5)
        with pytest.raises(StudyError, match="Another `run`"):
            pool.submit(run_to, path, 5).result()
        return 1.0

    with ProcessPoolExecutor(1, FORK) as pool:
        pool.submit(int).result()
        opened(path).run(f, 1, progress=False)
    assert opened(path).Y.tolist() == [[1.0]]


@pytest.mark.filterwarnings("ignore:.*never finished")  # Chance may hit a point thrice.
def test_fifty_kills_lose_and_repeat_nothing(path):
    log, rng = path.with_name("calls"), np.random.default_rng(0)

    def f(x):
        with log.open("a") as file:
            file.write(f"{x[0].tolist()}\n")
        return wavy(x)

    def victim():
        study = opened(path)
        started.set()
        study.run(f, budget=10**6, progress=False)

    opened(None).run(wavy, budget=7, progress=False)  # Compiles once, for every child.
    torch.eye(300).matrix_power(2).exp()  # Starts threads, which a child lacks.
    stored = []
    for kill in range(50):
        log.write_text("")
        started = FORK.Event()
        process = FORK.Process(target=victim)
        process.start()
        assert started.wait(60)
        if kill % 10 == 0:  # A fit may take longer than the wait below.
            until(lambda: log.read_text().count("\n") > 2)
        time.sleep(rng.uniform(0, 0.04))
        os.kill(process.pid, signal.SIGKILL)
        process.join()
        assert process.exitcode == -signal.SIGKILL
        study, calls = opened(path), log.read_text().splitlines()
        now = [str(x) for x in study.X.tolist()]
        assert now[: len(stored)] == stored and not set(calls) & set(stored)
        assert set(calls[:-1]) <= set(now) and len(study.pending) <= 1
        stored = now
    assert len(set(stored)) == len(stored) >= 10
    torch.testing.assert_close(study.Y, wavy(study.X))


def fill_the_disk(path):
    """Runs in a child, where the system refuses every write to a file."""
    study, (soft, hard) = opened(path), resource.getrlimit(resource.RLIMIT_FSIZE)

    def f(x):
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, hard))
        return 42.0

    with pytest.raises(StorageError, match="42.0") as in_run:
        study.run(f, budget=5, progress=False)
    with pytest.raises(StorageError) as in_tell:
        study.tell(design(2), [1.0, 2.0])
    resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert len(study.X) == 0
    for error in (in_run.value, in_tell.value):
        study.tell(error.X, error.Y)


def test_a_full_disk_gives_back_the_result(path):
    with ProcessPoolExecutor(1, FORK) as pool:
        pool.submit(fill_the_disk, path).result()
    study = opened(path)
    assert study.Y.tolist() == [[42.0], [1.0], [2.0]] and len(study.pending) == 0


def die(x):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_broken_pool_is_not_blamed_on_the_simulator(path):
    study = opened(path)
    with (
        ProcessPoolExecutor(2, FORK) as pool,
        pytest.raises(StudyError, match="executor"),
    ):
        study.run(die, budget=9, executor=pool, workers=2, progress=False)
    assert len(study.failed) == 0
    study.run(wavy, budget=9, progress=False)
    assert len(study.X) == 9 and len(study.pending) == 0


def test_an_empty_file_is_a_new_study_with_its_limits_in_any_form(path, monkeypatch):
    path.touch()
    monkeypatch.setattr(CandidateSet, "from_distribution", None)  # It is not reached.
    for p_x in (
        CandidateSet.from_samples(np.eye(501)),
        stats.multivariate_normal(np.zeros(501)),
        torch.distributions.MultivariateNormal(torch.zeros(501), torch.eye(501)),
    ):
        with pytest.raises(InputError, match="`p_x` has 501 inputs"):
            Study(p_x, path=path)
    assert path.read_bytes() == b""
