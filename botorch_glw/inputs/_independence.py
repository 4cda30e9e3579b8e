"""Which inputs are independent of each other, and samples that can exchange them."""

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from botorch_glw._checks import Array
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._normals import sobol

_BY_CHANCE = 1e-3  # The probability that independent measurements seem dependent.


def _seem_dependent(X: Array, weights: Array) -> Array:
    """Return a `d x d` mask of correlated ranks, or squares or cubes of ranks."""
    ranks = (2 * stats.rankdata(X, axis=0) - 1) / len(X) - 1
    C = np.cov(np.hstack([ranks, ranks**2, ranks**3]).T, ddof=0, aweights=weights)
    limit = -special.ndtri(_BY_CHANCE / C.size) * np.linalg.norm(weights)
    sizes = np.sqrt(C.diagonal()) + 1e-9  # A constant is correlated with nothing.
    dim = X.shape[1]
    linked = abs(C) > limit * np.outer(sizes, sizes)
    return linked.reshape(3, dim, 3, dim).any(axis=(0, 2))


def independent_groups(candidates: CandidateSet) -> list[list[int]]:
    """Return the columns in the smallest groups that do not depend on each other."""
    free = candidates.free
    linked = np.eye(candidates.dim, dtype=bool)
    joint = candidates.joint
    if joint is not None:
        linked[np.ix_(free, free)] = joint.sources()
    if candidates.inputs is None:
        linked |= _seem_dependent(candidates.points, candidates.masses)
    varies = np.ptp(candidates.box, axis=0) > 0
    labels = connected_components(linked & np.outer(varies, varies), directed=False)[1]
    return [np.flatnonzero(labels == k).tolist() for k in dict.fromkeys(labels)]


def _given(
    candidates: CandidateSet, groups: list[list[int]], U: Array, batches: int
) -> Array:
    """Return points in which each group has the values of a given point of its own."""
    points = candidates.points
    rng = np.random.default_rng(0)
    X = np.empty((len(U), candidates.dim))
    orders = [points[:, group[0]].argsort() for group in groups]
    for own, part in zip(np.split(X, batches), np.split(U, batches), strict=True):
        masses = candidates.masses
        if candidates.joint is None:
            masses = masses * rng.exponential(size=len(masses))
        for group, order, u in zip(groups, orders, part.T, strict=False):
            rows = masses[order].cumsum()[:-1].searchsorted(u * masses.sum())
            own[:, group] = points[order[rows]][:, group]
    return X


def two_samples(
    candidates: CandidateSet, scores: int, n: int, batches: int
) -> tuple[Array, Array, Array]:
    """Return two independent samples of p_x, each of `n` points, and their weights.

    Both have `scores` more columns, which are standard normal.
    A row's weight stays right if an independent group is exchanged between them. Of
    measured rows, each of the consecutive `batches` is drawn from its own bootstrap.
    """
    inputs = candidates.inputs
    groups = independent_groups(candidates)
    dim = len(candidates.free if inputs else groups)
    samples = []
    weights = np.ones(n)
    for U in np.hsplit(sobol(n, 2 * (dim + scores), 0), 2):
        if inputs is None:
            X = _given(candidates, groups, U, batches)
        else:
            E, factors = inputs.unwidened(U[:, :dim])
            X = candidates.insert_fixed(inputs.to_inputs(E))
            weights = weights * factors
        samples.append(np.hstack([X, special.ndtri(U[:, dim:])]))
    return samples[0], samples[1], weights
