"""Sobol indices, moments, fragility curves and designs, against their true values."""

import csv
import warnings

import numpy as np

import botorch_glw as glw
from benchmarks import common
from benchmarks.design_problems import CURVES, DESIGNS
from benchmarks.sensitivity_problems import SMOOTH, SOBOL, scipy_indices, summaries

SEEDS = range(100, 105)
SHORTFALL = 1e-4


def plain_response(f, p_x, seed, budget):
    study = glw.Study(p_x, seed=seed)
    study.run(lambda x: f(x.numpy()), budget, progress=False)
    return study.response()


def sobol(name, seed, budget=150):
    """The worst error of an index, and the share of intervals that hold the truth."""
    table = plain_response(*SOBOL[name], seed, budget).sobol()
    truth = scipy_indices(*SOBOL[name], 2**18).clip(0)
    found, low, high = (
        table[[f"first{end}", f"total{end}"]].to_numpy().T
        for end in ("", "_low", "_high")
    )
    covered = (low <= truth + 1e-6) & (truth - 1e-6 <= high)  # The truth's own error.
    return abs(found - truth).max(), covered.mean()


def moments(name, seed, budget=30):
    """The same for the mean, the deviation and the shortfall, relative to each."""
    response = plain_response(*SMOOTH[name], seed, budget)
    tail = response.expected_shortfall(SHORTFALL, "upper")
    ends = response.expected_shortfall_interval(SHORTFALL, "upper")
    table = np.vstack([response.moments().to_numpy()[:2], [tail, *ends]])
    found, low, high = table.T / summaries(*SMOOTH[name], SHORTFALL)
    return abs(found - 1).max(), ((low <= 1) & (high >= 1)).mean()


def ranged_study(problem, seed, budget):
    goal = {"probability": problem.target, "cost": problem.cost}
    study = glw.Study(
        problem.p_x,
        seed=seed,
        outputs=problem.outputs,
        objective=problem.outputs and (lambda Y: Y.amin(dim=-1)),
        focus=glw.Focus("lower", threshold=0.0, **goal),
    )
    study.run(problem.f, budget, progress=False)
    return study


def curve(name, seed, budget=80):
    """The same for the rows of a fragility curve from 1e-5 to 0.99."""
    problem = CURVES[name]
    swept, (low, high) = next((n, vars(r).values()) for n, r in problem.p_x.items())
    truths = {x: problem.probability({swept: x}) for x in np.linspace(low, high, 61)}
    truths = {x: p for x, p in truths.items() if 1e-5 <= p <= 0.99}
    table = ranged_study(problem, seed, budget).fragility(swept, list(truths))
    found, low, high = table.to_numpy().T[1:] / list(truths.values())
    return abs(found - 1).max(), ((low <= 1) & (high >= 1)).mean()


def design(name, seed, budget=60):
    """By how much the cost exceeds the least, and the probability over its target."""
    problem = DESIGNS[name]
    found = ranged_study(problem, seed, budget).design()
    ratio = problem.probability(found.values) / problem.target
    return found.cost / problem.least - 1, ratio


KINDS = {sobol: SOBOL, moments: SMOOTH, curve: CURVES, design: DESIGNS}


def run(job):
    kind, name, seed, *budget = job
    with warnings.catch_warnings(record=True, action="always") as caught:
        first, second = kind(name, seed, *budget)
    return [
        kind.__name__,
        name,
        seed,
        f"{first:.3g}",
        f"{second:.3g}",
        int(bool(caught)),
    ]


def scipy_runs(name, error):
    """The runs of the simulator itself at which SciPy's median error is `error`."""
    f, p_x = SOBOL[name]
    truth = scipy_indices(f, p_x, 2**18)
    for n in 2 ** np.arange(4, 17):
        errors = [abs(scipy_indices(f, p_x, int(n), s) - truth).max() for s in SEEDS]
        if np.median(errors) <= error:
            return f"{n * (len(p_x) + 2):,}"
    return f"over {n * (len(p_x) + 2):,}"


def print_tables(rows):
    groups = {}
    for kind, name, _, *numbers in rows:
        groups.setdefault((kind, name), []).append(numbers)
    answers, designs = [], []
    for (kind, name), numbers in groups.items():
        first, second, warned = np.array(numbers, float).T
        if kind == "design":
            met = f"{((first <= 0.01) & (second <= 1.05)).sum()} of {len(first)}"
            ratios = f"{second.min():.2f} to {second.max():.2f}"
            designs.append([name, met, f"{first.max():.2%}", ratios, int(warned.sum())])
            continue
        peer = [
            scipy_runs(name, e) if kind == "sobol" else ""
            for e in (0.02, np.median(first))
        ]
        errors = f"{np.median(first):.2g}", f"{first.max():.2g}"
        answers.append(
            [kind, name, *errors, f"{second.mean():.0%}", int(warned.sum()), *peer]
        )
    header = ["What", "Problem", "Median error", "Worst", "Covered", "Warned"]
    common.print_table("Answers", [*header, "SciPy, for 0.02", "for ours"], answers)
    header = ["Problem", "Met", "Most excess cost", "Probability / target", "Warned"]
    common.print_table("Designs", header, designs)


def main():
    quick = common.parser(__doc__).parse_args().quick
    jobs = [(k, name, s) for s in SEEDS for k, names in KINDS.items() for name in names]
    if quick:
        jobs = [(moments, "bent", 0, 10), (design, "column at 0.05", 0, 11)]
    rows = list(common.in_processes(run, jobs))
    with (common.output_folder(quick) / "sizing.csv").open("w") as file:
        header = ["kind", "problem", "seed", "error", "covered_or_ratio", "warned"]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    print_tables(rows)


if __name__ == "__main__":
    main()
