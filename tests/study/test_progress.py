import os
import signal

import pytest
from tqdm import std, tqdm

from botorch_glw import Study
from tests.helpers import BOUNDS, P_X
from tests.study.running import FORK, total

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def test_a_child_that_died_with_tqdms_lock_holds_up_no_run():
    def die_with_it():
        tqdm.get_lock().acquire()
        os.kill(os.getpid(), signal.SIGKILL)

    def family():
        std.TqdmDefaultWriteLock.mp_lock = FORK.RLock()  # Not the test runner's own.
        tqdm.set_lock(std.TqdmDefaultWriteLock())
        child = FORK.Process(target=die_with_it)
        child.start()
        child.join()
        study = Study(P_X, BOUNDS)
        study.run(total, 1, progress=False)
        study.run(total, 2, progress=True)

    parent = FORK.Process(target=family)
    parent.start()
    parent.join(60)
    parent.kill()
    assert parent.exitcode == 0
