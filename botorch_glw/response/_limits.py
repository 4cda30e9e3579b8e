"""Samples of p_x for one limit of the response, or for every decade of both tails."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.gp._prediction import Prediction, require_finite
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._warps import Warp
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.response._focus import RAREST, Focus, sign_of
from botorch_glw.response._sampler import Space, importance_sample
from botorch_glw.response._tails import Tail

REACH = 1.5  # The surrogate's deviations are stretched by this in looking for a limit.
_LEAST_POINTS = 32  # Where a pilot has fewer points, the next aims at its most extreme.
_DECADE_SIZE, _LEAST_SIZE = 2**14, 2**10
_PRECISION = 0.02  # Of the 90% interval that so many points leave, in ten inputs.
_FOR_FOCUS = 4  # A focus gets that many, and each decade then this many times fewer.
_MOST_VALUES = 2**24  # Of coordinates in a sample of the decades.


class Sample(NamedTuple):
    """Weighted points of p_x, with the response at the surrogate's posterior mean."""

    X: Array
    weights: Array
    values: Array

    @classmethod
    def of(cls, predictor: Predictor, X: Array, weights: Array) -> "Sample":
        """Evaluate a predictor at weighted points."""
        require_finite(values := predictor.median(X))
        return cls(X, weights, values)


def limit_of(focus: Focus, warp: Warp, prediction: Prediction) -> tuple[float, int]:
    """Return the latent level of a focus, and the sign of its rarer side.

    A threshold that nothing may reach is moved in to the most extreme level that can
    be.
    """
    values = prediction.values
    weights = prediction.weights
    if focus.threshold is None:
        asked = Tail(values, weights, sign_of(focus.tail)).level(focus.probability)
    else:
        asked = warp.threshold(np.array(focus.threshold))
    level = float(np.clip(asked, *warp.span()))
    rare = 1 if weights @ (values > level) < 0.5 else -1
    if weights @ ((values > level) == (rare > 0)) < RAREST:
        hopes = prediction.shifted(2.0 * rare)
        if weights @ ((hopes > level) == (rare > 0)) < RAREST:
            # Just inside, since the most extreme level may be an atom.
            level = float(
                np.nextafter(Tail(hopes, weights, rare).level(RAREST), -rare * np.inf)
            )
    return level, rare


def mass_beyond(prediction: Prediction, level: float, sign: int) -> Array:
    """Return each point's weight times a generous chance that it is beyond `level`."""
    values = prediction.values
    doubt = prediction.doubt(level, REACH).max(axis=0)
    chance = np.where((values > level) == (sign > 0), 1 - doubt, doubt)
    if np.count_nonzero(chance) < _LEAST_POINTS:
        chance[np.argsort(-sign * values)[:_LEAST_POINTS]] = 1.0
    return prediction.weights * chance


def box_for(
    predictor: Predictor, candidates: CandidateSet, focus: Focus
) -> CandidateSet:
    """Return the candidates in the box that a focus needs, by a rough estimate."""
    if focus.threshold is None or candidates.inputs is None:
        p = focus.probability or 0.5
        return candidates.reaching(min(p, 1 - p))
    step = len(candidates) // 4096 + 1
    latent, warp = predictor.unwarped
    X, weights = (part[::step] for part in Space(candidates, predictor.scores).given)
    above = latent.median(X) > warp.threshold(np.array(focus.threshold))
    return candidates.reaching(min(weights @ above, weights @ ~above) / weights.sum())


def near_limit(
    predictor: Predictor, space: Space, focus: Focus, size: int = 4096
) -> Prediction:
    """Return the latent posterior at `size` points near a limit, and some others."""
    latent, warp = predictor.unwarped

    def masses(X: Array, weights: Array) -> list[Array]:
        pilot = Prediction.of(latent, X, weights)
        return [mass_beyond(pilot, *limit_of(focus, warp, pilot))]

    drawn = importance_sample(space, latent.median, masses, size, predictor.size)
    return Prediction.of(latent, *drawn)


def over_decades(
    predictor: Predictor, space: Space, precision: float | None, focus: Focus | None
) -> Sample:
    """Return points that resolve every decade of both tails, to about a `precision`.

    The level of a `focus` on one number gets more of them. A threshold is a latent one.
    """
    # Further out than this, the box decides the answer.
    least = min(space.boxed.truncation if space.boxed else 0, 1e-8)

    def masses(X: Array, weights: Array) -> Iterator[Array]:
        pilot = Sample.of(predictor, X, weights)
        ascending = pilot.values.argsort()
        for sign, order in ((-1, ascending), (1, ascending[::-1])):
            beyond = pilot.weights[order].cumsum()
            decades = [p for p in 10.0 ** -np.arange(1, 14) if p >= least / 3]
            counts = list(beyond.searchsorted(decades))
            if focus:
                asked = (
                    focus.sign * (pilot.values - (focus.threshold or 0)) > 0
                ) @ weights
                counts += (
                    [beyond.searchsorted(focus.probability or asked)]
                    * _FOR_FOCUS
                    * (sign == focus.sign)
                )
            for count in counts:
                mass = np.zeros(len(order))
                top = order[: max(count, _LEAST_POINTS)]
                mass[top] = pilot.weights[top]
                yield mass

    size = min(_DECADE_SIZE, 2 ** (_MOST_VALUES // (20 * space.dim)).bit_length())
    size = round(size * (_PRECISION / (precision or _PRECISION)) ** 2)
    size = max(size // (_FOR_FOCUS if focus else 1), _LEAST_SIZE)
    return Sample.of(
        predictor, *importance_sample(space, predictor.median, masses, size)
    )
