"""The goal of knowing where a limit lies.

A node's stake is its probability times the chance that the surrogate has it on the
wrong side of the limit. A run is worth the sum of the stakes times its squared
correlations.
"""

from typing import NamedTuple

import numpy as np

from botorch_glw._arrays import thin
from botorch_glw._checks import Array
from botorch_glw.acquisition._base import Scores
from botorch_glw.acquisition._reduction import at_stake, variance_reduction
from botorch_glw.design._sizing import CURVE_VALUES, HOPEFUL, RAREST, Family, Sizing
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Predictor
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.response._focus import RAREST as UNRESOLVED
from botorch_glw.response._focus import Focus
from botorch_glw.response._limits import REACH, box_for, limit_of, near_limit
from botorch_glw.response._sampler import Space
from botorch_glw.response._updating import Likelihood, updated

_NODES = 384
_LEAST_NEAR = 40  # The deviations are stretched until this many points are in doubt.


class Limit(NamedTuple):
    """One limit, on points that are dense around it.

    Attributes:
        stakes: The `m x n` stakes of each process at the points, which sum to 1.
        near: Which points are within a deviation of the limit, and may be chosen.
        level: The limit's latent level.
        sign: That of its rarer side.
        probability: The probability of that side.
        unsure: The probability that may be on the wrong side, as a share of that.
    """

    points: Prediction
    stakes: Array
    near: Array
    level: float
    sign: int
    probability: float
    unsure: float

    def beyond(self, step: float) -> float:
        """Return the probability if the response were `step` deviations further out."""
        above = self.points.calibrated().shifted(self.sign * step) > self.level
        return float(self.points.weights @ (above == (self.sign > 0)))


def _limit(
    points: Prediction,
    predictor: Predictor,
    candidates: CandidateSet,
    focus: Focus,
    least: float,
) -> Limit:
    level, sign = limit_of(focus, predictor.unwarped[1], points)
    weights = points.weights * candidates.allows(points.inputs)
    probability = max(
        float(points.weights @ ((points.values > level) == (sign > 0))), least
    )
    wrong = float(weights @ points.doubt(level).max(axis=0))
    for stretch in REACH * 3.0 ** np.arange(20):
        near = points.crosses(level, stretch).any(axis=0) & (weights > 0)
        if np.count_nonzero(near) >= _LEAST_NEAR:
            break
    doubt = points.doubt(level, stretch)
    if predictor.scores:  # Its size must be known where the mean is safe too.
        near = weights > 0
    if stretch > REACH:  # Such doubts are made up, and must not draw runs to the bulk.
        weights = weights.clip(None, probability / _NODES)
    stakes = (weights + 1e-100 * points.weights) * (doubt + 1e-100)
    return Limit(
        points,
        stakes / stakes.sum(),
        near,
        level,
        sign,
        probability,
        wrong / (probability + wrong),
    )


def limits_of(
    predictor: Predictor, candidates: CandidateSet, focus: Focus
) -> list[Limit]:
    """Return the limits of a focus on one number: one, unless some inputs are ranges.

    A curve has a limit at each of some values of the ranges. A design has one at the
    cheapest values, in turn as the surrogate's mean has them and as they might be if
    the mean erred on the safe side.
    """
    if not candidates.ranges:
        candidates = box_for(predictor, updated(candidates, predictor)[0], focus)
        points = near_limit(predictor, Space(candidates, predictor.scores), focus)
        return [_limit(points, predictor, candidates, focus, UNRESOLVED)]
    family = Family(predictor, candidates, focus)
    turn = predictor.size
    U = family.spread(CURVE_VALUES, turn)
    size = 1024
    if focus.cost is not None:
        doubt = HOPEFUL * (turn // 2 % 2)  # Not in step with the runs that explore.
        U = np.array([Sizing(family, focus).cheapest(doubt).u])
        size = 4096
        focus = Focus(focus.tail, probability=focus.probability)
    each = family.at(family.sample(U, focus, size, turn), U)
    return [
        _limit(points, predictor, candidates, focus, focus.probability or RAREST)
        for points in each
    ]


def limit_scores(predictor: Predictor, limits: list[Limit]) -> Scores:
    """Return the acquisition, which chooses among the nodes that are near a limit.

    A run there tells of the answer even if the surrogate is wrong. Each limit counts by
    the square of its relative uncertainty.
    """
    stakes = np.hstack([(limit.unsure + 1e-9) ** 2 * limit.stakes for limit in limits])
    rows, factors = thin(stakes.sum(axis=0), _NODES, predictor.size)
    X = np.vstack([limit.points.X for limit in limits])[rows]
    nodes = Prediction.of(predictor, X, factors)
    stakes = stakes[:, rows] * factors
    X = np.ascontiguousarray(nodes.inputs)
    stakes *= stakes.sum(axis=1, keepdims=True) > 1e-6 * stakes.sum()
    near = np.hstack([limit.near for limit in limits])[rows]
    value = variance_reduction(predictor, X, at_stake(nodes, stakes / stakes.sum()))
    return Scores.among(X[near], value, "limit")


def observed_scores(likelihood: Likelihood, limit: Limit) -> Scores | None:
    """Return the acquisition for the observed outputs, if they matter most."""
    inside = (limit.points.values > limit.level) == (limit.sign > 0)
    nodes, loadings, error = likelihood.effect(limit.points, inside | ~inside.any())
    if error <= limit.unsure:
        return None
    value = variance_reduction(likelihood.predictor, nodes, loadings[..., None])
    return Scores.among(nodes, value, "observed")
