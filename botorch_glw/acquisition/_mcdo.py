"""The paper's Monte Carlo discrete optimization, which takes the best candidate.

The acquisition may be within BoTorch's four wrappers. None of them passes pending
points on in a way that an analytic acquisition can use: one keeps them, one refuses
them, one appends them to `X`, and one returns them with more columns than it takes. So
pending points are given to the inner acquisition directly.
"""

from __future__ import annotations  # So that help() shows aliases by name.

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    PriorGuidedAcquisitionFunction,
    ProximalAcquisitionFunction,
)
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.penalized import PenalizedAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_glw._arrays import in_chunks
from botorch_glw._checks import Array, TensorLike, as_count, as_points, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._threads import computation
from botorch_glw.acquisition._base import CandidateAcquisition
from botorch_glw.gp._botorch import EXACT, LEARNED, dtype_and_device, seen_by
from botorch_glw.inputs._candidates import CandidateSet, require_candidates

_CHUNK = 1024
_KEEP_PENDING = ProximalAcquisitionFunction | PriorGuidedAcquisitionFunction


def _check_prior(wrapper: PriorGuidedAcquisitionFunction) -> None:
    """Refuse a prior that would give wrong values with this package's acquisitions."""
    if not isinstance(inner := wrapper.acq_func, CandidateAcquisition):
        return
    if inner._log and not wrapper._log:
        raise InputError(
            "`acq_function` multiplies a logarithm by its prior. Give "
            "PriorGuidedAcquisitionFunction `log=True` and the log of the prior."
        )
    if is_ensemble(inner.model):
        raise InputError(
            "`acq_function` cannot serve an ensemble: PriorGuidedAcquisitionFunction "
            f"expects a value for each member, and {type(inner).__name__} gives one "
            "for their mixture. Apply the prior in a subclass's `forward`."
        )


def _layers(acqf: Any) -> list[Any]:
    """Return any wrappers from the outside in, and then the acquisition within them."""
    if isinstance(acqf, PenalizedAcquisitionFunction):
        return [acqf, *_layers(acqf.raw_acqf)]
    if isinstance(acqf, PriorGuidedAcquisitionFunction):
        if isinstance(acqf.acq_func, SampleReducingMCAcquisitionFunction):
            return [acqf]  # The wrapper then weighs the pending points itself.
        _check_prior(acqf)
    wraps = isinstance(acqf, FixedFeatureAcquisitionFunction | _KEEP_PENDING)
    return [acqf, *_layers(acqf.acq_func)] if wraps else [acqf]


def _widen(layers: list[Any], X: Array) -> Array:
    """Return points with the columns that any of the `layers` fix."""
    for layer in layers:
        if isinstance(layer, FixedFeatureAcquisitionFunction):
            free = layer.d - layer.get_buffer("values").shape[-1]
            if X.shape[1] != free:
                raise InputError(
                    f"`candidates` must have the {free} of {layer.d} columns that "
                    f"FixedFeatureAcquisitionFunction leaves free, not {X.shape[1]}."
                )
            X = layer._construct_X_full(as_tensor(X)).numpy()
    return X


def _pending(layers: list[Any], dim: int) -> Array:
    """Return the points that are pending at any depth, in the model's columns.

    The outermost layer takes `dim` columns.
    """
    found = np.empty((0, dim))
    for layer in layers:
        keeps = layer is layers[-1] or isinstance(layer, _KEEP_PENDING)
        if keeps and (held := getattr(layer, "X_pending", None)) is not None:
            rows = as_points(held, "X_pending", found.shape[1], allow_empty=True)
            found = np.vstack([rows, found])
        found = _widen([layer], found)
    return found


def _by_forward(layers: list[Any], X: Array, pending: Array) -> Array:
    """Return the values of any acquisition at `n x d` points, in bounded memory.

    Meanwhile the innermost layer alone holds the `pending` points, its own among them.
    """
    *wrappers, inner = layers
    dtype, device = dtype_and_device(layers[0])
    original = getattr(inner, "X_pending", None)
    with ExitStack() as undo:
        for layer in wrappers:
            if isinstance(layer, _KEEP_PENDING):
                held = getattr(layer, "X_pending", None)
                undo.callback(setattr, layer, "X_pending", held)
                layer.X_pending = None  # type: ignore[assignment]
        if len(pending) > (0 if original is None else len(original)):
            try:
                inner.set_X_pending(as_tensor(pending, device).to(dtype))
            except UnsupportedError as error:
                raise InputError(
                    f"`q` above 1 needs pending points, which {type(inner).__name__} "
                    "does not support. Use `q=1` or its Monte Carlo version."
                ) from error
            undo.callback(inner.set_X_pending, original)
        return in_chunks(
            lambda x: layers[0](x[:, None].to(device, dtype)).ravel(), X, _CHUNK
        )


def _best_allowed(scores: Array, X: Array, barred: Array, width: Array) -> int | None:
    """Return the best point that is not, up to float32 rounding, a row of `barred`."""
    widest = np.where(width > 0, 1e-4 * width, np.inf)  # For a narrow box far from 0.
    scores = scores.clip(-1e308)  # From here on, -inf marks a barred point.
    while scores[best := int(scores.argmax())] > -np.inf:
        x = X[best]
        near = abs(barred - x) <= (1e-7 * abs(x)).clip(1e-12 * width, widest)
        if not near.all(axis=1).any():
            return best
        # Discrete inputs repeat a point, perhaps many thousands of times.
        scores[(x == X).all(axis=1)] = -np.inf
    return None


@computation
@torch.no_grad()
def optimize_acqf_mcdo(
    acq_function: AcquisitionFunction,
    q: int = 1,
    *,
    candidates: CandidateSet | None = None,
    X_avoid: TensorLike | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the `q` candidates at which an acquisition function is greatest.

    This is the paper's Monte Carlo discrete optimization (MCDO). This package's
    acquisitions are scored from their cache, and any other by its `forward`.

    No point is proposed that is pending or avoided, or that an exact GP has seen with
    a noise below 1e-3 of its data's variance. With a larger noise a point is repeated
    freely if the noise was stated, and only as a last resort if it was learned. A
    batch is greedy: each pick is the best candidate with the earlier picks pending.
    With a `Focus`, the adaptive acquisition adds points near its limit to the
    candidates. `LikelihoodWeightedUpperConfidenceBound` may repeat any point that has
    been seen.

    Args:
        acq_function: One of this package's acquisitions or, with `candidates`, any
            BoTorch acquisition. BoTorch's fixed-feature, proximal, penalized and
            prior-guided wrappers may enclose it.
        q: The number of points.
        candidates: The choices. The default is the acquisition's own. They, `X_avoid`
            and the result lack the columns that a wrapper fixes.
        X_avoid: `m x d` points not to propose.

    Returns:
        The `q x d` points and their values: a scalar for `q=1`, otherwise `q` of them.
        Both are float64, on the model's device.

    Example:
        >>> acqf = GeneralizedLikelihoodWeighted(model, candidates)
        >>> batch, values = optimize_acqf_mcdo(acqf, q=4)
    """
    q = as_count(q, "q")
    if not isinstance(acq_function, AcquisitionFunction):
        raise InputError(
            "`acq_function` must be a BoTorch acquisition function, not a "
            f"{type(acq_function).__name__}."
        )
    *_, inner = layers = _layers(acq_function)
    own = inner if isinstance(inner, CandidateAcquisition) else None
    if candidates is None and own is None:
        raise InputError(
            f"`candidates` is needed, as {type(acq_function).__name__} has none."
        )
    # A subclass that overrides `forward` is not what the cache's scores describe.
    cached = own is acq_function and type(own).forward is CandidateAcquisition.forward
    cached = cached and (candidates is None or candidates is inner.candidates)
    choices = (
        inner.all_choices() if candidates is None else require_candidates(candidates)
    )
    # Points are compared in the model's columns.
    widened = _widen(layers, choices.points)
    width = np.ptp(_widen(layers, choices.box), axis=0)
    if q > len(choices):
        raise InputError(f"`q` is {q}, but there are only {len(choices)} candidates.")
    avoid = choices.read([] if X_avoid is None else X_avoid, "X_avoid", True)
    model = None if own and own.repeats else getattr(inner, "model", None)
    seen, noises = seen_by(model, len(width))
    barred = np.vstack([_widen(layers, avoid), seen[noises == EXACT]])
    pending = _pending(layers, choices.dim)
    in_users_wrapper = not own and any(
        isinstance(part, CandidateAcquisition) for part in inner.modules()
    )

    def best_of(X: Array, wide: Array, values: Array) -> int | None:
        """Return the best of some points, which are `wide` in the model's columns."""
        missing = np.isnan(values)
        if missing.all():
            raise InputError("`acq_function` is NaN at every candidate.")
        allowed = choices.allowed if X is choices.points else True  # Or a shortlist.
        scores = np.where(allowed & ~missing, values, -np.inf)
        # A learned noise is often only a kernel's misfit to a deterministic simulator.
        for spent in (seen[noises == LEARNED], seen[:0]):
            out = np.vstack([pending, barred, spent])
            best = _best_allowed(scores, wide, out, width)
            if best is not None:
                break
        return best

    points = []
    values = []
    scores = np.empty(0)
    for i in range(q):
        best = None
        before = scores
        if cached:
            X, scores, value_at = inner.rank(pending)
            best = best_of(X, X, scores) if len(X) else None
            wide = X
        if best is None:  # A shortlist may be used up while candidates are left.
            X = choices.points
            wide = widened
            scores = _by_forward(layers, X, pending)
            best = best_of(X, wide, scores)
            value_at = scores.item
        if i == 1 and in_users_wrapper and np.array_equal(before, scores):
            raise InputError(
                f"`q` above 1 needs pending points, which {type(inner).__name__} "
                "ignores. Let its `set_X_pending` pass them on to what it wraps."
            )
        if best is None:
            raise InputError(
                "No candidate is left: all are pending, in `X_avoid`, already seen or "
                "in this batch. Use more `candidates` or a smaller `q`."
            )
        points.append(X[best])
        values.append(value_at(best))
        pending = np.vstack([pending, wide[best]])
    device = dtype_and_device(acq_function)[1]
    return as_tensor(points, device), as_tensor(values, device).squeeze(0)
