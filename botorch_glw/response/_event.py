"""An event, as a design review asks for it."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from torch import Tensor

from botorch_glw._checks import Array, as_tensor
from botorch_glw._compute.thinning import thin
from botorch_glw._exceptions import InputError
from botorch_glw.response import _plots
from botorch_glw.response._design_point import design_point
from botorch_glw.response._focus import sign_of
from botorch_glw.response.estimation._draws import MeanSample
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.sampling._quadrature import Quadrature

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class Event:
    """The response passing a threshold. `ResponseDistribution.event` makes one.

    It prints as a short table. The design point and the importance are those of the
    surrogate's mean. They are NaN if that never passes the threshold or always does,
    and None for a distribution of given values.

    Attributes:
        threshold: The level.
        tail: "upper" for a response above it, "lower" for one at or below it.
        probability: The estimate.
        interval: `(low, high)` on that.
        level: The interval's, such as 0.9.
        reliability_index: Minus the standard normal quantile of the probability.
        design_point: The `d` inputs, in your units, at the point of the limit that is
            nearest the origin of Rosenblatt's standard normal space.
        importance: Each input's share. With the scatter's they sum to 1. For a limit
            that is a plane in that space these are FORM's squared alphas.
        names: The inputs' names, if they have any.
        scatter_importance: The share of a random simulator's scatter, or else 0.

    Example:
        >>> response = ResponseDistribution(f(candidates.X), candidates.weights)
        >>> table = str(response.event(0.5, "upper"))
    """

    threshold: float
    tail: str
    probability: Tensor
    interval: tuple[Tensor, Tensor]
    level: float
    reliability_index: Tensor
    design_point: Tensor | None
    importance: Tensor | None
    names: list[str] | None
    scatter_importance: Tensor | None

    def _labels(self) -> list[str]:
        count = 0 if self.importance is None else len(self.importance)
        return self.names or [f"x{i}" for i in range(count)]

    def _tables(self) -> list[list[tuple[str, ...]]]:
        low, high = self.interval
        summary: list[tuple[str, ...]] = [
            (
                "event",
                f"response {'>' if self.tail == 'upper' else '<='} "
                f"{self.threshold:.6g}",
            ),
            ("probability", f"{self.probability:.3g}"),
            (f"{100 * self.level:g}% interval", f"{low:.3g} to {high:.3g}"),
            ("reliability index", f"{self.reliability_index:.3f}"),
        ]
        if self.design_point is None or self.importance is None:
            return [summary]
        rows = zip(self._labels(), self.design_point, self.importance, strict=True)
        inputs = [(name, f"{x:.5g}", f"{share:.1%}") for name, x, share in rows]
        if self.scatter_importance:
            inputs.append(("(scatter)", "", f"{self.scatter_importance:.1%}"))
        return [summary, [("input", "design point", "importance"), *inputs]]

    def __repr__(self) -> str:
        def text(rows: list[tuple[str, ...]]) -> str:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            return "\n".join(
                "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows
            )

        return "\n\n".join(map(text, self._tables()))

    def _repr_html_(self) -> str:
        def cell(text: str) -> str:  # A notebook would typeset what is between two $.
            return f"<td>{html.escape(text).replace('$', '<span>$</span>')}</td>"

        rows = (
            ("<tr>" + "".join(map(cell, row)) + "</tr>" for row in table)
            for table in self._tables()
        )
        return "".join(
            f'<table class="tex2jax_ignore">{"".join(table)}</table>' for table in rows
        )

    def plot_importance(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each input's importance as a bar, the largest on top."""
        if self.importance is None:
            raise InputError(
                "`plot_importance` needs a distribution made by `from_model`."
            )
        labels, shares = self._labels(), self.importance.tolist()
        if self.scatter_importance:
            labels = [*labels, "(scatter)"]
            shares = [*shares, float(self.scatter_importance)]
        return _plots.shares(ax, labels, np.array(shares))


def _scores(
    quadrature: Quadrature, sample: MeanSample, weights: Array
) -> tuple[Array, Array, Array]:
    """Some of the points that have weight, their standard coordinates, and weights."""
    picked, factors = thin(weights, _POINTS)
    X, weights = sample.X[picked], weights[picked] * factors
    return X, quadrature.to_standard(X), weights / weights.sum()


def _importance(quadrature: Quadrature, sample: MeanSample, rare: Array) -> Array:
    """|E[z^2 | event] - E[z^2]|, normalized, for the rarer side of the limit.

    For a plane that is alpha^2 times a factor which vanishes at a probability of 1/2.
    E[z | event]^2 is alpha^2 times one that does not, and takes over there.
    """
    _, Z, weights = _scores(quadrature, sample, sample.weights * rare)
    _, everywhere, overall = _scores(quadrature, sample, sample.weights)
    centre = overall @ everywhere
    second = weights @ (Z - centre) ** 2 - overall @ (everywhere - centre) ** 2
    blend = np.clip(20 * (sample.weights[rare].sum() - 0.02), 0, 10)
    shares = abs(second) + blend * (weights @ Z - centre) ** 2
    return np.asarray(shares / shares.sum())


def _geometry(estimate: Estimate, threshold: float) -> tuple[Array, Array] | None:
    """The design point and the importance."""
    surrogate, sample = estimate.surrogate, estimate.sample
    if surrogate is None or sample is None:
        return None
    quadrature, level = (
        surrogate.quadrature,
        float(estimate.warp.threshold(np.array(threshold))),
    )
    above = sample.mean > level
    if above.all() or not above.any():
        return np.full(quadrature.dim, np.nan), np.full(quadrature.dim, np.nan)
    rare = above if sample.weights[above].sum() < 0.5 else ~above
    origin = surrogate.moments(
        quadrature.from_standard(np.zeros((1, quadrature.dim))).clip(*quadrature.bounds)
    )[0]
    far, sign = (~above, -1) if origin[0] > level else (above, 1)
    # The change in the response over about one standard deviation, near the limit.
    unit = float(np.median(abs(sample.mean[rare] - level))) or 1.0

    def margin(X: Array) -> Array:
        return sign * (surrogate.moments(X)[0] - level) / unit

    beyond = _scores(quadrature, sample, sample.weights * far)[0]
    return design_point(quadrature, margin, beyond), _importance(
        quadrature, sample, rare
    )


def event_of(estimate: Estimate, threshold: float, tail: str, level: float) -> Event:
    """The event, from checked arguments."""
    sign, y = sign_of(tail), np.array(threshold)
    p, rest = (float(estimate.probability(s, y)) for s in (sign, -sign))
    index = -special.ndtri(p) if p < 0.5 else special.ndtri(rest)
    low, high = estimate.probability_band(sign, y, level)
    probability, low, high, index = (
        as_tensor(x, estimate.device) for x in (p, low, high, index)
    )
    found, source = _geometry(estimate, threshold), estimate.surrogate
    point = shares = scatter = names = None
    if found and source:
        parts = (
            found[0][: source.dim],
            found[1][: source.dim],
            found[1][source.dim :].sum(),
        )
        point, shares, scatter = (as_tensor(x, estimate.device) for x in parts)
        names = list(source.quadrature.names or ()) or None
    answer = probability, (low, high), level, index
    return Event(threshold, tail, *answer, point, shares, names, scatter)
