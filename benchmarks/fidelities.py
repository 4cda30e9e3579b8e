"""What a cheap second fidelity gains at the same cost, and what a bad one loses."""

import csv
import functools
import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

import botorch_glw as glw
from benchmarks import common
from benchmarks.problems import Formula
from botorch_glw.test_functions._experiments import (
    EXPERIMENTS,
    Experiment,
    latin_hypercube,
)

SEEDS = range(100, 120)  # None was used in development.
COSTS = {0: 0.2, 1: 1.0}
CANDIDATES = 2**11
WEIGHTS = {"glw": (3.0, 1.0), "lw": (0.0, 1.0), "glw t=1.4": (3.0, 1.4)}
PROBABILITIES = (1e-2, 1e-4)


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


FORRESTER = Formula(forrester, [stats.norm(0.5, 0.1)], [[0.0], [1.0]])


@dataclass(frozen=True)
class Problem:
    """A target, its first runs at each level, and low fidelities of `(X, f(X))`.

    The useless one is unrelated to the target. The misleading one is right in the bulk
    and turns back in the tails, so that it looks good where runs are likely.

    The error is taken at the costs in `marks`. The last is the budget, and the one
    before it lacks the cost of the first low runs, which no method can win back.
    """

    experiment: Experiment
    high: int
    low: int
    marks: tuple[int, ...]
    lows: dict


PROBLEMS = {
    "forrester": Problem(
        Experiment(lambda seed: FORRESTER, 4, 12, 1001, 0.2),
        *(2, 10, (8, 10, 12)),
        {
            "good": lambda X, y: 0.5 * y + 10 * (X[:, 0] - 0.5) + 5,
            "useless": lambda X, y: 5 * torch.cos(23 * X[:, 0] + 1),
            "misleading": lambda X, y: 3 * torch.sin(y / 3),
        },
    ),
    "oscillator": Problem(
        EXPERIMENTS["oscillator"],
        *(4, 20, (40, 76, 80)),
        {
            "good": lambda X, y: y + 0.1 * torch.sin(X.sum(dim=1)),
            "useless": lambda X, y: torch.cos(1.3 * X[:, 0]) * torch.cos(X[:, 1] + 1),
            "misleading": lambda X, y: 0.4 * torch.sin(y / 0.4),
        },
    ),
}
# The low fidelity, and the weights. "none" is the same rule with the target alone, and
# "adaptive" is the package's default for one fidelity.
METHODS = [
    ("none", "glw"),
    ("none", "adaptive"),
    *(("good", weights) for weights in WEIGHTS),
    ("useless", "glw"),
    ("misleading", "glw"),
]
HEADER = ["problem", "low", "weights", "seed", "cost", "high runs", "low runs", "error"]
CHECKS = ["covered", "warned", "silently wrong"]


@functools.cache
def setting(name):
    """The target, the grid of the error, and the true distribution on it."""
    experiment = PROBLEMS[name].experiment
    f = experiment.problem(0)
    grid = experiment.quadrature(f)
    options = {"bandwidth": experiment.bandwidth}
    return f, grid, glw.ResponseDistribution(f(grid.X), grid.weights, **options)


def models(name, low, weights, seed, candidates):
    """Yield the cost so far, the fidelity of each run and the model, without end."""
    problem, f = PROBLEMS[name], setting(name)[0]
    alone, cache = low == "none", glw.PosteriorCache(candidates)

    def simulate(X):
        y = f(X[:, : f.dim])
        return y if alone else y.where(X[:, -1] == 1, problem.lows[low](X[:, :-1], y))

    if alone:  # The same cost, spent on the target.
        X = latin_hypercube(f.bounds, problem.high + problem.low // 5, seed)
    else:
        high = latin_hypercube(f.bounds, problem.high, seed)
        X = torch.cat([high, latin_hypercube(f.bounds, problem.low, seed + 10**6)])
        X = torch.column_stack([X, torch.arange(len(X)) < problem.high])
    Y, model = simulate(X), None
    while True:
        options = {"candidates": candidates, "previous": model, "fidelity": not alone}
        model = glw.fit_surrogate(X, Y, **options)
        levels = [1] * len(X) if alone else X[:, -1].tolist()
        yield round(sum(COSTS[level] for level in levels), 6), levels, model
        if weights == "adaptive":
            acqf = glw.AdaptiveLikelihoodWeighted(model, candidates, cache=cache)
        elif alone:
            acqf = glw.IntegratedLikelihoodWeighted(
                model, candidates, *WEIGHTS[weights], cache=cache
            )
        else:
            acqf = glw.MultiFidelityLikelihoodWeighted(
                model, candidates, COSTS, *WEIGHTS[weights]
            )
        x, _ = glw.optimize_acqf_mcdo(acqf)
        X, Y = torch.cat([X, x]), torch.cat([Y, simulate(x)])


def answers(model, grid, truth):
    """Of the tail probabilities: how many are covered, warned of, silently wrong."""
    counts = np.zeros(3, int)
    with warnings.catch_warnings(action="ignore"):  # A query repeats its warnings.
        response = glw.ResponseDistribution.from_model(model, grid)
    for p in PROBABILITIES:
        with warnings.catch_warnings(action="ignore"):  # The grid is the truth here.
            level = truth.quantile(1 - p) + 1e-3 * truth.bandwidth
            exact = truth.exceedance(level)
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = (end / exact for end in response.exceedance_interval(level))
        warned = any(each.category is glw.SurrogateWarning for each in caught)
        silent = (low > 1.1 or high < 0.9) and not warned
        counts += [bool(low <= 1 <= high), warned, bool(silent)]
    return counts.tolist()


def run(job):
    """A row at each mark, from the last model that cost no more."""
    name, low, weights, seed, marks = job
    f, grid, truth = setting(name)
    candidates = glw.CandidateSet.from_distribution(f.p_x, f.bounds, CANDIDATES, seed)
    if low != "none":
        grid = grid.with_fixed_features({f.dim: 1})
    steps, rows = models(name, low, weights, seed, candidates), []
    step = next(steps)
    for mark in marks:
        while step[0] <= mark:
            (_, levels, model), step = step, next(steps)
        with warnings.catch_warnings(action="ignore"):
            estimate = glw.ResponseDistribution.from_model(
                model, grid, bandwidth=truth.bandwidth
            )
        error = f"{glw.log_pdf_error(estimate, truth):.4g}"
        row = [name, low, weights, seed, mark, levels.count(1), levels.count(0), error]
        checked = weights == "glw" and mark == marks[0]  # It takes seconds.
        rows.append(row + (answers(model, grid, truth) if checked else [""] * 3))
    return rows


def pick(rows, *key):
    """The errors by seed, for a problem, a low fidelity, weights and a cost."""
    return np.array([float(r[7]) for r in rows if (*r[:3], r[4]) == key])


def report(rows, name):
    """Print one problem's errors, and how its intervals did."""
    own = [row for row in rows if row[0] == name]
    marks, table, checks = sorted({row[4] for row in own}), [], []
    for method in dict.fromkeys(tuple(row[1:3]) for row in own):
        runs = [row for row in own if tuple(row[1:3]) == method]
        errors = [pick(own, name, *method, mark) for mark in marks]
        alone, last = pick(own, name, "none", "glw", marks[-1]), errors[-1]
        high = np.median([row[5] for row in runs if row[4] == marks[-1]])
        ratio, wins = np.median(last) / np.median(alone), (last < alone).sum()
        table.append([*method, *map(np.median, errors), last.max(), ratio, wins, high])
        if counts := [row[8:] for row in runs if row[8] != ""]:
            total = len(PROBABILITIES) * len(counts)
            checks.append([method[0], *(f"{n} of {total}" for n in np.sum(counts, 0))])
    header = ["Low", "Weights", *(f"At {mark}" for mark in marks), "Worst", "Ratio"]
    common.print_table(f"{name}: median errors", [*header, "Wins", "High runs"], table)
    common.print_table(f"{name}: answers at {marks[0]}", ["Low", *CHECKS], checks)


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder = common.output_folder(quick)
    if quick:
        results = [run(("forrester", *METHODS[i], 0, (6,))) for i in (0, 2)]
    else:
        cases = itertools.product(SEEDS, PROBLEMS.items(), METHODS)
        jobs = [(name, *method, seed, p.marks) for seed, (name, p), method in cases]
        results = common.in_processes(run, jobs)
    rows = list(itertools.chain(*results))
    with (folder / "fidelities.csv").open("w") as file:
        csv.writer(file, lineterminator="\n").writerows([HEADER + CHECKS, *rows])
    for name in dict.fromkeys(row[0] for row in rows):
        report(rows, name)


if __name__ == "__main__":
    main()
