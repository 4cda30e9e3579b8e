"""Seconds for each run of a focused study that stops at its precision, with its answer.

It uses only what every release has, so `--against` times another checkout beside it.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import botorch_glw as glw

LAWS = {
    "10 inputs": [stats.norm()] * 10,
    "10 truncated normals": [stats.truncnorm(-5, 5.5)] * 10,
    "150 inputs": [stats.norm()] * 150,
}
SPARE = 100  # The budget, beyond one run for each input.
PROBABILITIES = 1e-3, 1e-6


def timed(p_x, probability, budget):
    """A smooth ridge with an interaction, whose event has about that probability."""
    weights = 1 / np.sqrt(np.arange(1.0, len(p_x) + 1))
    weights, beta = weights / np.linalg.norm(weights), stats.norm.isf(probability)

    def f(x):
        x = x.numpy()[0]
        return np.exp((x @ weights + 0.01 * x[0] * x[1]) / 5)

    start, level = time.perf_counter(), np.exp(beta / 5)
    with warnings.catch_warnings(action="ignore"):
        study = glw.Study(p_x, focus=glw.Focus("upper", threshold=level))
        study.run(f, budget, precision=0.1, progress=False)
        event = study.response().event(level, "upper")
    return time.perf_counter() - start, len(study.X), float(event.probability)


def times(names):
    """For each, the seconds, runs and estimate at each of `PROBABILITIES`."""
    timed([stats.norm()] * 2, 1e-2, 12)  # Loads the compiled loops.
    return {
        name: [timed(LAWS[name], p, len(LAWS[name]) + SPARE) for p in PROBABILITIES]
        for name in names
    }


def in_checkout(folder, name):
    """The seconds for each run, and the runs."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    printed = subprocess.check_output([sys.executable, __file__, name], env=environment)
    seconds, runs, _ = np.sum(json.loads(printed)[name], axis=0)
    return seconds / runs, runs / len(PROBABILITIES)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(LAWS))
    parser.add_argument("--against", type=Path)
    args = parser.parse_args()
    if args.against is None:
        print(json.dumps(times(args.names)))
    for name in args.names if args.against else ():
        folders = Path(__file__).parents[1], args.against.resolve()
        (own, runs), (other, theirs) = (in_checkout(folder, name) for folder in folders)
        print(
            f"{name}: {own:.3f} s for each of {runs:g} runs, against {other:.3f} s for "
            f"each of {theirs:g}. The ratio is {own / other:.2f}.",
            flush=True,
        )


if __name__ == "__main__":
    main()
