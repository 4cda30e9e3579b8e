"""Responses whose Sobol indices and moments are known, or cheap to integrate."""

import numpy as np
from scipy import special, stats


def ishigami(X):
    a, b, c = X.T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def borehole(X):
    rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
    log = np.log(r / rw)
    return (
        2 * np.pi * Tu * (Hu - Hl) / log / (1 + 2 * L * Tu / log / rw**2 / Kw + Tu / Tl)
    )


def wing(X):
    """The weight of a light aircraft's wing, after Forrester, Sobester and Keane."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.radians(sweep))
    shape = (
        (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    )
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def kinked(X):
    """Sobol's g function."""
    a = np.array([0.5, 2.0, 6.0, 20.0])
    return ((abs(4 * X - 2) + a) / (1 + a)).prod(axis=1)


def deflection(X):
    load, modulus, depth = X.T
    return 2 + 1e4 * load / (modulus * depth**3)


def bent(X):
    return 5 + X[:, 0] + 0.5 * X[:, 1] + 0.1 * X[:, 0] * X[:, 2] + 0.3 * np.sin(X[:, 1])


def uniform(*ends):
    return [stats.uniform(low, high - low) for low, high in ends]


SOBOL = {
    "Ishigami": (ishigami, uniform(*[(-np.pi, np.pi)] * 3)),
    "borehole": (
        borehole,
        uniform(
            *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116)],
            *[(700, 820), (1120, 1680), (9855, 12_045)],
        ),
    ),
    "wing": (
        wing,
        uniform(
            *[(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1)],
            *[(0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)],
        ),
    ),
    "g function": (kinked, uniform(*[(0, 1)] * 4)),
}
SMOOTH = {
    "deflection": (
        deflection,
        [stats.gumbel_r(50, 8), stats.lognorm(0.08, scale=210), stats.norm(10, 0.3)],
    ),
    "bent": (bent, [stats.norm()] * 3),
}


def scipy_indices(f, p_x, n, seed=0):
    """First-order and total, from n (d + 2) runs of `f` itself."""
    found = stats.sobol_indices(func=lambda X: f(X.T), n=n, dists=p_x, rng=seed)
    return np.stack([found.first_order, found.total_order])


def summaries(f, p_x, probability):
    """The mean, the deviation and the upper shortfall, from four million points."""
    U = stats.qmc.Sobol(len(p_x), rng=0).random(2**22) + 2.0**-31
    Z = (1.5 * special.ndtri(U)).clip(-8, 8)
    weights = special.softmax(-(Z**2).sum(axis=1) * (1 - 1.5**-2) / 2)
    y = f(
        np.column_stack(
            [m.isf(special.ndtr(-z)) for m, z in zip(p_x, Z.T, strict=True)]
        )
    )
    mean, order = weights @ y, np.argsort(-y)
    mass = np.diff(weights[order].cumsum().clip(None, probability), prepend=0)
    return mean, (weights @ (y - mean) ** 2) ** 0.5, y[order] @ mass / probability
