"""Runs at several fidelities, and their GP by the textbook."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist

from tests.helpers import design, wavy


def at(X, fidelity):
    return torch.cat([X, torch.full((len(X), 1), float(fidelity)).double()], dim=1)


def biased(X):
    """`wavy` at fidelity 1, and with a smooth bias that grows below it."""
    gap = 1 - X[:, -1:]
    return (1 - 0.3 * gap) * wavy(X) + gap * (1 + 0.3 * torch.sin(0.4 * X[:, :1]))


def runs(counts):
    """Points with `counts[fidelity]` rows at each. No two levels share an input."""
    pairs = enumerate(counts.items())
    return torch.cat([at(design(n, seed), level) for seed, (level, n) in pairs])


def _correlation(r, nu):
    if nu == math.inf:
        return np.exp(-(r**2) / 2)
    r = r * math.sqrt(2 * nu)
    return (1 + r + (nu == 2.5) * r**2 / 3) * np.exp(-r)


def dense_prior(model, X):
    """The latent mean and covariance, from the recursion f_l = rho f_(l-1) + d_l."""
    record = model._glw_record.fit
    U = model.input_transform(X)[:, :-1].numpy()
    index = np.searchsorted(model.covar_module.levels.numpy(), X[:, -1].numpy())
    n, count = len(X), len(record.levels)
    # All levels at all points are a linear map of the independent differences.
    mixing, differences = np.eye(count), np.zeros((count * n, count * n))
    for i, level in enumerate(record.levels):
        mixing[i, i - 1] -= level.rho
        r = cdist(U / level.lengths, U / level.lengths)
        own = level.variance * _correlation(r, level.nu) + level.constant
        block = slice(i * n, (i + 1) * n)
        differences[block, block] = own + level.trend * (U - 0.5) @ (U - 0.5).T
    scales, centres = np.array([(v.scale, v.centre) for v in record.levels]).T
    A = np.kron(scales[:, None] * np.linalg.inv(mixing), np.eye(n))
    A = A[index * n + np.arange(n)]
    return centres[index], A @ differences @ A.T


def dense_posterior(model, X, y, noise, points):
    """The latent mean and covariance at `points`, given latent results `y`."""
    (mean, K), n = dense_prior(model, torch.cat([X, points])), len(X)
    weights = np.linalg.solve(K[:n, :n] + np.diag(noise * np.ones(n)), K[:n, n:])
    gaps = np.ravel(y) - mean[:n]
    return mean[n:] + gaps @ weights, K[n:, n:] - K[n:, :n] @ weights
