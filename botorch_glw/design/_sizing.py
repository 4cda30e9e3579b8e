"""The response at many values of the ranges, and the cheapest that are safe enough.

The values of the ranges are scaled to the unit cube. One sample of the random inputs
serves all values, so that a result changes smoothly from one value to the next.

The constraint is on the level that is passed with the target probability, which unlike
the probability has a slope everywhere. A scan of the ranges gives the starts of a local
search by sequential linear programming, whose best result is refined on samples that
are drawn for it. That level comes from a sample and is slightly rough, so SciPy's SLSQP
and COBYQA take five to ten times as long to find the same values.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from botorch_glw._arrays import unit_rows
from botorch_glw._checks import Array
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._warps import BEYOND
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._normals import sobol
from botorch_glw.inputs._ranges import Values
from botorch_glw.response._focus import Focus, cost_at
from botorch_glw.response._limits import limit_of, mass_beyond
from botorch_glw.response._sampler import Space, importance_sample
from botorch_glw.response._tails import Tail
from botorch_glw.response._updating import Likelihood, UpdatedInputs

RAREST = 1e-6  # A curve is served down to this probability.
CURVE_VALUES = 16  # The values at which a loop follows a curve.
CAUTIOUS, HOPEFUL = 1.645, -2.0  # Deviations that are added to the response.
_SMOOTHING = np.linspace(-0.3, 0.3, 7)  # A quantile is the mean over these log odds.
_STEP = 1e-3  # The step of a finite difference, in the unit cube.
_SETTLED = 0.01  # A move that needs no new sample.


class Family:
    """A surrogate's calibrated posterior, under candidates that have ranges.

    Attributes:
        latent: The predictor beneath `warp`.
        dim: The number of ranges.
    """

    def __init__(
        self, predictor: Predictor, candidates: CandidateSet, focus: Focus
    ) -> None:
        candidates = candidates.reaching(focus.probability or 1.0)
        self.latent, self.warp = predictor.unwarped
        self._candidates = candidates
        assert candidates.inputs is not None
        self._inputs = candidates.inputs
        joint = self._inputs.joint
        # A sample holds 0 for each range, and the normal score of each conditional.
        entries: dict[int, Any] = dict.fromkeys(joint.ranges, 0.0)
        entries |= dict.fromkeys(joint.conditionals, stats.norm())
        random = self._inputs.with_entries(entries)
        self.dim = len(joint.ranges)
        if candidates.observed:  # The search takes them at the middle of the ranges.
            middle = np.full((1, self.dim), 0.5)
            likelihood = Likelihood(candidates, predictor)
            random = UpdatedInputs(
                random, likelihood, lambda S: self._points(S, middle)[0]
            )
        self._space = Space(candidates, predictor.scores, random)

    def _in_units(self, U: Array) -> Array:
        low, high = self._inputs.bounds[:, self._inputs.joint.ranges]
        return (low + U * (high - low)).clip(low, high)

    def _points(self, S: Array, U: Array) -> tuple[Array, Array]:
        """Return the `N` points `S` at each of the `T` rows of `U`, and a mask.

        The points have `T N` rows, and the `T x N` mask tells which are in the box.
        Columns beyond the inputs' stay as they are.
        """
        joint = self._inputs.joint
        low, high = self._inputs.asked
        X = np.tile(S, (len(U), 1))
        inside = np.ones(len(X), bool)
        X[:, joint.ranges] = self._in_units(U).repeat(len(S), axis=0)
        for i in joint.conditionals:
            X[:, i] = x = joint.given(X, i).from_normal(X[:, i])
            inside &= (low[i] <= x) & (x <= high[i])
        return self._candidates.insert_fixed(X), inside.reshape(len(U), -1)

    def values(self, u: Array) -> Values:
        """Return values in the user's units, by name."""
        names = self._candidates.ranges
        return dict(zip(names, self._in_units(u).tolist(), strict=True))

    def spread(self, count: int, seed: int = 0) -> Array:
        """Return values all over the cube, some of them on its faces."""
        return (1.2 * sobol(count, self.dim, seed) - 0.1).clip(0, 1)

    def at(self, sample: tuple[Array, ...], U: Array) -> list[Prediction]:
        """Return the posterior on a sample of the random inputs at each row of `U`."""
        X, inside = self._points(sample[0], U)
        weights = sample[1] * inside + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        whole = Prediction.of(self.latent, X, weights.ravel()).calibrated()
        return [whole.take(rows) for rows in np.split(np.arange(len(X)), len(U))]

    def sample(
        self, U: Array, focus: Focus, size: int, seed: int = 0
    ) -> tuple[Array, Array]:
        """Return weighted points, of which `size` lie around the limits at `U`."""

        def masses(*pilot: Array) -> list[Array]:
            each = (
                mass_beyond(one, *limit_of(focus, self.warp, one))
                for one in self.at(pilot, U)
            )
            # The values count alike, however rare the event is at each.
            return [np.sum([mass / mass.sum() for mass in each], axis=0)]

        def respond(S: Array) -> Array:
            return self.latent.median(self._points(S, U[:1])[0])

        return importance_sample(self._space, respond, masses, size, seed)


class Choice(NamedTuple):
    """A trial design. Choices compare as tuples, and the lesser one is the better.

    Attributes:
        shortfall: By how much the design misses the target, in standard deviations of
            the response. It is 0 if the design meets the target.
        cost: The user's cost of the design.
        u: The values of the ranges, in the unit cube.
    """

    shortfall: float
    cost: float
    u: tuple[float, ...]


class Sizing:
    """The search for the cheapest design that meets the target of a focus.

    Args:
        family: The surrogate at all values of the ranges.
        focus: A `Focus` with a `threshold`, a `probability` and a `cost`.
        thorough: Whether to use four times the points and starts, for a final answer.
    """

    def __init__(self, family: Family, focus: Any, thorough: bool = False) -> None:
        self.family = family
        self._focus = focus
        self._sign = focus.sign
        self._target = focus.probability
        self._effort = 4 if thorough else 1
        level = family.warp.threshold(focus.threshold).clip(*family.warp.span())
        self._level = self._sign * level
        self._U = family.spread(self._effort * 2 ** min(family.dim + 3, 6))
        self._shared = self.sample(self._U[:16], 768 * self._effort)
        self._scan = family.at(self._shared, self._U)
        self._costs = np.array([self.cost(u) for u in self._U])
        ends = np.array(
            [Tail(one.values, one.weights, 1).level([0.84, 0.16]) for one in self._scan]
        )
        finite = (abs(ends) < BEYOND / 10).all(axis=1)
        ends = ends[finite] if finite.any() else 0 * ends
        # The response's deviation, unless the ranges alone move the response.
        self._unit = (
            max(
                np.median(np.ptp(ends, axis=1)) / 2,
                1e-4 * np.median(abs(ends - np.median(ends))),
            )
            or 1.0
        )
        self._edges = list(filter(self._is_an_edge, range(len(family.latent.members))))

    def _is_an_edge(self, j: int) -> bool:
        """Return whether the response jumps into the event where process j passes 0."""
        found = []
        for side in (-1e-9, 1e-9):
            for one in self._scan[::4]:
                latents = [*one.means[:j], 0 * one.values + side, *one.means[j + 1 :]]
                found.append(self._sign * one.predictor.respond(latents, one.X))
        before, after = np.reshape(found, (2, -1))
        return bool(after.min() > max(self._level, before.min() + self._unit / 10))

    def sample(self, U: Array, size: int) -> tuple[Array, Array]:
        """Return a sample that resolves the target probability at each of `U`."""
        return self.family.sample(
            U, Focus(self._focus.tail, probability=self._target), size
        )

    def cost(self, u: Array) -> float:
        """Return the user's cost at values in the unit cube."""
        return cost_at(self._focus, self.family.values(u))

    def relative(self, cheaper: float, cost: float) -> float:
        """Return the saving from `cost` to `cheaper`, as a share of `cost`.

        A cost may have any origin, so the divisor is kept between a tenth and the whole
        of the spread of the costs over the ranges.
        """
        spread = np.ptp(self._costs)
        unit = np.clip(abs(cost), spread / 10, spread)
        return (cost - cheaper) / (unit or 1.0)

    def _margin(self, one: Prediction, doubt: float, target: float) -> float:
        """Return how far the level at the target stays short of the threshold."""
        gaps = (self._sign * one.shifted(self._sign * doubt) - self._level) / self._unit
        for j in self._edges:  # A collapse has no slope, but the way to its edge has.
            side = one.means[j] + doubt * one.stds[j]
            gaps = np.where(side > 0, side, np.maximum(gaps, side))
        order = np.argsort(-gaps)
        beyond = one.weights[order].cumsum() - one.weights[order] / 2
        wanted = special.expit(special.logit(target) + _SMOOTHING)
        return -float(np.interp(wanted, beyond, gaps[order]).mean().clip(-1e9, 1e9))

    def _local(
        self,
        sample: tuple[Array, Array],
        u: Array,
        doubt: float,
        target: float,
        radius: float,
        least: float,
    ) -> Choice:
        """Take steps from `u` in a trust region, until one is shorter than `least`.

        Each step is to the cheapest values that would meet the target if the margin and
        the cost were linear. If none would, it is to the safest values.
        """
        last = 0 * u
        for _ in range(12 + 4 * self._effort):
            steps = np.where(u < 0.5, _STEP, -_STEP)
            U = np.vstack([u, u + np.diag(steps)])
            each = self.family.at(sample, U)
            margin, *moved = (self._margin(one, doubt, target) for one in each)
            cost, *costs = map(self.cost, U)
            slope = (np.array(moved) - margin) / steps
            price = unit_rows((np.array([costs]) - cost) / steps)
            box = np.clip([-u, 1 - u], -radius, radius)
            move = np.sign(slope).clip(*box)
            shortfall = max(-margin - slope @ move, 0.0)
            best = optimize.linprog(price, [-slope], margin, bounds=box.T)
            if best.success:
                move = best.x
            u = u + move
            if abs(move).max() < least:
                break
            if move @ last < 0:  # The search has turned back.
                radius *= 0.4
            elif shortfall and last.any():
                radius *= 1.5
            last = move
        return Choice(shortfall, self.cost(u), tuple(u))

    def _starts(self, doubt: float) -> list[Array]:
        """Return the best of the scan, and cheaper values that nearly suffice."""
        margins = np.array(
            [self._margin(one, doubt, self._target) for one in self._scan]
        )
        best = np.lexsort([self._costs, -margins.clip(None, 0)])[0]
        rivals = (self._costs < self._costs[best]) | (margins[best] < 0)
        starts = [self._U[best]]
        for u in self._U[np.lexsort([-margins, ~rivals])]:
            if np.linalg.norm(starts - u, axis=1).min() > 0.25:
                starts.append(u)
        return starts[: 2 * self._effort]

    def refined(self, choice: Choice, doubt: float, target: float) -> Choice:
        """Return the best values near an earlier choice, on samples drawn for it."""
        U = np.array([choice.u])
        for _ in range(1 + self._effort):
            sample = self.sample(U[-3:], 2048 * self._effort)
            choice = self._local(
                sample, U[-1], doubt, target, 0.02, 2e-3 / self._effort
            )
            U = np.vstack([U, choice.u])
            if abs(U[-1] - U[-2]).max() < _SETTLED:
                break
        return choice

    def cheapest(self, doubt: float) -> Choice:
        """Return the best values if the response were `doubt` deviations worse."""
        found = (
            self._local(self._shared, u, doubt, self._target, 0.15, 0.02)
            for u in self._starts(doubt)
        )
        return self.refined(min(found), doubt, self._target)
