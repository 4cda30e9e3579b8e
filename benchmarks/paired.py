"""Methods compared on the same problems and seeds: the runs, medians and ratios."""

import itertools

import numpy as np
import pandas as pd

from benchmarks import common

SEEDS = range(100, 120)


def run_all(run, problems, methods, quick, file_name):
    """Store and return a table of `run((problem, method, seed, quick))`."""
    path = common.output_folder(quick) / file_name
    jobs = list(itertools.product(problems, methods, [0] if quick else SEEDS, [quick]))
    rows = map(run, jobs) if quick else common.in_processes(run, jobs)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.4g")
    return pd.read_csv(path)


def print_by_method(title, runs, column, statistic):
    """A row for each problem, with the statistic of each method's seeds."""
    methods = list(runs.method.unique())
    rows = [
        [name, *(statistic(own[column][own.method == method]) for method in methods)]
        for name, own in runs.groupby("problem", sort=False)
    ]
    common.print_table(title, ["Problem", *methods], rows)


def print_medians(title, runs, column):
    print_by_method(f"{title}, median", runs, column, np.median)


def ratio(runs, column, method, baseline):
    """The geometric mean over the problems of the ratio of two methods' medians.

    Returns:
        That, and the ends of its 90% interval from resampling each problem's seeds.
    """
    logs, rng = [], np.random.default_rng(0)
    for _, own in runs.groupby("problem"):
        table = own.pivot(index="seed", columns="method", values=column)
        pairs = table[[method, baseline]].to_numpy()
        draws = rng.choice(pairs, size=(2000, len(pairs)))
        medians = np.median(np.concatenate([pairs[None], draws]), axis=1)
        logs.append(np.log(medians[:, 0] / medians[:, 1]))
    ratios = np.exp(np.mean(logs, axis=0))
    return ratios[0], *np.quantile(ratios[1:], [0.05, 0.95])


def print_ratios(measures, pairs):
    """A row for each pair of methods, and a column for each `(runs, column)`."""
    cell = "{:.2f} ({:.2f} to {:.2f})".format
    rows = [
        [" / ".join(pair), *(cell(*ratio(*m, *pair)) for m in measures.values())]
        for pair in pairs
    ]
    common.print_table("Ratios, with 90% intervals", ["Ratio", *measures], rows)
