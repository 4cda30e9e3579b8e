"""Problems with ranges, whose probability at any values is known. All fail below 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import botorch_glw as glw


class Problem(NamedTuple):
    p_x: dict
    f: Callable
    probability: Callable
    target: float | None = None
    cost: Callable | None = None
    least: float | None = None
    outputs: list[str] | None = None


def lognormal(mean, cov):
    return glw.distribution("lognormal", mean=mean, cov=cov)


def buckling(x):
    return x["k"] * np.pi**2 * x["E"] * x["b"] ** 4 / (12 * x["L"] ** 2) - 1.4622e6


def column(target, least):
    """UQLab's square column."""
    powers, variances = np.array([1, 1, -2]), np.log1p(np.array([0.1, 0.05, 0.01]) ** 2)
    centre = powers @ (np.log([0.6, 1e4, 3e3]) - variances / 2)

    def probability(v):
        margin = centre + np.log(np.pi**2 * v["b"] ** 4 / 12 / 1.4622e6)
        return special.ndtr(-margin / (powers**2 @ variances) ** 0.5)

    p_x = {"b": glw.Range(150, 350), "k": lognormal(0.6, 0.1)}
    p_x |= {"E": lognormal(1e4, 0.05), "L": lognormal(3e3, 0.01)}
    return Problem(p_x, buckling, probability, target, lambda v: v["b"], least)


def margins(x):
    a, b = x["x1"], x["x2"]
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1
    return [a**2 * b / 20 - 1, second, 80 / (a**2 + 8 * b + 5) - 1]


def on_a_grid(fails, size=1501):
    """The probability that `fails` holds for two standard normals."""
    z = np.linspace(-6.5, 6.5, size)
    weights = special.softmax(-(z**2) / 2)
    return weights @ fails(z[:, None], z) @ weights


def nominal_probability(v):
    def fails(a, b):
        x = {"x1": v["d1"] + 0.3 * a, "x2": v["d2"] + 0.3 * b}
        return np.min(margins(x), axis=0) <= 0

    return on_a_grid(fails)


NOMINAL = Problem(  # Youn and Choi's, as a series system.
    dict.fromkeys(["d1", "d2"], glw.Range(2, 6))
    | {"x1": lambda d1: stats.norm(d1, 0.3), "x2": lambda d2: stats.norm(d2, 0.3)},
    margins,
    nominal_probability,
    1e-3,
    lambda v: v["d1"] + v["d2"],
    6.87,
    ["g1", "g2", "g3"],
)


def beam_margin(x):
    w, t = x["w"], x["t"]
    return x["R"] - 600 * x["Y"] / (w * t**2) - 600 * x["X"] / (w**2 * t)


def beam_probability(v):
    a, b = 600 / (v["w"] * v["t"] ** 2), 600 / (v["w"] ** 2 * v["t"])
    return special.ndtr(
        (1000 * a + 500 * b - 4e4) / np.sqrt(4e6 + 1e4 * (a * a + b * b))
    )


def least_cost(probability, cost, target, start):
    def safety(x):
        return np.log(target / probability(dict(zip(start, x, strict=True))))

    return optimize.minimize(
        lambda x: cost(dict(zip(start, x, strict=True))),
        list(start.values()),
        constraints={"type": "ineq", "fun": safety},
    ).fun


def area(v):
    return v["w"] * v["t"]


BEAM = Problem(  # A cantilever under two loads, after Wu, Shin, Sues and Cesare.
    {"w": glw.Range(1, 4), "t": glw.Range(2, 5), "R": stats.norm(4e4, 2e3)}
    | {"X": stats.norm(500, 100), "Y": stats.norm(1000, 100)},
    beam_margin,
    beam_probability,
    1e-4,
    area,
    least_cost(beam_probability, area, 1e-4, {"w": 2.5, "t": 4.0}),
)
DESIGNS = {
    "column at 0.05": column(0.05, 238.45),
    "column at 1e-6": column(1e-6, 260.41),
    "two nominal values": NOMINAL,
    "cantilever": BEAM,
}


def deck_margin(x):
    lift = x["wind"] ** 2 * (1 + 0.15 * x["gust"] + 0.01 * x["gust"] ** 2) / 30
    return 60 + 5 * x["anchor"] + 2 * np.sin(x["anchor"]) - lift


def deck_probability(v):
    return on_a_grid(lambda a, b: deck_margin(v | {"gust": a, "anchor": b}) <= 0, 2501)


CURVES = {
    "column": column(None, None)._replace(cost=None),
    "roof in wind": Problem(
        {"wind": glw.Range(20, 50), "gust": stats.norm(), "anchor": stats.norm()},
        deck_margin,
        deck_probability,
    ),
}
