"""Where the simulator fails, judged from the nearest evaluations."""

import numpy as np
from scipy.spatial import KDTree

from botorch_glw._checks import Array
from botorch_glw._facade import core_of, wrap
from botorch_glw.sampling._candidates import CandidateSet

# The tails often lie along the edge of a failing region, and points midway between a
# success and a failure would fail half of the time. So samples keep near successes.
_CAUTION = 2.0


def _distance_ratio(
    X: Array, candidates: CandidateSet, succeeded: Array, failed: Array
) -> Array:
    """Each point's distance to a failure, over its distance to a success."""
    spread = np.ptp(np.quantile(candidates.X.numpy(), [0.1, 0.9], axis=0), axis=0)
    bad, good = (KDTree(P / spread).query(X / spread)[0] for P in (failed, succeeded))
    return bad / good.clip(1e-300)


def failure_probability(
    candidates: CandidateSet, succeeded: Array, failed: Array
) -> float:
    """The input probability that is nearer to a failure than to a success."""
    failing = _distance_ratio(candidates.X.numpy(), candidates, succeeded, failed) < 1
    return float(candidates.weights.numpy()[failing].sum())


def is_safe(
    X: Array, candidates: CandidateSet, succeeded: Array, failed: Array
) -> Array:
    """Which rows of `X` are unlikely to fail: never fewer than a tenth of all."""
    ratio = _distance_ratio(X, candidates, succeeded, failed)
    return ratio >= min(_CAUTION, np.quantile(ratio, 0.9))


def safe_candidates(
    candidates: CandidateSet, succeeded: Array, failed: Array
) -> CandidateSet:
    """The candidates that are unlikely to fail."""
    keep = is_safe(candidates.X.numpy(), candidates, succeeded, failed)
    return wrap(CandidateSet, core_of(candidates).subset(keep))
