"""Fitting the default surrogate, and deciding when to fit it again."""

from __future__ import annotations  # So that help() shows aliases by name.

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_bounds,
    as_column,
    as_points,
    as_tensor,
    require_finite,
)
from botorch_glw._exceptions import FitWarning, InputError
from botorch_glw.models._assembly import assemble
from botorch_glw.models._fidelity import fit_fidelities, without_fidelity
from botorch_glw.models._learning import clip_of, learn
from botorch_glw.models._limits import check_inputs, check_runs
from botorch_glw.models._record import (
    GROWTH,
    SURPRISE,
    Hyperparameters,
    default_hyperparameters,
    is_constant,
    select,
)
from botorch_glw.models._scatter import extended, learn_scatter
from botorch_glw.models._warps import holds
from botorch_glw.posteriors._reading import RECORD
from botorch_glw.posteriors.exact._fast_path import read_exact
from botorch_glw.posteriors.exact._posterior import ExactPosterior
from botorch_glw.sampling._candidates import CandidateSet, quadrature_of


@dataclass(frozen=True)
class FitRecord:
    """What a fitted model remembers, for use as `previous`."""

    fit: Hyperparameters
    fitted_size: int  # 0 if the hyperparameters are not from a fit.
    data: Array  # X beside y.
    noise_kind: type
    posterior: ExactPosterior | None = None  # Only saves time, and is not pickled.

    def __deepcopy__(self, memo: dict[int, Any]) -> FitRecord:
        return self

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return FitRecord, (self.fit, self.fitted_size, self.data, self.noise_kind)


def _as_noise(noise: TensorLike | None, rows: int) -> Array | float | None:
    if noise is None:
        return None
    variances = require_finite(as_array(noise, "noise"), "noise")
    if variances.size == 1:
        variances = np.full(rows, variances.item())
    variances = as_column(variances, "noise", rows)
    if (variances < 0).any():
        raise InputError("`noise` holds variances, which cannot be negative.")
    return variances if variances.any() else 0.0


def check_stochastic(stochastic: Any, noise: Any) -> None:
    """Refuse a `stochastic` that is no flag, or that `noise` contradicts."""
    if not isinstance(stochastic, bool | np.bool_):
        raise InputError(f"`stochastic` must be True or False, not {stochastic!r:.60}.")
    if stochastic and noise is None:
        raise InputError(
            "`noise=None` and `stochastic=True` would both learn the same scatter. "
            "Leave `noise` out, or give the variance of the measurement error."
        )


def _as_box(bounds: TensorLike | None, X: Array) -> Array:
    if bounds is None:
        box = np.stack([X.min(axis=0), X.max(axis=0)])
    else:
        box = as_bounds(bounds, X.shape[1], allow_flat=True)
    box[1] += (box[0] == box[1]) * np.maximum(abs(box[0]), 1.0)
    return box


def record_of(model: Model) -> FitRecord:
    """What a model from `fit_surrogate` remembers."""
    return getattr(model, RECORD)


def _earlier(previous: Model | None, dim: int, noise_kind: type) -> FitRecord | None:
    if previous is not None and not isinstance(previous, Model):
        raise InputError(
            f"`previous` must be a model or None, not a {type(previous).__name__}."
        )
    record: FitRecord | None = getattr(previous, RECORD, None)
    if record is not None and len(record.fit.logs) != dim:
        raise InputError(
            f"`previous` has input dimension {len(record.fit.logs)}, but `X` has "
            f"dimension {dim}."
        )
    if record is None:
        return None
    # A GPyTorch model lives until a full garbage collection. Its n x n arrays need not.
    setattr(previous, RECORD, replace(record, posterior=None))
    return record if record.noise_kind is noise_kind else None


def _suits(
    fit: Hyperparameters, X: Array, y: Array, noise: Array | float | None
) -> bool:
    """Whether the data can be put on the scales of an earlier fit."""
    if fit.inputs is None:
        return bool((X[:, fit.logs] > 0).all())
    if fit.scatter is not None:
        return holds(fit.warp, y) and len(y) >= len(fit.scatter.noise)
    warp, clip = fit.warp, clip_of(X, y, noise)
    return (
        max(fit.outliers, default=0) < len(y)
        and holds(warp, np.delete(y, fit.outliers))
        and (warp.low, warp.high) == (clip.low, clip.high)
        and (warp.kind == "step") == (clip.kind == "step")
    )


def _fit_each(
    fit_one: Callable[..., SingleTaskGP],
    X: TensorLike,
    Y: Array,
    previous: Model | None,
    noise: TensorLike | None,
) -> ModelListGP:
    """A surrogate for each column of `Y`, from the rows that have it."""
    points, count = as_points(X, "X"), Y.shape[1]
    require_finite(np.where(np.isnan(Y), 0.0, Y), "Y")
    variances = None if noise is None else as_array(noise, "noise")
    if variances is not None and variances.shape not in (
        (),
        (1,),
        (count,),
        (len(Y), 1),
        (1, count),
        Y.shape,
    ):
        raise InputError(
            f"`noise` must be one variance, or have shape {count} or {len(Y)} x "
            f"{count}, but has shape {variances.shape}."
        )
    earlier = [previous] * count
    if isinstance(previous, ModelListGP) and len(previous.models) == count:
        earlier = list(previous.models)  # type: ignore[arg-type]
    models = []
    for j, rows in enumerate(~np.isnan(Y.T)):
        if not rows.any():
            raise InputError(f"`Y` has no result at all in column {j}.")
        own = (
            None if variances is None else np.broadcast_to(variances, Y.shape)[rows, j]
        )
        inputs = as_tensor(points[rows], X.device if isinstance(X, Tensor) else None)
        models.append(fit_one(inputs, Y[rows, j], previous=earlier[j], noise=own))
    return ModelListGP(*models).eval()


def fit_surrogate(
    X: TensorLike,
    Y: TensorLike,
    bounds: TensorLike | None = None,
    *,
    previous: Model | None = None,
    noise: TensorLike | None = 0.0,
    candidates: CandidateSet | None = None,
    stochastic: bool = False,
    fidelity: bool = False,
) -> Any:
    """Fit a GP that resolves the tails of a simulator's response.

    The marginal likelihood chooses among the RBF, Matern 5/2 and Matern 3/2 kernels,
    and whether to take the logarithm of a positive input that spans a wide range. If
    the fit fails, it warns with `FitWarning` and uses earlier or default values.

    Given `candidates`, it also chooses the scale of each input and of the response, and
    a trend. It recognizes a response that is clipped or has only two values, and sets a
    wild result aside. The model still takes and gives your own units, but its posterior
    may then be a function of a Gaussian.

    Args:
        X: The `n x d` inputs: at most 10,000 runs of 500.
        Y: The `n x 1` responses. Or `n x m` outputs, with NaN where a run lacks one.
        bounds: The `2 x d` box of the inputs. The default is that of `candidates`, or
            else the range of `X`.
        previous: The model that this function last returned. Its hyperparameters are
            kept, which lets a `PosteriorCache` update in one pass, until the data has
            grown by 12%, has been edited, or contradicts them. Any other model leads
            to a new fit.
        noise: 0 for a deterministic simulator, a variance or `n x 1` variances in the
            response's units, or None to learn one. For several outputs it may also be
            `m` or `n x m` variances.
        candidates: They tell where p_x puts the inputs.
        stochastic: Whether the simulator is random. The size and shape of its scatter
            are then learned, beside any `noise`. It needs `candidates`.
        fidelity: Whether `X` has one more column, the last, which holds one of a few
            fidelities. Each level is then a multiple of the one below plus a
            difference. All share their scales, and no clip, jump or wild result is
            looked for. `bounds` and `candidates` lack that column.

    Returns:
        A float64 `SingleTaskGP` in eval mode, on the device of `X`. For several
        outputs, a `ModelListGP` of such.

    Example:
        >>> model = fit_surrogate(X[:-1], Y[:-1], candidates=candidates)
        >>> model = fit_surrogate(X, Y, candidates=candidates, previous=model)
    """
    points, table = as_points(X, "X"), as_array(Y, "Y")
    check_inputs(points.shape[1], "X")
    check_runs(len(points), "`X`")
    if table.ndim == 2 and len(table) == len(points) and table.shape[1] > 1:
        fit_one = functools.partial(
            fit_surrogate,
            bounds=bounds,
            candidates=candidates,
            stochastic=stochastic,
            fidelity=fidelity,
        )
        return _fit_each(fit_one, X, table, previous, noise)
    y = require_finite(as_column(table, "Y", len(points)), "Y")
    check_stochastic(stochastic, noise)
    if stochastic and fidelity:
        raise InputError(
            "`stochastic=True` cannot be combined with `fidelity=True`. If the scatter "
            "is only measurement error, use `noise=None`."
        )
    if stochastic and candidates is None:
        raise InputError("`stochastic=True` needs `candidates`, to learn its scales.")
    quadrature = None if candidates is None else quadrature_of(candidates)
    inputs = without_fidelity(points, quadrature) if fidelity else points
    if quadrature is not None:
        as_points(inputs, "X", quadrature.dim)
        bounds = quadrature.bounds if bounds is None else bounds
    variances, box = _as_noise(noise, len(y)), _as_box(bounds, inputs)
    if fidelity:
        levels = fit_fidelities(points, y, variances, box, quadrature, previous)
        return levels.to(X.device) if isinstance(X, Tensor) else levels
    old = _earlier(previous, points.shape[1], type(variances))
    if old is not None and (
        (old.fit.inputs is None) != (quadrature is None)
        or (old.fit.scatter is None) == stochastic
    ):
        old = None
    data = np.column_stack([points, y])

    def build(fit: Hyperparameters, size: int) -> tuple[SingleTaskGP, FitRecord]:
        fit = extended(points, y, variances, fit)
        model = assemble(points, y, variances, fit)
        found = read_exact(model, None, reuse=old.posterior if old else None)
        posterior = found[0] if found else None
        record = FitRecord(fit, size, data, type(variances), posterior)
        setattr(model, RECORD, record)
        if isinstance(X, Tensor) and not X.is_cpu:
            model.to(X.device)
        return model, record

    usable = old is not None and _suits(old.fit, points, y, variances)
    if (
        old is not None
        and usable
        and len(y) < GROWTH * old.fitted_size
        and np.array_equal(data[: len(old.data)], old.data)
        and (bounds is None or np.array_equal(box, old.fit.box))
    ):
        model, new = build(old.fit, old.fitted_size)
        if new.posterior and (abs(new.posterior.z[len(old.data) :]) < SURPRISE).all():
            return model

    if is_constant(y):
        return build(default_hyperparameters(y, box), 0)[0]
    try:
        start = old.fit if old else None
        if quadrature is None:
            fit = select(points, y, variances, box, start)
        elif stochastic:
            fit = learn_scatter(points, y, variances, box, quadrature)
        else:
            fit = learn(points, y, variances, box, quadrature, start)
    except (ArithmeticError, ValueError, RuntimeError) as error:
        earlier = old.fit if old and usable and old.fitted_size else None
        warnings.warn(
            f"The surrogate's fit failed ({error}), so it keeps "
            f"{'earlier' if earlier else 'default'} hyperparameters for now.",
            FitWarning,
            stacklevel=2,
        )
        return build(earlier or default_hyperparameters(y, box), 0)[0]
    return build(fit, len(y))[0]
