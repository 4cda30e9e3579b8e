"""Studies with random fields and series, beside subset simulation.

The reference level of each problem is the mean of 16 subset simulations, with 3,000
runs for each decade. Their spread gives the reference's own error, and the runs that
subset simulation would need for the error that the studies have. With `--growth`, the
time and the memory of a study are measured at two sizes instead.
"""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import botorch_glw as glw
from benchmarks import common, field_problems

REPEATS = 16


def study_of(p_x, f, times, focus, seed, budget):
    """Return a finished study, and the seconds of processor time that it took."""
    outputs = ["y"] if times is None else [glw.Series("y", times, "abs")]
    study = glw.Study(p_x, outputs=outputs, focus=focus, seed=seed)

    def simulator(x):
        return {"y": f({name: np.array([value]) for name, value in x.items()})[0]}

    start = time.process_time()
    study.run(simulator, budget, progress=False)
    return study, time.process_time() - start


def solve(job):
    make, instance, seeds, budget, size = job
    p_x, f, times, p = make(np.random.default_rng(instance))
    candidates = glw.CandidateSet.from_distribution(p_x)
    levels, slopes = np.transpose(
        [
            field_problems.subset_simulation(candidates, f, p, size, k)
            for k in range(REPEATS)
        ]
    )
    focus = glw.Focus("upper", threshold=levels.mean())
    spread = levels.std(ddof=1) * slopes.mean()
    rows = []
    for seed in seeds:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            study, seconds = study_of(p_x, f, times, focus, seed, budget)
            event = study.response().event(focus.threshold, "upper")
        ratio, low, high = (float(x) / p for x in (event.probability, *event.interval))
        rows.append(
            {
                "problem": make.__name__,
                "terms": candidates.dim,
                "probability": p,
                "seed": seed,
                "ratio": ratio,
                "low": low,
                "high": high,
                "warned": any(
                    w.category.__module__.startswith("botorch_glw") for w in said
                ),
                "reference error": spread / REPEATS**0.5,
                "subset variance": spread**2 * size * -np.log10(p),
                "seconds": seconds / budget,
            }
        )
    return rows


def summary(own):
    error = np.sqrt((np.log(own["ratio"].clip(1e-9)) ** 2).mean())
    first = own.iloc[0]
    return [
        first["terms"],
        first["probability"],
        " ".join(f"{x:.2f}" for x in own["ratio"]),
        f"{((own['low'] <= 1) & (own['high'] >= 1)).sum()} of {len(own)}",
        own["warned"].sum(),
        first["reference error"],
        round(first["subset variance"] / error**2),
        own["seconds"].mean(),
    ]


def cost(job):
    """Return the seconds for a run and for the answer, and the peak memory in GB."""
    make, count = job
    focus = glw.Focus("upper", probability=1e-4)
    with warnings.catch_warnings(action="ignore"):
        study, seconds = study_of(*make(count), focus, 0, 30)
        start = time.process_time()
        study.response().quantile(1 - 1e-4)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return seconds / 30, time.process_time() - start, peak


def growth():
    rows = []
    for make in (field_problems.normal_profile, field_problems.linear_sea):
        for count in (1000, 10_000):
            with ProcessPoolExecutor(1, common.fresh_processes()) as pool:
                rows.append(
                    [make.__name__, count, *pool.submit(cost, (make, count)).result()]
                )
    header = "problem", "points or instants", "s for a run", "s for the answer", "GB"
    common.print_table("Growth", header, rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    if options.growth:
        return growth()
    jobs = [(make, 0, range(3), 80, 3000) for make in field_problems.PROBLEMS]
    if options.quick:
        jobs = [(field_problems.short_length, 0, [0], 16, 200)]
    table = pd.DataFrame(
        row for rows in common.in_processes(solve, jobs) for row in rows
    )
    table.to_csv(common.output_folder(options.quick) / "fields.csv", index=False)
    header = [
        "problem",
        "terms",
        "probability",
        "estimates over the reference",
        "covered",
        "warned",
        "error of the reference",
        "runs of subset simulation",
        "s for a run",
    ]
    rows = [[name, *summary(own)] for name, own in table.groupby("problem", sort=False)]
    common.print_table(f"From {jobs[0][3]} runs", header, rows)


if __name__ == "__main__":
    main()
