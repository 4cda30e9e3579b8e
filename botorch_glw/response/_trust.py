"""The checks behind `SurrogateWarning`. Each says what failed, and what to try."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.response._surrogate import SurrogateResponse

_WIDEST = 2.0  # The ratio of the ends of a 90% interval that is still of use.
_WIDEST_AT_A_JUMP = 1.25  # Where a GP's draws understate the doubt.
_DISAGREEMENT = 1.15  # The ratio of the estimate to the mean's answer that is an alarm,
_WIDE = 1.5  # in an interval wider than this.
_OVERCONFIDENT = 2.5  # Errors of this many deviations refute the model's doubt,
_HARMLESS = 1.1  # unless the interval is within this ratio even so.
_FURTHEST = 1.5  # How far past all results an answer may lie, in normal scores.
_MORE = "Make more runs, or compare with `plot_validation()`."


def _run(surrogate: SurrogateResponse, i: int) -> str:
    """A run, as a user can find it."""
    assert surrogate.checked is not None
    given, predicted = (
        surrogate.link(a[i : i + 1])[0]
        for a in (surrogate.checked.values, surrogate.checked.mean)
    )
    at = ""
    if len(surrogate.samples) == len(surrogate.checked.values):
        at = f" (at {', '.join(f'{x:.4g}' for x in surrogate.samples[i])})"
    return f"Run {i}{at} gave {given:.4g}, where the other runs predict {predicted:.4g}"


def of_all_answers(surrogate: SurrogateResponse) -> str | None:
    """Why no answer of this surrogate can be trusted, if so."""
    checked = surrogate.checked
    if checked is None:
        return None
    n = len(checked.values)
    if checked.constant:
        return (
            f"All {n} runs gave the same result, so the surrogate knows nothing of the "
            "tails. Make more runs, add one that gives another result, or have the "
            "simulator return a continuous margin."
        )
    if checked.wild.any():
        runs = ". ".join(
            _run(surrogate, i) for i in np.flatnonzero(checked.wild).tolist()
        )
        return (
            f"A result looks wild, and the answers leave it out. {runs}. Runs count "
            "from 0. Check it: if the simulator diverged, record it as a failure "
            "(NaN). If it is real, the tail may be far heavier than shown: make more "
            "runs near it."
        )
    return None


def of_one_answer(
    surrogate: SurrogateResponse,
    y: float,
    probabilities: Array,
    factor: float,
    beyond_results: float,
) -> str | None:
    """Why the answer at the level `y` cannot be trusted, if so.

    Args:
        surrogate: The model.
        y: The level.
        probabilities: Of the smaller tail there: the ends of the 90% interval, the
            estimate, and that of the surrogate's mean.
        factor: The leave-one-out errors near the level, in the model's deviations.
        beyond_results: By how many normal scores the level is past all results.
    """
    (low, high, median, plain), checked = probabilities, surrogate.checked
    where = f"The answer at {y:.6g} cannot be trusted"
    if checked is not None and factor > _OVERCONFIDENT and high > _HARMLESS * low:
        worst = int(abs(checked.errors).argmax())
        return (
            f"{where}: near it, the leave-one-out errors are {factor:.1f} times what "
            f"the surrogate expects. {_run(surrogate, worst)}. Check that run. The "
            f"response may have a jump, a kink, a peak or noise (see `noise=`). {_MORE}"
        )
    if surrogate.link.kind == "jump" and high > _WIDEST_AT_A_JUMP * low:
        return (
            f"{where}: the response jumps at about {surrogate.link.shift:.4g}, and the "
            "runs have not yet shown for which inputs. Make more runs, or have the "
            "simulator return the smooth margin that decides the jump."
        )
    if high > _WIDEST * low:
        return (
            f"{where}: its 90% interval, from {low:.2g} to {high:.2g}, is too wide to "
            f"be of use. {_MORE}"
        )
    apart = max(median, plain) > _DISAGREEMENT * min(median, plain)
    if apart and (high > _WIDE * low or not low <= plain <= high):
        return (
            f"{where}: the surrogate's mean gives {plain:.2g}, and its draws from "
            f"{low:.2g} to {high:.2g}, so its doubt decides the answer. {_MORE}"
        )
    if beyond_results > _FURTHEST:
        return (
            f"{where}: no run has come near that level, so the surrogate extrapolates. "
            "Make more runs."
        )
    return None
