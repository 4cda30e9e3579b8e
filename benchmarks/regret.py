"""Simple and cumulative regret of the weighted bound, beside BoTorch's own rules.

All rules share three random first points and the noise, and use `fit_surrogate` with
that noise and no learned transforms. p_x is uniform. The simple regret is the optimum
less the best true payoff that was tried, and the cumulative regret sums that gap. UCB
and LogEI are BoTorch's analytic classes, and Thompson sampling its
`draw_matheron_paths`.

The bandits have 50 by 50 arms, 150 rounds and beta=4. The other problems have 80
rounds, a noise variance of 0.001 and beta=1, as in ablancha/gpsearch, and each rule
picks from 768 uniform points and 256 near the best.
"""

import functools

import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths

import botorch_glw as glw
from benchmarks import common, paired
from benchmarks.regret_problems import BANDITS, CONTINUOUS, PROBLEMS

WEIGHTS = {"GLW": (3, 0.5), "t only": (0, 0.5), "alpha only": (3, 1), "LW": (0, 1)}
METHODS = [*WEIGHTS, "UCB", "LogEI", "Thompson"]
TARGET = 0.8  # Of LW's median cumulative regret on the bandits.


@torch.no_grad()
def choose(method, model, problem, cache, X, Y):
    """The method's favourite among the problem's choices, seen before or not."""
    choices = problem.choices(X, Y)
    if method == "Thompson":
        prior = functools.partial(draw_kernel_feature_paths, num_features=256)
        path = draw_matheron_paths(model, torch.Size(), prior_sampler=prior)
        return choices[path(choices).argmax(), None]
    if method == "UCB":
        acqf = UpperConfidenceBound(model, problem.beta)
    elif method == "LogEI":
        acqf = LogExpectedImprovement(model, model.posterior(X).mean.max())
    else:
        acqf = glw.LikelihoodWeightedUpperConfidenceBound(
            model, problem.candidates, problem.beta, *WEIGHTS[method], cache=cache
        )
        if choices is problem.candidates.X:
            return glw.optimize_acqf_mcdo(acqf)[0]
    return choices[acqf(choices[:, None]).argmax(), None]


def run(job):
    """The regrets of one run, from the payoffs without their noise."""
    name, method, seed, quick = job
    problem = PROBLEMS[name]
    torch.manual_seed(seed)
    X, cache = problem.first(), glw.PosteriorCache(problem.candidates)
    rounds = 2 if quick else problem.rounds
    errors = problem.noise**0.5 * torch.randn(3 + rounds, dtype=torch.double)
    model, box = None, [[0.0] * X.shape[1], [1.0] * X.shape[1]]
    for _ in range(rounds):
        Y = problem(X) + errors[: len(X)]
        model = glw.fit_surrogate(X, Y, box, previous=model, noise=problem.noise)
        X = torch.cat([X, choose(method, model, problem, cache, X, Y)])
    regrets = problem.best - problem(X)
    return {
        "problem": name,
        "method": method,
        "seed": seed,
        "simple": regrets.min().item(),
        "cumulative": regrets[3:].sum().item(),
    }


def report(runs):
    bandits, continuous = (
        runs[runs.problem.isin(list(names))] for names in (BANDITS, CONTINUOUS)
    )
    paired.print_medians("Bandits: cumulative regret", bandits, "cumulative")
    found = bandits.assign(found=bandits.simple < 1e-9)
    paired.print_by_method("Bandits: runs that found the best arm", found, "found", sum)
    paired.print_medians("Optimization: simple regret", continuous, "simple")
    paired.print_medians("Optimization: cumulative regret", continuous, "cumulative")
    measures = {
        "Bandits, cumulative": (bandits, "cumulative"),
        "Optimization, simple": (continuous, "simple"),
        "Optimization, cumulative": (continuous, "cumulative"),
    }
    pairs = [(method, "LW") for method in WEIGHTS if method != "LW"]
    paired.print_ratios(measures, pairs + [("GLW", m) for m in METHODS[4:]])
    ratio = paired.ratio(bandits, "cumulative", "GLW", "LW")[0]
    verdict = "met" if ratio <= TARGET else "missed"
    print(f"\nGLW over LW on the bandits is {ratio:.2f}: {TARGET} is {verdict}.")


def main():
    quick = common.parser(__doc__).parse_args().quick
    names = ["cosine", "Branin"] if quick else list(PROBLEMS)
    report(paired.run_all(run, names, METHODS, quick, "regret.csv"))


if __name__ == "__main__":
    main()
