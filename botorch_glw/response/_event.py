"""An event, as a design review asks for it: its probability, and where it lies.

A design point is a point of the limit that is locally nearest the origin of standard
normal space. It is found by minimizing the distance to the limit over the direction.
That asks only on which side a point is, so it also serves a response that jumps or is
rounded.
"""

from __future__ import annotations  # So that help() shows aliases by name.

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm
from pandas import DataFrame
from scipy import optimize, special
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_glw._arrays import thin, unit_rows
from botorch_glw._checks import Array, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._text import as_table
from botorch_glw.response import _plots
from botorch_glw.response._diagnostics import Diagnostic, diagnose
from botorch_glw.response._estimate import Estimate, ModelEstimate
from botorch_glw.response._field_estimate import FieldEstimate
from botorch_glw.response._focus import sign_of
from botorch_glw.response._search import search_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_POINTS = 2**15
_STARTS = 16
_MOST_VALUES = 8  # So many nearby values of each ordered discrete input are tried.
_HIDDEN = 0.95  # A point is no design point if the event begins this far along to it.
_SAME = 0.5  # Design points that are this near each other are one.
_NEGLIGIBLE = 0.003  # This share of the event is no mode.
_SECTIONS = 12  # Into which the bracket of a limit is cut at each turn.


def paragraph(text: str) -> str:
    """Return text in lines of 88 columns, with no word or number broken."""
    return textwrap.fill(text, 88, break_on_hyphens=False, break_long_words=False)


Doubts = tuple[Diagnostic, ...]
Interval = tuple[Tensor, Tensor]
Names = list[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Event(Stored):
    """The response passing a threshold. `ResponseDistribution.event` makes one.

    It prints as a short table. The design point and the importance are those of the
    surrogate's mean. They are NaN if that never passes the threshold or always does,
    and None for a distribution of given values.

    Attributes:
        threshold: The level.
        tail: "upper" for a response above it, "lower" for one at or below it.
        probability: The estimate.
        interval: `(low, high)` on the probability.
        level: The interval's level, such as 0.9.
        reliability_index: Minus the standard normal quantile of the probability.
        design_point: The `d` inputs, in your units, at the point of the limit that is
            nearest the origin of Rosenblatt's standard normal space. A field has one
            entry: its value where it is most unusual. `design_values` has all of it.
        importance: Each input's share. With the scatter's they sum to 1. For a limit
            that is a plane in that space these are FORM's squared alphas.
        directions: The `direction` of each of the `modes`, in a row.
        names: The inputs' names, if they have any.
        scatter_importance: The share of a random simulator's scatter, or else 0.
        warnings: The messages of the warnings that concern the event.
        runs: The number of results behind the estimate.
        search: What a search for missed modes has excluded, if one was asked for.
        diagnostics: The reasons to doubt the answer itself, as data. Each has a `kind`,
            the `question` that it answers and the `facts` of its message.

    Example:
        >>> response = ResponseDistribution(f(candidates.X), candidates.weights)
        >>> table = str(response.event(0.5, "upper"))
    """

    threshold: float
    tail: str
    probability: Tensor
    interval: Interval
    level: float
    reliability_index: Tensor
    design_point: Tensor | None = None
    importance: Tensor | None = None
    names: Names = None
    scatter_importance: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
    runs: int | None = None
    search: str | None = None
    _modes: Any = None  # The columns of `modes`.
    _labels: Any = field(default_factory=dict)  # Of each category, by its column.
    diagnostics: Doubts = ()
    directions: Any = None
    _fields: Any = None  # The points and the design values of each field, by its name.

    @property
    def design_values(self) -> dict[str, Any] | None:
        """The design point by name, as the simulator gets it. A field is an array.

        For a load history that is the likeliest one that fails: the design wave.
        """
        if self.design_point is None:
            return None
        found = dict(
            zip(self._shares(), self._point(self.design_point.tolist()), strict=False)
        )
        return found | {
            name: own[1].copy() for name, own in (self._fields or {}).items()
        }

    def plot_design_point(self, name: str, ax: Axes | None = None) -> Axes:
        """Draw the `design_values` of the field `name` over its points."""
        if name not in (fields := self._fields or {}):
            raise InputError(
                f"`name` must be one of the fields {list(fields)}, not {name!r}."
            )
        return _plots.field(ax, name, *fields[name])

    @property
    def direction(self) -> Tensor | None:
        """FORM's alpha: the unit vector to the design point in standard normal space.

        An entry is positive for an input whose rise leads toward the event, as a load's
        does. So the vector is reversed if the medians themselves are in the event. A
        random simulator's scatter holds the rest of its length.
        """
        if self.directions is None or not len(self.directions):
            return self.design_point
        return self.directions[self._modes[:, 1].argmin()]

    @property
    def modes(self) -> DataFrame | None:
        """A row for each local design point, the largest share first.

        The columns are `share`, `reliability_index`, which is the point's distance in
        standard normal space, and the inputs. A share is the part of the probability
        that the mode gives alone, so the shares of modes that overlap sum to over 1.
        """
        if self._modes is None:
            return None
        rows = [row[:2] + self._point(row[2:]) for row in self._modes.tolist()]
        columns = "share", "reliability_index", *self._shares()
        return DataFrame(rows, columns=columns[: self._modes.shape[1]])

    def _point(self, x: list[float]) -> list[float | str]:
        """Return a point with the label of each category."""
        return [
            self._labels[i][round(v)] if i in self._labels and math.isfinite(v) else v
            for i, v in enumerate(x)
        ]

    def _shares(self) -> dict[str, float]:
        """Return the importance of each input by its name, and that of any scatter."""
        if self.importance is None:
            raise InputError(
                "`plot_importance` needs a distribution made by `from_model`."
            )
        names = self.names or [f"x{i}" for i in range(len(self.importance))]
        shares = dict(zip(names, self.importance.tolist(), strict=True))
        if self.scatter_importance:
            shares["(scatter)"] = float(self.scatter_importance)
        return shares

    def with_doubts(
        self, found: Iterable[Diagnostic], notes: Iterable[str] = ()
    ) -> Event:
        """Return a copy with more diagnostics, and with `notes` among its warnings."""
        every = *self.diagnostics, *found
        return replace(self, diagnostics=every, warnings=[*map(str, every), *notes])

    def __repr__(self) -> str:
        side = ">" if self.tail == "upper" else "<="
        summary = [
            ("event", f"response {side} {self.threshold:.6g}"),
            ("probability", f"{self.probability:.3g}"),
            (
                f"{100 * self.level:g}% interval",
                "{:.3g} to {:.3g}".format(*self.interval),
            ),
            ("reliability index", f"{self.reliability_index:.3f}"),
            ("runs", str(self.runs)),
        ]
        parts = [
            as_table(summary),
            *(paragraph(f"Warning: {w}") for w in self.warnings),
        ]
        if self.search and self.search not in self.warnings:
            parts.append(paragraph(self.search))
        if self.design_point is not None:
            shares = self._shares()
            point = self._point(self.design_point.tolist())
            percents = map("{:.1%}".format, shares.values())
            rows = zip_longest(shares, point, percents, fillvalue="")
            parts.append(as_table([("input", "design point", "importance"), *rows]))
        if self._modes is not None and len(self._modes) > 1:
            columns = (
                (str(i), f"{share:.1%}", f"{index:.3f}", *self._point(x))
                for i, (share, index, *x) in enumerate(self._modes.tolist(), 1)
            )
            heads = "mode", "share", "reliability index", *shares
            parts.append(as_table(zip(heads, *columns, strict=False)))
        return "\n\n".join(parts)

    def plot_importance(self, ax: Axes | None = None) -> Axes:
        """Draw each input's importance as a bar, the largest on top."""
        return _plots.shares(ax, self._shares())


def event_of(
    estimate: Estimate,
    threshold: float,
    tail: str,
    level: float = 0.9,
    device: Any = None,
) -> Event:
    """Return the event of checked arguments, with the diagnostics that are its own."""
    sign = sign_of(tail)
    tensor = partial(as_tensor, device=device)
    estimate = estimate.answering(sign, threshold)
    p, rest = (estimate.probability(s, threshold) for s in (sign, -sign))
    found = diagnose(estimate, sign, np.array(threshold), p)
    low, high = map(tensor, estimate.probability_band(sign, threshold, level))
    index = tensor(-special.ndtri(p) if p < 0.5 else special.ndtri(rest))
    event = partial(Event, threshold, tail, tensor(p), (low, high), level, index)
    if not isinstance(estimate, ModelEstimate):
        return event(runs=len(estimate.sample.X)).with_doubts(found)
    search, doubts = search_of(estimate, sign, threshold)
    found += doubts
    own = estimate.candidates
    dim = len(own.input_names)
    fields: dict[str, Any] = {}
    points, shares, distances, importance, alphas = (
        _geometry_of_fields(estimate, threshold, fields)
        if isinstance(estimate, FieldEstimate)
        else geometry_of(estimate, threshold)
    )
    return event(
        tensor(points[distances.argmin(), :dim] if len(points) else [np.nan] * dim),
        tensor(importance[:dim]),
        own.names and own.input_names,
        tensor(importance[dim:].sum()),
        runs=len(estimate.runs),
        search=search,
        _modes=tensor(np.c_[shares, distances, points[:, :dim]]),
        _labels=dict(own.labels),
        directions=tensor(sign * alphas[:, :dim]),
        _fields=fields,
    ).with_doubts(found)


def _geometry_of_fields(
    estimate: FieldEstimate, threshold: float, fields: dict[str, Any]
) -> tuple[Array, ...]:
    """Return `geometry_of` with a column for each input, and fill in `fields`."""
    law = estimate.model.law
    E = estimate.design_point(threshold)
    x = law.from_standard(np.nan_to_num(E)[None])[0] + 0 * E
    lengths = np.array([norm(E[columns]) for columns in law.columns.values()])
    point = x[: len(lengths)].copy()
    signs = np.sign(E[: len(lengths)])
    for name, own in law.fields.items():
        i, *_ = columns = law.columns[name]
        z = own.scores(as_tensor(np.nan_to_num(E[None, columns]))).numpy()[0]
        fields[name] = own.points, own.at_scores(z) + 0 * E[i]
        point[i] = fields[name][1][k := abs(z).argmax()]
        signs[i] = np.sign(z[k])
    alphas = (
        signs * lengths / norm(E) * np.sign(0.5 - estimate.probability(1, threshold))
    )
    found = np.isfinite([norm(E)])
    return (
        point[None][found],
        1.0 * found[found],
        np.array([norm(E)])[found],
        alphas**2,
        alphas[None][found],
    )


class _Limit:
    """The boundary of an event of the surrogate's mean, in standard normal space."""

    def __init__(self, estimate: ModelEstimate, level: float) -> None:
        self._space = estimate.space
        self._latent = estimate.latent
        self._level = level
        own = estimate.candidates
        self._values = list(map(own.values, range(own.dim)))
        self._free = np.array(
            [v is None for v in self._values] + [True] * self._space.scores
        )
        # Measured inputs have ragged quantiles, which a longer difference smooths.
        self._steps = (0.05,) if self._space.boxed is None else (0.05, 2e-3)
        self._only: int | None = None  # The one output that may vary, if there is one.
        self._at_origin = self._outputs(np.zeros(self._space.dim))[1]
        self.origin_is_above = self._is_above(np.zeros(self._space.dim))

    def _outputs(self, E: Array) -> tuple[Array, list[Array]]:
        X = self._space.from_standard(E.reshape(-1, self._space.dim))
        means = [
            member.mean(X[:, : self._latent.dim]) for member in self._latent.members
        ]
        return X, self._latent.each_output(means, X)

    def _response(self, E: Array, only: int | None) -> Array:
        """Return the response, with all outputs but `only` held as at the origin."""
        X, outputs = self._outputs(E)
        pairs = enumerate(zip(outputs, self._at_origin, strict=True))
        outputs = [own if only in (None, k) else held for k, (own, held) in pairs]
        return self._latent.combine(outputs, X).reshape(E.shape[:-1])

    def _is_above(self, E: Array) -> Array:
        return self._response(E, self._only) > self._level

    def _distances(self, start: Array, directions: Array) -> Array:
        """Return how far the limit is along each direction of the continuous inputs."""
        directions = unit_rows(directions)
        low = np.zeros(len(directions))
        width = 1.5 * norm(start[self._free])
        E = np.tile(start, (len(low), _SECTIONS - 1, 1))
        for _ in range(8):
            width /= _SECTIONS
            radii = low[:, None] + width * np.arange(1, _SECTIONS)
            E[..., self._free] = radii[..., None] * directions[:, None]
            near = self._is_above(E) == self.origin_is_above
            low += width * near.cumprod(axis=1).sum(axis=1)
        return low + width

    def _refined(self, start: Array) -> Array:
        """Return the nearest point of the limit with the same discrete inputs.

        The point is infinitely far if the limit is not found.
        """
        free = self._free
        point = start.copy()

        def distance(v: Array, step: float) -> tuple[float, Array]:
            moves = step * np.eye(len(v))
            found = self._distances(start, np.vstack([v + moves, v - moves]))
            ahead, behind = found.reshape(2, -1)
            # The mean rounds off a corner, at which the search would stall.
            return (ahead + behind).mean() / 2, (ahead - behind) / (2 * step)

        if (v := start[free]).any():
            options = {"maxiter": 15, "gtol": 1e-4, "ftol": 1e-8}
            for step in self._steps:
                v = optimize.minimize(
                    distance, v, step, "L-BFGS-B", jac=True, options=options
                ).x
            point[free] = v / norm(v) * self._distances(start, v[None])
        return (
            point + np.inf if self._is_above(point) == self.origin_is_above else point
        )

    def _design_point(self, start: Array) -> Array:
        """Return `_refined`, trying nearby values of each ordered discrete input."""
        best = min(self._refined(start), start, key=norm)
        for i, allowed in enumerate(self._values):
            if allowed is not None and i not in self._space.candidates.labels:
                x = self._space.from_standard(best[None])[0]
                near = allowed[np.argsort(abs(allowed - x[i]))[1 : _MOST_VALUES + 1]]
                others = np.tile(x, (len(near), 1))
                others[:, i] = near
                best = min(
                    [best, *map(self._refined, self._space.to_standard(others))],
                    key=norm,
                )
        return best

    def modes(self, E: Array, weights: Array) -> tuple[Array, Array]:
        """Return the design points and their shares, from weighted points of the event.

        Each search starts from the nearest point that no earlier design point's plane
        holds. A point counts toward every design point whose plane it lies beyond, or
        else toward the nearest.
        """
        found = E[:0]
        left = weights > 0
        lengths = norm(E, axis=1)
        kinds = list(self._space.candidates.labels)

        def beyond(point: Array, margin: float) -> Array:
            alike = np.isclose(E[:, kinds], point[kinds]).all(axis=1)
            return alike & (E @ point >= norm(point) * (norm(point) - margin))

        for _ in range(_STARTS):
            if weights[left].sum() < _NEGLIGIBLE:
                break
            start = E[np.flatnonzero(left)[lengths[left].argmin()]]
            # Where one output alone decides, the search stays with it. It would
            # otherwise slide over to another output's design point that lies close by.
            each = [self._response(start, k) for k in range(len(self._at_origin))]
            deciding = np.flatnonzero(each == self._response(start, None)).tolist()
            self._only = deciding[0] if len(deciding) == 1 else None
            point = self._design_point(start)
            self._only = None
            if self._is_above(_HIDDEN * point) != self.origin_is_above:
                point = self._design_point(start)
            if not (norm(found - point, axis=1) < _SAME).any():
                found = np.vstack([found, point])
            left &= ~(beyond(point, _SAME) | beyond(start, _SAME))
        shares = np.bincount(cdist(E, found).argmin(axis=1), weights, len(found))
        found = found[(shares > _NEGLIGIBLE) | (shares == shares.max())]
        inside = np.array([beyond(u, 0) for u in found])
        gaps = cdist(found, E)
        shares = np.where(inside.any(0), inside, gaps == gaps.min(0)) @ weights
        order = np.argsort(-shares, kind="stable")
        return found[order], shares[order]


def geometry_of(estimate: ModelEstimate, threshold: float) -> tuple[Array, ...]:
    """Return the geometry of an event of the surrogate's mean.

    Returns:
        The local design points in the user's units, their falling shares, their
        distances in normal scores, the importance of each column, and each point's
        direction toward the upper tail. There is no point if the mean is all on one
        side of the threshold.
    """
    X, weights, values = estimate.sample
    space = estimate.space
    level = estimate.threshold(threshold)
    above = values > level
    if above.all() or not above.any():
        return X[:0], values[:0], values[:0], np.full(space.dim, np.nan), X[:0]

    def scores(rows: Array | bool) -> tuple[Array, Array]:
        picked, factors = thin(weights * rows, _POINTS)
        own = weights[picked] * factors
        return space.to_standard(X[picked]), own / own.sum()

    # The importance is |E[z^2 | event] - E[z^2]| for the rarer side. For a plane that
    # is alpha^2 times a factor which vanishes at a probability of 1/2. E[z | event]^2
    # is alpha^2 times a factor that does not, and takes over there.
    rare = above if weights @ above < 0.5 else ~above
    Z, own = scores(rare)
    everywhere, overall = scores(True)
    centre = overall @ everywhere
    second = own @ (Z - centre) ** 2 - overall @ (everywhere - centre) ** 2
    importance = (
        abs(second)
        + np.clip(20 * (weights @ rare - 0.02), 0, 10) * (own @ Z - centre) ** 2
    )
    limit = _Limit(estimate, level)
    E, shares = limit.modes(*scores(above != limit.origin_is_above))
    importance /= importance.sum()
    alphas = unit_rows(-E if limit.origin_is_above else E)
    return space.from_standard(E), shares, norm(E, axis=1), importance, alphas
