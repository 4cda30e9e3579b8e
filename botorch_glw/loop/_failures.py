"""Keeping away from where runs give no result, and saying what that leaves unknown."""

from __future__ import annotations  # So that help() shows aliases by name.

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from botorch_glw._checks import Array, TensorLike
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._ranges import Values

# The tails often lie along the edge of such a region, and a run midway between one with
# a result and one without would crash half of the time. So runs keep nearer to the
# former.
_CAUTION = 2.0
_MEANINGS = {
    None: (
        "The estimate extrapolates the response there, and the high end of an interval "
        "counts that region as the event. If you know which is right, give "
        '`failed_runs` as "extrapolate" or "event".'
    ),
    "extrapolate": (
        "The response there is extrapolated, so any probability may be off by that "
        "much."
    ),
    "event": "Probabilities and levels count that region as the event.",
}


@dataclass(frozen=True, eq=False)
class FailingRegion(Stored):
    """The points less than `ratio` times as far from a failed run as from a success.

    Attributes:
        spread: The unit of each input.
        meaning: The argument `failed_runs` of `avoid_failures`.
    """

    succeeded: Array
    failed: Array
    spread: Array
    ratio: float = 1.0
    meaning: str | None = None

    @classmethod
    def among(
        cls, candidates: CandidateSet, succeeded: Array, failed: Array
    ) -> FailingRegion:
        """Return the region that is nearer to a failed run than to a success."""
        spread = np.ptp(np.quantile(candidates.points, [0.1, 0.9], axis=0), axis=0)
        width = np.ptp(candidates.box, axis=0)  # For an input that rarely changes.
        return cls(
            succeeded,
            failed,
            np.where(spread > 0, spread, np.where(width > 0, width, np.inf)),
        )

    def ratios(self, X: Array) -> Array:
        """Return each point's distance from a failed run over that from a success."""
        bad, good = (
            KDTree(P / self.spread).query(X / self.spread)[0]
            for P in (self.failed, self.succeeded)
        )
        return bad / good.clip(1e-300)

    def contains(self, X: Array, ratio: float | None = None) -> Array:
        """Return which points lie in the region, or in the one with another `ratio`."""
        return self.ratios(X) < (ratio or self.ratio)


def check_meaning(failed_runs: Any) -> None:
    """Refuse an argument `failed_runs` that is none of its three values."""
    if not isinstance(failed_runs, str | None) or failed_runs not in _MEANINGS:
        raise InputError(
            f'`failed_runs` must be "event", "extrapolate" or None, not '
            f"{failed_runs!r:.60}."
        )


def avoid_failures(
    candidates: CandidateSet,
    X: TensorLike,
    failed: TensorLike,
    failed_runs: str | None = None,
) -> CandidateSet:
    """Return the same candidates, of which none is chosen where the simulator may fail.

    That is wherever a failed run is less than twice as far as a successful one, though
    a tenth of the candidates always stays. The points and p_x do not change, so a cache
    of `candidates` still serves.

    Args:
        candidates: The candidates.
        X: The `n x d` inputs of the runs that succeeded.
        failed: The `m x d` inputs of those that did not, which may be none.
        failed_runs: What a run without a result means, if you know. With "event" the
            structure has failed there, and with "extrapolate" the response goes on as
            elsewhere. By default an estimate from these candidates extrapolates, and
            the high end of its interval counts that region as the event.

    Example:
        >>> safe = avoid_failures(candidates, X, failed=[[3.0, 3.0]])
        >>> x, _ = optimize_acqf_mcdo(AdaptiveLikelihoodWeighted(model, safe))
    """
    X = require_candidates(candidates).read(X, "X")
    check_meaning(failed_runs)
    if not len(failed := candidates.read(failed, "failed", True)):
        return candidates.replace(failing=None) if candidates.failing else candidates
    region = FailingRegion.among(candidates, X, failed)
    most = np.quantile(
        region.ratios(candidates.points[:: len(candidates) // 4096 + 1]), 0.9
    )
    region = replace(region, ratio=min(_CAUTION, most), meaning=failed_runs)
    return candidates.replace(failing=region)


def _count(n: int) -> str:
    return f"{n} evaluation{'s' * int(n != 1)}"


def failure_notice(
    candidates: CandidateSet,
    X: Array,
    gaps: dict[str, Array],
    failed: Array,
    at: Values,
    failed_runs: str | None = None,
) -> str | None:
    """Return how much of the input probability lies where runs gave no response.

    Args:
        candidates: They carry p_x.
        X: The successful evaluations.
        gaps: For each output that the response needs, which rows of `X` lack it.
        failed: The other evaluations.
        at: The values of the ranges, or none for all of them.
        failed_runs: As in `avoid_failures`.
    """
    causes = [f"{_count(len(failed))} failed"] if len(failed) else []
    regions = []
    for name, gap in gaps.items():
        if gap.any():
            causes.append(f"{_count(gap.sum())} gave no {name!r}")
        if len(bad := np.vstack([failed, X[gap]])):
            regions.append(FailingRegion.among(candidates, X[~gap], bad))
    if not causes:
        return None
    if candidates.fields:  # Among so many terms, the nearest run says nothing.
        return f"{' and '.join(causes)}. {_MEANINGS[failed_runs]}"
    own = candidates.at(at)
    failing = np.any([region.contains(own.points) for region in regions], axis=0)
    return (
        f"{' and '.join(causes)}, in a region that holds about "
        f"{own.masses[failing].sum():.2g} of the input probability. "
        + _MEANINGS[failed_runs]
    )
