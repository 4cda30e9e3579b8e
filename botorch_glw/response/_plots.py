"""The figures of an answer. Matplotlib is imported on first use.

No figure depends on colour alone.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pandas import DataFrame

from botorch_glw._arrays import as_numpy
from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.gp._warps import BEYOND, BoxCox
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.response._estimate import LEAST_COUNT, Estimate, ModelEstimate
from botorch_glw.response._focus import sign_of
from botorch_glw.response._tails import CurveDensity, Tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20
_GRID = 120


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _finished(ax: Axes, **properties: Any) -> Axes:
    """Set the `properties` of the axes, and add a grid and a legend."""
    ax.set(**properties)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def curve(
    ax: Axes | None,
    x: Array,
    y: Array,
    label: str,
    band: Any,
    name: str,
    **properties: Any,
) -> Axes:
    """Draw a line, and a band of that `name` between its rows if it has two."""
    ax = axes(ax)
    style = ("-", "--", ":", "-.")[len(ax.lines) % 4]
    (line,) = ax.plot(x, y, linestyle=style, label=label)
    if len(band):
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, lw=0, label=name)
    return _finished(ax, **properties)


def density(ax: Axes | None, estimate: Estimate, label: str) -> Axes:
    """Draw the density on a log axis, with those of the mean +- 2 std as a band."""
    y = estimate.density.levels(512)
    pdf = np.exp(estimate.density.log_pdf(y))
    pool = estimate.pool
    others: Any = estimate.bounding_densities()
    if pool and not estimate.bandwidth:  # They are found as the line is.
        sides = (Tail.both(pool.shifted(step), pool.weights) for step in (2, -2))
        others = [CurveDensity(tails, tails, estimate.warp) for tails in sides]
    band: Any = [np.exp(other.log_pdf(y)) for other in others]
    band = band and np.quantile([pdf, *band], [0, 1], axis=0)
    limits = max(pdf.min(), 1e-16 * pdf.max()) / 3, 3 * pdf.max()
    return curve(
        ax,
        y,
        pdf,
        label,
        band,
        "mean ± 2 std",
        yscale="log",
        ylim=limits,
        xlabel="response",
        ylabel="probability density",
    )


def tail(
    ax: Axes | None,
    estimate: Estimate,
    side: str | None,
    level: float,
    label: str,
    rate: float | None = None,
) -> Axes:
    """Draw a tail's probabilities with their interval, or with a `rate` its levels.

    The curve goes as far as it is resolved. The default `side` is the focus's.
    """
    sign = sign_of(getattr(estimate.focus, "tail", "upper") if side is None else side)
    asked = getattr(estimate.focus, "threshold", None)
    estimate = estimate.answering(sign, [] if asked is None else asked)
    y = estimate.level(sign, np.geomspace(0.5, max(estimate.least, 1e-12), 60))
    y = np.unique(y[np.isfinite(y)])[::sign]
    p = estimate.probability(sign, y)
    kept = (estimate.effective_count(sign, y) >= LEAST_COUNT) & (p > 0)
    y = y[kept]
    p = p[kept]
    name = f"{100 * level:.10g}% interval"
    if not len(y):
        raise InputError("The response has too few distinct values to draw its tail.")
    if rate:
        band = estimate.level_band(sign, p, level)
        return curve(
            ax,
            1 / (p * rate),
            y,
            label,
            band,
            name,
            xscale="log",
            xlabel="return period",
            ylabel="return level",
        )
    band = estimate.probability_band(sign, y, level)
    ylabel = f"probability of {'exceedance' if sign > 0 else 'non-exceedance'}"
    return curve(
        ax,
        y,
        p,
        label,
        band,
        name,
        yscale="log",
        ylim=(p.min() / 3, 1),
        xlabel="response",
        ylabel=ylabel,
    )


def validation(ax: Axes | None, estimate: ModelEstimate) -> Axes:
    """Draw each result against its leave-one-out prediction, and name the worst."""
    check = estimate.validation
    if check is None:
        raise UnsupportedModelError(
            "`plot_validation` needs leave-one-out predictions, which only an exact GP "
            "of one output gives."
        )
    own = check.held_out
    ax = axes(ax)
    latent = [own.shifted(step) for step in (-1.645, 0, 1.645)]
    low, middle, high = estimate.finite(np.array(latent))
    results = np.where(
        abs(check.results) < BEYOND,
        check.results,
        check.results.clip(middle.min(), middle.max()),
    )
    ends = np.quantile([results, middle], [0, 1])
    ax.plot(ends, ends, color="gray", linestyle="--", label="perfect prediction")
    bars = np.abs([middle - low, high - middle])
    ax.errorbar(
        results, middle, bars, fmt="o", ms=4, lw=0.8, label="runs, with 90% intervals"
    )
    missed = abs(results - middle) > 1e-6 * np.ptp(results)
    errors = np.where(np.isnan(check.sides), np.inf, abs(check.errors) * missed)
    for i in np.argsort(-errors)[:3]:
        if errors[i] > 3:
            at = results[i], middle[i]
            ax.annotate(f"run {i}", at, (-5, 5), textcoords="offset points", ha="right")
    scale = "log" if isinstance(estimate.warp, BoxCox) and ends[0] > 0 else "linear"
    return _finished(
        ax,
        xlabel="result",
        ylabel="prediction from the other runs",
        xscale=scale,
        yscale=scale,
    )


def shares(ax: Axes | None, values: dict[str, float]) -> Axes:
    """Draw horizontal bars, with the largest on top."""
    ax = axes(ax)
    labels = sorted(values, key=values.__getitem__)
    bars = ax.barh(range(len(labels)), sorted(values.values()))
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.bar_label(bars, fmt="{:.0%}", padding=3)
    ax.set(xlabel="importance", xlim=(0, 1.1))
    return ax


def field(ax: Axes | None, name: str, points: Array, values: Array) -> Axes:
    """Draw a field as a line, or in colour over its two widest axes."""
    ax = axes(ax)
    sites = points.reshape(len(points), -1)
    if sites.shape[1] == 1:
        ax.plot(np.sort(sites[:, 0]), values[sites[:, 0].argsort()])
        ax.set_ylabel(name, parse_math=False)
    else:
        x, y = sites.T[np.sort(np.ptp(sites, axis=0).argsort()[-2:])]
        dots = ax.scatter(x, y, c=values, marker="s", cmap="cividis")
        ax.figure.colorbar(dots).set_label(name, parse_math=False)
    ax.set(xlabel="time or position", title="At the design point")
    return ax


def inputs(ax: Axes | None, before: DataFrame, after: DataFrame) -> Axes:
    """Draw two tables of the inputs, in the deviations of the first."""
    ax = axes(ax)
    varies = before["std"] > 0
    mean, std = before[varies].to_numpy().T[:2]
    places = -np.arange(len(mean))
    for label, table, shift, style in (
        ("before", before, 0.15, "s"),
        ("after", after, -0.15, "o"),
    ):
        middle, _, *ends = (table[varies].to_numpy().T - mean) / std
        ax.errorbar(
            middle, places + shift, None, abs(ends - middle), style, label=label
        )
    ax.set_yticks(places, before.index[varies], parse_math=False)
    return _finished(ax, xlabel="standard deviations from the mean before")


def indices(ax: Axes | None, table: DataFrame) -> Axes:
    """Draw both Sobol indices with their intervals, for the largest rows."""
    ax = axes(ax)
    table = table.sort_values("total", kind="stable").tail(_MOST_BARS)
    places = np.arange(len(table))
    for kind, label, shift, hatch in (
        ("first", "first order", 0.2, None),
        ("total", "total", -0.2, "//"),
    ):
        rows = table.filter(like=kind).to_numpy().T
        errors = abs(rows[1:] - rows[0])
        ax.barh(places + shift, rows[0], 0.4, xerr=errors, label=label, hatch=hatch)
    ax.set_yticks(places, table.index, parse_math=False)
    return _finished(ax, xlabel="share of the variance", xlim=(0, None))


def _columns(candidates: CandidateSet, inputs: Any, importance: Array) -> list[int]:
    """Return the one or two columns to draw, by default the most important."""
    varying = np.flatnonzero(np.ptp(candidates.box, axis=0)).tolist()
    if inputs is None or len(varying) == 1:
        return sorted(sorted(varying, key=lambda i: -importance[i])[:2])
    names = candidates.names or []
    pair = [names.index(i) if i in names else i for i in inputs]
    if len(pair) != 2 or len(set(pair).intersection(varying)) != 2:
        raise InputError(
            f"`inputs` must be two different columns below {candidates.dim}, or names "
            f"among {names}, and no constant, not {inputs!r}."
        )
    return pair


def samples(
    ax: Axes | None, estimate: ModelEstimate, given: Any, inputs: Any, event: Any
) -> Axes:
    """Draw the surrogate over one or two inputs, the runs, and any event's limit.

    The points that are `given` take the place of the runs.
    """
    own = estimate.candidates
    latent = estimate.latent
    X = estimate.runs if given is None else own.read(given, "X", True)
    X = np.pad(X, ((0, 0), (0, latent.scores)))
    level = estimate.threshold(event.threshold) if event else np.nan
    through = estimate.space.from_standard(np.zeros((1, X.shape[1])))[0]
    point: Any = getattr(event, "design_point", None)
    located = point is not None and point.isfinite().all()
    if located:  # Any scatter is set so as to put the design point on the limit.
        line = np.outer(np.linspace(-8, 8, 8 * _GRID), np.ones_like(through))
        line[:, : own.dim] = as_numpy(point)
        through = line[abs(latent.median(line) - level).argmin()]
    pair = _columns(own, inputs, event.importance if located else 0 * through)
    # Not the box, whose ends may lie where p_x never goes and a formula has a pole.
    seen = np.vstack([own.points[:, pair], X[:, pair]])
    mesh = np.meshgrid(*np.linspace(seen.min(axis=0), seen.max(axis=0), _GRID).T)
    grid = np.tile(through, (mesh[0].size, 1))
    grid[:, pair] = np.reshape(mesh, (len(pair), -1)).T
    surface = latent.median(grid).reshape(mesh[0].shape)
    ax = axes(ax)
    values = estimate.finite(surface)
    marks = np.vstack([through, X])
    across = marks[:, pair[0]]
    up = marks[:, pair[-1]]
    limit: Any = {"color": "red", "linestyle": "--", "label": "limit"}
    if len(pair) == 1:
        ax.plot(*mesh, values, label="surrogate")
        up = estimate.finite(latent.median(marks))
        if latent.scores and estimate.validation and given is None:
            up[1:] = estimate.validation.results
        if event:
            ax.axhline(event.threshold, **limit)
    else:
        # On the latent scale, a response over many decades shows more than its peak.
        warp = estimate.warp
        shown = surface.clip(*warp.inverse(np.quantile(values, [0, 1])))
        filled = ax.contourf(*mesh, shown, 14, cmap="cividis")
        bar = ax.figure.colorbar(filled, label="surrogate's response")
        bar.ax.yaxis.set_major_formatter(lambda u, _: f"{warp.smooth(u):.3g}")
        if surface.min() < level < surface.max():
            ax.contour(*mesh, surface, [level], colors="red", linestyles="--")
            ax.plot([], [], **limit)
    if located:
        ax.plot(
            across[0], up[0], "r*", ms=14, mec="black", zorder=4, label="design point"
        )
    ax.scatter(
        across[1:], up[1:], 16, "white", edgecolors="black", zorder=3, clip_on=False
    )
    labels = [own.names[i] if own.names else f"input {i}" for i in pair] + ["response"]
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
