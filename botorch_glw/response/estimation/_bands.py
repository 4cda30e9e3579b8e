"""The posterior of the response's distribution function, as curves that never cross."""

from collections.abc import Callable

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw._compute.threads import torch_map
from botorch_glw.posteriors._row_store import threads_for
from botorch_glw.response.estimation._draws import DRAWS, TailSample, normals
from botorch_glw.response.estimation._tails import Tail

_PROBABILITIES = np.append([0.5, 0.35, 0.2], 10 ** -np.arange(1, 12.1, 0.5))
_BEYOND = 2.0 ** -np.arange(8.0)


class Curve:
    """One tail's probability: given at knots, and shaped like `tail` between them.

    It has the methods of `Tail`, and equals it if it does so at the knots.
    """

    def __init__(self, tail: Tail, knots: Array, probabilities: Array) -> None:
        inward = slice(None, None, -tail.sign)  # So that the probabilities rise.
        self._tail, self._knots = tail, knots[inward]
        self._ours, self._theirs = probabilities[inward], tail.probability(self._knots)

    def probability(self, y: Array) -> Array:
        """The probability beyond each level."""
        sign = self._tail.sign
        knots = self._knots
        ours = self._ours
        theirs = self._theirs
        at = np.clip(y, knots.min(), knots.max())
        k = (np.searchsorted(-sign * knots, -sign * at) - 1).clip(0, len(knots) - 2)
        rise = theirs[k + 1] - theirs[k]
        share = np.where(
            rise > 0,
            (self._tail.probability(at) - theirs[k]) / rise.clip(1e-300),
            (at - knots[k]) / (knots[k + 1] - knots[k]),
        )
        p = np.minimum(ours[k] + share * (ours[k + 1] - ours[k]), ours[k + 1])
        return np.where(at == y, p, sign * (at - y) > 0)

    def level(self, p: Array) -> Array:
        """The level with probability `p` beyond it."""
        knots, ours, theirs = self._knots, self._ours, self._theirs
        k = (np.searchsorted(ours, p, side="right") - 1).clip(0, len(knots) - 2)
        share = ((p - ours[k]) / (ours[k + 1] - ours[k]).clip(1e-300)).clip(0, 1)
        rise = theirs[k + 1] - theirs[k]
        found = self._tail.level(theirs[k] + share * rise)
        return np.where(
            rise > 0,
            found.clip(*np.sort([knots[k], knots[k + 1]], axis=0)),
            knots[k] + share * (knots[k + 1] - knots[k]),
        )


def knots_for(
    tails: dict[int, Tail], sample: TailSample | None, given: Array, everywhere: bool
) -> Array:
    """The `given` levels, and if wanted two a decade, on to where no draw reaches."""
    parts = [given[np.isfinite(given)]]
    for sign, tail in tails.items():
        end = float(tail.level(np.array(0.0)))
        # On an atom, the draws would put half of it to either side.
        levels = tail.between(tail.level(_PROBABILITIES))
        levels = levels[levels != end]
        inner = tails[-sign].between(np.array([end]))
        parts += [levels, inner, np.nextafter([end], end if sign > 0 else -np.inf)]
        if sample is not None:
            reach = (sign * (sample.mean - end) + 8 * sample.std).max()
            parts.append(end + sign * max(reach, 0.0) * _BEYOND)
    knots = np.unique(np.concatenate(parts))
    return knots if everywhere else np.union1d(parts[0], knots[[0, -1]])


class Bands:
    """Draws of the distribution function, from the quadrature's error and the model's.

    Args:
        tails: Those of the weighted values, by their sign.
        sample: The posterior whose means those values are, if any, or a part of it.
        scales: For a level, the factor on each pair of posterior draws.
        knots: The rising levels at which to draw, rather than interpolate.
        sampling_error: Whether that of the weighted values counts.
    """

    def __init__(
        self,
        tails: dict[int, Tail],
        sample: TailSample | None,
        scales: Callable[[float], Array],
        knots: Array,
        sampling_error: bool,
    ) -> None:
        self._tails, self._knots = tails, knots
        errors = np.append(normals()[:, -1], -normals()[:, -1]) * sampling_error
        self._log_odds = np.empty((DRAWS, len(self._knots)))
        moved = [(np.zeros(DRAWS), np.zeros(DRAWS))] * len(knots)
        if sample is not None:
            with threads_for(sample.posterior):
                moved = torch_map(lambda y: sample.crossings(y, scales(y)), list(knots))
        for k, (knot, (up, down)) in enumerate(zip(knots, moved, strict=True)):
            above, below = (float(tails[sign].probability(knot)) for sign in (1, -1))
            error = float(tails[1 if above < below else -1].standard_error(knot))
            spread = errors * min(error / max(above * below, 1e-300), 1.0)
            # Neither side can lose more than it has, though a subset may say so.
            up = up * (below / max(up.max(), below, 1e-300))
            down = down * (above / max(down.max(), above, 1e-300))
            sides = above * np.exp(spread * below), below * np.exp(-spread * above)
            more = sides[0] * (1 - down / max(above, 1e-300)) + up
            less = sides[1] * (1 - up / max(below, 1e-300)) + down
            self._log_odds[:, k] = np.log(less.clip(1e-300)) - np.log(more.clip(1e-300))
        self._log_odds.sort(axis=0)
        # Draws at two knots may disagree on their order. The rarer knot then prevails.
        middle = int((tails[1].probability(self._knots) > 0.5).sum())
        upper = self._log_odds[:, middle:][:, ::-1]
        np.minimum.accumulate(upper, axis=1, out=upper)
        np.maximum.accumulate(self._log_odds, axis=1, out=self._log_odds)

    def curve(self, sign: int, share: float) -> Curve:
        """The curve of one tail that this share of the draws lies below."""
        position = (share if sign < 0 else 1 - share) * (DRAWS - 1)
        row = min(int(position), DRAWS - 2)
        first, second = self._log_odds[row : row + 2]
        p = special.expit(-sign * (first + (position - row) * (second - first)))
        return Curve(self._tails[sign], self._knots, np.where(p > 1e-140, p, 0.0))
