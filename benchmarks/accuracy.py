"""The log-density error of each method on the paper's problems and on others."""

import csv
import dataclasses
import functools
import itertools
from typing import NamedTuple

from benchmarks import accuracy_report, campaigns, common
from benchmarks.accuracy_report import ALPHAS, FIXED_RULES, PAPER, TS
from benchmarks.fresh_problems import FRESH
from benchmarks.problems import DEVELOPMENT
from botorch_glw import ResponseDistribution
from botorch_glw.test_functions._experiments import EXPERIMENTS

ALL = {name: EXPERIMENTS[name] for name in PAPER} | DEVELOPMENT | FRESH


class Job(NamedTuple):
    problem: str
    seed: int
    kernel: str
    method: str
    q: int = 1


def run_count(problem):
    if problem in FRESH:  # A peak is found or missed, so a mean of ten is mostly luck.
        return 50
    return 20 if problem in PAPER and "3d" not in problem else 10


def jobs(quick):
    """Every run. Those of a problem and a seed share the function and the start."""
    for problem in ["oscillator", "rbf", *list(FRESH)[:1]] if quick else ALL:
        # Seeds below 100 were used in developing the adaptive rule.
        for seed in range(100, 100 + (1 if quick else run_count(problem))):
            job = functools.partial(Job, problem, seed)
            baselines = ["filling", "variance"] if problem in PAPER else []
            for method in (*baselines, *FIXED_RULES, "adaptive"):
                yield job("learned", method)
            if problem in PAPER and "3d" not in problem:
                yield job("scales", "adaptive")
            if problem in ("oscillator", "rbf"):
                yield from (job("learned", m, 4) for m in ("glw 3 1", "adaptive"))
            methods = [*baselines, *FIXED_RULES]
            if problem == "rbf":
                grid = (f"glw {a:g} {t:g}" for a, t in itertools.product(ALPHAS, TS))
                methods += [method for method in grid if method not in methods]
            if problem in campaigns.AUTHORS_KERNELS:
                yield from (job("fixed", method) for method in methods)


@functools.lru_cache(maxsize=1)
def setting(problem, seed):
    experiment = ALL[problem]
    f = experiment.problem(seed)
    grid = experiment.quadrature(f)
    truth = ResponseDistribution(
        f(grid.X), grid.weights, bandwidth=experiment.bandwidth
    )
    return f, grid, truth


def run(job, quick):
    f, grid, truth = setting(job.problem, job.seed)
    experiment = dataclasses.replace(
        ALL[job.problem], **({"budget": 12} if quick else {})
    )
    fit = (
        campaigns.learned(f.bounds, grid if job.kernel == "scales" else None)
        if job.kernel != "fixed"
        else campaigns.fixed(*campaigns.AUTHORS_KERNELS[job.problem])
    )
    errors = campaigns.errors(
        experiment, f, grid, truth, job.method, fit, job.q, job.seed
    )
    return [*job, experiment.budget, *(f"{error:.4g}" for error in errors)]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs on file")
    args = parser.parse_args()
    folder = common.output_folder(args.quick)
    path = folder / "accuracy.csv"
    if not (args.resume and path.exists()):
        tenths = [f"error_{10 * i}%" for i in range(1, 11)]
        path.write_text(",".join([*Job._fields, "budget", *tenths]) + "\n")
    done = {tuple(row[:5]) for row in csv.reader(path.read_text().splitlines())}
    todo = [job for job in jobs(args.quick) if tuple(map(str, job)) not in done]
    with path.open("a", buffering=1) as file:
        rows = common.in_processes(functools.partial(run, quick=args.quick), todo)
        csv.writer(file, lineterminator="\n").writerows(rows)
    accuracy_report.report(path, folder)


if __name__ == "__main__":
    main()
