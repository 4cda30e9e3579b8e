"""Answers over the ranges: a fragility curve, and the cheapest values that are safe."""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from botorch.models.model import Model
from pandas import DataFrame
from torch import Tensor

from botorch_glw._checks import TensorLike, as_array, require_finite
from botorch_glw._exceptions import InputError, StudyError, SurrogateWarning, warn
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.design._sizing import CAUTIOUS, HOPEFUL, RAREST, Family, Sizing
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._ranges import in_words, read_values
from botorch_glw.response._answer import Answer, Preview, answer
from botorch_glw.response._diagnostics import Diagnostic, warn_of
from botorch_glw.response._estimate import ModelEstimate, Question
from botorch_glw.response._event import Event, event_of
from botorch_glw.response._focus import Focus, check_focus, check_search
from botorch_glw.response._plots import curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The interval's high end is aimed at `_AIM` times the target, and `_ENOUGH` will do.
_AIM = 0.975
_ENOUGH = 0.94
_TRIES = 6
_UNSETTLED = 0.05  # The share of the cost that more runs may save without a warning.
_VALUES = 25
_SIZE = 2**15  # The size of the sample at each value, for an error of about 1%.
_COLUMNS = "probability", "low", "high"


@dataclass(frozen=True, eq=False, repr=False)
class Design(Stored):
    """The cheapest values of the ranges that meet a target probability of failure.

    `Study.design` and `find_design` return a design.

    Attributes:
        values: The value of each `Range`, by name.
        cost: The cost of those values.
        event: The failure at those values. The whole 90% interval of its probability
            is within the target.

    Example:
        >>> sized = CandidateSet.from_distribution({"size": Range(-3, 3), "e": norm()})
        >>> plane = fit_surrogate(X, X.sum(dim=1), candidates=sized)
        >>> def cost(values):
        ...     return values["size"]
        >>> goal = Focus("lower", threshold=0.0, probability=0.1, cost=cost)
        >>> design = find_design(plane, sized, goal)
        >>> round(design.cost, 1), bool(design.event.interval[1] <= 0.1)
        (1.3, True)
    """

    values: dict[str, float]
    cost: float
    event: Event

    def __repr__(self) -> str:
        return (
            f"{'design':19}{in_words(self.values)}\n"
            f"{'cost':19}{self.cost:.6g}\n{self.event}"
        )


def question_of(model: Any, candidates: Any, focus: Any, objective: Any) -> Question:
    """Return the checked arguments of a design or a fragility curve."""
    focus = check_focus(focus, require_candidates(candidates))
    if focus is None or focus.threshold is None:
        raise InputError(
            "The probability is that of the `focus`, which needs a `threshold`."
        )

    return Question(model, candidates, objective=objective, focus=focus)


@computation
def design_of(question: Question) -> Design:
    """Return the cheapest values whose interval is within the target, with no warning.

    The search assumes that the surrogate errs on the unsafe side everywhere at once,
    which is too cautious. So the search's target is corrected, until the interval from
    the posterior's joint draws just meets the user's target.
    """
    focus: Any = question.focus
    predictor = question.predictor()
    aim = focus.probability
    sizing = Sizing(
        Family(question.counting_crashes(predictor), question.candidates, focus),
        focus,
        thorough=True,
    )
    choice = sizing.cheapest(CAUTIOUS)
    tried = []
    for turn in range(_TRIES):
        values = sizing.family.values(np.array(choice.u))
        estimate = ModelEstimate(question.but(at=values), None, predictor)
        tried.append((choice, found := answer(estimate, focus), estimate))
        ratio = found.high / focus.probability
        if ratio <= 1 and (ratio >= _ENOUGH or turn >= _TRIES // 2):
            break
        # Each miss makes the next aim safer, so that rounding cannot keep it outside.
        aim = min(aim * np.clip(_AIM ** (1 + turn) / ratio, 1e-3, 1e3), (1 + aim) / 2)
        choice = sizing.refined(choice, CAUTIOUS, aim)
        if choice.u == tried[-1][0].u:
            break
    choice, found, estimate = min(
        tried, key=lambda t: (max(t[1].high, focus.probability), t[0].cost)
    )
    values = estimate.question.at
    hope = sizing.cheapest(HOPEFUL)
    if found.high > focus.probability:
        remedy = "Widen the ranges" if hope.shortfall > 0 else "Make more runs"
        if estimate.cautious(focus.sign):
            remedy += ", or say with `failed_runs` what a run without a result means"
        raise StudyError(
            f"No values of the ranges are known to meet the target probability of "
            f"{focus.probability:.3g}. The best, {in_words(values)}, gives "
            f"{found.probability:.3g}, with a 90% interval from {found.low:.3g} to "
            f"{found.high:.3g}. {remedy}."
        )
    event = event_of(estimate, focus.threshold, focus.tail)
    if hope.shortfall <= 0 and sizing.relative(hope.cost, choice.cost) > _UNSETTLED:
        doubt = Diagnostic("unsettled design", cheaper=hope.cost, cost=choice.cost)
        event = event.with_doubts([doubt])
    return Design(values, choice.cost, event)


def require_cost(focus: Focus | None) -> None:
    """Refuse a focus that poses no design."""
    if getattr(focus, "cost", None) is None:
        raise InputError(
            "A design needs a `focus` with a `threshold`, a target `probability` and a "
            "`cost`."
        )


def find_design(
    model: Model,
    candidates: CandidateSet,
    focus: Focus,
    *,
    objective: Callable[..., Tensor] | None = None,
    search: bool | None = None,
) -> Design:
    """Return the cheapest values of the ranges that meet the focus's target.

    The whole 90% interval of the probability must be within the target, so a doubtful
    surrogate gives a dearer design, and not an unsafe one. If no values are known to
    meet it, a `StudyError` gives the best.

    Args:
        model: A fitted BoTorch model of all `d` inputs, the ranges among them.
        candidates: A `CandidateSet` whose `p_x` has one `Range` or more.
        focus: A `Focus` with the `threshold` of failure, the target `probability`, and
            the `cost` as a function of the ranges' values.
        objective: A function from `... x m` outputs to the `...` responses, as in
            `ResponseDistribution.from_model`.
        search: With True, the design's event says what the runs exclude of further
            modes, and warns if that is too little.

    Returns:
        A `Design`, with the values, their cost and the event at those values.

    Example:
        >>> sized = CandidateSet.from_distribution({"size": Range(-3, 3), "e": norm()})
        >>> def cost(values):
        ...     return values["size"]
        >>> goal = Focus("lower", threshold=0.0, probability=0.1, cost=cost)
        >>> plane = fit_surrogate(X, X.sum(dim=1), candidates=sized)
        >>> round(find_design(plane, sized, goal).values["size"], 1)
        1.3
    """
    require_cost(focus)
    question = question_of(model, candidates, focus, objective)
    design = design_of(question.but(search=check_search(search, focus)))
    warn_of(design.event.diagnostics)
    return design


def is_served(found: Answer) -> bool:
    """Return whether a probability may reach `RAREST`, and is not all but certain."""
    return found.high >= RAREST and found.low < 0.95


@computation
def fragility_curve(
    model: Model,
    candidates: CandidateSet,
    focus: Focus,
    name: str,
    values: TensorLike | None = None,
    at: Mapping[str, float] | None = None,
    *,
    objective: Callable[..., Tensor] | None = None,
) -> DataFrame:
    """Return the probability of the focus's event, at each value of one `Range`.

    A `SurrogateWarning` names the values at which the probability cannot be trusted,
    unless its whole interval is below 1e-6.

    Args:
        model: A fitted BoTorch model of all `d` inputs, the ranges among them.
        candidates: A `CandidateSet` whose `p_x` has one `Range` or more.
        focus: A `Focus` with the `threshold` of the event.
        name: The name of the range that varies.
        values: The `n` values of that range. The default is 25 evenly spaced ones, from
            one end to the other.
        at: The value of each other range, by name.
        objective: A function from `... x m` outputs to the `...` responses, as in
            `ResponseDistribution.from_model`.

    Returns:
        A DataFrame of `n` rows, with the columns `name`, `probability`, and the `low`
        and `high` ends of its 90% interval.

    Example:
        >>> swept = CandidateSet.from_distribution({"load": Range(-3, 3), "e": norm()})
        >>> event = Focus("upper", threshold=1.0)
        >>> table = fragility_curve(model, swept, event, "load", [1.0, 2.0])
    """
    question = question_of(model, candidates, focus, objective)
    if name not in list(candidates.ranges):
        raise InputError(
            f"`name` must be that of a Range, one of {list(candidates.ranges)}, not "
            f"{name!r:.60}."
        )
    low, high = candidates.box[:, candidates.ranges[name]]
    if at is None or hasattr(at, "keys"):
        at = {name: low} | dict(at if at is not None else {})
    others = read_values(candidates, at)
    x = np.linspace(low, high, _VALUES)
    if values is not None:
        x = require_finite(as_array(values, "values"), "values").reshape(-1)
    points = [read_values(candidates, others | {name: v}, "values") for v in x]
    predictor = question.predictor()
    rows = []
    doubted = {}
    for point in points:
        found = Preview(question.but(at=point), predictor, _SIZE).answer()
        rows.append([point[name], found.probability, found.low, found.high])
        if found.warning and is_served(found):
            doubted[f"{point[name]:.4g}"] = found.warning
    if doubted:
        first = next(iter(doubted.values()))
        warn(f"At {name} = {', '.join(doubted)}. {first}", SurrogateWarning)
    return DataFrame(rows, columns=[name + "_" * (name in _COLUMNS), *_COLUMNS])


def plot_curve(table: DataFrame, ax: Axes | None, target: float | None) -> Axes:
    """Draw a `fragility_curve` on a log axis, with its interval and any `target`."""
    x, *rows = table.to_numpy().T
    least = min(RAREST, target or 1.0) / 10
    p, *band = np.maximum(rows, least / 10)
    ax = curve(
        ax, x, p, "estimate", band, "90% interval", yscale="log", ylabel="probability"
    )
    if target:
        ax.axhline(target, color="firebrick", linestyle=":", label="target")
        ax.legend()
    ax.set_xlabel(table.columns[0], parse_math=False)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, least), np.clip(top, 10 * least, 1.5))
    return ax
