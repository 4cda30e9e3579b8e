"""An acquisition's values for one posterior: at the candidates, and anywhere else."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError


@dataclass(frozen=True)
class Scores:
    """An acquisition for one posterior.

    Attributes:
        ranking: Gives N numbers. MCDO picks the candidate with the largest.
        value: Maps `n x d` points to the acquisition, differentiably.
        log: Whether `value` gives the acquisition's logarithm.
        log_unit: If set, the acquisition at the candidates is `ranking` times its exp.
        added: More points to choose from, which `ranking` has after the candidates.
        known: `value` at some indices of `ranking`.
    """

    ranking: Callable[[], Array]
    value: Callable[[Tensor], Tensor]
    log: bool = True
    log_unit: float | None = None
    added: Array | None = None
    known: dict[int, float] = field(default_factory=dict)


def safe_log(value: Tensor) -> Tensor:
    """A logarithm that is finite at 0, with a finite gradient."""
    return value.clamp_min(1e-300).log()


def without_nan(values: Array) -> Array:
    """`values` with NaN, which would win an argmax, ranked last."""
    missing = np.isnan(values)
    if missing.all():
        raise InputError("`acq_function` is NaN at every candidate.")
    values[missing] = -np.inf
    return values


def shortlisted(
    X: Array,
    shortlist: Array,
    log_value: Callable[[Tensor], Tensor],
    fallback: Array,
    added: Array | None = None,
) -> Scores:
    """A costly acquisition, scored only at `X[shortlist]` and at the `added` points.

    The other candidates rank below those, in the order of `fallback`.
    """
    extra = X[:0] if added is None else added
    values = log_value(torch.from_numpy(np.vstack([X[shortlist], extra])))
    rows = np.append(shortlist, len(X) + np.arange(len(extra)))
    scores = np.append(fallback / (fallback.max() or 1.0), np.empty(len(extra)))
    scores[rows] = 2 + (values - values.min()).numpy()
    known = dict(zip(rows.tolist(), values.tolist(), strict=True))
    return Scores(lambda: scores, log_value, added=added, known=known)
