"""What shows whether an answer has settled and can be believed, and its pictures.

The estimates from the first runs and the leave-one-out predictions have no public
names, so this module reaches into an answer for them.
"""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import figure, style, text, ticker

from botorch_glw._exceptions import InputError
from botorch_glw._threads import computation
from botorch_glw.report._findings import Findings
from botorch_glw.response._answer import answer, estimate_of
from botorch_glw.response._focus import Focus

_NEAREST = 15  # The most runs near a limit whose predictions are judged.
_Z = 1.645  # The half-width of a 90% interval, in standard deviations.
# The browser sets the text, so it has every glyph. The salt makes the file repeatable.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9}


def _label_plainly(axis: Any) -> None:
    """Give a log axis few ticks and no typeset powers, which take long to draw."""
    if axis.get_scale() == "log":
        is_narrow = np.ptp(np.log10(axis.get_view_interval())) < 3
        axis.set(
            major_locator=ticker.LogLocator(subs=(1, 2, 5) if is_narrow else (1,)),
            major_formatter="{x:g}",
            minor_locator=ticker.NullLocator(),
        )


def picture(
    draw: Callable[..., object],
    labels: Any = (),
    limits: Any = (),
    **options: Any,
) -> str | None:
    """Return what `draw` puts on its axes, as the source of an `<img>`.

    Each text that is a key of `labels` is replaced, as a name is by one with its unit.
    The `limits` are drawn as vertical lines, and the `options` go to `draw`.
    The result is None if the answer has nothing of the kind to draw.
    """
    stream = io.BytesIO()
    with style.context(["default", _STYLE]):  # Whatever the user's own settings.
        page = figure.Figure(figsize=(7.2, 3.0), layout="constrained")
        try:
            draw(ax=(ax := page.subplots()), **options)
        except InputError:
            return None
        for limit in limits:
            ax.axvline(limit, color="firebrick", linestyle=":", label="limit")
            ax.legend()
        _label_plainly(ax.xaxis)
        _label_plainly(ax.yaxis)
        for item in page.findobj(text.Text):
            if item.get_text() in labels:
                item.set(text=labels[item.get_text()], parse_math=False)
        page.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


@computation
def _history(found: Findings) -> list[Any]:
    """Return rows of n, and the probability and interval from the first n results.

    Each quarter of the runs that the study chose has a row, as each costs a whole fit.
    """
    event = found.event
    planner = found.study.planner
    records = found.study.records()
    count = len(records.done)
    chosen = sum(row.purpose != "verification" for row in records.done)
    focus = Focus(event.tail, threshold=event.threshold)
    question = planner.question(records.results, records.failing)
    rows = []
    model = None
    for n in sorted({chosen * quarter // 4 for quarter in (1, 2, 3, 4)} - {count}):
        if (first := records.results.first(n)).suffice:
            model = planner.refit(first, model)
            own = question.but(model=model, focus=focus, at=found.at)
            rows.append((n, *answer(estimate_of(own, quick=True), focus)[1:4]))
    return [*rows, (count, found.data["probability"], *found.data["interval"])]


def convergence(found: Findings, verification: Any, ax: Any) -> None:
    """Draw the estimate against the number of runs, beside any verification."""
    runs, p, low, high = np.transpose(_history(found))
    errors = abs([low, high] - p)
    ax.errorbar(runs, p, errors, fmt="o-", ms=4, capsize=3, label="estimate")
    if verification:
        ax.axhspan(*verification.interval, color="0.85", label="verification")
    if last := p[-1]:  # An early interval may span many decades.
        ends = max(low.min(), last / 10) / 2, min(high.max(), 10 * last) * 2
        ax.set(yscale="log", ylim=ends)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="runs", ylabel="probability, with its 90% interval")
    ax.grid(alpha=0.3)
    ax.legend()


def validation(
    found: Findings, name: str, label: str, limits: list[float]
) -> dict[str, Any] | None:
    """Return how well the other runs predict those nearest a limit, or else all runs.

    Returns:
        The `picture`, the number of runs that were `judged`, how many of those are
        `covered` by their 90% interval, how many are predicted on the `right_side` of
        the limits, and their root mean square `error`. The result is None for a
        surrogate without leave-one-out predictions.
    """
    estimate = (response := found.response(name)).estimate
    if (check := estimate.validation) is None or not check.taken.any():
        return None
    both = np.array([check.results, estimate.finite(check.held_out.values)])
    rows = np.flatnonzero(check.taken)
    if limits:
        distances = abs(both[0, rows, None] - limits).min(axis=1)
        rows = rows[distances.argsort()[: min(_NEAREST, (len(rows) + 1) // 2)]]
    judged = both[:, rows]
    sides = judged[..., None] > limits
    labels = {
        f"run {i}": f"run {found.ids.get(found.words_of(x))}"
        for i, x in enumerate(check.X)
    }
    labels["result"] = f"{label}, as simulated"
    return {
        "picture": picture(response.plot_validation, labels, limits),
        "judged": len(rows),
        "covered": (abs(check.errors[rows]) <= _Z).sum(),
        "right_side": (sides[0] == sides[1]).all(axis=1).sum() if limits else None,
        "error": np.mean(np.subtract(*judged) ** 2) ** 0.5,
    }
