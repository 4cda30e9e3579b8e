"""The ways to name a tail: the focus of the runs, and a result beyond a bound."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from botorch_glw._checks import as_finite
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.inputs._candidates import CandidateSet

RAREST = 1e-13  # The least probability that a sample resolves.


def sign_of(tail: Any) -> int:
    """Return 1 for the upper tail, and -1 for the lower."""
    if not isinstance(tail, str) or tail not in ("upper", "lower"):
        raise InputError(
            '`tail` must be "upper", for a response above a threshold, or "lower", for '
            f"one at or below it, not {tail!r}."
        )
    return 1 if tail == "upper" else -1


@dataclass(frozen=True)
class Focus(Stored):
    """One tail of the response, or one number in it, on which to spend the runs.

    Args:
        tail: "upper" for responses above a threshold, "lower" for those at or below it.
        threshold: Aim at the probability of passing this level.
        probability: Aim at the level that is passed with this probability. Or, given
            a pair such as `(1e-2, 1e-5)`, at the part of the tail between the two.
        cost: With both of those, aim at the cheapest values of the ranges at which the
            threshold is passed with at most that probability. It maps a dict of those
            values to a number, and is called thousands of times.

    With a `Range` among the inputs and no `cost`, the aim is that number at all values.

    Example:
        >>> failure = Focus("lower", threshold=0.0)
        >>> hundred_years = Focus("upper", probability=1 / (100 * 365))
        >>> acqf = AdaptiveLikelihoodWeighted(model, candidates, focus=Focus("upper"))
    """

    tail: str
    _: KW_ONLY
    threshold: float | None = None
    probability: Any = None
    cost: Callable[[dict[str, float]], float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        sign_of(self.tail)
        both = self.threshold is not None and self.probability is not None
        if self.cost is None and both:
            raise InputError(
                "Give `threshold` or `probability`, not both, unless with a `cost`."
            )
        if self.cost is not None and not (both and callable(self.cost)):
            raise InputError(
                "`cost` must be a function of a dict of the ranges' values, and needs "
                "both a `threshold` and a target `probability`."
            )
        if self.threshold is not None:
            object.__setattr__(
                self, "threshold", as_finite(self.threshold, "threshold")
            )
        if (given := self.probability) is None:
            return
        pair = isinstance(given, tuple | list) and len(given) == 2 and not both
        each = [as_finite(p, "probability") for p in (given if pair else [given])]
        for p in each:
            if not 0 < p < 1:
                raise InputError(f"`probability` must be between 0 and 1, not {p:g}.")
        object.__setattr__(self, "probability", tuple(each) if pair else p)

    @property
    def sign(self) -> int:
        """1 for the upper tail, and -1 for the lower."""
        return sign_of(self.tail)


def is_a_number(focus: Focus | None) -> bool:
    """Return whether there is a focus, and it is on one number."""
    return focus is not None and float in map(
        type, (focus.threshold, focus.probability)
    )


def cost_at(focus: Any, values: dict[str, float]) -> float:
    """Return the cost of a focus at some values of the ranges, checked."""
    try:
        found = focus.cost(values)
    except Exception as error:
        raise InputError(
            f"`cost` raised {error!r} at {values}. It is called with a dict of the "
            "ranges' values alone."
        ) from error
    return as_finite(found, f"cost({values})")


def check_focus(focus: Any, candidates: CandidateSet | None = None) -> Focus | None:
    """Refuse what is no `Focus`, or a probability the candidates cannot resolve."""
    if focus is not None and not isinstance(focus, Focus):
        raise InputError(
            '`focus` must be a Focus, such as `Focus("upper", threshold=30.0)`, not '
            f"{focus!r}."
        )
    if focus is None or focus.probability is None or candidates is None:
        return focus
    if focus.cost:  # So that a mistake in it shows before any run.
        if not candidates.ranges:
            raise InputError(
                "`focus` has a `cost`, but nothing to choose: give `p_x` a `Range`."
            )
        middle = candidates.box.mean(axis=0).tolist()
        cost_at(focus, {name: middle[i] for name, i in candidates.ranges.items()})
    p = np.min([focus.probability, 1 - np.array(focus.probability)])
    own = candidates.reaching(p).inputs
    least = RAREST if candidates.fields else candidates.masses.min()
    if own:  # Neither fields nor given points have a box.
        least = max(3 * own.default_cut, RAREST)
    if p < least:
        raise InputError(
            f"The `probability` of `focus`, {p:.2g}, is below {least:.2g}, the least "
            "that can be resolved. For given points that is the weight of one, so give "
            "p_x as a distribution."
        )
    return focus


def check_search(
    search: Any, focus: Focus | None, candidates: CandidateSet | None = None
) -> bool | None:
    """Return the checked argument `search`, which is False if there are fields."""
    if not isinstance(search, bool | None):
        raise InputError(f"`search` must be True, False or None, not {search!r:.60}.")
    if search and not is_a_number(focus):
        raise InputError(
            "`search` concerns one probability, so it needs a `focus` with a "
            "`threshold` or a `probability`."
        )
    if not (candidates and candidates.fields):
        return search
    if search:
        raise InputError(
            "`search` cannot be combined with a RandomField: no few runs can exclude a "
            "mode among so many terms."
        )
    return False


def numbers_of(focus: Focus) -> dict[str, Any]:
    """Return the arguments of a focus other than `cost`, as plain data."""
    return {name: getattr(focus, name) for name in ("tail", "threshold", "probability")}


@dataclass(frozen=True)
class Censored(Stored):
    """A result that is only known to be large or small, as when a structure collapses.

    A simulator may return it, and `Study.tell` take it, for the response or for one
    output. The run counts toward that tail, where an exception or NaN is a failure.

    Args:
        tail: "upper" for a response above `bound`, "lower" for one below it.
        bound: Without one, the response is beyond every threshold.

    Example:
        >>> def deflection(x):
        ...     return Censored("upper") if x["load"] >= 1 else 1 / (1 - x["load"])
    """

    tail: str
    bound: float | None = None

    def __post_init__(self) -> None:
        sign_of(self.tail)
        if self.bound is not None:
            object.__setattr__(self, "bound", as_finite(self.bound, "bound"))


def as_numbers(result: Censored) -> tuple[float, int]:
    """Return a result's entry of `Y`, infinite without a bound, and its side."""
    side = sign_of(result.tail)
    return side * math.inf if result.bound is None else result.bound, side
