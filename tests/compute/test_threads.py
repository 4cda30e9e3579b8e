import multiprocessing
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
