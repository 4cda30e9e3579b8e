"""Where the simulator fails, judged from the nearest evaluations."""

import numpy as np
from scipy.spatial import KDTree

from botorch_glw._checks import Array
from botorch_glw._exceptions import FailureWarning, warn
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
    width = np.ptp(candidates.bounds.numpy(), axis=0)  # Of a rarely changing input.
    spread = np.where(spread > 0, spread, np.where(width > 0, width, np.inf))
    bad, good = (KDTree(P / spread).query(X / spread)[0] for P in (failed, succeeded))
    return bad / good.clip(1e-300)


def warn_of_failures(
    candidates: CandidateSet, X: Array, gaps: dict[str, Array], failed: Array
) -> None:
    """Say how much of the input probability lies where there was no response.

    Args:
        candidates: Which carry p_x.
        X: The successful evaluations.
        gaps: For each output that the response needs, which rows of `X` lack it.
        failed: The other evaluations.
    """
    causes = [f"{len(failed)} evaluations failed"] if len(failed) else []
    points = candidates.X.numpy()
    failing = np.zeros(len(points), dtype=bool)
    for name, gap in gaps.items():
        if gap.any():
            causes.append(f"{gap.sum()} evaluations gave no {name!r}")
        if len(bad := np.vstack([failed, X[gap]])):
            failing |= _distance_ratio(points, candidates, X[~gap], bad) < 1
    if causes:
        mass = candidates.weights.numpy()[failing].sum()
        warn(
            f"{' and '.join(causes)}, in a region that holds about {mass:.2g} of the "
            "input probability. The response there is extrapolated, so any "
            "probability may be off by that much.",
            FailureWarning,
        )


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
