"""A focused `Study` on the black-box reliability challenge, beside PySTRA.

It needs `pip install --no-deps otbenchmark==0.2.1`, which pins an old NumPy and runs
without.
"""

import csv
import warnings

import numpy as np

import botorch_glw as glw
from benchmarks import common
from benchmarks.challenge_problems import SEEDS, problems

FIELDS = [
    "problem",
    "seed",
    "mode",
    "runs",
    "estimate",
    "low",
    "high",
    "warned",
    "stopped",
]


def run(job):
    """A row for the stop at `precision=0.1`, and one for the whole budget."""
    name, seed = job
    problem, rows = problems()[name], []
    marginals = [problem.p_x.getMarginal(i) for i in range(problem.p_x.getDimension())]
    assert problem.p_x.hasIndependentCopula()
    study = glw.Study(
        marginals, seed=seed, focus=glw.Focus("lower", threshold=problem.threshold)
    )

    def f(x):
        return problem.g(x.tolist())[0, 0]

    for mode, precision in (("precision", 0.1), ("budget", None)):
        with warnings.catch_warnings(record=True, action="always") as short:
            study.run(f, problem.budget, progress=False, precision=precision)
        with warnings.catch_warnings(record=True, action="always") as caught:
            response = study.response()
            found = (
                response.cdf(problem.threshold),
                *response.cdf_interval(problem.threshold),
            )
        ratios = (f"{float(value) / problem.probability:.4g}" for value in found)
        stopped = precision is not None and not short
        rows.append(
            [name, seed, mode, len(study.X), *ratios, int(bool(caught)), int(stopped)]
        )
    return rows


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def column(rows, key):
    return np.array([float(row[key]) for row in rows])


def summary(rows):
    errors = abs(column(rows, "estimate") - 1)
    cells = [f"{(errors <= limit).sum()} of {len(rows)}" for limit in (0.05, 0.1)]
    silent = "no interval"
    if "low" in rows[0]:
        off = (column(rows, "low") > 1.1) | (column(rows, "high") < 0.9)
        silent = int((off & (column(rows, "warned") == 0)).sum())
    return [
        *cells,
        f"{np.median(errors):.1%}",
        silent,
        f"{np.median(column(rows, 'runs')):g}",
    ]


def report(rows, peer):
    small = [r for r in rows if problems()[r["problem"]].p_x.getDimension() <= 20]
    full = [row for row in small if row["mode"] == "budget"]
    groups = {
        f"whole budget, seed {s}": [r for r in full if r["seed"] == str(s)]
        for s in SEEDS
    }
    groups["`precision=0.1`, those that stopped"] = [
        r for r in small if r["stopped"] == "1"
    ]
    groups["PySTRA, twice the budget"] = peer
    groups["PySTRA, those that stopped"] = [r for r in peer if r["stopped"] == "1"]
    header = [
        "",
        "Within 5%",
        "Within 10%",
        "Median error",
        "Silently wrong",
        "Median runs",
    ]
    table = [[label, *summary(group)] for label, group in groups.items() if group]
    common.print_table("Up to 20 inputs", header, table)

    def cell(row):
        return f"{float(row['estimate']):.3g}{'*' * (row.get('warned') == '1')}"

    def runs(row):
        return row["runs"] if row["stopped"] == "1" else "no"

    table = []
    for name in dict.fromkeys(row["problem"] for row in rows):
        own, theirs = (
            [r for r in group if r["problem"] == name] for group in (rows, peer)
        )
        problem = problems()[name]
        table.append(
            [
                f"{name} ({problem.p_x.getDimension()})",
                f"{problem.probability:.1e}",
                ", ".join(cell(r) for r in own if r["mode"] == "budget"),
                ", ".join(runs(r) for r in own if r["mode"] == "precision"),
                ", ".join(map(cell, theirs)),
                ", ".join(map(runs, theirs)),
            ]
        )
    header = [
        "Problem (inputs)",
        "Truth",
        "Estimate / truth",
        "Stops after",
        "PySTRA",
        "Stops after",
    ]
    common.print_table("By problem (* warned)", header, table)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--report", action="store_true", help="only print the stored runs"
    )
    args = parser.parse_args()
    path = common.output_folder(args.quick) / "challenge.csv"
    jobs = [(name, seed) for seed in SEEDS for name in problems()]
    if not args.report:
        with path.open("w", buffering=1) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(FIELDS)
            for rows in common.in_processes(run, [("RP22", 0)] if args.quick else jobs):
                writer.writerows(rows)
    report(read(path), read(common.RESULTS / "challenge_pystra.csv"))


if __name__ == "__main__":
    main()
