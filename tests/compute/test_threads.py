import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info

from botorch_glw import AdaptiveLikelihoodWeighted, GeneralizedLikelihoodWeighted
from botorch_glw._compute import threads
from botorch_glw._compute.threads import parallel_map
from tests.helpers import campaign, design, small_candidates, wavy

pytestmark = pytest.mark.usefixtures("two_threads")


def samples(seed):
    candidates, X = small_candidates(2**16), design(5, seed)
    X = campaign(wavy, X, candidates, GeneralizedLikelihoodWeighted, 10)[0]
    return campaign(wavy, X, candidates, AdaptiveLikelihoodWeighted, 12)[0].tolist()


def test_one_torch_thread_means_one_thread_and_the_same_samples():
    def worker(_):
        time.sleep(0.01)
        return threading.get_ident()

    expected, before = samples(0), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        assert set(parallel_map(worker, range(8))) == {threading.get_ident()}
        assert samples(0) == expected
    finally:
        torch.set_num_threads(before)


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda i: 1 / i, [3, 2, 1, 0])


def held_job():
    """A job whose helper is within the first of three items, until released."""
    entered, released = threading.Event(), threading.Event()

    def work(i):
        if i == 0:
            entered.set()
            assert released.wait(60)
        return -i

    job = threads.in_background(work, range(3))
    assert entered.wait(60)
    return job, released


def test_a_job_goes_on_until_the_caller_joins_it():
    job, released = held_job()
    released.set()
    assert job.finish() and job.results == {0: 0, 1: -1, 2: -2}


def test_a_cancelled_job_waits_for_what_has_begun_and_is_not_finished():
    job, released = held_job()
    threading.Timer(0.2, released.set).start()
    job.cancel()
    assert job.results == {0: 0} and not job.finish()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="No fork")
def test_a_forked_child_neither_waits_for_a_job_nor_takes_it_as_finished():
    job, released = held_job()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(3 + job.finish()), daemon=True
    )
    child.start()
    child.join(60)
    released.set()
    assert child.exitcode == 3 and job.finish()


def test_the_caller_does_the_work_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", lambda pid: threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]


def test_campaigns_in_threads_equal_campaigns_in_turn():
    expected, limits = [samples(seed) for seed in range(4)], threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(samples, range(4))) == expected
    assert threadpool_info() == limits


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_worker_processes_after_the_parent_has_used_its_threads(method):
    expected = samples(0)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(samples, (0,)).get(timeout=120) == expected


def test_torch_lends_its_threads_to_the_loops_in_this_thread_alone():
    limit = threads.thread_limit()
    with threads.serial_torch(), ThreadPoolExecutor(1) as pool:
        assert (torch.get_num_threads(), threads.thread_limit()) == (1, limit)
        assert pool.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 2
