"""The 50-year level of random simulators, beside Monte Carlo with a Gumbel fit."""

import csv
import functools
import itertools
import warnings

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import lognorm, norm, qmc

import botorch_glw as glw
from benchmarks import common

RATE, YEARS, RUNS = 2922, 50, 300  # Sea states of three hours.
SEEDS = range(100, 106)
HEIGHT = stats.weibull_min(1.5, scale=2.8)


def crest(h):
    return stats.gumbel_r(0.93 * h, 0.067 * h)


def surge(h, period):
    mean = h * (0.5 + np.exp(-(((period - 11) / 3) ** 2)))
    return norm(mean, 0.1 + 0.08 * mean)


def blade(wind, turbulence, shear):
    mean = 10 * np.tanh(wind / 9) + 2.5 * turbulence + shear
    return stats.gumbel_r(mean, 0.1 + 0.45 * turbulence)


def drift(intensity, mass, stiffness, damping):
    return lognorm(
        0.25, scale=intensity**0.9 * (mass / stiffness) ** 0.5 / damping**0.3
    )


def mooring(h, wind, current, angle, pretension):
    load = 0.3 * h**1.5 + 0.02 * wind**2 * np.cos(angle) + 2 * current**2
    return norm(pretension + load, 0.3 + 0.15 * h)


# name: (the inputs, the distribution of a result at given inputs)
PROBLEMS = {
    "crest (1, Gumbel)": ([HEIGHT], crest),
    "surge (2, normal)": ([HEIGHT, lognorm(0.2, scale=8)], surge),
    "blade (3, Gumbel)": ([stats.rayleigh(0, 7), lognorm(0.3), norm(0, 0.4)], blade),
    "drift (4, lognormal)": ([lognorm(0.5), *[lognorm(0.12)] * 2, lognorm(0.3)], drift),
    "mooring (5, normal)": (
        [HEIGHT, stats.weibull_min(2, scale=9), stats.rayleigh(0, 0.35)]
        + [stats.uniform(-0.8, 1.6), norm(5, 0.4)],
        mooring,
    ),
}


@functools.cache
def true_level(name):
    """By quadrature of the scatter's own tail, on 2^18 widened Sobol points."""
    marginals, law = PROBLEMS[name]
    Z = 2 * special.ndtri(qmc.Sobol(len(marginals), rng=0).random(2**18) + 2.0**-31)
    weights, tails = np.exp(-3 / 8 * (Z**2).sum(axis=1)), special.ndtr(-abs(Z))
    columns = zip(marginals, Z.T, tails.T, strict=True)
    results = law(*(np.where(z < 0, m.ppf(t), m.isf(t)) for m, z, t in columns))

    def excess(y):
        with np.errstate(over="ignore"):
            return results.sf(y) @ weights / weights.sum() * RATE * YEARS - 1

    return optimize.brentq(excess, 0, 1e3, rtol=1e-5)


def monte_carlo(name, seed, runs):
    """Plain draws, and a Gumbel fit to the maxima of blocks of ten."""
    (marginals, law), rng = PROBLEMS[name], np.random.default_rng(seed)
    y = law(*(m.rvs(runs, random_state=rng) for m in marginals)).rvs(random_state=rng)
    fit = stats.gumbel_r.fit(y.reshape(-1, 10).max(axis=1))
    return stats.gumbel_r.isf(10 / (RATE * YEARS), *fit)


def run(job):
    name, seed, focused, runs = job
    (marginals, law), rng = PROBLEMS[name], np.random.default_rng(seed)
    focus = glw.Focus("upper", probability=1 / (RATE * YEARS)) if focused else None
    study = glw.Study(marginals, seed=seed, stochastic=True, focus=focus)
    study.run(lambda x: law(*x[0].tolist()).rvs(random_state=rng), runs, progress=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        response = study.response()
        found = (
            response.return_level(YEARS, RATE),
            *response.return_level_interval(YEARS, RATE),
        )
    ratios = (
        float(y) / true_level(name) for y in (*found, monte_carlo(name, seed, runs))
    )
    return [name, seed, int(focused), *(f"{r:.4f}" for r in ratios), int(bool(caught))]


def summary(rows):
    estimate, low, high, plain, warned = np.array([r[3:] for r in rows], dtype=float).T
    errors, covered = abs(estimate - 1), (low <= 1) & (high >= 1)
    return [
        f"{np.median(errors):.1%} ({errors.max():.1%})",
        f"{covered.sum()} of {len(rows)}",
        f"{np.median(high - low):.1%}",
        int(warned.sum()),
        f"{np.median(abs(plain - 1)):.0%}",
    ]


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder = common.output_folder(quick)
    # Half of the seeds have a focus.
    jobs = [
        (name, s, s % 2 == 0, RUNS) for s, name in itertools.product(SEEDS, PROBLEMS)
    ]
    rows = list(common.in_processes(run, [(*jobs[0][:3], 20)] if quick else jobs))
    with (folder / "scatter.csv").open("w") as file:
        header = [
            "problem",
            "seed",
            "focus",
            "estimate",
            "low",
            "high",
            "plain",
            "warned",
        ]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    groups = {name: [row for row in rows if row[0] == name] for name in PROBLEMS}
    for focused, label in enumerate(("without a focus", "with a focus")):
        groups[f"all {label}"] = [row for row in rows if row[2] == focused]
    header = [
        "Problem (inputs, scatter)",
        "Error",
        "Covered",
        "Width",
        "Warned",
        "Monte Carlo",
    ]
    table = [
        [label, *summary(own)] for label, own in (groups | {"all": rows}).items() if own
    ]
    common.print_table("The 50-year level", header, table)


if __name__ == "__main__":
    main()
