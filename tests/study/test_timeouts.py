import functools
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from botorch_glw import FailureWarning, Study, StudyError
from botorch_glw.study import _run
from tests.helpers import BOUNDS, P_X
from tests.programs.solvers import alive
from tests.study.running import FIRST, FORK, SECOND, counts, forked, run, until

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.usefixtures("cheap_surrogate"),
]
TIMEOUT = 0.4


@pytest.fixture
def study():
    return Study(P_X, BOUNDS)


@pytest.mark.parametrize(
    ("executor", "workers"),
    [(nullcontext, 2), (lambda: ThreadPoolExecutor(1), 2)],
    ids=["threads", "a pool of one"],
)
def test_the_run_goes_on_and_a_late_result_replaces_the_failure(
    study, executor, workers
):
    release = threading.Event()

    def f(x):
        return 7.0 if x[0, 0] == FIRST and release.wait(60) else 1.0

    with executor() as pool:
        run(study, f, executor=pool, workers=workers, timeout=TIMEOUT)
    assert counts(study) == (3, 1, 0)
    assert study.failure_messages == ["No result within the `timeout` of 0.4 s."]
    release.set()
    until(lambda: counts(study) == (4, 0, 0))
    assert (study.X[-1, 0], study.Y[-1, 0]) == (FIRST, 7.0)


@pytest.mark.parametrize("executor", [nullcontext, lambda: ThreadPoolExecutor(1)])
def test_with_one_worker_an_overdue_call_is_stopped(study, executor, tmp_path):
    release, went_on = threading.Event(), []

    def f(x):
        if x[0, 0] == SECOND:
            release.wait(60)
            went_on.append(x)
        return careless_wrapper(tmp_path / "pid", x)

    before = set(threading.enumerate())
    with executor() as pool:
        run(study, f, executor=pool, timeout=TIMEOUT)
    release.set()
    until(lambda: set(threading.enumerate()) <= before)
    assert counts(study) == (2, 2, 0) and not went_on
    assert not alive([int((tmp_path / "pid").read_text())])


def test_the_next_call_does_not_start_beside_a_process_that_cannot_be_ended(
    study, tmp_path
):
    wait = f"until [ -e {tmp_path}/go ]; do sleep 0.05; done"
    with pytest.raises(StudyError, match="still running"):
        run(study, lambda x: os.system(wait), timeout=TIMEOUT)
    (tmp_path / "go").touch()
    assert counts(study) == (0, 1, 1)


def test_a_late_result_that_cannot_be_stored_is_shown(tmp_path):
    study, release = Study(P_X, BOUNDS, path=tmp_path / "s.db"), threading.Event()
    with pytest.raises(StudyError, match="No run has given a result.*`timeout`"):
        run(study, lambda x: release.wait(60) and 7.5, 1, timeout=0.01)
    (tmp_path / "s.db").unlink()
    with pytest.warns(FailureWarning, match=r"X=\[\[.*\]\], Y=\[\[7.5\]\]") as caught:
        release.set()
        until(lambda: len(caught))


def test_a_hung_evaluation_does_not_keep_the_process_alive(study):
    def script():
        run(
            study, lambda x: time.sleep(600) if x[0, 0] == FIRST else 1, timeout=TIMEOUT
        )

    process = FORK.Process(target=script)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


def nap(x):
    time.sleep(0.01)
    return 1.0


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, forked])
def test_time_in_the_queue_does_not_count(study, pool, monkeypatch):
    monkeypatch.setattr(_run, "_GRACE", 0.0)
    with pool(1, initializer=functools.partial(time.sleep, 2 * TIMEOUT)) as executor:
        run(study, nap, executor=executor, workers=4, timeout=TIMEOUT)
    assert counts(study) == (4, 0, 0)


def careless_wrapper(pid_file, x):
    if x[0, 0] == FIRST:
        try:
            subprocess.run(["sh", "-c", 'echo $$ > "$0"; exec sleep 600', pid_file])
        except BaseException:
            return 0.0
    return 1.0


def test_a_process_pool_stops_the_program_and_trusts_nothing_after(study, tmp_path):
    f = functools.partial(careless_wrapper, tmp_path / "pid")
    with forked(1) as pool:
        assert counts(run(study, f, executor=pool, timeout=TIMEOUT)) == (3, 1, 0)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def like_compiled_code(flag, x):
    if x[0, 0] == FIRST:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        until(flag.exists)
    return 1.0


def test_a_worker_that_cannot_be_interrupted_is_not_waited_for(
    study, tmp_path, monkeypatch
):
    monkeypatch.setattr(_run, "_GRACE", 0.0)
    monkeypatch.setattr(_run, "_STARVED", 0.1)
    f = functools.partial(like_compiled_code, tmp_path / "flag")
    with forked(1) as pool:
        with pytest.raises(StudyError, match="no free worker"):
            run(study, f, executor=pool, timeout=0.1)
        assert counts(study) == (0, 1, 1) and study.failed[0, 0] == FIRST
        (tmp_path / "flag").touch()


class Requeuing(ThreadPoolExecutor):
    """Like a cluster whose first worker is lost, and is long in being replaced."""

    def submit(self, fn, *args):
        (first := FORK.Process(target=fn, args=args)).start()
        first.join()
        return super().submit(lambda: time.sleep(2 * TIMEOUT) or fn(*args))


def test_nor_does_the_wait_for_a_worker_that_was_lost(study, monkeypatch):
    monkeypatch.setattr(_run, "_GRACE", 0.0)
    home = os.getpid()
    with Requeuing(1) as executor:
        options = {"executor": executor, "timeout": TIMEOUT}
        run(study, lambda x: os.getpid() == home or os._exit(0), 1, **options)
        assert counts(study) == (1, 0, 0)
