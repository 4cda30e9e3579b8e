"""Structural reliability problems, written so that a large response is a failure."""

import math

import numpy as np
from scipy import stats

from benchmarks.problems import Formula
from botorch_glw.test_functions import Borehole


def lognormal(mean, cov):
    sigma = math.sqrt(math.log1p(cov**2))
    return stats.lognorm(sigma, scale=mean * math.exp(-(sigma**2) / 2))


def gumbel(mean, cov):
    scale = mean * cov * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def four_branch(a, b):
    """A series system of two curved and two straight limit states."""
    curved = 3 + 0.1 * (a - b) ** 2 - abs(a + b) / math.sqrt(2)
    return -np.minimum(curved, 6 / math.sqrt(2) - abs(a - b))


def cantilever(load, side, modulus):
    """The tip displacement of a beam under two loads."""
    length, width, depth = 100.0, 2.6535, 3.9792
    bending = np.hypot(load / width**2, side / depth**2)
    return 4 * length**3 / (modulus * width * depth) * bending


def short_column(strength, moment, force):
    """The share of its capacity that a column uses under bending and compression."""
    width, depth = 8.6, 25.0
    area = width * depth * strength
    return 4 * moment / (area * depth) + (force / area) ** 2


def pulse_oscillator(mass, k1, k2, yielding, force, duration):
    """The peak displacement of an undamped spring under a pulse, less its limit."""
    omega = np.sqrt((k1 + k2) / mass)
    return abs(2 * force / (k1 + k2) * np.sin(omega * duration / 2)) - 3 * yielding


def portal_frame(m1, m2, m3, m4, m5, wind, weight):
    """The worst of three plastic collapse mechanisms."""
    sway = 5 * wind - (m1 + m2 + m4 + m5)
    combined = 5 * (wind + weight) - (m1 + 2 * m3 + 2 * m4 + m5)
    beam = 5 * weight - (m2 + 2 * m3 + m4)
    return np.maximum(np.maximum(sway, combined), beam)


norm = stats.norm
# Each problem with its number of evaluations.
PROBLEMS = {
    "borehole (8)": (Borehole(), 150),
    "four-branch (2, kinked)": (Formula(four_branch, [norm()] * 2), 100),
    "cantilever (3)": (
        Formula(cantilever, [norm(500, 100), norm(1000, 100), norm(2.9e7, 1.45e6)]),
        100,
    ),
    "short column (3)": (
        Formula(short_column, [lognormal(5, 0.1), norm(2000, 400), norm(500, 100)]),
        100,
    ),
    "pulse oscillator (6)": (
        Formula(
            pulse_oscillator,
            [norm(1, 0.05), norm(1, 0.1), norm(0.1, 0.01), norm(0.5, 0.05)]
            + [norm(1, 0.2), norm(1, 0.2)],
        ),
        150,
    ),
    "portal frame (7, kinked)": (
        Formula(
            portal_frame,
            [lognormal(134.9, 0.1)] * 5 + [gumbel(50, 0.3), gumbel(40, 0.3)],
        ),
        150,
    ),
}
