"""Problems beyond the paper's, on which the adaptive rule was developed."""

import numpy as np
import torch
from scipy import stats

from botorch_glw import CandidateSet
from botorch_glw.test_functions import Borehole
from botorch_glw.test_functions._experiments import Experiment


class Formula:
    """A function of one array for each input, as a test problem."""

    def __init__(self, function, p_x, bounds=None):
        self.function, self.p_x, self.dim = function, p_x, len(p_x)
        self.bounds = CandidateSet.from_distribution(p_x, bounds, n=16).bounds

    def __call__(self, X):
        return torch.from_numpy(self.function(*X.numpy().T))


def on_normals(function):
    """The function of standard normal inputs, on a box of five standard deviations."""
    dim = function.__code__.co_argcount
    return Formula(function, [stats.norm()] * dim, [[-5] * dim, [5] * dim])


def experiment(f, budget=100):
    return Experiment(lambda seed: f, 2 * f.dim, budget, candidates=2**14)


def two_planes(a, b, c, d):
    return np.maximum(a + 0.5 * b, 0.3 * a + 0.7 * c - 0.6 * d)


def bump(a, b, c):
    peak = np.exp(-((a - 2) ** 2 + (b + 2.2) ** 2 + (c - 1) ** 2) / 1.5)
    return np.sin(a) + 0.3 * b + 0.2 * c + 4 * peak


def exponential(a, b, c, d, e):
    return np.exp(0.4 * a + 0.3 * b + 0.2 * c + 0.1 * d * e)


def ramp(a, b, c, d, e, f):
    return np.tanh(0.4 * a + 0.2 * b) + 0.01 * c**3 + 0.2 * d + 0.1 * e + 0.05 * f


DEVELOPMENT = {
    "bump (3)": experiment(on_normals(bump)),
    "two planes (4)": experiment(on_normals(two_planes)),
    "exponential (5)": experiment(on_normals(exponential)),
    "ramp (6)": experiment(on_normals(ramp)),
    "borehole (8)": experiment(Borehole()),
}
