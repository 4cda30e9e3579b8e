"""The surrogate of several fidelities, and when to fit it again."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from scipy import linalg

from botorch_glw._checks import Array
from botorch_glw._compute.threads import serial_blas
from botorch_glw._exceptions import FitWarning, InputError
from botorch_glw.models._assembly import assemble
from botorch_glw.models._difference import Level
from botorch_glw.models._level_search import (
    Runs,
    choose_scales,
    default_levels,
    fit_upwards,
    kernel_of,
    noise_of,
    propose_scales,
    suits,
)
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum
from botorch_glw.models._record import (
    GROWTH,
    SURPRISE,
    Hyperparameters,
    default_hyperparameters,
)
from botorch_glw.posteriors._level_parts import SAME_LEVEL, LevelLikelihood, LevelMean
from botorch_glw.posteriors.exact._levels import read_levels
from botorch_glw.sampling._quadrature import Quadrature

_MOST_LEVELS = 8
_RECORD = "_glw_levels"


@dataclass(frozen=True)
class LevelsRecord:
    """What a fitted model remembers, for use as `previous`.

    Attributes:
        scales: Only its scales of the inputs and of the response count.
        levels: The hyperparameters, from the lowest fidelity up.
        proposed: Each level's own choice of scales, from which the next fit starts.
        size: The number of runs when the scales were chosen, or 0 if that failed.
        counts: The number at each level when the differences were fitted.
        data: X beside y.
        setting: The kind of noise, and whether scales are learned.
    """

    scales: Hyperparameters
    levels: list[Level]
    proposed: dict[int, Hyperparameters]
    size: int
    counts: Array
    data: Array
    setting: tuple[type, bool]


def without_fidelity(points: Array, quadrature: Quadrature | None) -> Array:
    """The inputs proper, checked against the candidates."""
    dim = points.shape[1] - 1
    if not dim or (quadrature is not None and quadrature.dim != dim):
        inputs = (
            "the inputs"
            if quadrature is None
            else f"the {quadrature.dim} of `candidates`"
        )
        raise InputError(
            f"With `fidelity=True`, the columns of `X` must be {inputs} and then the "
            f"fidelity, but it has {dim + 1}. `bounds` and `candidates` have no column "
            "for the fidelity."
        )
    return points[:, :-1]


def _levels_in(column: Array) -> tuple[Array, Array]:
    """The rising fidelities, and the index of each run's."""
    values = np.unique(column)
    apart = np.diff(values, prepend=-np.inf) > SAME_LEVEL / 2 * abs(values)
    if (count := apart.sum()) > _MOST_LEVELS:
        raise InputError(
            f"With `fidelity=True`, the last column of `X` must hold at most "
            f"{_MOST_LEVELS} distinct fidelities, but it has {count}. For a continuous "
            "one, use BoTorch's `SingleTaskMultiFidelityGP`."
        )
    return values[apart], np.searchsorted(values[apart], column, "right") - 1


def _widened(scales: Hyperparameters, target: Level) -> Hyperparameters:
    """The scales with one more input, which passes unchanged."""
    inputs, dim = scales.inputs, len(scales.logs) + 1
    if inputs is not None:
        inputs = dataclasses.replace(
            inputs,
            choices=(*inputs.choices, 0),
            offset=np.append(inputs.offset, 0.0),
            matrix=linalg.block_diag(inputs.matrix, 1.0),
        )
    box, logs = np.c_[scales.box, [0.0, 1.0]], np.append(scales.logs, False)
    unused = Optimum(0.0, 2.5, np.zeros(dim), 0.0, 1.0, NUGGET)
    units = target.centre, target.scale
    return Hyperparameters(box, logs, *units, unused, {}, inputs, scales.warp)


def _assemble(runs: Runs, fidelities: Array, record: LevelsRecord) -> SingleTaskGP:
    """The default surrogate's transforms, around the levels' kernel and mean."""
    levels, target = record.levels, record.levels[-1]
    scales = _widened(record.scales, target)
    model = assemble(record.data[:, :-1], runs.y, runs.noise, scales)
    keys = torch.tensor(fidelities)
    means = [(level.centre - target.centre) / target.scale for level in levels]
    model.covar_module = kernel_of(levels, fidelities, target.scale)
    model.mean_module = LevelMean(keys, torch.tensor(means, dtype=torch.double))
    noise = torch.from_numpy(noise_of(runs.on(record.scales), levels, target.scale))
    if isinstance(runs.noise, np.ndarray):
        model.likelihood.noise_covar.noise = noise
    else:  # Its `noise` is the target's.
        each = noise[np.unique(runs.level, return_index=True)[1]]
        model.likelihood = LevelLikelihood(keys.clone(), each / each[-1]).double()
        model.likelihood.noise = each[-1:]
        model.likelihood.requires_grad_(runs.noise is None)
    setattr(model, _RECORD, record)
    return model.eval()


def _earlier(previous: Model | None, new: LevelsRecord) -> LevelsRecord | None:
    """The record of `previous`, if it is of the same kind of problem."""
    if not isinstance(previous, Model | None):
        kind = type(previous).__name__
        raise InputError(f"`previous` must be a model or None, not a {kind}.")
    old: LevelsRecord | None = getattr(previous, _RECORD, None)
    if old is not None and old.data.shape[1] != new.data.shape[1]:
        raise InputError(
            f"`previous` has input dimension {old.data.shape[1] - 1}, but `X` has "
            f"dimension {new.data.shape[1] - 1}."
        )
    same = old and old.setting == new.setting and len(old.levels) == len(new.levels)
    return old if same else None


def fit_fidelities(
    points: Array,
    y: Array,
    noise: Array | float | None,
    box: Array,
    quadrature: Quadrature | None,
    previous: Model | None,
) -> SingleTaskGP:
    """`fit_surrogate(fidelity=True)`, on checked arguments."""
    fidelities, level = _levels_in(points[:, -1])
    runs = Runs(points[:, :-1], y, noise, level, box)
    data, setting = np.column_stack([points, y]), (type(noise), quadrature is not None)
    plain = default_hyperparameters(y, box)
    new = LevelsRecord(plain, default_levels(runs), {}, 0, runs.counts, data, setting)
    old, lowest = _earlier(previous, new), None
    usable = old is not None and old.size > 0 and suits(old.scales, runs)
    if old is not None and usable:
        new = dataclasses.replace(old, data=data)
        if (
            len(y) < GROWTH * old.size
            and np.array_equal(data[: len(old.data)], old.data)
            and (quadrature is None or np.array_equal(box, old.scales.box))
        ):
            model = _assemble(runs, fidelities, new)
            found = read_levels(model)
            if found and (found[0].z[len(old.data) :].abs() < SURPRISE).all():
                grown = runs.counts >= GROWTH * old.counts
                if not grown.any():
                    return model
                lowest = old.levels[: grown.argmax()]
    try:
        with serial_blas():
            if lowest is None:
                proposed = propose_scales(runs, quadrature, old.proposed if old else {})
                scales, levels = choose_scales(runs, list(proposed.values()))
                chosen = scales, levels, proposed, len(y)
                new = LevelsRecord(*chosen, runs.counts, data, setting)
            else:  # Fitting the upper levels alone costs little.
                levels = fit_upwards(runs, new.scales, lowest)[0]
                counts = np.r_[new.counts[: len(lowest)], runs.counts[len(lowest) :]]
                new = dataclasses.replace(new, levels=levels, counts=counts)
    except (ArithmeticError, ValueError, RuntimeError) as error:
        warnings.warn(
            f"The surrogate's fit failed ({error}), so it keeps "
            f"{'earlier' if usable else 'default'} hyperparameters for now.",
            FitWarning,
            stacklevel=3,
        )
        new = dataclasses.replace(new, size=0)
    return _assemble(runs, fidelities, new)
