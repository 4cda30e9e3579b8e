"""A check of a surrogate's probability by importance sampling of the simulator itself.

The proposal is a mixture of p_x conditioned on the surrogate's event, on that event
with its limit moved in or out by fractions of a standard deviation, and of points from
everywhere. Each run's weight is p_x over that mixture, so the estimate is unbiased
whatever the surrogate says. A wrong surrogate only widens the interval.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from botorch_glw._arrays import thin, unit_rows
from botorch_glw._checks import Array
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.gp._prediction import Prediction
from botorch_glw.inputs._normals import log_normal
from botorch_glw.inputs._ranges import in_words
from botorch_glw.response._answer import answer
from botorch_glw.response._estimate import ModelEstimate
from botorch_glw.response._event import as_table, geometry_of, paragraph
from botorch_glw.response._field_estimate import FieldEstimate
from botorch_glw.response._focus import Focus

# How far the limit is moved toward the origin, in normal scores, and that part's share.
_SHIFTS = {-0.5: 0.07, -0.25: 0.1, 0.0: 0.31, 0.25: 0.15, 0.5: 0.15, 0.8: 0.12}
_EVERYWHERE = 1 - sum(_SHIFTS.values())
_POINTS = 2**16
_SURE = 5.0  # In the surrogate's deviations.
_AGREEMENT = 0.99


Events = tuple[Array, Array, list[list[Array]]]


def _moved_events(estimate: ModelEstimate, sign: int, threshold: float) -> Events:
    """Return weighted points of p_x, and for each shift the ways in which they fail.

    A limit is moved along the surrogate's contours, and toward each design point. These
    differ where the modes have unequal slopes or the response jumps.
    """
    X, weights, values = estimate.sample
    space = estimate.space
    tail = estimate.tails[sign]
    level = estimate.threshold(threshold)
    beta = -special.ndtri(np.clip(tail.probability(level), 1e-13, 1 - 1e-9))
    # All that may lie near the limit keep a high chance, and the rest a low one.
    ranks = -special.ndtri(tail.probability(values).clip(1e-300, 1 - 1e-12))
    rows, factors = thin(1 + 20 * (abs(ranks - beta) < 1.5), _POINTS)
    E = space.to_standard(X[rows])
    outward = 0.0
    if len(points := geometry_of(estimate, threshold)[0]):
        centres = space.to_standard(points)
        outward = np.sign(beta) * unit_rows(centres)[cdist(E, centres).argmin(axis=1)]
    events = []
    for shift in _SHIFTS:
        moved = estimate.latent.median(space.from_standard(E + shift * outward))
        events.append([ranks[rows] > beta - shift, sign * (moved - level) > 0])
    return X[rows], weights[rows] * factors, events


def _with_scatter(estimate: ModelEstimate, sign: int, threshold: float) -> Events:
    """Return `_moved_events` for a random simulator, from its chances to fail."""
    if isinstance(estimate, FieldEstimate):  # What it leaves open is like a scatter.
        points: Any = estimate.points
        chance = estimate.residuals.chance(points.values, threshold, sign, 0.3)
        return points, points.weights, [[chance ** (0.5 - s / 4)] for s in _SHIFTS]
    own = estimate.candidates
    latent = estimate.latent
    rows, factors = thin(np.ones(len(own)), _POINTS // 8)
    X = own.points[rows]
    Z = 2.5 * np.random.default_rng(0).standard_normal((64, latent.scores))
    means = [member.mean(X) for member in latent.members]
    values = np.array(
        [latent.respond(means, np.c_[X, np.tile(z, (len(X), 1))]) for z in Z]
    )
    weights = special.softmax(log_normal(Z) - log_normal(Z, 2.5))
    chance = weights @ (sign * (values - estimate.threshold(threshold)) > 0)
    return X, own.masses[rows] * factors, [[chance ** (0.5 - s / 4)] for s in _SHIFTS]


@computation
def proposal_of(
    estimate: ModelEstimate, focus: Focus, runs: int, seed: int
) -> dict[str, Any]:
    """Return the runs of a verification and what it needs later, as plain data.

    `X` are the `runs x d` points, `weights` their p_x over the proposal's density, and
    `sure` whether the surrogate was sure of each one's safety.
    """
    sign = focus.sign
    earlier = answer(estimate, focus)
    estimate = estimate.answering(sign, earlier.level)
    scatters = bool(estimate.latent.scores) or isinstance(estimate, FieldEstimate)
    parts = _with_scatter if scatters else _moved_events
    X, weights, events = parts(estimate, sign, earlier.level)
    odds = np.full(len(X), _EVERYWHERE / len(X))
    for share, ways in zip(_SHIFTS.values(), events, strict=True):
        for inside in ways:
            odds += share / len(ways) * weights * inside / (weights @ inside or 1.0)
    odds /= odds.sum()
    rows = np.random.default_rng(seed).choice(len(X), runs, p=odds)
    ratios = weights / odds
    sure = np.zeros(runs, bool)
    if not scatters:
        drawn = Prediction.of(estimate.latent, X[rows], ratios[rows]).calibrated()
        sure = (
            sign * (estimate.threshold(earlier.level) - drawn.shifted(sign * _SURE)) > 0
        )
    # What a failure just short of the limit weighs: the next draw might have been one.
    next_to = np.max(events[3], axis=0) * (scatters or ~np.any(events[2], axis=0))
    return {
        "X": X[rows].tolist(),
        "weights": ratios[rows].tolist(),
        "sure": sure.tolist(),
        "unseen": float((odds * next_to) @ ratios / (odds @ next_to or 1.0)),
        "threshold": earlier.level,
        "tail": focus.tail,
        "earlier": [earlier.probability, earlier.low, earlier.high],
    }


def _interval(
    least: Array, most: Array, unseen: float, level: float
) -> tuple[float, float]:
    """Return a gamma interval on the mean of weights, after Fay and Feuer.

    The upper end allows for half of one more failure, as heavy as any that was seen, or
    as one that is `unseen`. The terms' own variance misses such rare, large ones. It
    also vanishes if every run fails, so the lower end adds three squared means to it,
    which for equal weights gives about Clopper and Pearson's.
    """
    n = len(least)
    share = (1 - level) / 2
    extra = max(unseen, most.max())

    def quantile(total: float, variance: float, at: float) -> float:
        if not (total and variance):
            return total / n
        return special.gammaincinv(total**2 / variance, at) * variance / total / n

    low = quantile(least.sum(), n * least.var() + 3 * least.mean() ** 2, share)
    high = quantile(most.sum() + extra / 2, n * most.var() + extra**2 / 2, 1 - share)
    return float(min(low, 1.0)), float(min(high, 1.0))


@dataclass(frozen=True, repr=False)
class Verification(Stored):
    """An estimate from new runs that does not trust the surrogate. See `Study.verify`.

    Attributes:
        probability: An unbiased estimate, in which a failed run counts as safe.
        interval: `(low, high)`, of 90%. For `high` a failed run counts as the event.
        runs: How many it rests on.
        agrees: Whether it is compatible with the surrogate's earlier answer, and no run
            failed where that was sure of safety.
        threshold: The event's level.
        tail: The event's side.
        earlier: The surrogate's probability, with the ends of its interval.
        surprises: The runs in the event where the surrogate was sure of safety.
        failed: The runs without a result.
        at: The values of the ranges, if there are any.

    Example:
        >>> study = Study([norm(), norm()], focus=Focus("upper", threshold=3.0))
        >>> study.run(lambda x: x.sum(), budget=12, progress=False)
        >>> study.verify(lambda x: x.sum(), runs=50, progress=False).agrees
        True
    """

    probability: float
    interval: tuple[float, float]
    runs: int
    agrees: bool
    threshold: float
    tail: str
    earlier: tuple[float, float, float]
    surprises: int
    failed: int
    at: dict[str, float] | None = None

    def __repr__(self) -> str:
        verdict = "yes" if self.agrees else "NO"
        if self.surprises:
            verdict += (
                f": {self.surprises} runs are in the event where it was sure of safety"
            )
        side = ">" if self.tail == "upper" else "<="
        rows = {
            "event": f"response {side} {self.threshold:.6g}",
            **({"at": in_words(self.at)} if self.at else {}),
            "verified probability": f"{self.probability:.3g}",
            "90% interval": "{:.3g} to {:.3g}".format(*self.interval),
            "new runs": f"{self.runs}" + f", {self.failed} failed" * bool(self.failed),
            "the surrogate gave": "{:.3g}, from {:.3g} to {:.3g}".format(*self.earlier),
            "they agree": verdict,
        }
        note = (
            "The interval holds even if the surrogate misplaced the limit by half a "
            "standard deviation. It cannot exclude a mode that no run has seen."
        )
        return f"{as_table(rows.items())}\n\n{paragraph(note)}"


def verification_of(
    proposal: dict[str, Any], responses: Array, sides: Array
) -> Verification:
    """Return the estimate from a proposal's first runs. A failed run is NaN."""
    n = len(responses)
    tail = proposal["tail"]
    threshold = proposal["threshold"]
    weights, sure = (np.array(proposal[key][:n]) for key in ("weights", "sure"))
    above = (responses > threshold) | ((sides > 0) & (responses >= threshold))
    unknown = np.isnan(responses) | (sides == np.where(above, -1, 1))
    event = (above == (tail == "upper")) & ~unknown
    terms = weights * event, weights * (event | unknown), proposal["unseen"]
    low, high = _interval(*terms, _AGREEMENT)
    p, *ends = proposal["earlier"]
    surprises = int((event & sure).sum())
    agrees = low <= ends[1] and ends[0] <= high and not surprises
    answer = float(min(terms[0].mean(), 1.0)), _interval(*terms, 0.9), n, bool(agrees)
    rest = (p, *ends), surprises, int(unknown.sum()), proposal.get("at") or None
    return Verification(*answer, threshold, tail, *rest)
