"""A vehicle maps a field, steered by the variance with and without the weights.

As in ablancha/gppath, it crosses the unit square at unit speed, and samples every 1/15
until time 15. Each leg is the best of the shortest paths, with a turning radius of
0.02, to 100 points at a distance of 0.2 within 135 degrees of its heading. Unlike
there, a leg's last heading is free. The noise is learned, and p_x is N(0.5, 0.01 I).
"""

import functools
import math

import torch
from botorch.test_functions import Michalewicz
from scipy import stats

import botorch_glw as glw
from benchmarks import common, paired
from benchmarks.regret_problems import grid, on_unit_cube, shifted_ackley
from benchmarks.vehicle import Legs

FIELDS = {"Michalewicz": Michalewicz(), "Ackley": shifted_ackley()}
CANDIDATES = glw.CandidateSet.from_points(grid(64), [stats.norm(0.5, 0.1)] * 2)
RATE, NOISE, BANDWIDTH = 15, 1e-3, 0.1  # The last two for a field of variance 1.


class Variance(glw.PointwiseAcquisitionFunction):
    def score(self, mean, variance, log_density):
        return variance


def weighted(alpha, t):
    return functools.partial(glw.GeneralizedLikelihoodWeighted, alpha=alpha, t=t)


METHODS = {
    "GLW": weighted(3, 1),
    "t only": weighted(0, 1.4),
    "both": weighted(3, 1.4),
    "LW": glw.LikelihoodWeighted,
    "p_x only": weighted(0, 0),
    "unweighted": Variance,
}


def survey(field, acquisition, cache, duration):
    """Yield the time and the model after each leg, the first of which is random."""
    legs = Legs.open_from(0j, complex(1, 1) / math.sqrt(2))
    leg, clock, model = legs[torch.randint(len(legs.turn), ())], 0.0, None
    times = torch.arange(RATE * duration + 1, dtype=torch.double) / RATE
    errors = NOISE**0.5 * torch.randn_like(times)
    X = torch.empty(0, 2, dtype=torch.double)
    while True:
        due = times[len(X) :] - clock
        X = torch.cat([X, leg.at(due[due <= leg.length])])
        clock += leg.length.item()
        Y = field(X) + errors[: len(X)]
        model = glw.fit_surrogate(X, Y, CANDIDATES.bounds, previous=model, noise=None)
        yield clock, model
        if len(X) == len(times):
            return
        legs, acqf = leg.following(), acquisition(model, CANDIDATES, cache=cache)
        with torch.no_grad():
            leg = legs[legs.integrals(acqf).argmax()]


def run(job):
    """The errors of the map after a third of the time, and at the end."""
    name, method, seed, quick = job
    raw = functools.partial(on_unit_cube, FIELDS[name])
    values, duration = raw(CANDIDATES.X), 1 if quick else 15
    centre, spread = values.mean(), values.std()
    truth, cache = (values - centre) / spread, glw.PosteriorCache(CANDIDATES)

    def density_error(model):
        pair = (
            glw.ResponseDistribution(y, CANDIDATES.weights, bandwidth=BANDWIDTH)
            for y in (cache.moments(model)[0], truth)
        )
        return glw.log_pdf_error(*pair)

    torch.manual_seed(seed)
    row = {"problem": name, "method": method, "seed": seed}
    for clock, model in survey(
        lambda X: (raw(X) - centre) / spread, METHODS[method], cache, duration
    ):
        if clock >= duration / 3 and "early" not in row:
            row["early"] = density_error(model)
    rms = (cache.moments(model)[0] - truth).square().mean().sqrt().item()
    return row | {"final": density_error(model), "rms": rms}


def report(runs):
    titles = {
        "early": "Log-pdf error at time 5",
        "final": "Log-pdf error at time 15",
        "rms": "RMS error at time 15",
    }
    for column, title in titles.items():
        paired.print_medians(title, runs, column)
    pairs = [(method, "LW") for method in METHODS if method != "LW"]
    pairs += [("GLW", "p_x only"), ("GLW", "unweighted")]
    paired.print_ratios({title: (runs, c) for c, title in titles.items()}, pairs)


def main():
    quick = common.parser(__doc__).parse_args().quick
    names = ["Michalewicz"] if quick else list(FIELDS)
    report(paired.run_all(run, names, METHODS, quick, "paths.csv"))


if __name__ == "__main__":
    main()
