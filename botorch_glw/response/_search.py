"""The search for failure modes of which the surrogate has seen no sign.

In standard normal space, a plane-like mode with more than a tenth of the probability p
lies nearer to the origin than beta = -ndtri(p / 10), in some direction u. A run at e
that came out safe excludes that mode if u . e > beta, whatever its slope. The
confidence is the share of directions that some run excludes. It rests on the runs' own
results: the surrogate only says which directions belong to the modes that are known.
"""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from botorch.models.model import Model
from numpy.linalg import norm
from scipy import special
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_glw._arrays import thin, unit_rows
from botorch_glw._checks import Array, TensorLike, as_count, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._labelled import input_label
from botorch_glw.inputs._marginals import FEW_VALUES
from botorch_glw.inputs._normals import SIDES
from botorch_glw.inputs._ranges import near, read_values
from botorch_glw.response._diagnostics import Diagnostic
from botorch_glw.response._estimate import ModelEstimate, Question
from botorch_glw.response._focus import Focus, check_focus, check_search, is_a_number
from botorch_glw.response._sampler import Space

CONFIDENCE = 0.95
_ENOUGH = 0.01  # No run is made for a smaller share of the directions.
_SHARE = 0.1  # Of the probability: a smaller mode is not looked for.
_DIRECTIONS = 1024  # Of each kind.
# A surrogate explains one run at a value of a discrete input by an offset, and two runs
# by a factor as well.
_VISITS = 3
_ROOM = 0.75  # A direction is a known mode's if that begins this near behind the plane.
# A draw of this scale over beta lies beyond any one plane a tenth of the time. A larger
# scale needs fewer runs, but stranger ones.
_SCALE = 1 / 1.3


class ModeSearch(Stored):
    """A search for ways to pass a threshold that a surrogate has not seen.

    A surrogate cannot suspect what no run has seen. So the search's runs go far out in
    all the directions where the surrogate expects safety, and to every value of a
    discrete input. Each run that comes out safe excludes the modes that would have made
    it fail, and one that does not corrects the next fit. Printing the object says
    how sure the search is so far.

    Args:
        model: A fitted BoTorch model that keeps its runs.
        candidates: They carry `p_x`. Give those of `avoid_failures` if runs have
            failed.
        focus: A focus on one probability, or on one level.
        cache: A cache of the same candidates.
        objective: As in `ResponseDistribution.from_model`.
        at: The value of each `Range`. Only runs within 3% of each range from there
            count.

    Example:
        >>> search = ModeSearch(model, candidates, Focus("upper", threshold=2.0))
        >>> if not search.finished:
        ...     x = search.ask()
    """

    @computation
    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        focus: Focus,
        *,
        cache: PosteriorCache | None = None,
        objective: Callable[..., Tensor] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> None:
        if not is_a_number(check_focus(focus, require_candidates(candidates))):
            raise InputError("`focus` must have a `threshold` or a `probability`.")
        check_search(True, focus, candidates)
        values = read_values(candidates, at)
        question = Question(
            model, candidates, objective=objective, focus=focus, at=values
        )
        estimate = ModelEstimate(question, cache)
        self._begin(estimate, focus.sign, estimate.focused_level)

    @classmethod
    def of(cls, estimate: ModelEstimate, sign: int, threshold: float) -> ModeSearch:
        """Return the search for the probability beyond a `threshold` of an estimate."""
        return object.__new__(cls)._begin(estimate, sign, threshold)

    def _begin(
        self, estimate: ModelEstimate, sign: int, threshold: float
    ) -> ModeSearch:
        self._asked = estimate.question
        estimate = estimate.answering(sign, threshold)
        self._estimate = estimate
        self._sign = sign
        question = estimate.question
        self._inputs = inputs = estimate.candidates
        self._level = estimate.threshold(threshold)
        least = _SHARE * estimate.probability(sign, threshold).clip(1e-13)
        self._beta = -special.ndtri(least)
        # A run at other values of the ranges is of another system.
        self._own = near(question.candidates, question.at, estimate.runs)
        self._runs = estimate.runs[self._own]
        # The columns in which a mode may have any direction, and for each of the others
        # the values that have a tenth of the probability.
        self._smooth: list[int] = []
        self._values: dict[int, Array] = {}
        for i, x in enumerate(inputs.points.T):
            if i in question.candidates.ranges.values():
                continue
            if inputs.values(i) is not None:
                values, index = np.unique(x, return_inverse=True)
                values = values[np.bincount(index, inputs.masses) >= least]
                if len(values) <= FEW_VALUES or i in inputs.labels:
                    self._values[i] = values
                    continue
            self._smooth.append(i)
        return self

    def __getstate__(self) -> dict[str, Any]:
        names = "model", "candidates", "focus", "objective", "at"
        return {name: getattr(self._asked, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ModeSearch.__init__(self, **state)

    def _is_safe(self, latent: Array) -> Array:
        return (latent > self._level) != (self._sign > 0)

    def _seems_safe(self, X: Array) -> Array:
        """Return where the surrogate expects no event, at the median of any scatter."""
        latent = self._estimate.latent
        return self._is_safe(latent.median(np.pad(X, ((0, 0), (0, latent.scores)))))

    def _scores(self, X: Array) -> Array:
        return self._inputs.to_standard(X)[:, self._smooth]

    def _points(self, E: Array, others: Array | float = 0.0) -> Array:
        """Return the inverse of `_scores` in the box, given the `others` scores."""
        full = np.zeros((len(E), self._inputs.dim)) + others
        # No one input need go further, and a simulator may not survive it.
        full[:, self._smooth] = E.clip(*SIDES * max(6.0, self._beta + 1.5))
        return Space(self._inputs).from_standard(full)

    def _reachable(self, X: Array) -> Array:
        """Return whether the simulator is likely to give a result at each point."""
        failing = self._inputs.failing
        return np.ones(len(X), bool) if failing is None else ~failing.contains(X, 1.0)

    def _failing_points(self, count: int) -> Array:
        """Return typical points of the event, or else the point nearest to it."""
        pool = self._estimate.pool
        rows = thin(pool.weights * ~self._is_safe(pool.values), count)[0]
        return pool.inputs[rows if len(rows) else [(self._sign * pool.values).argmax()]]

    @cached_property
    def _given(self) -> Array:
        """The farthest candidates that seem safe, for a p_x of given points."""
        X = self._inputs.points[self._inputs.masses > 0]
        X = X[np.argsort(-norm(self._scores(X), axis=1))[: 4 * _DIRECTIONS]]
        return X[self._seems_safe(X)]

    def _directions(self, seed: int) -> Iterator[tuple[Array, Array]]:
        """Yield for each kind the directions of further modes, and a point behind each.

        The kinds are any direction, along one input, along two or three, and tilted
        from a known mode.
        """
        rng = np.random.default_rng(seed)
        dim = len(self._smooth)
        even = unit_rows(rng.standard_normal((_DIRECTIONS, dim)))
        few = rng.random(even.shape).argsort(axis=1) < rng.integers(
            2, 4, (len(even), 1)
        )
        known = np.resize(
            unit_rows(self._scores(self._failing_points(256))), even.shape
        )
        kinds = (
            even,
            np.vstack([np.eye(dim), -np.eye(dim)]),
            even * few,
            known + 0.7 * even,
        )
        for U in map(unit_rows, kinds if dim else ()):
            behind = self._points((self._beta + _ROOM) * U)
            if self._inputs.inputs is None:
                reach = (self._scores(self._given) @ U.T).max(axis=0, initial=0)
            else:  # The box may have moved the point.
                reach = (self._scores(behind) * U).sum(axis=1)
            further = self._seems_safe(behind) & (reach > self._beta + _ROOM / 4)
            if further.any():
                yield U[further], behind[further]

    @cached_property
    def _safe_runs(self) -> Array:
        """The scores of the runs whose own result is outside the event."""
        X = self._estimate.runs
        check = self._estimate.validation
        safe = self._seems_safe(X)
        if check is not None:
            # A bound on the safe side says nothing, unless the surrogate bears it out.
            safe = self._is_safe(check.latent) & (safe | (abs(check.sides) != 1))
        return self._scores(X[safe & self._own])

    @cached_property
    def _shares(self) -> Array:
        """The confidence, and the same among the directions where runs can succeed.

        Each is that of the least covered kind, less two of its standard errors.
        """
        found = [np.ones(2)]
        for U, behind in self._directions(0):
            done = (self._safe_runs @ U.T > self._beta).any(axis=0)
            both = np.array([done.mean(), (done | ~self._reachable(behind)).mean()])
            found.append(both - 2 * np.sqrt(both * (1 - both) / _DIRECTIONS))
        return np.min(found, axis=0).clip(0)

    def _visits(self, column: int, value: float, *pending: Array) -> Array:
        """Return the runs, of any outcome, at which an input has a value."""
        failed = getattr(self._inputs.failing, "failed", self._runs[:0])
        runs = np.vstack([self._runs, failed, *pending])
        return runs[np.isclose(runs[:, column], value, 1e-6, 0)]

    def _unvisited(self, *pending: Array) -> list[tuple[int, int, float]]:
        """Return the runs, column and value of each value that lacks runs, in order."""
        X = self._inputs.points
        left = []
        for i, values in self._values.items():
            for value in values:
                needed = min(_VISITS, 1 + len(self._smooth))
                if self._inputs.inputs is None:
                    needed = min(needed, len(np.unique(X[X[:, i] == value], axis=0)))
                if (count := len(self._visits(i, value, *pending))) < needed:
                    left.append((count, i, value))
        return sorted(left)

    def _untried_failure(self, *pending: Array) -> Array:
        """Return typical points of the event, if no run has been made in it."""
        X = self._failing_points(16)
        runs = np.vstack([self._runs, *pending])
        # With a scatter, the event is mostly chance.
        untried = not self._estimate.latent.scores and self._seems_safe(runs).all()
        return X[untried & ~self._seems_safe(X) & self._reachable(X)]

    def _visit(self, column: int, value: float, pending: Array) -> Array:
        """Return a typical point of the event with a value, or the nearest candidate.

        Later visits lie as far out, in the direction farthest from the earlier ones.
        The result has one row, or none if no candidate is left.
        """
        inputs = self._inputs
        earlier = self._visits(column, value, pending)
        X = self._failing_points(1)
        if len(earlier):
            rng = np.random.default_rng(len(earlier))
            E = unit_rows(rng.standard_normal((64, len(self._smooth))))
            E *= max(norm(self._scores(X)), self._beta - 1)
            gaps = cdist(E, self._scores(earlier)).min(axis=1)
            X = self._points(E[[gaps.argmax()]], inputs.to_standard(X))
        X[:, column] = value
        if inputs.inputs is not None and inputs.log_p_x_at(as_tensor(X)).isfinite():
            return X
        given = inputs.points[inputs.points[:, column] == value]
        given = given[cdist(given, earlier).all(axis=1)]
        return given[cdist(self._scores(X), self._scores(given))[0].argsort()[:1]]

    @computation
    def next_point(self, pending: Array) -> Array | None:
        """Return the run that would exclude most, if the `pending` runs are safe."""
        if len(X := self._untried_failure(pending)):
            return X[norm(self._scores(X), axis=1).argmin()]
        for _, column, value in self._unvisited(pending):
            for x in self._visit(column, value, pending):
                return x
        runs = np.vstack([self._safe_runs, self._scores(pending)])
        seed = 1 + len(runs)  # These are not the directions that judge the search.
        left = []
        weights = []
        choices = []
        rng = np.random.default_rng(seed)
        for U, behind in self._directions(seed):
            rows = ~(runs @ U.T > self._beta).any(axis=0) & self._reachable(behind)
            # The kind that is least covered counts most.
            weights.append(np.full(rows.sum(), rows.sum() / len(U) ** 2))
            left.append(U[rows])
            choices.append(behind[rows][:32])
        if max(map(np.sum, weights), default=0) < _ENOUGH**2:
            return None
        U = np.vstack(left)
        if self._inputs.inputs is None:
            X = self._given
        else:
            radius = max(self._beta + 1, _SCALE * self._beta * U.shape[1] ** 0.5)
            sums = U[rng.integers(len(U), size=(_DIRECTIONS, 3))].sum(axis=1)
            E = radius * unit_rows(
                sums + rng.standard_normal(sums.shape) / U.shape[1] ** 0.5
            )
            others = rng.standard_normal((len(E), self._inputs.dim))
            X = np.vstack([self._points(E, others), *choices])
            X = X[self._seems_safe(X)]
        X = X[self._reachable(X)]
        gains = (self._scores(X) @ U.T > self._beta) @ np.concatenate(weights)
        return X[gains.argmax()] if gains.any() else None

    @computation
    def has_reached(self, confidence: float) -> bool:
        """Return whether the search has a `confidence` and no run left to make."""
        return not (
            self._shares[1] < confidence
            or self._unvisited()
            or len(self._untried_failure())
        )

    @property
    @computation
    def confidence(self) -> float:
        """The confidence that no further plane holds a tenth of the probability."""
        return float(self._shares[0])

    @property
    def finished(self) -> bool:
        """Whether the search has ended.

        That needs a `confidence` of 95%, leaving out the directions in which runs
        crash, and a few runs at each value of every discrete input.
        """
        return self.has_reached(CONFIDENCE)

    def ask(self, q: int = 1, X_pending: TensorLike | None = None) -> Tensor:
        """Return the next `q x d` points, or fewer if nothing is left to exclude."""
        points = self._inputs.read(
            [] if X_pending is None else X_pending, "X_pending", True
        )
        first = len(points)
        for _ in range(as_count(q, "q")):
            if (x := self.next_point(points)) is None:
                break
            points = np.vstack([points, x])
        return as_tensor(points[first:])

    def __repr__(self) -> str:
        names = self._inputs.names
        percent = min(int(100 * self.confidence), 99)
        claim = (
            "A further plane-like mode that holds more than a tenth of this "
            f"probability is excluded with {percent}% confidence"
        )
        if not self.finished:
            text = f"The search for missed modes is not finished. {claim} so far"
            for i in sorted({i for _, i, _ in self._unvisited()}):
                text += f", and {input_label(names, i)} has values with too few runs"
            if len(self._untried_failure()):
                text += ", and no run is in the event"
            return f"{text}. Run on with a larger budget."
        text = f"The search for missed modes found no more. {claim}."
        if self.confidence < CONFIDENCE:
            text += " In the other directions the simulator fails."
        if visited := [
            input_label(names, i) for i, v in self._values.items() if len(v) > 1
        ]:
            text += f" Each value that could matter was run, for {', '.join(visited)}."
        return text


def search_of(
    estimate: ModelEstimate, sign: int, threshold: float
) -> tuple[str | None, list[Diagnostic]]:
    """Return what is to be said of the search, and a diagnostic if it is unfinished.

    Nothing is said unless the event is that of the focus, and `search` was given.
    """
    if estimate.candidates.fields:
        return (
            "A field has many ways to fail. The probability holds all that the "
            "surrogate sees, and the design point is only the likeliest. No search for "
            "missed modes is made.",
            [],
        )
    wanted = estimate.question.search
    focus = estimate.focus
    if (
        wanted is None
        or not focus
        or focus.sign != sign
        or focus.threshold not in (None, threshold)
    ):
        return None, []
    if not wanted:
        return (
            "No search for missed modes was made: `search=False` states that there "
            "are none.",
            [],
        )
    text = str(state := ModeSearch.of(estimate, sign, threshold))
    return text, [] if state.finished else [Diagnostic("search", text=text)]
