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


def dense_covariance(terms, U):
    """The covariance of a sum of terms at some features, entry by entry."""
    K = 0.0
    for term in terms:
        Z = U @ np.asarray(term.matrix)
        if term.kind == "stationary":
            own = _correlation(cdist(Z, Z), term.nu)
        else:
            Z = Z if term.kind == "linear" else Z**2 - 1
            Z = Z.sum(axis=1, keepdims=True) if term.kind == "radial" else Z
            own = Z @ Z.T
        gains = np.ones(len(U)) if term.gains is None else U @ np.asarray(term.gains)
        K = K + float(term.variance) * np.outer(gains, gains) * own
    return K


@torch.no_grad()
def dense_prior(model, X):
    """The prior mean and covariance of a model without a warp, in the user's units."""
    U, outcome = model.input_transform(X), model.outcome_transform
    centre, scale = outcome.means.item(), outcome.stdvs.item()
    K = dense_covariance(model.covar_module.terms(), U.numpy())
    return centre + scale * model.mean_module(U).numpy(), scale**2 * K


def dense_posterior(model, X, y, noise, points):
    """The latent mean and covariance at `points`, given latent results `y`."""
    (mean, K), n = dense_prior(model, torch.cat([X, points])), len(X)
    weights = np.linalg.solve(K[:n, :n] + np.diag(noise * np.ones(n)), K[:n, n:])
    gaps = np.ravel(y) - mean[:n]
    return mean[n:] + gaps @ weights, K[n:, n:] - K[n:, :n] @ weights
