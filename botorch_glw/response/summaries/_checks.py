"""Why moments, a shortfall or Sobol indices cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import ResolutionWarning, SurrogateWarning
from botorch_glw.posteriors._reading import censored_sides
from botorch_glw.response._trust import Problem, diagnostics
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.response.summaries._moments import MOMENTS, values_of
from botorch_glw.response.summaries._sobol import Indices

_BULK = np.array([0.2, 0.5, 0.8])
# The rarest responses hold this many times what the box cuts off. They may add this
# share to a moment, and this one to a tail's mean, which rests more on them anyway.
_EDGE, _SHARE, _TAIL_SHARE = 3, 0.005, 0.1
_WIDEST_STD = 0.5  # The width of an interval that is still of use, over the deviation,
_WIDEST_INDEX = 0.3  # and for an index.
_MISSED = 1.25  # The ratio of two samples' variances that shows one to miss a tail.
_MORE = "Make more runs, without a `Focus`."


def _censored(estimate: Estimate, what: str, signs: set[int]) -> Iterator[Problem]:
    sides = censored_sides(estimate.given.get("model"))
    if sides & signs or (sides and estimate.given.get("objective")):
        yield (
            f"{what} cannot be known: some results are `Censored`, and no run says how "
            "large the response is there. It is extrapolated, or else held at the most "
            "extreme result.",
            SurrogateWarning,
        )


def _of_the_bulk(estimate: Estimate, what: str) -> Iterator[Problem]:
    yield from _censored(estimate, what, {1, -1})
    if estimate.surrogate is not None:
        y = estimate.level(-1, _BULK)
        for message, category in diagnostics(estimate, -1, y, 0 * y + 0.5):
            if category is SurrogateWarning:
                yield message, category


def _beyond_the_box(estimate: Estimate, terms: Array, share: float = _SHARE) -> bool:
    """Whether the rarest responses that the box holds add much to a sum of `terms`."""
    if estimate.surrogate is None or estimate.sample is None:
        return False
    u, edge = estimate.sample.mean, np.array(_EDGE * estimate.surrogate.default_cut)
    rarest = (u > estimate.tails[1].level(edge)) | (u < estimate.tails[-1].level(edge))
    return bool(terms[rarest].sum() > share * terms.sum())


def _heavy(what: str) -> Problem:
    return (
        f"The tail is too heavy for {what}: much comes from the edge of the box, and "
        "more lies beyond it. Use wider `bounds`. It may be infinite.",
        ResolutionWarning,
    )


def of_moments(estimate: Estimate, table: Array) -> Iterator[Problem]:
    """The problems of what `moments` gave."""
    yield from _of_the_bulk(estimate, "The moments")
    (y, weights), (mean, std) = values_of(estimate), table[:2, 0]
    if (
        std
        and estimate.surrogate
        and np.ptp(table[:2], axis=1).max() > _WIDEST_STD * std
    ):
        yield (
            f"The moments' intervals are too wide to be of use. {_MORE}",
            SurrogateWarning,
        )
    for order in range(1, 5 if std else 1):
        if _beyond_the_box(estimate, weights * abs((y - mean) / std) ** order):
            yield _heavy(f"the {', '.join(MOMENTS[order - 1 :])}")
            break


def of_shortfall(estimate: Estimate, sign: int, p: float) -> Iterator[Problem]:
    """Those of the mean of a tail, beside those of the level at which that begins."""
    yield from _censored(estimate, "The shortfall", {sign})
    (y, weights), edge = values_of(estimate), estimate.level(sign, np.array(p))
    excess = abs(y - estimate.level(sign, np.array(0.5))) * (sign * (y - edge) > 0)
    if np.isfinite(edge) and _beyond_the_box(estimate, weights * excess, _TAIL_SHARE):
        yield _heavy("the shortfall")


def of_indices(estimate: Estimate, indices: Indices) -> Iterator[Problem]:
    """Those of Sobol indices."""
    yield from _of_the_bulk(estimate, "The Sobol indices")
    if indices.joined:
        yield (
            "All inputs depend on each other, so Sobol indices cannot tell them apart. "
            "An event's `importance` can.",
            SurrogateWarning,
        )
    if not indices.variance:
        return
    widths = indices.table[:, 2::3] - indices.table[:, 1::3]
    if np.nanmax(widths) > _WIDEST_INDEX:
        yield (
            f"The indices' intervals are too wide to be of use. {_MORE}",
            SurrogateWarning,
        )
    y, weights = values_of(estimate)
    terms = weights * (y - np.einsum("i,i", weights, y)) ** 2
    if terms.sum() > _MISSED * indices.variance or _beyond_the_box(estimate, terms):
        yield (
            "The variance comes from responses too rare for the sample of the Sobol "
            "indices. Take those of the response's logarithm, as an `objective`.",
            ResolutionWarning,
        )
