"""Tail levels of a cheap formula, by sampling that shares no code with the package."""

import numpy as np
from scipy import special

_SCORES = np.linspace(-8, 8, 32_001)


def on_scores(marginals, formula):
    """The formula as a function of `n x d` independent standard normals."""
    tail = special.ndtr(-abs(_SCORES))
    tables = [np.where(_SCORES < 0, m.ppf(tail), m.isf(tail)) for m in marginals]

    def f(Z):
        position = (Z.T.clip(-8, 7.999) + 8) * 2000
        node = position.astype(int)
        rows = zip(tables, node, position - node, strict=True)
        return formula(*(t[i] + u * (t[i + 1] - t[i]) for t, i, u in rows))

    return f


def true_levels(f, dim, probabilities, size=2**20):
    """Levels that `f` of standard normals exceeds with about these powers of ten.

    It returns pairs of a level and its probability, which is less at an atom.

    Subset simulation finds 64 points in each event, and importance sampling from
    normals around them gives its level. The probability there is good to about 1%.
    """
    rng, levels = np.random.default_rng(0), []
    Z = rng.standard_normal((20_000, dim))
    y = f(Z)
    for decade in range(1, round(-np.log10(min(probabilities))) + 1):
        top = np.argsort(-y)[:2000].repeat(10)
        Z, y, step = Z[top], y[top], 0.5
        least = y.min()
        for _ in range(20):
            moved = (1 - step**2) ** 0.5 * Z + step * rng.standard_normal(Z.shape)
            values = f(moved)
            kept = values >= least
            Z[kept], y[kept] = moved[kept], values[kept]
            step = min(step * np.exp(kept.mean() - 0.4), 0.9)
        if np.isclose(probabilities, 10.0**-decade, atol=0).any():
            centres = Z[rng.choice(len(Z), 64)]
            for count in (size // 8, size):
                *found, centres = _level(f, 0.9 * centres, 10.0**-decade, count, rng)
            levels.append(found)
    return np.array(levels)


def _level(f, centres, probability, size, rng):
    points, values, weights = [], [], []
    for _ in range(size // 2**14):
        Z = centres.repeat(2**14 // len(centres), axis=0)
        Z += rng.standard_normal(Z.shape)
        ratios = np.exp(Z @ centres.T - 0.5 * (centres**2).sum(axis=1))
        points.append(Z)
        values.append(f(Z))
        weights.append(1 / ratios.mean(axis=1) / size)
    values, weights = np.concatenate(values), np.concatenate(weights)
    order = np.argsort(-values)
    beyond = weights[order].cumsum()
    level = values[order[np.searchsorted(beyond, probability)]]
    event = weights * (values > level)
    picked = rng.choice(size, len(centres), p=event / event.sum())
    return level, event.sum(), np.concatenate(points)[picked]
