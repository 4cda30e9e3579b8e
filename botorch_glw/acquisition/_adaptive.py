"""The expected fall in the log-density error, from posterior draws.

This rule is the project's own. With L(s) the error of the log density at the response
s, a sample at x is worth the integral over s of

    std(L) - sqrt(var(L) - cov(L, f(x))^2 / (var(f(x)) + noise)).
"""

import functools

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
from botorch_glw._compute.threads import serial_blas
from botorch_glw.acquisition._base import CandidateAcquisition
from botorch_glw.acquisition._scores import Scores, safe_log, shortlisted
from botorch_glw.acquisition._weights import LikelihoodWeight
from botorch_glw.density._draws import log_density_errors
from botorch_glw.posteriors._base import ScalarPosterior, safe_sqrt, stable_root
from botorch_glw.posteriors._calibration import variance_factors

_NODES = 128  # Where the draws are exact and joint.
_POINTS = 1536  # Where they are binned.
_PAIRS = 256  # Of opposite draws.
_SHORTLIST = 256


@functools.cache
def _normals() -> Tensor:
    """Fixed standard normals at the nodes, one row for each pair of draws.

    Their covariance is exactly 1, so whatever is linear in f has no sampling error.
    """
    normals = np.random.default_rng(0).standard_normal((_PAIRS, _NODES))
    with serial_blas():
        return torch.from_numpy(np.linalg.qr(normals)[0] * _PAIRS**0.5)


def _shares(values: Array) -> Array:
    return values / values.sum()


class AdaptiveLikelihoodWeighted(CandidateAcquisition):
    """An acquisition with nothing to tune: the expected fall in the log-density error.

    It draws functions from the posterior, takes the density of each, and asks at which
    x the response would explain most of their disagreement. It depends on the model and
    the candidates alone, so it is reproducible. Its rule may improve between releases.

    The arguments are those of `LikelihoodWeighted`. It maps `batch_shape x 1 x d`
    points to `batch_shape` values, and is differentiable. `optimize_acqf_mcdo` chooses
    from a shortlist of 256 candidates.

    Example:
        >>> acqf = AdaptiveLikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    def _build(
        self, posterior: ScalarPosterior, mean: Array, variance: Array
    ) -> Scores:
        X, weights = self._rule.X, self._rule.weights
        factors = variance_factors(posterior, self._store, variance)
        calibrated = np.maximum(factors * variance, 1e-200)

        # The weights of LW and GLW only decide where to look: at the tails that the
        # mean shows, and at those that it may have missed.
        likelihood_weights = [
            LikelihoodWeight(mean, calibrated, weights, shifts, 1.0, self._bandwidth)
            for shifts in ((0.0,), (0.0, 3.0, -3.0))
        ]
        known, possible = (
            _shares(weight.times(weights)[0]) for weight in likelihood_weights
        )
        promise = _shares(known * np.sqrt(calibrated)) + _shares(possible * calibrated)
        shortlist = thin(promise, _SHORTLIST, seed=2 * posterior.size)[0]
        nodes = torch.from_numpy(X[thin(promise, _NODES, seed=2 * posterior.size)[0]])
        points, multiples = thin(known + possible, _POINTS, seed=2 * posterior.size + 1)

        covariance = posterior.covariance_with(nodes)
        root = stable_root(covariance(nodes))

        def loadings(X: Tensor) -> Tensor:
            """cov(f(X), the normals at the nodes)."""
            return torch.linalg.solve_triangular(
                root.T, covariance(X), upper=True, left=False
            )

        normals, A = _normals()[:, : len(nodes)], loadings(torch.from_numpy(X[points]))
        deviations = normals @ (A.T * torch.from_numpy(np.sqrt(factors[points])))
        errors, spacing = log_density_errors(
            mean[points],
            deviations.numpy(),
            weights[points] * multiples,
            likelihood_weights[0].densities[0].bandwidth,
        )
        spread = (errors - errors.mean(dim=(0, 1))).square().mean(dim=(0, 1))
        response = normals.T @ (errors[0] - errors[1]) / (2 * _PAIRS)  # cov(normals, L)

        def log_value(X: Tensor) -> Tensor:
            A = loadings(X)
            total = torch.maximum(posterior.moments(X)[1], A.square().sum(dim=1))
            total = (total + posterior.noise(X)).clamp_min(1e-200)
            explained = (A @ response).square() / total[:, None]
            # sqrt(v) - sqrt(v - e), in a form that does not cancel.
            fall = explained / (safe_sqrt(spread) + safe_sqrt(spread - explained))
            return safe_log(spacing * fall.sum(dim=1))

        return shortlisted(X, shortlist, log_value, promise)
