"""Seconds for each run of a focused study that stops at its precision, with its answer.

It uses only what every release has, so that it can time another checkout too:

    PYTHONPATH=OTHER python benchmarks/speed_focus.py
"""

import json
import sys
import time
import warnings

import numpy as np
from scipy import stats

import botorch_glw as glw

LAWS = {
    "10 inputs": [stats.norm()] * 10,
    "10 truncated normals": [stats.truncnorm(-5, 5.5)] * 10,
    "150 inputs": [stats.norm()] * 150,
}
PROBABILITIES = 1e-3, 1e-6


def timed(p_x, probability, budget=400):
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
    return {name: [timed(LAWS[name], p) for p in PROBABILITIES] for name in names}


if __name__ == "__main__":
    print(json.dumps(times(sys.argv[1:] or LAWS)))
