"""A whole campaign, against a stock BoTorch loop."""

import time
import warnings

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_glw as glw
from benchmarks import campaigns
from botorch_glw.test_functions import Oscillator
from botorch_glw.test_functions._experiments import latin_hypercube


class Timed:
    """A simulator that adds up its own time."""

    def __init__(self, f):
        self.f, self.seconds = f, 0.0

    def __call__(self, X):
        start = time.perf_counter()
        values = self.f(X)
        self.seconds += time.perf_counter() - start
        return values


def campaign(budget):
    """The oscillator with 10,000 candidates, fits included and simulator excluded."""
    problem = Oscillator()
    bounds, start = problem.bounds, latin_hypercube(problem.bounds, 4, 0)
    candidates = glw.CandidateSet.from_distribution(problem.p_x, bounds, n=10_000)

    def ours(f):
        cache, fit = glw.PosteriorCache(candidates), campaigns.learned(bounds)
        for _ in campaigns.models(f, candidates, cache, start, budget, "glw 3 1", fit):
            pass

    def stock(f):
        X, Y = start, f(start)[:, None]
        while len(X) < budget:
            model = SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=bounds))
            with warnings.catch_warnings(action="ignore"):
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            with torch.no_grad():
                variances = [
                    model.posterior(x).variance for x in candidates.X.split(256)
                ]
            x = candidates.X[torch.cat(variances).argmax()][None]
            X, Y = torch.cat([X, x]), torch.cat([Y, f(x)[:, None]])

    def seconds(loop):
        f, begun = Timed(problem), time.perf_counter()
        loop(f)
        return time.perf_counter() - begun - f.seconds

    own = float(np.median([seconds(ours) for _ in range(3)]))
    return {"Campaign, s": own, "Stock loop over campaign": seconds(stock) / own}
