"""Whether results that were taken as exact look random."""

import numpy as np

from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._marginal_likelihood import MarginalLikelihood
from botorch_glw.models._record import enough_rows, model_inputs
from botorch_glw.models._surrogate import FitRecord
from botorch_glw.posteriors.exact._trend import pooling_of, terms

_EVIDENCE = 3.0  # In nats.
_LEAST_SHARE = 1e-5  # Of the results' variance.
_LEAST_RUNS = 12  # Beyond twice the dimension.


def looks_random(record: FitRecord) -> bool:
    """Whether a noise explains a fresh fit's data clearly better than a rough kernel.

    Only a repeated run can tell that from a function that is really rough.
    """
    fit, X, y = record.fit, record.data[:, :-1], record.data[:, -1]
    stale = record.fitted_size < max(len(y), 2 * X.shape[1] + _LEAST_RUNS)
    if stale or fit.warp.censored or fit.best.variance < _LEAST_SHARE:
        return False
    U, values = model_inputs(X, fit), (fit.warp.inverse(y) - fit.centre) / fit.scale
    rows = np.setdiff1d(enough_rows(*X.shape), fit.outliers)
    U, values = U[rows], values[rows]
    basis = terms(U, pooling_of(fit.best.curvatures, U.shape[1]))
    trend = None if fit.best.slopes is None else 10.0, basis
    with serial_blas():
        likelihood = MarginalLikelihood(U, values, 0.0)
        exact = likelihood.of(values, 0.0, *trend).start(
            fit.best.nu, fit.best.theta, ()
        )
        noisy = likelihood.of(values, None, *trend).maximize(2.5, None)
    return (
        noisy is not None
        and noisy.noise > _LEAST_SHARE
        and noisy.cost + _EVIDENCE < exact.cost
    )
