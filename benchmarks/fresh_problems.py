"""Problems written after the adaptive rule was fixed, to confirm it. Never tuned."""

import numpy as np
from scipy import special, stats

from benchmarks.problems import Formula, experiment, on_normals


def saturating(a, b, c, d, e):
    return special.erf(0.3 * a + 0.15 * b) + np.cbrt(8 + 0.6 * c + 0.4 * d) + 0.05 * e


def two_modes(a, b, c, d):
    return np.minimum(abs(a - 0.5) + 0.4 * b, 2 + 0.5 * c) + 0.2 * d


def hidden_peaks(a, b, c, d):
    high = np.exp(-((a + 2.4) ** 2 + (b - 1.6) ** 2) / 1.2)
    low = np.exp(-((a - 1.5) ** 2 + (c - 2.5) ** 2) / 1.6)
    return 0.3 * a + 0.25 * np.cos(b + d) + 0.2 * c + 3 * high - 3.5 * low


def overtopping(a, b, c, d):
    return np.logaddexp(0, 3 * (0.7 * a + 0.5 * b + 0.1 * c**2 + 0.2 * d - 1.5)) / 3


def drag(speed, area, density, shape, gust, angle):
    return density * shape * area * (speed * gust) ** 2 * np.cos(angle) / 200


def wing(a, b, c, d, e, f, g, h):
    sway = np.sin(0.6 * a + 0.3 * b) * (1 + 0.15 * c) + 0.08 * d * e
    return sway + 0.4 * f + 0.05 * g**2 + 0.1 * h


_WIND = [
    stats.gumbel_r(10, 2),
    stats.uniform(0.8, 0.4),
    stats.norm(1.2, 0.05),
    stats.lognorm(0.15),
    stats.gamma(50, scale=0.02),
    stats.uniform(-0.5, 1),
]
FRESH = {
    "kinked (4)": experiment(on_normals(two_modes)),
    "hidden peaks (4)": experiment(on_normals(hidden_peaks), 150),
    "one-sided (4)": experiment(on_normals(overtopping)),
    "monotone (5)": experiment(on_normals(saturating)),
    "heavy-tailed (6)": experiment(Formula(drag, _WIND)),
    "interacting (8)": experiment(on_normals(wing), 150),
}
