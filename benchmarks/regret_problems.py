"""Bandits and optimization problems, as payoffs to maximize on the unit cube."""

import functools
import math

import torch
from botorch import test_functions
from scipy import stats

import botorch_glw as glw


def grid(size):
    """`size` by `size` even points on the unit square."""
    ticks = torch.linspace(0, 1, size, dtype=torch.double)
    return torch.cartesian_prod(ticks, ticks)


def on_unit_cube(f, X):
    """One of BoTorch's test problems, with its box mapped to the unit cube."""
    return f(torch.lerp(*f.bounds, X).clamp(*f.bounds))


def shifted_ackley(**options):
    """In a box of the usual size, whose centre is not the optimum."""
    box = [(shift - 32.768, shift + 32.768) for shift in (8.0, -12.0)]
    return test_functions.Ackley(bounds=box, **options)


class Problem:
    """A payoff with mean 0 and variance 1 over `points`, which are the candidates."""

    def __init__(self, payoff, points, best):
        uniform = [stats.uniform()] * points.shape[1]
        self.candidates = glw.CandidateSet.from_points(points, uniform)
        self._payoff, values = payoff, payoff(points)
        self._mean, self._std = values.mean(), values.std()
        self.best = (best - self._mean) / self._std

    def __call__(self, X):
        return (self._payoff(X) - self._mean) / self._std


class Bandit(Problem):
    """50 by 50 arms, any of which may be pulled again."""

    noise, rounds, beta = 1e-8, 150, 4.0

    def __init__(self, payoff):
        super().__init__(payoff, grid(50), payoff(grid(50)).max())

    def first(self):
        return self.candidates.X[torch.randperm(len(self.candidates))[:3]]

    def choices(self, X, Y):
        return self.candidates.X


class Continuous(Problem):
    """One of BoTorch's test problems, negated."""

    noise, rounds, beta = 1e-3, 80, 1.0

    def __init__(self, f):
        points = torch.from_numpy(stats.qmc.Sobol(f.dim, rng=0).random(4096))
        super().__init__(functools.partial(on_unit_cube, f), points, f.optimal_value)
        self._dim = f.dim

    def first(self):
        return torch.rand(3, self._dim, dtype=torch.double)

    def choices(self, X, Y):
        """768 new uniform points, and 256 at 0.001 to 0.3 from the best result."""
        spread = torch.logspace(-3, -0.5, 256, dtype=torch.double)[:, None]
        near = X[Y.argmax()] + spread * torch.randn(256, self._dim, dtype=torch.double)
        anywhere = torch.rand(768, self._dim, dtype=torch.double)
        return torch.cat([anywhere, near.clamp(0, 1)])


def cosine(X):
    u = 1.6 * X - 0.5
    return 1 - (u**2 - 0.3 * torch.cos(3 * math.pi * u)).sum(dim=-1)


def ridges(X, c):
    steep = torch.sin(X.new_tensor(c) * math.pi * X**2) ** 20
    return (torch.sin(math.pi * X) * steep).sum(dim=-1)


BANDITS = {
    "cosine": Bandit(cosine),
    "ridges": Bandit(functools.partial(ridges, c=(1, 2))),
    "more ridges": Bandit(functools.partial(ridges, c=(2, 3))),
}
CONTINUOUS = {
    "Ackley": Continuous(shifted_ackley(negate=True)),
    "Branin": Continuous(test_functions.Branin(negate=True)),
    "Bukin": Continuous(test_functions.Bukin(negate=True)),
    "Michalewicz": Continuous(test_functions.Michalewicz(negate=True)),
    "Hartmann 6": Continuous(test_functions.Hartmann(negate=True)),
}
PROBLEMS = BANDITS | CONTINUOUS
