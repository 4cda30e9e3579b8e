"""A focused `Study` on peaks, kinks, jumps, counts, categories and a heavy tail."""

import csv
import warnings

import botorch_glw as glw
from benchmarks import brute_force, common, trust
from benchmarks.shape_problems import PROBLEMS

SEEDS = 100, 101


def run(job):
    """The estimate and its interval over the truth, and whether it warned."""
    name, seed, quick = job
    marginals, formula, probability, budget = PROBLEMS[name]
    f, size = brute_force.on_scores(marginals, formula), 2**17 if quick else 2**20
    ((level, truth),) = brute_force.true_levels(f, len(marginals), [probability], size)
    with warnings.catch_warnings(action="ignore"):
        study = glw.Study(
            marginals, seed=seed, focus=glw.Focus("upper", threshold=level)
        )
        study.run(
            lambda x: formula(*x.numpy().T), 10 if quick else budget, progress=False
        )
        event = study.response().event(level, "upper")
    ratios = (f"{float(p) / truth:.4g}" for p in (event.probability, *event.interval))
    return [name, seed, f"{truth:.3g}", *ratios, int(bool(event.warnings))]


def main():
    quick = common.parser(__doc__).parse_args().quick
    names, rows = ["losses"] if quick else list(PROBLEMS), []
    jobs = [(name, seed, quick) for seed in SEEDS[: 2 - quick] for name in names]
    with (common.output_folder(quick) / "shapes.csv").open("w", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(trust.FIELDS)
        for row in common.in_processes(run, jobs):
            rows.append(row)
            writer.writerow(row)
    table = [[n, *trust.summary([r for r in rows if r[0] == n])] for n in names]
    table.append(["all", *trust.summary(rows)])
    common.print_table("Shapes", ["Problem", *trust.HEADER], table)


if __name__ == "__main__":
    main()
