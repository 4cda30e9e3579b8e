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
    """The points less than `ratio` times as far from a crash as from a result.

    Attributes:
        spread: The unit of each input.
        meaning: The argument `failed_runs` of `avoid_failures`.
    """

    succeeded: Array
    failed: Array
    spread: Array
    ratio: float = 1.0
    meaning: str | None = None

    def ratios(self, X: Array) -> Array:
        """Return each point's distance from a crash over that from a result."""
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
    """Return the same candidates, of which none is chosen where runs may crash.

    A point is avoided if a crash is less than twice as far from it as a result is,
    though a tenth of the candidates always stays. The points and p_x do not change, so
    a cache of `candidates` still serves.

    Args:
        candidates: The `CandidateSet` from which runs are chosen.
        X: The `n x d` inputs of the runs that gave a result.
        failed: The `m x d` inputs of the runs that crashed, which may be none.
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
    spread = np.ptp(np.quantile(candidates.points, [0.1, 0.9], axis=0), axis=0)
    width = np.ptp(candidates.box, axis=0)  # For an input that rarely changes.
    units = np.select([spread > 0, width > 0], [spread, width], np.inf)
    region = FailingRegion(X, failed, units)
    most = np.quantile(
        region.ratios(candidates.points[:: len(candidates) // 4096 + 1]), 0.9
    )
    region = replace(region, ratio=min(_CAUTION, most), meaning=failed_runs)
    return candidates.replace(failing=region)


def failure_notice(
    candidates: CandidateSet, counts: dict[str, int], at: Values
) -> str | None:
    """Return how much of the input probability lies where runs gave no response.

    Args:
        candidates: The candidates from `avoid_failures`.
        counts: For each phrase, such as "gave no 'stress'", how many runs did that.
        at: The values of the ranges, or none for all of them.
    """
    if not (region := candidates.failing):
        return None
    causes = (f"{n} run{'s' * int(n > 1)} {what}" for what, n in counts.items() if n)
    text = " and ".join(causes)
    if not candidates.fields:  # Among so many terms, the nearest run says nothing.
        own = candidates.at(at)
        mass = own.masses @ region.contains(own.points, 1.0)
        text += f", in a region that holds about {mass:.2g} of the input probability"
    return f"{text}. {_MEANINGS[region.meaning]}"
