import multiprocessing
import os
import signal
import subprocess
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from botorch_glw import FailureWarning, InputError, Study, StudyError
from tests.helpers import BOUNDS, P_X
from tests.study.running import FIRST, FORK, SECOND, counts, forked, run, total, until

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.usefixtures("cheap_surrogate"),
]


@pytest.fixture
def study(tmp_path):
    return Study(P_X, BOUNDS, path=tmp_path / "s.db")


@pytest.mark.parametrize("gap", [None, [None], np.ma.masked])
def test_a_missing_result_is_a_failure(study, gap):
    run(study, lambda x: gap if x[0, 0] == FIRST else 1.0)
    assert counts(study) == (3, 1, 0) and study.failed[0, 0] == FIRST


def test_a_forgotten_return_is_named_and_marks_no_region_as_failing(study):
    with pytest.raises(InputError, match="must return its result.*None"):
        run(study, lambda x: None, 100)
    run(study, total, 14).response()  # A warning would be an error.
    assert counts(study) == (6, 8, 0)


def with_a_graph(x):
    return x.requires_grad_().sum()  # torch refuses to send this to another process.


def test_a_result_becomes_a_float_in_the_worker(study):
    with forked(1) as pool:
        assert counts(run(study, with_a_graph, executor=pool)) == (4, 0, 0)


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step}, residual {residual}")

    def __reduce__(self):  # It pickles, and fails to unpickle.
        return Diverged, self.args


def diverge(x):
    raise Diverged(3, 0.5)


def divide(x):
    return 1 / 0


def test_a_workers_exception_comes_with_its_traceback_and_breaks_no_pool(study):
    with forked(1) as pool:
        with pytest.raises(StudyError, match="(?s)Diverged: step 3.*in diverge"):
            run(study, diverge, 2, executor=pool)
        with pytest.raises(ZeroDivisionError) as caught:
            run(study, divide, 3, executor=pool)
    assert "in divide" in "".join(traceback.format_exception(caught.value))
    assert study.failure_messages[0] == "Diverged: step 3, residual 0.5"


def test_the_simulators_own_broken_pool_is_its_failure(study):
    def f(x):
        if x[0, 0] == FIRST:
            with forked(1) as inner:
                inner.submit(os._exit, 1).result()
        return 1.0

    assert counts(run(study, f)) == (3, 1, 0)


class Unloadable:
    """Like a notebook's function in a spawned worker."""

    def __call__(self, x):
        return 1.0

    def __reduce__(self):
        return int, ("not a number",)


def shut_down():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    return pool


@pytest.mark.parametrize(
    ("executor", "f"),
    [
        (lambda: forked(1), lambda x: 1.0),
        (lambda: forked(1), Unloadable()),
        (lambda: forked(1, initializer=os._exit, initargs=(1,)), total),
        (shut_down, total),
    ],
    ids=["unsendable", "unloadable", "no worker", "shut down"],
)
def test_no_fault_of_an_executor_costs_budget_however_often(study, executor, f):
    for _ in range(4):
        with executor() as pool, pytest.raises(StudyError, match="The executor"):
            run(study, f, executor=pool)
    assert counts(run(study, total)) == (4, 0, 0) and study.X[0, 0] == FIRST


def test_a_pool_that_drops_its_queue_ends_the_run_and_keeps_the_running_result(study):
    release = threading.Event()

    def f(x):
        until(lambda: pool._work_queue.qsize())
        pool.shutdown(wait=False, cancel_futures=True)  # It wakes no `futures.wait`.
        assert release.wait(60)
        return 7.0

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(StudyError, match="cancelled"):
            run(study, f, executor=pool, workers=2)
        release.set()
    assert study.Y.tolist() == [[7.0]] and counts(study) == (1, 0, 1)


def crash_at_the_second(x):
    time.sleep(0.05 if x[0, 0] == SECOND else 0.2)
    if x[0, 0] == SECOND:
        os.kill(os.getpid(), signal.SIGKILL)
    return 1.0


def test_a_point_that_keeps_killing_the_pool_fails_and_its_neighbours_do_not(study):
    for _ in range(3):
        assert len(study.failed) == 0
        with forked(3) as pool, pytest.raises(StudyError, match="The executor"):
            run(study, crash_at_the_second, executor=pool, workers=3)
    with forked(3) as pool:
        run(study, crash_at_the_second, executor=pool, workers=3)
    assert counts(study) == (3, 1, 0) and study.failed[0, 0] == SECOND
    assert "died" in study.failure_messages[0]


def test_a_point_that_keeps_killing_the_study_fails_until_it_is_told(study):
    def f(x):
        return os._exit(9) if x[0, 0] == SECOND else 1.0

    for _ in range(3):
        process = FORK.Process(target=run, args=(study, f))
        process.start()
        process.join()
        assert process.exitcode == 9 and counts(study) == (1, 0, 1)
    with pytest.warns(FailureWarning, match="started 3 times.*crashed"):
        run(study, lambda x: 1.0)
    assert counts(study) == (3, 1, 0)
    study.tell(study.failed, [2.0])
    assert counts(study) == (4, 0, 0)


def test_a_point_that_keeps_needing_ctrl_c_is_set_aside_at_no_cost(study):
    def f(x):
        if x[0, 0] == SECOND:
            raise KeyboardInterrupt
        return 1.0

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            run(study, f)
    with pytest.warns(FailureWarning, match="stays pending.*`timeout`") as caught:
        run(study, f)
    assert counts(study) == (4, 0, 1) and study.pending[0, 0] == SECOND
    assert caught[0].filename.endswith("tests/study/running.py")


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"timeout": 60}])
def test_the_loop_needs_no_pool_once_the_script_has_ended(study, options, monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert counts(run(study, total, **options)) == (4, 0, 0)


def killed_by(name, shell):
    return subprocess.run(
        ["sh", "-c", f"{shell} 'kill -{name} $$'; exit $?"], check=True
    )


def wrapped():
    try:
        killed_by("TERM", "sh -c")
    except subprocess.CalledProcessError as error:
        raise RuntimeError("The solver failed.") from error


def interrupted():
    raise InterruptedError("It was ended from outside.")


@pytest.mark.parametrize(
    "end", [lambda: killed_by("TERM", "exec sh -c"), wrapped, interrupted]
)
def test_a_simulator_that_is_ended_from_outside_is_run_again(study, end):
    calls = []

    def f(x):
        calls.append(first := float(x[0, 0]))
        twice = first == FIRST and calls.count(FIRST) < 3
        return end() if twice or first == SECOND else 1.0

    assert counts(run(study, f, 3)) == (2, 1, 0) and study.failed[0, 0] == SECOND
    assert calls[:6] == [FIRST] * 3 + [SECOND] * 3 and len(calls) == 7


def test_a_simulator_that_crashes_by_itself_is_not(study):
    run(study, lambda x: killed_by("FPE", "exec sh -c") if x[0, 0] == FIRST else 1.0)
    assert study.failure_messages[0].startswith("CalledProcessError")


def in_a_pool_under(folder, study):
    tempfile.tempdir = str(folder)
    multiprocessing.current_process()._config.pop("tempdir", None)
    with forked(1) as pool:
        run(study, total, 2, executor=pool)


def test_a_pool_works_where_tmpdir_is_too_long_for_a_socket(study, tmp_path):
    (folder := tmp_path / ("t" * 110)).mkdir()
    (process := FORK.Process(target=in_a_pool_under, args=(folder, study))).start()
    process.join()
    assert counts(study) == (2, 0, 0)
