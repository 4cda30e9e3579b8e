"""Where a stationary GP overstates or understates its own uncertainty.

One amplitude for the whole box is too large where the response is flat and too small
where it bends. The leave-one-out errors of the nearby samples tell which is the case.
"""

import numpy as np
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import LeaveOneOut, ScalarPosterior
from botorch_glw.posteriors.exact._kernel_sums import interpolate
from botorch_glw.posteriors.exact._posterior import ExactPosterior

# Set on the development problems: see `variance_factors`.
_STATIONARY, _AMONG, _AWAY, _CONVINCING = 1.3, 0.25, 0.4, 0.8
_LOG_SQUARE = -1.2704  # The mean of log(z^2) for a standard normal z.


def nearby_squares(
    posterior: ExactPosterior, residuals: LeaveOneOut, columns: Array
) -> Array:
    """At some points' `posterior.columns`, the mean squared error of nearby runs.

    A censored result counts as predicted without error.
    """
    points = posterior.factor.points(np.flatnonzero(~residuals.outliers))
    return interpolate(points, residuals.errors[~residuals.outliers] ** 2, columns)


def expected_squares(posterior: ExactPosterior, residuals: LeaveOneOut) -> Array:
    """`nearby_squares` at each run that was taken, from the other runs."""
    U = posterior.factor.X[: posterior.observed] / posterior.factor.lengths
    weights = ~residuals.outliers / (cdist(U, U, "sqeuclidean") ** 2 + 1e-24)
    np.fill_diagonal(weights, 1e-300)
    expected = np.einsum("ij,j->i", weights, residuals.errors**2) / weights.sum(axis=1)
    return expected[residuals.taken]


def variance_factors(
    posterior: ScalarPosterior,
    residuals: LeaveOneOut | None,
    X: Array,
    variance: Array,
) -> Array:
    """By how much to multiply the posterior `variance` at the points `X`.

    If the typical leave-one-out error is as large as the model says, the response is
    taken to be stationary. The variance is then raised a little, for the uncertainty
    about the hyperparameters, since a missed extreme costs more than anything else.

    The smaller that error is, the more the model's amplitude is owed to a few regions,
    and the more the local evidence counts. That is a quarter of the nearby errors' mean
    square, as later samples will shrink them, plus a part that grows where the variance
    is still near the prior's and the samples say little.

    The factor is 1 for a model that is not on the fast path.
    """
    if (
        not isinstance(posterior, ExactPosterior)
        or not residuals
        or not residuals.taken.any()
    ):
        return np.ones(len(variance))
    squares = residuals.errors[residuals.taken] ** 2
    typical = np.exp(np.log(squares + 1e-12).mean() - _LOG_SQUARE)
    trust = min(1.0, typical / _CONVINCING) ** 4
    if trust == 1:
        return np.full(len(variance), _STATIONARY)
    local = nearby_squares(posterior, residuals, posterior.columns(X))
    prior = posterior.scale**2 or 1.0
    evidence = _AMONG * local[: len(variance)] + _AWAY * variance / prior
    return trust * _STATIONARY + (1 - trust) * evidence
