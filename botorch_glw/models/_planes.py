"""A few planes through the runs, which suggest a hypothesis to start from."""

import math

import numpy as np

from botorch_glw._arrays import unit_rows
from botorch_glw._checks import Array

_STARTS = 16
_TURNS = 10


def plane_basis(U: Array) -> Array:
    """Return orthonormal columns that span the values of all planes in `U`."""
    return np.linalg.qr(np.c_[np.ones(len(U)), U])[0]


def off_plane(U: Array, u: Array, rows: Array | slice = slice(None)) -> Array:
    """Return the residuals of `u` from the plane in `U` that fits some `rows` best."""
    basis = np.c_[np.ones(len(U)), U]
    return u - basis @ np.linalg.lstsq(basis[rows], u[rows])[0]


def greatest_of_planes(U: Array, u: Array, count: int) -> tuple[float, Array]:
    """Return the Bayesian information criterion in nats, and the plane of each run.

    Args:
        U: The `n x f` features.
        u: The `n` values, which are fitted by the greatest of some planes.
        count: The number of planes.
    """
    n, width = U.shape
    u = u - u.mean()
    Z = unit_rows((U - U.mean(axis=0)).T).T
    basis = np.c_[np.ones(n), Z]
    rng = np.random.default_rng(n)
    # Each start divides the runs by their directions from the centre.
    planes = Z[rng.integers(n, size=(_STARTS, count))] @ Z.T
    for _ in range(_TURNS if count > 1 else 1):
        members = planes.argmax(axis=1)[:, None] == np.arange(count)[:, None]
        weighted = basis.T * members[..., None, :]
        gram = weighted @ basis + 1e-11 * np.eye(width + 1)
        fitted = np.linalg.solve(gram, weighted @ u[:, None])[..., 0] @ basis.T
        planes = np.where(members.any(axis=2, keepdims=True), fitted, -np.inf)
    errors = ((planes.max(axis=1) - u) ** 2).mean(axis=1)
    misfit = n * math.log(max(errors.min(), 1e-14 * u.var()))
    owners = np.unique(planes[errors.argmin()].argmax(axis=0), return_inverse=True)[1]
    return (misfit + count * (width + 1) * math.log(n)) / 2, owners


def parallel_planes(U: Array, u: Array) -> tuple[float, Array]:
    """Return two parallel planes' gap over their error, and the upper one's runs."""
    n = len(u)
    values = (u - u.mean()) / u.std()
    Q = plane_basis(U)
    residuals = values - Q @ (Q.T @ values)
    # Each start divides the runs by their residuals from one plane, or by their values.
    starts = []
    for v in (residuals, values):
        ordered = np.sort(v)
        starts += [v > ordered[i] for i in np.argsort(-np.diff(ordered))[:4]]
        starts += [v > cut for cut in np.quantile(v, [0.2, 0.5, 0.8])]
    sides = np.array(starts, float)
    for _ in range(_TURNS):
        members = sides
        steps = sides - sides @ Q @ Q.T
        gaps = steps @ residuals / (steps**2).sum(axis=1).clip(1e-12)
        errors = residuals - gaps[:, None] * steps
        sides = (errors + gaps[:, None] * (members - 0.5) > 0) * 1.0
    spread = np.sqrt((errors**2).sum(axis=1) / max(n - U.shape[1] - 2, 1))
    fewer = np.minimum(members.sum(axis=1), n - members.sum(axis=1))
    spread = np.where(fewer >= 2, spread.clip(1e-12), np.inf)
    best = spread.argmin()
    return float(gaps[best] / spread[best]), members[best].astype(int)


def mirrored_plane(U: Array, u: Array) -> Array:
    """Return the slopes of the plane whose size is most like `u` above its least value.

    This is phase retrieval, by the relaxed iteration of Douglas and Rachford. Plain
    alternation would need about twice as many runs.
    """
    Q = plane_basis(U)
    sizes = u - u.min()
    z = sizes * np.random.default_rng(len(U)).choice([-1, 1], (_STARTS, len(U)))
    for turn in range(40 * _TURNS):
        signed = np.copysign(sizes, z)
        relaxed = z + ((2 * signed - z) @ Q @ Q.T - signed) / 2
        z = relaxed if turn < 39 * _TURNS else signed @ Q @ Q.T
    best = z[((abs(z) - sizes) ** 2).sum(axis=1).argmin()]
    return np.linalg.lstsq(U - U.mean(axis=0), best)[0]


def like_inputs(U: Array, u: Array) -> Array:
    """Return the `f x k` signed features whose greatest correlates best with `u`."""
    axes = np.hstack([eye := np.eye(U.shape[1]), -eye])
    columns = (U @ axes).T
    chosen = np.zeros(axes.shape[1], bool)
    best = 0.0
    while True:  # Each step adds or drops the one feature that helps most.
        second, first = np.sort(np.where(chosen[:, None], columns, -1e3), axis=0)[-2:]
        without = np.where(columns == first, second, first)
        tried = np.where(chosen[:, None], without, np.maximum(columns, first))
        fits = abs(unit_rows(tried - tried.mean(axis=1, keepdims=True)) @ u)
        if fits.max() <= best * 1.001:
            return axes[:, chosen]
        chosen[fits.argmax()] = not chosen[fits.argmax()]
        best = fits.max()
