"""Errors of tail probabilities, and the coverage of their 90% intervals."""

import csv
import functools
import itertools

import numpy as np
import torch
from scipy import special, stats

import botorch_glw as glw
from benchmarks import campaigns, common
from benchmarks.reliability_problems import PROBLEMS
from botorch_glw.test_functions._experiments import latin_hypercube

PROBABILITIES = np.array([1e-3, 1e-6])
METHODS = {"glw 3 1": "GLW", "adaptive": "adaptive"}


def true_levels(problem, quick):
    """The levels exceeded with `PROBABILITIES`, by brute force.

    It uses none of the package's sampling: 2^23 Sobol points from a normal of scale 2.
    """
    f = PROBLEMS[problem][0]
    engine, values, weights = stats.qmc.Sobol(f.dim, rng=0), [], []
    for _ in range(2 if quick else 32):
        Z = 2 * special.ndtri(engine.random(2**18) + 2.0**-31)
        columns = zip(f.p_x, Z.T, strict=True)
        X = [
            np.where(z < 0, p.ppf(special.ndtr(z)), p.isf(special.ndtr(-z)))
            for p, z in columns
        ]
        X = torch.from_numpy(np.stack(X, axis=1))
        inside = ((f.bounds[0] <= X) & (f.bounds[1] >= X)).all(dim=1)
        values.append(f(X[inside]).numpy())
        weights.append(np.exp(-3 / 8 * (Z[inside.numpy()] ** 2).sum(axis=1)))
    values, weights = np.concatenate(values), np.concatenate(weights)
    order = np.argsort(-values)
    return np.interp(
        PROBABILITIES, weights[order].cumsum() / weights.sum(), values[order]
    )


def run(job):
    """Rows of the estimate and its interval, each over the true probability."""
    problem, method, seed, levels, budget = job
    f = PROBLEMS[problem][0]
    candidates = glw.CandidateSet.from_distribution(f.p_x, f.bounds, seed=seed)
    start, cache = (
        latin_hypercube(f.bounds, 2 * f.dim + 2, seed),
        glw.PosteriorCache(candidates),
    )
    fit = campaigns.learned(f.bounds, candidates)
    *_, (_, model) = campaigns.models(f, candidates, cache, start, budget, method, fit)
    response = glw.ResponseDistribution.from_model(model, candidates)
    found = np.array(
        [response.exceedance(levels), *response.exceedance_interval(levels)]
    )
    ratios = (found / PROBABILITIES).T.round(4)
    return [
        [problem, method, seed, p, *r]
        for p, r in zip(PROBABILITIES, ratios, strict=True)
    ]


def summary(rows):
    """The median and worst error at each probability, the coverage and the width."""
    p, estimate, low, high = np.array([row[3:] for row in rows]).T
    errors = [abs(estimate[p == level] - 1) for level in PROBABILITIES]
    covered = (low <= 1) & (high >= 1)
    return [
        *(f"{np.median(e):.1%} ({e.max():.1%})" for e in errors),
        f"{covered.sum()} of {len(covered)}",
        f"{np.median(high - low):.1%}",
    ]


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder = common.output_folder(quick)
    names = ["cantilever (3)"] if quick else list(PROBLEMS)
    levels = common.in_processes(functools.partial(true_levels, quick=quick), names)
    jobs = [
        (name, method, seed, y, 20 if quick else PROBLEMS[name][1])
        for name, y in zip(names, levels, strict=True)
        for method, seed in itertools.product(METHODS, range(1 if quick else 5))
    ]
    rows = list(itertools.chain(*common.in_processes(run, jobs)))
    with (folder / "reliability.csv").open("w") as file:
        header = ["problem", "method", "seed", "probability", "estimate", "low", "high"]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    for method, label in METHODS.items():
        own = [row for row in rows if row[1] == method]
        table = [
            [n, PROBLEMS[n][1], *summary([r for r in own if r[0] == n])] for n in names
        ]
        header = [
            "Problem (inputs)",
            "Runs",
            "Error at 1e-3",
            "Error at 1e-6",
            "Covered",
            "Width",
        ]
        common.print_table(label, header, [*table, ["all", "", *summary(own)]])


if __name__ == "__main__":
    main()
