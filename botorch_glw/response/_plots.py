"""Drawing. Matplotlib is imported on first use, and no picture depends on colour."""

from typing import TYPE_CHECKING

import numpy as np

from botorch_glw._checks import Array, as_count
from botorch_glw._exceptions import InputError
from botorch_glw.response._surrogate import SurrogateResponse
from botorch_glw.response._tails import Tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 120


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def curve(
    ax: "Axes | None",
    x: Array,
    y: Array,
    band: tuple[Array, Array, str] | None,
    label: str,
    **properties: object,
) -> "Axes":
    """A line with an optional band (low, high, label), and the axes' `properties`."""
    ax = _axes(ax)
    style = ("-", "--", ":", "-.")[len(ax.lines) % 4]
    (line,) = ax.plot(x, y, linestyle=style, label=label)
    if band is not None:
        low, high, name = band
        ax.fill_between(
            x, low, high, color=line.get_color(), alpha=0.25, lw=0, label=name
        )
    ax.set(**properties)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def samples_over_surrogate(
    ax: "Axes | None", surrogate: SurrogateResponse, X: Array, inputs: tuple[int, int]
) -> "Axes":
    """Contours of the mean over two inputs, the others at their medians, and `X`."""
    points, weights = (
        surrogate.candidates.X.numpy(),
        surrogate.candidates.weights.numpy(),
    )
    bounds, dim = surrogate.candidates.bounds.numpy(), points.shape[1]
    pair = [0] if dim == 1 else [as_count(i, "inputs", 0) for i in inputs]
    if dim > 1 and (len(pair) != 2 or pair[0] == pair[1] or max(pair) >= dim):
        raise InputError(f"`inputs` must be two different columns below {dim}.")
    ticks = [np.linspace(bounds[0, i], bounds[1, i], _GRID) for i in pair]
    mesh = np.meshgrid(*ticks)
    medians = [Tail(column, weights, -1).level(np.array(0.5)) for column in points.T]
    grid = np.tile(medians, (mesh[0].size, 1))
    grid[:, pair] = np.stack([axis.ravel() for axis in mesh], axis=1)
    mean = surrogate.moments(grid)[0].reshape(mesh[0].shape)

    ax = _axes(ax)
    if dim == 1:
        curve(ax, ticks[0], mean, None, "surrogate", ylabel="response")
        heights = surrogate.moments(X)[0] if len(X) else np.empty(0)
    else:
        filled = ax.contourf(*mesh, mean, levels=14, cmap="cividis")
        ax.figure.colorbar(filled, ax=ax, label="surrogate's response")
        ax.set_ylabel(f"input {pair[1]}")
        heights = X[:, pair[1]]
    ax.scatter(
        X[:, pair[0]],
        heights,
        s=16,
        c="white",
        edgecolors="black",
        zorder=3,
        clip_on=False,
    )
    ax.set_xlabel(f"input {pair[0]}")
    return ax
