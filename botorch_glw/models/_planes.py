"""A few planes through the runs, by alternating assignment and least squares."""

import math

import numpy as np

from botorch_glw._checks import Array

_STARTS, _TURNS = 24, 12


def _solved(basis: Array, y: Array, members: Array) -> Array:
    """The `... x n` values of the planes through the `... x n` sets of runs."""
    weighted = basis.T * members[..., None, :]
    gram = weighted @ basis + 1e-9 * np.eye(basis.shape[1])
    return (basis @ np.linalg.solve(gram, weighted @ y[:, None]))[..., 0]


def greatest_of_planes(U: Array, y: Array, count: int) -> tuple[float, Array]:
    """The Bayesian information criterion in nats, and the plane of each run.

    Each start divides the runs by directions from their centre.
    """
    (n, dim), values = U.shape, (y - y.mean()) / y.std()
    Z = (U - U.mean(axis=0)) / U.std(axis=0).clip(1e-300)
    basis, rng = np.c_[np.ones(n), Z], np.random.default_rng(n)
    planes = Z[rng.integers(n, size=(_STARTS, count))] @ Z.T
    for _ in range(_TURNS if count > 1 else 1):
        members = planes.argmax(axis=1)[:, None] == np.arange(count)[:, None]
        planes = np.where(
            members.any(axis=2, keepdims=True), _solved(basis, values, members), -np.inf
        )
    errors = ((planes.max(axis=1) - values) ** 2).mean(axis=1)
    fit = n * math.log(max(errors.min(), 1e-14)) / 2
    owners = np.unique(planes[errors.argmin()].argmax(axis=0), return_inverse=True)[1]
    return fit + count * (dim + 1) * math.log(n) / 2, owners


def parallel_planes(U: Array, y: Array) -> tuple[float, Array]:
    """Two planes with the same slopes: their gap over the error, and the upper's runs.

    Each start divides the runs by their residuals from one plane, or by their results.
    """
    n, values = len(y), (y - y.mean()) / y.std()
    Q = np.linalg.qr(np.c_[np.ones(n), U])[0]
    residuals = values - Q @ (Q.T @ values)
    starts = []
    for v in (residuals, values):
        ordered = np.sort(v)
        starts += [v > ordered[i] for i in np.argsort(-np.diff(ordered))[:4]]
        starts += [v > cut for cut in np.quantile(v, [0.2, 0.5, 0.8])]
    sides = np.array(starts, float)
    for _ in range(_TURNS):
        members, steps = sides, sides - sides @ Q @ Q.T
        gaps = steps @ residuals / (steps**2).sum(axis=1).clip(1e-12)
        errors = residuals - gaps[:, None] * steps
        sides = (errors + gaps[:, None] * (members - 0.5) > 0) * 1.0
    spread = np.sqrt((errors**2).sum(axis=1) / max(n - U.shape[1] - 2, 1))
    fewer = np.minimum(members.sum(axis=1), n - members.sum(axis=1))
    spread = np.where(fewer >= 2, spread.clip(1e-12), np.inf)
    best = spread.argmin()
    return float(gaps[best] / spread[best]), members[best].astype(int)
