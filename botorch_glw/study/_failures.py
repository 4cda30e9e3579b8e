"""Where the simulator fails, judged from the nearest evaluations."""

import numpy as np
from scipy.spatial import KDTree

from botorch_glw._checks import Array
from botorch_glw._facade import core_of, wrap
from botorch_glw.sampling._candidates import CandidateSet

# The tails often lie along the edge of a failing region, and points midway between a
# success and a failure would fail half of the time. So samples keep near successes.
_CAUTION = 2.0


def _distance_ratio(candidates: CandidateSet, succeeded: Array, failed: Array) -> Array:
    """Each candidate's distance to a failure, over its distance to a success."""
    X = candidates.X.numpy()
    spread = np.ptp(np.quantile(X, [0.1, 0.9], axis=0), axis=0)
    bad, good = (KDTree(P / spread).query(X / spread)[0] for P in (failed, succeeded))
    return bad / good.clip(1e-300)


def failure_probability(
    candidates: CandidateSet, succeeded: Array, failed: Array
) -> float:
    """The input probability that is nearer to a failure than to a success."""
    failing = _distance_ratio(candidates, succeeded, failed) < 1
    return float(candidates.weights.numpy()[failing].sum())


def safe_candidates(
    candidates: CandidateSet, succeeded: Array, failed: Array
) -> CandidateSet:
    """The candidates that are unlikely to fail, and never fewer than a tenth of all."""
    ratio = _distance_ratio(candidates, succeeded, failed)
    keep = ratio >= min(_CAUTION, np.quantile(ratio, 0.9))
    return wrap(CandidateSet, core_of(candidates).subset(keep))
