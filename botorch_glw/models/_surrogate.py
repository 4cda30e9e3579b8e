"""`fit_surrogate`, and the checks on its arguments."""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Mapping
from typing import Any

import numpy as np
from botorch.models import ModelListGP
from botorch.models.model import Model, ModelList
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_column,
    as_points,
    require_finite,
)
from botorch_glw._exceptions import InputError
from botorch_glw._threads import computation
from botorch_glw.gp._models import Composite
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._field_inputs import FieldInputs
from botorch_glw.inputs._labelled import labelled_runs, paired
from botorch_glw.models._field_model import FieldModel
from botorch_glw.models._input_maps import SAME_LEVEL, InputMaps
from botorch_glw.models._observations import Runs
from botorch_glw.models._series import Series
from botorch_glw.models._updating import fit_output

MOST_INPUTS = 500
MOST_RUNS = 10_000
_MOST_LEVELS = 8


def check_inputs(count: int, name: str) -> None:
    """Refuse the argument `name` if it has too many inputs."""
    if count > MOST_INPUTS:
        raise InputError(
            f"`{name}` has {count:,} inputs, and the surrogate takes at most "
            f"{MOST_INPUTS}. Fix those that matter little, or give them as a "
            "`RandomField`."
        )


def check_runs(count: int, subject: str, stored: int = 0) -> None:
    """Refuse too many runs, unless too many are `stored` already."""
    if count > MOST_RUNS >= stored:
        raise InputError(
            f"{subject} has {count:,} runs, and the surrogate takes at most "
            f"{MOST_RUNS:,}, as a fit's time grows with their cube. With so many, "
            "subset simulation or plain Monte Carlo serves better."
        )


def check_stochastic(stochastic: Any, noise: Any) -> None:
    """Refuse a `stochastic` that is no flag, or that `noise` contradicts."""
    if not isinstance(stochastic, bool | np.bool_):
        raise InputError(f"`stochastic` must be True or False, not {stochastic!r:.60}.")
    if stochastic and noise is None:
        raise InputError(
            "`noise=None` and `stochastic=True` would both learn the same scatter. "
            "Leave `noise` out, or give the variance of the measurement error."
        )


def _as_results(Y: TensorLike, censored: Any, n: int) -> tuple[Array, Array]:
    """Return the arguments `Y` and `censored`, each with the shape `n x m`."""
    table = as_array(Y, "Y")
    if table.shape[:-1] != (n,) or not table.size:
        table = as_column(table, "Y", n)[:, None]
    sides = np.zeros(table.shape)
    if censored is not None:
        given = as_array(paired(censored, "censored", Y, "Y"), "censored").squeeze()
        if given.shape != table.squeeze().shape or set(given.flat) - {-1, 0, 1}:
            raise InputError(
                "`censored` must hold -1, 0 or 1 for each entry of `Y`, of shape "
                f"{table.shape}."
            )
        sides = given.reshape(table.shape)
    unbounded = np.isinf(table) & (sides != 0)
    if (np.sign(table) != sides)[unbounded].any():
        raise InputError("An infinite `Y` must have the sign of `censored` there.")
    missing = np.isnan(table) & (table.size > n)
    require_finite(np.where(unbounded | missing, 0, table), "Y")
    return table, sides


def _as_variances(noise: TensorLike | None, Y: Array) -> Array:
    """Return the argument `noise`, in the `n x m` shape of `Y`."""
    given = as_array(0.0 if noise is None else noise, "noise")
    given = given[:, None] if Y.shape[1] == 1 == given.ndim else given
    try:
        given = np.broadcast_to(given, Y.shape)
    except ValueError:
        raise InputError(
            f"`noise` must have shape {len(Y)} x {Y.shape[1]} to match `Y`, or be one "
            f"variance for all outputs or for each, but has shape {given.shape}."
        ) from None
    variances = require_finite(np.where(np.isnan(Y), 0.0, given), "noise")
    if (variances < 0).any():
        raise InputError("`noise` holds variances, which cannot be negative.")
    return variances


def _as_series(series: Any, Y: Array) -> list[Any]:
    """Return for each column of `Y` its entry of the argument `series`, or None."""
    found: list[Any] = [None] * Y.shape[1]
    for own in series:
        if not (isinstance(own, Series) and isinstance(series, Mapping)):
            raise InputError("`series` must be a dict from each Series to its values.")
        values = own.read(series[own], len(Y))
        worst = own.worst_of(values)[:, None]
        same = (np.isclose(worst, Y, 1e-5, 0) | ~np.isfinite(worst)).all(axis=0)
        if not (columns := [j for j in np.flatnonzero(same) if not found[j]]):
            raise InputError(
                f"`series` has {own.name!r}, whose worst values are no column of `Y`."
            )
        found[columns[0]] = own, values
    return found


def _as_levels(fidelities: Array) -> Array:
    """Return the rising, distinct values among some fidelities."""
    values = np.unique(fidelities)
    levels = values[np.diff(values, prepend=-np.inf) > SAME_LEVEL / 2 * abs(values)]
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"With `fidelity=True`, the last column of `X` must hold at most "
            f"{_MOST_LEVELS} distinct fidelities, but it has {len(levels)}. For a "
            "continuous one, use BoTorch's `SingleTaskMultiFidelityGP`."
        )
    return levels


@computation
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
    censored: TensorLike | None = None,
    series: Mapping[Series, TensorLike] | None = None,
) -> Any:
    """Fit a Gaussian process that resolves the tails of a simulator's response.

    The marginal likelihood chooses among the RBF, Matern 5/2 and Matern 3/2 kernels,
    and whether to take the logarithm of a positive input that spans a wide range. If no
    covariance can be factorized, it warns with `FitWarning` and uses default values.

    Given `candidates`, it also chooses a transform of each input and of the response, a
    trend, and a few directions along which the response varies most. It recognizes
    results that are censored, rounded or wild, and a response that is the worst of
    several modes, jumps or collapses. The model still takes and gives your own units.

    Args:
        X: The `n x d` inputs: at most 10,000 runs of 500.
        Y: The `n x 1` responses. Or `n x m` outputs, with NaN where a run lacks one.
        bounds: The `2 x d` box of the inputs. The default is that of `candidates`, or
            else the range of `X`.
        previous: The model that this function last returned. Its hyperparameters are
            kept, which lets a `PosteriorCache` update in one pass, until the data has
            grown by 12%, has been edited, or contradicts them. Any other model, a copy
            too, leads to a new fit.
        noise: 0 for a deterministic simulator, a variance or `n x 1` variances in the
            response's units, or None to learn one. For several outputs it may also be
            `m` or `n x m` variances.
        candidates: They tell where p_x puts the inputs.
        stochastic: Whether the simulator is random. The size and shape of its scatter
            are then learned, beside any `noise`. It needs `candidates`.
        fidelity: Whether `X` has one more column, the last, which holds one of a few
            fidelities. Each level is then a multiple of the one below plus a
            difference. All share their transforms, and no censoring, jump or outlier is
            looked for. `bounds` and `candidates` lack that column.
        censored: In the shape of `Y`: 1 where the response is only known to be above
            `Y`, -1 where it is below, and else 0. There `Y` may be infinite, for a
            response beyond every threshold. It needs `candidates`.
        series: The `n x T` values of each `Series` whose worst values are a column of
            `Y`. A run that lacks its series has NaN there. It needs `candidates`.

    Returns:
        A float64 BoTorch model in eval mode, on the device of `X`. It is a
        `SingleTaskGP`, unless the response has several modes or branches. For several
        outputs it is a `ModelListGP`, or a `ModelList` if one of them has such parts.
        With `series`, or a `RandomField` among the inputs, it is one model of all
        outputs, which learns from the fields' values and from the whole series.

    Example:
        >>> model = fit_surrogate(X[:-1], Y[:-1], candidates=candidates)
        >>> model = fit_surrogate(X, Y, candidates=candidates, previous=model)
    """
    fidelity = bool(fidelity)
    own = None if candidates is None else require_candidates(candidates)
    names, labels = (own.names, own.labels) if own else (None, None)
    X, Y, noise, bounds = labelled_runs(X, Y, noise, bounds, names, fidelity, labels)
    points = as_points(X, "X")
    n, width = points.shape
    of_fields = series or (own and own.fields)
    check_inputs(0 if of_fields else width, "X")
    check_runs(n, "`X`")
    check_stochastic(stochastic, noise)
    table, sides = _as_results(Y, censored, n)
    variances = _as_variances(noise, table)
    if not isinstance(previous, Model | None):
        raise InputError(
            f"`previous` must be a model or None, not a {type(previous).__name__}."
        )
    if int(sides.any()) + stochastic + fidelity > 1:
        raise InputError(
            "Only one of `censored`, `stochastic=True` and `fidelity=True` can be "
            "used. If a scatter is only measurement error, use `noise=None`."
        )
    if own is None and (stochastic or sides.any()):
        raise InputError(
            "A fit with `censored` results or `stochastic=True` needs `candidates`."
        )
    for j in np.flatnonzero(~np.isfinite(table).any(axis=0)).tolist():
        raise InputError(
            f"`Y` has no finite result in column {j}: each is missing, or censored "
            "without a bound."
        )
    if of_fields:
        if fidelity or variances.any() or not (own and own.joint) or own.fixed:
            raise InputError(
                "Fields and `series` need `candidates` from a distribution, and cannot "
                "be combined with `noise`, `fidelity` or fixed features."
            )
        law = own.joint if own.fields else FieldInputs(own.joint)
        results = np.where(sides, np.copysign(np.inf, sides), table)
        given = _as_series(series or {}, table)
        return FieldModel(law, own.read(points, "X"), results, given, previous)
    dim = own.dim if own else max(width - fidelity, 1)
    if fidelity and width != dim + 1:
        raise InputError(
            f"With `fidelity=True`, the columns of `X` must be the inputs, {dim} here, "
            f"and then the fidelity, but it has {width}. `bounds` and `candidates` "
            "have no column for the fidelity."
        )
    inputs = points[:, :dim] if fidelity else as_points(points, "X", dim)
    bounds = own.box if own and bounds is None else bounds
    box = np.quantile(inputs, [0, 1], axis=0) if bounds is None else np.array(bounds)
    lower, upper = require_finite(box, "bounds")
    for i in np.flatnonzero(lower > upper):
        raise InputError(
            f"`bounds` are swapped for input {i}: the lower bound {lower[i]:g} must be "
            f"below the upper bound {upper[i]:g}."
        )
    box[1] += (lower == upper) * np.maximum(abs(lower), 1.0)
    given_box = b"" if bounds is None else box.tobytes()

    earlier = dict(enumerate(getattr(previous, "models", [previous])))
    models = []
    for j, y in enumerate(table.T):
        rows = ~np.isnan(y)
        maps = InputMaps(inputs, box, own, _as_levels(points[rows, dim:]))
        new = np.zeros(n, bool)
        runs = Runs(points, y, sides[:, j], variances[:, j], new, maps, noise is None)
        models.append(fit_output(runs.at(rows), earlier.get(j), stochastic, given_box))
    kind = ModelList if Composite in map(type, models) else ModelListGP
    model = kind(*models).eval() if len(models) > 1 else models[0]
    return model.to(X.device) if isinstance(X, Tensor) and not X.is_cpu else model
