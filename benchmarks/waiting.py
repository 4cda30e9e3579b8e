"""The jobs that a user waits for, in CPU seconds of one core, and their peak memory.

It uses only what every release has, so `--against` times another checkout beside it.
Each job runs in a process of its own. With another checkout it takes up to 8 minutes.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import botorch_glw as glw

LEVEL = 3.5
FOCUS = glw.Focus("upper", threshold=LEVEL)
# Three modes that reach the level at like distances and unlike slopes.
DISTANCES, SLOPES = np.array([4.0, 4.2, 4.1]), np.array([1.0, 2.5, 1.5])


def response(X, turn=0):
    """A ridge that bends, and an interaction. Each `turn` has another direction."""
    X = np.roll(X, turn, axis=1) + turn / 100
    weights = 1 / np.sqrt(np.arange(1.0, X.shape[1] + 1))
    ridge = X @ weights / np.linalg.norm(weights)
    return ridge + 0.3 * np.sin(ridge) + 0.1 * X[:, 0] * X[:, 1]


def answer(study):
    event = study.response().event(LEVEL, "upper")
    return float(event.probability), event.interval


def told(outputs=1, dim=10, runs=100):
    """A study that has been told its runs. The worst of its outputs is the response."""
    X = 1.5 * stats.norm.ppf(stats.qmc.LatinHypercube(dim, seed=0).random(runs))
    several = {
        "outputs": [f"y{j}" for j in range(outputs)],
        "objective": lambda Y: Y.amax(-1),
    }
    study = glw.Study(
        [stats.norm()] * dim, focus=FOCUS, **several if outputs > 1 else {}
    )
    study.tell(X, np.stack([response(X, j) for j in range(outputs)], 1))
    return study


def report(study):
    with tempfile.TemporaryDirectory() as folder:
        study.report(Path(folder, "report.html"))


def unfocused():
    study = glw.Study([stats.norm()] * 20)
    study.run(lambda x: response(x.numpy())[0], 150, progress=False)
    answer(study)


def modes():
    """The worst of three modes in eight inputs, with a slight bend in all of them."""
    for seed in range(2):
        axes = stats.ortho_group.rvs(8, random_state=seed)[:3]

        def f(x, axes=axes):
            x = x.numpy()[0]
            return LEVEL + max(SLOPES * (axes @ x - DISTANCES)) + 0.03 * np.cos(x).sum()

        study = glw.Study([stats.norm()] * 8, focus=FOCUS, seed=seed)
        study.run(f, 116, precision=0.1, progress=False)
        answer(study)


JOBS = {
    "answer": lambda: answer(told()),
    "report": lambda: report(told()),
    "outputs": lambda: answer(told(12)),
    "unfocused": unfocused,
    "modes": modes,
    "memory": lambda: report(told(20)),
}
TITLES = {
    "answer": "The fit and the first answer, in 10 inputs with 100 runs",
    "report": "The same with the report",
    "outputs": "The fit and an answer for 12 outputs",
    "unfocused": "A study of 150 runs without a focus, in 20 inputs",
    "modes": "Two focused studies with three modes, in 8 inputs",
    "memory": "The fit and the report for 20 outputs",
}


def measure(name):
    """The CPU seconds of a job in this process, and the peak memory in GB."""
    with warnings.catch_warnings(action="ignore"):
        small = glw.Study([stats.norm()] * 2, focus=FOCUS)  # Loads the compiled loops.
        small.run(lambda x: response(x.numpy())[0], 12, progress=False)
        (report if name in ("report", "memory") else answer)(small)
        start = time.process_time()
        JOBS[name]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # In kB, except on macOS.
    return time.process_time() - start, peak / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def in_checkout(folder, name):
    one = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | one | {"PYTHONPATH": str(folder)}
    command = [sys.executable, __file__, "--here", name]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(JOBS)}")
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.names) - set(JOBS):
        parser.error(f"there is no job {min(unknown)!r}")
    if args.against and not (args.against / "botorch_glw").is_dir():
        parser.error(f"{args.against} holds no botorch_glw")
    if args.here:
        print(json.dumps(measure(*args.names)))
        return
    for name in args.names or JOBS:
        seconds, peak = in_checkout(Path(__file__).parents[1], name)
        line = f"{TITLES[name]}: {seconds:.1f} s and {peak:.2f} GB"
        if args.against and name != "memory":  # Earlier releases need many minutes.
            other, _ = in_checkout(args.against.resolve(), name)
            line += f", against {other:.1f} s. The ratio is {seconds / other:.2f}"
        print(line + ".", flush=True)


if __name__ == "__main__":
    main()
