"""What a default `Study` makes its user wait for, and how that grows."""

import sys
import time
import warnings

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

import botorch_glw as glw
from benchmarks import speed_processes, speed_steps

LEVEL = 3.5


def response(X):
    """Of any number of normal inputs: a ridge that bends, and an interaction."""
    weights = 1 / torch.arange(1.0, X.shape[1] + 1).double().sqrt()
    ridge = X @ weights / weights.norm()
    return ridge + 0.3 * ridge.sin() + 0.1 * X[:, 0] * X[:, 1]


def answer(study):
    with warnings.catch_warnings(action="ignore"):
        found = study.response()
        return found.exceedance(LEVEL), found.exceedance_interval(LEVEL)


def timed(dim, budget, size):
    """Seconds for a study, its first answer and a stock posterior, and the peak."""
    small = glw.Study([stats.norm()] * 2)  # Loads the compiled loops.
    small.run(response, 10, progress=False)
    answer(small)
    start = time.perf_counter()
    candidates = glw.CandidateSet.from_distribution([stats.norm()] * dim, n=size)
    study = glw.Study(candidates)
    study.run(response, budget, progress=False)
    ran = time.perf_counter()
    answer(study)
    found = {"run": ran - start, "answer": time.perf_counter() - ran}
    found["peak"] = speed_processes.resident("VmHWM") if sys.platform == "linux" else 0
    unit = Normalize(dim, bounds=candidates.bounds)
    stock = SingleTaskGP(study.X, study.Y, input_transform=unit).eval()
    found["stock"] = speed_steps.stock_time(stock, candidates.X, chunks=[256])
    return {"inputs": dim, "runs": budget} | found


def waits(shapes, size):
    return [speed_processes.in_fresh_process(timed, *shape, size) for shape in shapes]


def busy_workers(workers, rounds, seconds):
    """Threads on a simulator of 8 inputs that takes `seconds`, with the bar shown."""

    def f(x):
        time.sleep(seconds)
        return response(x)

    study, start = glw.Study([stats.norm()] * 8), time.perf_counter()
    study.run(f, workers * rounds, workers=workers)
    share = rounds * seconds / (time.perf_counter() - start)
    return {f"Share of the time that {workers} workers are busy": share}


def more_outputs(count, budget):
    """A study of five inputs whose outputs are shifted copies, against one output's."""

    def seconds(m):
        start = time.perf_counter()
        study = glw.Study([stats.norm()] * 5, outputs=[f"y{j}" for j in range(m)])
        study.run(
            lambda x: [response(x + j / m) for j in range(m)], budget, progress=False
        )
        return time.perf_counter() - start

    seconds(1)
    return {f"A study of {count} outputs over one's": seconds(count) / seconds(1)}
