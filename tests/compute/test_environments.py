"""Settings of Numba, and ends of the interpreter, that need a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_glw._compute import lanes

ROOT = Path(__file__).parents[2]


def output(script, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout.split()


# The module is run on its own, which spares the import of torch.
WIDTH_ON_A_HOST_WITH_AVX512 = """
import runpy, sys
from llvmlite import binding
features = binding.get_host_cpu_features()
features["avx512f"] = True
binding.get_host_cpu_features = lambda: features
print(runpy.run_path(sys.argv[1])["WIDTH"])
"""


@pytest.mark.parametrize(
    ("target", "width"), [({}, "32"), ({"NUMBA_CPU_NAME": "generic"}, "8")]
)
def test_the_width_is_that_of_the_target_which_keys_the_disk_cache(target, width):
    assert output(WIDTH_ON_A_HOST_WITH_AVX512, lanes.__file__, **target) == [width]


WITHOUT_THE_COMPILER = """
import warnings, torch
import botorch_glw as glw
from tests.helpers import *
warnings.simplefilter("error")
candidates, X = small_candidates(200), design(16)
cache = glw.PosteriorCache(candidates)
for n in (8, 16):  # A rebuild, and an update.
    model = stock_gp(X[:n], wavy(X[:n]))
    moments = posterior_moments(model, candidates.X)
    torch.testing.assert_close(cache.moments(model), moments)
acqf = glw.GeneralizedLikelihoodWeighted(model, candidates, bandwidth=0.15)
print(float(glw.optimize_acqf_mcdo(acqf)[1] / dense_glw(*moments, candidates).max()))
model = glw.fit_surrogate(X, wavy(X), BOUNDS)
glw.optimize_acqf_mcdo(glw.AdaptiveLikelihoodWeighted(model, small_candidates(16)))
"""


def test_the_loops_give_the_dense_results_without_the_compiler():
    (ratio,) = output(WITHOUT_THE_COMPILER, NUMBA_DISABLE_JIT="1")
    assert float(ratio) == pytest.approx(1, rel=0.01)


CACHED = """
import resource, sys
sys.path.insert(0, sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]), -1))
from formula import f
print(f(3), sum(f.stats.cache_hits.values()))
"""


def test_a_cache_over_its_quota_or_cut_short_costs_only_a_compilation(tmp_path):
    def define(formula):
        source = "from botorch_glw._compute.jit import jit\n@jit()\ndef f(x): return "
        (tmp_path / "formula.py").write_text(source + formula)

    def call(quota=-1):
        return output(CACHED, tmp_path, str(quota), NUMBA_CACHE_DIR=str(tmp_path))

    define("x")
    assert call() == ["3", "0"]
    define("x * x")
    assert call(quota=4096) == ["9", "0"]  # Room for the index, and not for the code.
    assert call() == ["9", "0"] and call() == ["9", "1"]
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert call() == ["9", "0"]


AFTER_THE_MAIN_THREAD = """
import threading, torch
from scipy.stats import norm
import botorch_glw as glw
from botorch_glw._compute.threads import parallel_map
torch.set_num_threads(2)

def late():
    threading.main_thread().join()
    meeting = threading.Barrier(2, timeout=60)
    print(*sorted(parallel_map(lambda _: meeting.wait(), range(2))))
    study = glw.Study([norm()] * 2)
    study.run(lambda x: x.sum() ** 2, 8, progress=False)
    print(len(study.X))

threading.Thread(target=late).start()
"""


def test_a_thread_that_outlives_the_main_one_keeps_its_helpers():
    assert output(AFTER_THE_MAIN_THREAD, NUMBA_NUM_THREADS="2") == ["0", "1", "8"]
