"""How often the default `Study` is right, says that it is not, or is silently wrong."""

import csv
import functools
import itertools
import warnings

import numpy as np

import botorch_glw as glw
from benchmarks import brute_force, common
from benchmarks.engineering_models import DEVELOPMENT, HELD_OUT, budget

MODELS = DEVELOPMENT | HELD_OUT
PROBABILITIES = [1e-2, 1e-4, 1e-6]
SEEDS = (100, 101, 102)  # None was used in development.
FIELDS = ["model", "seed", "probability", "estimate", "low", "high", "warned"]
HEADER = ["Within 10%", "Covered", "Warned", "Silently wrong", "False alarms", "Width"]


def truth(name, quick):
    marginals, formula = MODELS[name]
    f, size = brute_force.on_scores(marginals, formula), 2**17 if quick else 2**20
    return brute_force.true_levels(f, len(marginals), PROBABILITIES, size)


def run(job):
    """Rows of the estimate and its interval over the truth, and whether it warned."""
    name, seed, levels, runs = job
    marginals, formula = MODELS[name]
    study, rows = glw.Study(marginals, seed=seed), []
    study.run(lambda x: formula(*x.numpy().T), runs, progress=False)
    with warnings.catch_warnings(action="ignore"):  # A query repeats its warnings.
        response = study.response()
    for level, p in levels:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = response.exceedance(level), *response.exceedance_interval(level)
        ratios = (f"{float(value) / p:.4g}" for value in found)
        rows.append([name, seed, f"{p:.3g}", *ratios, int(bool(caught))])
    return rows


def summary(rows):
    """An answer is silently wrong if its interval stays 10% off and nothing warns."""
    estimate, low, high, warned = np.array([row[3:] for row in rows], dtype=float).T
    good, warned = abs(estimate - 1) <= 0.1, warned > 0
    silent = ((low > 1.1) | (high < 0.9)) & ~warned
    counts = good, (low <= 1) & (high >= 1), warned, silent, warned[good]
    width = f"{np.median((high - low)[good]):.1%}" if good.any() else ""
    return [*(f"{flags.sum()} of {len(flags)}" for flags in counts), width]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    args = parser.parse_args()
    quick = args.quick
    folder, names = common.output_folder(quick), ["crack"] if quick else list(MODELS)
    levels = common.in_processes(functools.partial(truth, quick=quick), names)
    jobs = [
        (name, seed, pairs, 14 if quick else budget(len(MODELS[name][0])))
        for name, pairs in zip(names, levels, strict=True)
        for seed in args.seeds[: 1 if quick else None]
    ]
    rows = list(itertools.chain(*common.in_processes(run, jobs)))
    with (folder / "trust.csv").open("w") as file:
        csv.writer(file, lineterminator="\n").writerows([FIELDS, *rows])
    for title, group in (("Held out", HELD_OUT), ("Development", DEVELOPMENT)):
        if own := [row for row in rows if row[0] in group]:
            table = [
                [
                    f"{name} ({len(group[name][0])})",
                    *summary([r for r in own if r[0] == name]),
                ]
                for name in group
                if name in names
            ]
            common.print_table(
                title, ["Model (inputs)", *HEADER], [*table, ["all", *summary(own)]]
            )


if __name__ == "__main__":
    main()
