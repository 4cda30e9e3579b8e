"""The greatest of a few planes, by alternating assignment and least squares."""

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
