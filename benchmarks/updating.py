"""Probabilities given measurements, from at most 70 runs, against known answers.

Each problem is written in standard normal coordinates u, and its inputs are lognormal
functions of them, so that the simulator is not linear. The reference is importance
sampling of the simulator itself, from Student's law about the most probable point of
the updated distribution and about that of its event.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import botorch_glw as glw
from benchmarks import common

BUDGET = 70


def lognormal(*covs):
    return {f"x{i}": stats.lognorm(cov) for i, cov in enumerate(covs)}


def deflection(x):
    """A beam's margin against yield, and its deflection under a test load."""
    strength, depth, modulus, load = x
    return {"margin": 2.2 * strength * depth**2 - load, "sag": 1 / (modulus * depth**3)}


def crack(x):
    """Paris's law: a margin after 20 years, and the crack's size after 8."""
    start, rate, stress = x
    size = [start * np.exp(0.04 * years * rate * stress**3) for years in (8, 20)]
    return {"margin": np.log(9 / size[1]), "size": size[0]}


def shear_frame(x):
    """Ten storeys: the roof's margin, and the static drift up to each floor."""
    drifts = np.cumsum(np.arange(10, 0, -1)[:, None] / 55 / x[:10], axis=0)
    floors = {f"floor{k}": drift for k, drift in enumerate(drifts)}
    return {"margin": 2 - x[10] * drifts[-1]} | floors


def two_members(x):
    """A series system, of which the stiffness in parallel has been measured."""
    margin = np.minimum(2.1 * x[0], 2.3 * x[1]) - x[2]
    return {"margin": margin, "stiffness": x[0] + x[1]}


def proved(x):
    """A capacity that has carried a proof load."""
    return {"margin": (capacity := 2 * x[0] * x[1] ** 2) - x[2], "capacity": capacity}


def heavy_tailed(values):
    """The likelihood of a gauge whose errors are Student's."""
    return stats.t.logpdf(values["sag"], 4, 1.15, 0.04)


BEAM = lognormal(0.08, 0.06, 0.05, 0.15)
FRAME = lognormal(*[0.2] * 10, 0.15)
AS_BUILT = shear_frame(np.exp(0.2 * np.sin(np.arange(11.0) ** 2))[:, None])
PROBLEMS = {
    "a measured deflection": (BEAM, deflection, [glw.Observed("sag", 1.1, std=0.08)]),
    "ten times sharper": (BEAM, deflection, [glw.Observed("sag", 0.95, std=0.018)]),
    "three deviations off": (BEAM, deflection, [glw.Observed("sag", 0.57, std=0.01)]),
    "an input three deviations off": (
        BEAM,
        deflection,
        [glw.Observed("x0", 0.785, std=0.008), glw.Observed("x1", above=0.97)],
    ),
    "a user's likelihood": (BEAM, deflection, [heavy_tailed]),
    "a proof load": (
        lognormal(0.12, 0.05, 0.15),
        proved,
        [glw.Observed("capacity", above=1.8)],
    ),
    "no crack found": (
        lognormal(0.4, 0.3, 0.1),
        crack,
        [glw.Observed("size", below=1.5, std=0.1)],
    ),
    "two members": (
        lognormal(0.15, 0.15, 0.12),
        two_members,
        [glw.Observed("stiffness", 2.1, std=0.03)],
    ),
    "ten at once": (
        FRAME,
        shear_frame,
        [
            glw.Observed(name, float(y[0]), std=0.01)
            for name, y in list(AS_BUILT.items())[1:]
        ],
    ),
}


@np.errstate(all="ignore")  # The search for a mode may pass where a formula overflows.
def reference(p_x, f, observed, size=2**21):
    """Return the updated probability that the margin is negative, and its error."""
    covs = np.array([law.args[0] for law in p_x.values()])

    def evaluate(U, softness=0.0):
        values = dict(
            zip(p_x, x := np.exp(covs * np.atleast_2d(U)).T, strict=True)
        ) | f(x)
        logs = -(np.atleast_2d(U) ** 2).sum(axis=1) / 2
        for own in observed:
            if callable(own):
                logs += own(values)
            elif own.value is not None:
                logs += stats.norm.logpdf(values[own.name], own.value, own.std)
            else:
                y = values[own.name]
                gap = y - own.above if own.below is None else own.below - y
                logs += special.log_ndtr(gap / (own.std or softness or 1e-12))
        return logs, values["margin"]

    def cost(u, in_event):
        logs, margin = evaluate(u, 0.05)
        return -(logs + in_event * special.log_ndtr(-margin / 0.05))[0]

    starts = np.random.default_rng(0).standard_normal((6, len(covs)))
    laws = []
    for in_event, start in zip((0, 0, 1, 1, 1, 1), 2 * starts, strict=True):
        found = optimize.minimize(cost, start, (in_event,))
        hessian = optimize.approx_fprime(
            found.x,
            lambda u, k=in_event: optimize.approx_fprime(u, cost, 1e-4, k),
            1e-4,
        )
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        laws.append(
            stats.multivariate_t(found.x, axes * 1.5 / values.clip(0.5) @ axes.T, 6)
        )
    U = np.vstack([law.rvs(size // 8, random_state=k) for k, law in enumerate(laws)])
    logs, margin = evaluate(U)
    weights = special.softmax(logs - np.log(sum(law.pdf(U) for law in laws)))
    p = weights @ (margin <= 0)
    return p, np.linalg.norm(weights * ((margin <= 0) - p)) / p


def solve(job):
    name, seed, budget = job
    p_x, f, observed = PROBLEMS[name]

    def simulator(x):
        return {n: y[0] for n, y in f(np.array([*x.values()])[:, None]).items()}

    study = glw.Study(
        p_x,
        outputs=list(simulator(dict.fromkeys(p_x, 1.0))),
        objective=lambda Y: Y[..., 0],
        focus=glw.Focus("lower", threshold=0.0),
        observed=observed,
        seed=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        study.run(simulator, budget, precision=0.05, progress=False)
        event = study.response().event(0.0, "lower")
    truth, error = reference(p_x, f, observed)
    ratio, low, high = (float(p) / truth for p in (event.probability, *event.interval))
    return {
        "problem": name,
        "seed": seed,
        "truth": truth,
        "reference error": error,
        "runs": len(study.X),
        "ratio": ratio,
        "low": low,
        "high": high,
        "warned": bool(event.warnings),
    }


def main():
    quick = common.parser(__doc__).parse_args().quick
    jobs = [(name, seed, BUDGET) for name in PROBLEMS for seed in range(5)]
    jobs = [("a proof load", 0, 10)] if quick else jobs
    table = pd.DataFrame(common.in_processes(solve, jobs))
    table.to_csv(common.output_folder(quick) / "updating.csv", index=False)
    table["within"] = abs(table["ratio"] - 1) <= 0.1
    table["covered"] = (table["low"] <= 1) & (table["high"] >= 1)
    rows = [
        [
            name,
            own["truth"].iloc[0] if name != "all" else "",
            own["runs"].mean(),
            abs(own["ratio"] - 1).max(),
            *(f"{own[k].sum()} of {len(own)}" for k in ("within", "covered", "warned")),
        ]
        for name, own in (*table.groupby("problem", sort=False), ("all", table))
    ]
    header = (
        "problem",
        "truth",
        "runs",
        "worst error",
        "within 10%",
        "covered",
        "warned",
    )
    common.print_table("Updated probabilities", header, rows)


if __name__ == "__main__":
    main()
