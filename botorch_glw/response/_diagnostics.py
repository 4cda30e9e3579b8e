"""Why an answer may not be trusted, as data.

Each check asks one of four questions. Is the interval narrow enough to be of use? Is it
calibrated, so that the errors on the runs bear it out? Do runs support the answer, or
is it extrapolated? Does the sample of p_x resolve it?
"""

import tomllib
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from botorch.models import SingleTaskGP
from scipy import special
from scipy.stats import gmean

from botorch_glw._arrays import is_constant, thin
from botorch_glw._checks import Array
from botorch_glw._exceptions import ResolutionWarning, SurrogateWarning, warn
from botorch_glw._stored import Stored
from botorch_glw.gp._exact import GP
from botorch_glw.gp._reading import scatter_scores
from botorch_glw.inputs._labelled import input_label
from botorch_glw.inputs._ranges import in_words
from botorch_glw.response._estimate import (
    LEAST_COUNT,
    PRIOR_RUNS,
    Estimate,
    ModelEstimate,
)
from botorch_glw.response._tails import normal_scores

_WIDEST = 2.0  # The ratio of the ends of a 90% interval that is still of use.
_WIDEST_WITH_SCATTER = 8.0  # There more runs only ever narrow it as a square root.
_HARMLESS = 0.1  # A change of the probability by this share is not worth a warning.
_OVERCONFIDENT = 2.5  # Errors of this many deviations refute the model's uncertainty.
_FURTHEST = 1.5  # How far past all results an answer may lie, in normal scores.
_ELSEWHERE = 5.0  # Times the deviation of the runs, whose errors then are no check.
_MOST_LEVELS = 64

KINDS = tomllib.loads(Path(__file__).with_name("diagnostics.toml").read_text())
_REMEDY = (
    " With the same runs, `fit_surrogate(X, Y, candidates=...)` often does better."
)


class Diagnostic(Stored):
    """One reason to doubt an answer. It prints as the message of its warning.

    Attributes:
        kind: A key of `KINDS`.
        facts: The numbers and names that a message needs.
        question: What the answer is not: "narrow", "calibrated", "supported" or
            "resolved".
    """

    def __init__(self, kind: str, **facts: Any) -> None:
        self.kind = kind
        self.facts = facts
        self.question = KINDS[kind][0]

    def __repr__(self) -> str:
        remedy = _REMEDY if self.facts.get("stock") else ""
        return KINDS[self.kind][1].format(**self.facts) + remedy


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise the warning of each diagnostic."""
    for found in diagnostics:
        warn(
            str(found),
            ResolutionWarning if found.question == "resolved" else SurrogateWarning,
        )


def _about_run(kind: str, estimate: Any, i: Any, **facts: Any) -> Diagnostic:
    """Return a diagnostic that names run `i` of an estimate's validation."""
    check = estimate.validation
    own = estimate.candidates
    values = dict(
        zip(own.column_names, check.X[i, : len(own.input_names)], strict=False)
    )
    predicted = estimate.response(check.held_out.values[i])
    return Diagnostic(
        kind,
        run=i,
        inputs=in_words(values),
        result=check.results[i],
        predicted=predicted,
        **facts,
    )


def of_all_answers(estimate: ModelEstimate, sign: int = 0) -> Iterator[Diagnostic]:
    """Yield the reasons for which no answer of a surrogate can be trusted.

    Given the `sign` of a tail, an outlier in the other one is no reason.
    """
    check = estimate.validation
    if estimate.likelihood and estimate.likelihood.is_unlikely:
        yield Diagnostic(
            "unlikely observations", names=str(estimate.likelihood.observed)
        )
    if check is None:
        return
    if is_constant(check.results):
        yield Diagnostic("constant", runs=len(check.X))
    elif estimate.predictor.scores == 1 == len(estimate.predictor.outputs):
        scores = abs(scatter_scores(estimate.predictor.outputs[0]))
        if len(scores) * special.ndtr(-scores.max()) < 1e-4:
            yield _about_run("heavy scatter", estimate, scores.argmax())
    inward = sign * (check.results - np.median(check.results)) < 0
    for i in np.flatnonzero(np.isnan(check.sides) & ~inward):
        yield _about_run("outlier", estimate, i)


def _at_one_level(estimate: ModelEstimate, y: float) -> Iterator[Diagnostic]:
    """Yield the reasons to doubt the smaller tail's probability, the gravest first."""
    u = estimate.threshold(y)
    own = estimate.candidates
    runs = estimate.runs
    sign = 1 if estimate.probability(1, y) < 0.5 else -1
    p = estimate.probability(sign, y)
    low, high = estimate.drawn_band(sign, u, 0.05)
    if high <= max(estimate.least, 1e-14):
        return  # What the box or the sample cannot resolve has its own diagnostic.
    scatters = estimate.predictor.scores
    check = None if scatters else estimate.validation
    if check:
        weights = estimate.nearness(u) * check.taken
        squares = weights * check.errors**2
        factor = ((PRIOR_RUNS + squares.sum()) / (PRIOR_RUNS + weights.sum())) ** 0.5
        if factor > _OVERCONFIDENT and high > (1 + _HARMLESS) * low:
            yield _about_run(
                "overconfident", estimate, squares.argmax(), level=y, factor=factor
            )
    if check and not estimate.warp.is_clipped:
        scores = sign * normal_scores(estimate.tails, np.append(check.latent, u))
        if scores[-1] > scores[:-1].max() + _FURTHEST:
            yield Diagnostic("level not reached", level=y)
    if high > (_WIDEST_WITH_SCATTER if scatters else _WIDEST) * low:
        yield Diagnostic("wide", level=y, low=low, high=high)
    if not len(runs) or estimate.pool is None:
        return
    pool = estimate.pool
    event = pool.take(*thin(pool.weights * (sign * (pool.values - u) > 0), 256))
    X = event.inputs
    outside = _distance_outside(X, runs) > np.ptp(runs, axis=0) / 4
    # In a heavy tail, a run within half a normal score is as near as one needs.
    outside &= _distance_outside(own.to_standard(X), own.to_standard(runs)) > 0.5
    for i in np.flatnonzero(event.weights @ outside > event.weights.sum() / 2).tolist():
        yield Diagnostic("input not covered", level=y, input=input_label(own.names, i))
    if check and len(X) and (near := estimate.nearness(u)).sum() > 1:
        # The errors of runs say little where the deviation is many times theirs.
        there, here = (
            np.linalg.norm(at.slopes(), axis=0) for at in (event, check.held_out)
        )
        # A run at which a formula of the inputs alone decides has no deviation.
        ratio = gmean(there + 1e-300, weights=event.weights)
        ratio /= gmean(here + 1e-300, weights=near * (here > 0) + 1e-300)
        if ratio > _ELSEWHERE and (high - low) * ratio**0.5 > _HARMLESS * p:
            yield Diagnostic("far from the runs", level=y)
    maps = (gp.prior.features for gp in estimate.latent.members if isinstance(gp, GP))
    for i in set(own.labels).union(*(getattr(m, "indicated", ()) for m in maps)):
        masses = own.masses * ~np.isin(own.points[:, i], runs[:, i])
        if masses.sum() > _HARMLESS * p:
            value = own.points.item(masses.argmax(), i)
            value = own.labels[i][int(value)] if i in own.labels else value
            yield Diagnostic(
                "value not run", level=y, value=value, input=input_label(own.names, i)
            )
    if check and p < 0.05:
        # A run lies toward this tail by more than chance allows among all runs, by more
        # than its own rounding, and by a quarter of the response's deviation.
        unlikely = len(runs) * special.ndtr(-sign * check.errors) < 0.01
        unlikely &= sign * normal_scores(estimate.tails, check.latent) > 0
        gaps = np.where(unlikely, abs(check.latent - check.held_out.values), 0.0)
        gaps *= gaps > 1e-6 * abs(check.latent - np.median(check.latent))
        if gaps.max() > np.ptp(estimate.tails[1].level([0.16, 0.84])) / 8:
            yield _about_run("unexplained", estimate, gaps.argmax(), level=y)


def _distance_outside(X: Array, runs: Array) -> Array:
    """Return how far each coordinate of `X` lies outside the range of the runs."""
    return abs(X - X.clip(runs.min(axis=0), runs.max(axis=0)))


def caveats(estimate: ModelEstimate, y: float) -> Iterator[Diagnostic]:
    """Yield the doubts about the probability at `y` that no further run can remove."""
    if estimate.pool is None:
        return
    checked = all(o.members[0].leave_one_out for o in estimate.predictor.outputs)
    if not checked and estimate.pool.variances.any():
        yield Diagnostic("unchecked")
    if estimate.question.observation_noise is not None or estimate.predictor.scores:
        return
    pool = estimate.pool
    gaps = pool.values - estimate.threshold(y)
    gaps *= np.sign(0.5 - pool.weights @ (gaps > 0))
    point = pool.take(abs(gaps).argmin(0, keepdims=True))
    noises = [member.noise(point.inputs) for member in pool.predictor.members]
    point = point.but(variances=np.array(noises))
    # The lesser of the two moves, as a jump to one side is no noise.
    moves = abs([point.moved(1), point.moved(-1)] - point.values)
    std = np.linalg.norm(moves.min(axis=0))
    if std > 1e-3 * np.ptp(gaps):  # Anything less may be the nugget of an exact fit.
        without, within = [gaps > 0, special.ndtr(gaps / std)] @ pool.weights
        if within > max((1 + _HARMLESS) * without, estimate.least):
            yield Diagnostic("noise left out", level=y, within=within, without=without)


def diagnose(estimate: Estimate, sign: int, y: Array, p: Array) -> list[Diagnostic]:
    """Return the reasons to doubt the probabilities `p` beyond the levels `y`.

    There is at most one about the sample, and one about the surrogate.
    """
    y, p, found = y[np.isfinite(y)], p[np.isfinite(y)], []
    count = estimate.effective_count(sign, y)
    if len(sparse := np.flatnonzero((count < LEAST_COUNT) & (p < 0.5))):
        i = sparse[0]
        end = estimate.warp(estimate.tails[sign].level(0.0))
        if (check := getattr(estimate, "validation", None)) is not None:
            end = sign * (sign * check.results[check.sides == 0]).max(
                initial=sign * end
            )
        found = [Diagnostic("sparse sample", level=y[i], count=count[i], end=end)]
    elif (p < estimate.least).any():
        found = [Diagnostic("small box", probability=p.min(), cut=estimate.least / 3)]
    if not isinstance(estimate, ModelEstimate):
        return found
    exact = estimate.pool and not estimate.pool.variances.any()
    levels = [] if exact else np.unique(y).tolist()
    # Many levels are checked at a few among them, the ends included.
    some = dict.fromkeys(levels[:: len(levels) // _MOST_LEVELS + 1] + levels[-1:])
    each = (doubt for level in some for doubt in _at_one_level(estimate, level))
    tails = np.unique(np.where(p < 0.5, sign, -sign))
    doubts = list(of_all_answers(estimate, tails.sum())) or list(islice(each, 1))
    for doubt in doubts:
        doubt.facts["stock"] = type(estimate.question.model) is SingleTaskGP
    return found + doubts
