"""The report's pictures, each as the source of an `<img>`."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from botorch_glw._exceptions import InputError
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._progress import Answer

# The browser sets the text, so it has every glyph. The salt makes the file repeatable.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9}
_LIMIT: Any = {"color": "firebrick", "linestyle": ":", "linewidth": 1.2}


def picture(
    draw: Callable[..., object], *arguments: Any, panels: int = 1
) -> str | None:
    """What `draw` puts on its axes, or None if the answer has nothing of the kind."""
    stream = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(7.2, 3.0), layout="constrained")
        try:
            draw(figure.subplots(1, panels), *arguments)
        except InputError:
            return None
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def convergence(ax: Axes, history: list[Answer], verified: Any) -> None:
    """The estimate against the number of runs, and the verification beside it."""
    runs = [answer.runs for answer in history]
    p, low, high = np.array([(a.probability, a.low, a.high) for a in history]).T
    ax.errorbar(
        runs,
        p,
        abs(np.array([low, high]) - p),
        fmt="o-",
        ms=4,
        capsize=3,
        label="estimate",
    )
    if verified is not None:
        ends = [float(end) for end in verified.interval]
        ax.axhspan(*ends, color="gray", alpha=0.25, lw=0, label="verification")
    if p[-1] > 0:  # An early interval may span many decades.
        ax.set_yscale("log")
        bottom = np.clip(low.min(), p[-1] / 10, p[-1] / 2)
        ax.set_ylim(bottom / 1.1, 1.1 * np.clip(high.max(), 2 * p[-1], 10 * p[-1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="runs", ylabel="probability, with its 90% interval")
    ax.grid(alpha=0.3)
    ax.legend()


def validation(
    axes: Any,
    response: ResponseDistribution,
    name: str,
    limits: list[float],
    window: tuple[float, float] | None,
) -> None:
    """Leave-one-out predictions: all of them, and then those in the `window`."""
    for ax in np.atleast_1d(axes):
        response.plot_validation(ax)
        if ax.get_xscale() == "log" and np.ptp(np.log10(ax.get_xlim())) < 2:
            ax.set(xscale="linear", yscale="linear")  # Its labels would overlap.
            ax.autoscale()
        for level in limits:
            ax.axvline(level, **_LIMIT)
            ax.axhline(level, **_LIMIT)
        ax.set_xlabel(f"{name}, as simulated", parse_math=False)
    if window is not None:
        axes[1].set(xscale="linear", yscale="linear", xlim=window, ylim=window)
        axes[1].set(title="Near the limit", ylabel="")
        axes[1].legend().remove()
        axes[0].set_title("All runs")


def exceedance(
    ax: Axes,
    response: ResponseDistribution,
    name: str,
    tail: str | None,
    limit: float | None,
) -> None:
    """The probability beyond each level, with the `limit` marked."""
    response.plot_exceedance(ax, tail=tail)
    ax.set_xlabel(name, parse_math=False)
    if limit is not None:
        ax.axvline(limit, label="limit", **_LIMIT)
        ax.legend()
