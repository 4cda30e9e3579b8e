"""What needs a fresh process to measure: peak memory, importing and compiling."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize

import botorch_glw as glw
from benchmarks import common, speed_steps


def resident(field):
    """Bytes in memory now ("VmRSS") or at the peak ("VmHWM"). Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def grow(size, n, max_bytes):
    """The memory that growing a cache to `n` rows adds, the last picks, and a step."""
    candidates, small = speed_steps.candidate_set(size), speed_steps.candidate_set(64)
    glw.optimize_acqf_mcdo(glw.LikelihoodWeighted(speed_steps.model_of(8), small))
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before, cache = (
        resident("VmRSS"),
        glw.PosteriorCache(candidates, max_bytes=max_bytes),
    )
    picks = []
    for rows in [*range(n // 8, n - 2, n // 8), n - 2, n - 1, n]:
        model, start = speed_steps.model_of(rows), time.perf_counter()
        acqf = glw.GeneralizedLikelihoodWeighted(model, candidates, cache=cache)
        picks.append(glw.optimize_acqf_mcdo(acqf)[0].tolist())
    return resident("VmHWM") - before, picks, time.perf_counter() - start


def ensemble_peak(size):
    X, Y = (column[:100] for column in speed_steps.data())
    unit = Normalize(3, bounds=speed_steps.F.bounds)
    model = EnsembleMapSaasSingleTaskGP(X, Y, num_taus=8, input_transform=unit)
    candidates = speed_steps.candidate_set(size)
    glw.optimize_acqf_mcdo(glw.GeneralizedLikelihoodWeighted(model, candidates))
    return resident("VmHWM")


def in_fresh_process(function, *args):
    with common.fresh_processes().Pool(1) as pool:
        return pool.apply(function, args)


def memory(size, n):
    if sys.platform != "linux":
        return {}
    store = 8 * size * n
    full, picks, fast = in_fresh_process(grow, size, n, 2**32)
    part, same, slow = in_fresh_process(grow, size, n, store // 4)
    return {
        f"Peak memory at N = {size:,}, n = {n}, over 8 N n": full / store,
        "The same with a quarter of the budget": part / store,
        "It picks the same points": picks == same,
        "Its step over the full budget's": slow / fast,
        "Peak of a process with 8 SAAS models, GB": in_fresh_process(
            ensemble_peak, size
        )
        / 1e9,
    }


FIRST_USE = """
import time
times = [time.perf_counter()]
import botorch
times.append(time.perf_counter())
import botorch_glw, scipy.stats
times.append(time.perf_counter())
study = botorch_glw.Study([scipy.stats.norm()] * 2)
study.run(lambda x: x.sin().sum(), 12, progress=False)
study.response().exceedance_interval(1.0)
print(*times, time.perf_counter())
"""


def first_use(repeats):
    """A small study and its answer, with Numba's cache empty and then filled."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-W", "ignore", "-c", FIRST_USE]
            env = os.environ | {"NUMBA_CACHE_DIR": folder}
            cold, warm = (
                np.diff(np.double(subprocess.check_output(command, env=env).split()))
                for _ in range(2)
            )
        runs.append([*warm[:2], cold[2] - warm[2]])
    botorch, own, compiling = np.median(runs, axis=0).tolist()
    return {
        "`import botorch`, s": botorch,
        "The package's import after it, over that": own / botorch,
        "Compiling for a first study and its answer, over that": compiling / botorch,
    }
