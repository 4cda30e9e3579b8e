"""Whether results that were taken as exact look random."""

import numpy as np

from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._evidence import Evidence
from botorch_glw.models._record import Record
from botorch_glw.models._runs import Runs

# In nats, and less for a noise that would change the tails: a repeat costs one run.
_EVIDENCE, _EVIDENCE_IF_LARGE = 3.0, 1.0
_LEAST_SHARE, _LARGE_SHARE = 1e-5, 0.01  # Of the results' variance.
_LEAST_RUNS = 12  # Beyond twice the dimension.


def looks_random(record: Record) -> bool:
    """Whether a noise explains a fresh fit's data clearly better than a rough kernel.

    Only a repeated run can tell that from a function that is really rough.
    """
    fit, X, y = record.fit, record.data[:, :-1], record.data[:, -1]
    stale = record.counts.sum() < max(len(y), 2 * X.shape[1] + _LEAST_RUNS)
    if stale or fit.warp.censored or fit.warp.step or fit.best.variance < _LEAST_SHARE:
        return False
    rows, hypothesis = np.arange(len(y)), fit.hypothesis
    runs = Runs(X, y, 0.0, 0 * rows, 0 * rows, rows, record.box)
    runs = runs.at(np.delete(rows, hypothesis.outliers)).enough()
    with serial_blas():
        exact = Evidence(runs).fit(hypothesis, fit.best.nu, fit.best.theta, "fixed")
        noisy = Evidence(runs.but(noise=None)).fit(hypothesis, 2.5, None, "best")
    needed = _EVIDENCE_IF_LARGE if noisy.best.noise > _LARGE_SHARE else _EVIDENCE
    return noisy.best.noise > _LEAST_SHARE and noisy.score + needed < exact.score
