"""The model of one output: when an earlier fit still serves, and which search is made.

A search costs far more than conditioning, and new hyperparameters make a
`PosteriorCache` start again. So a model remembers its fit, and the next model keeps the
hyperparameters until the runs have outgrown or contradicted them.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from botorch.models.model import ModelList

from botorch_glw._arrays import is_constant
from botorch_glw._checks import Array
from botorch_glw._exceptions import FitWarning, InputError, warn
from botorch_glw._threads import computation
from botorch_glw.gp._models import Fitted
from botorch_glw.gp._warps import IDENTITY
from botorch_glw.models._assembly import OutdatedFit, assemble
from botorch_glw.models._divisions import Model, best_model
from botorch_glw.models._fidelities import fit_levels
from botorch_glw.models._fit import Fit, best_of, default_fit, joint_term, noise_term
from botorch_glw.models._likelihood import evaluated, maximized
from botorch_glw.models._observations import Runs, with_limits, without_rounding_errors
from botorch_glw.models._recall import as_plain, digest_of, from_plain
from botorch_glw.models._scatter import extend_scatter, fit_scatter
from botorch_glw.models._structures import best_structure

_GROWTH = 1.12  # The search is made again once the data has grown by this factor.
# A quick search only moves the hyperparameters, and costs a tenth of a full one. It
# serves up to this growth since the last full search, and this error of a new run.
_QUICK_GROWTH = 1.3
_QUICK_ERROR = 10.0


class Memory(NamedTuple):
    """What a model remembers of its fit, so that the next one may start from there.

    Attributes:
        model: The hypothesis with its hyperparameters.
        runs: The runs that the model holds.
        counts: The number of runs at each fidelity when the search was last made, or 0
            for default hyperparameters.
        searched: The number of runs at the last full search.
        setting: The arguments that must stay the same.
    """

    model: Model
    runs: Runs
    counts: Array | int
    searched: int
    setting: str

    def build(self) -> Fitted:
        """Return the BoTorch model, which remembers this fit."""
        model = assemble(self.model, self.runs)
        model.fit = self
        return model

    def extended(self, runs: Runs) -> "Memory":
        """Return the same fit with more runs, which are marked as new.

        Raises:
            OutdatedFit: If the earlier runs were edited, or the new ones show a
                clipping, a rounding or a collapse for the first time.
        """
        old = self.runs
        n = len(self.runs)
        table, known = (np.c_[own.X, own.y, own.sides] for own in (runs, old))
        if not (
            np.array_equal(table[:n], known)
            and runs.limits == old.limits
            and np.isin(runs.y[np.isinf(runs.y)], old.y).all()
        ):
            raise OutdatedFit(math.inf)
        runs = runs.but(new=np.arange(len(runs)) >= n)
        return self._replace(model=_extend(self.model, runs), runs=runs)


class StoredFit(ModelList):
    """A stand-in for the model of one output, which serves only as `previous`.

    Args:
        data: What `describe` gave for that model.
    """

    def __init__(self, data: Any) -> None:
        super().__init__()
        self._data = data

    @staticmethod
    def describe(model: Fitted) -> Any:
        """Return a model's fit as plain data, or None if it learned a scatter."""
        fit, runs, *rest = model.fit
        parts = digest_of(runs), len(runs), runs.limits, fit, *rest
        return None if getattr(fit, "scatter", None) else as_plain(parts)

    def recall(self, runs: Runs) -> Memory | None:
        """Return the memory of the fit, if it was made for the first of these runs."""
        with suppress(KeyError, IndexError, TypeError, ValueError):
            digest, count, limits, fit, *rest = from_plain(self._data, runs)
            if digest == digest_of(own := runs.at(np.arange(count))):
                return Memory(fit, own.but(limits=limits), *rest)
        return None


def _extend(model: Model, runs: Runs) -> Model:
    """Return a fit with the same hyperparameters, and a place for each of the runs."""
    if isinstance(model, Fit):
        return extend_scatter(model, runs) if model.scatter else model
    owners = np.append(model.owners, model.reassigned(runs)[0][len(model.owners) :])
    grown = model.but(owners=owners)
    parts = (_extend(part, grown.view(runs, k)) for k, part in enumerate(model.parts))
    return grown.but(parts=tuple(parts))


def fit_output(runs: Runs, previous: Any, stochastic: bool, box: bytes) -> Any:
    """Return the model with the earlier fit if that still serves, or else a new one.

    Args:
        runs: The runs of one output.
        previous: Any earlier model, or None.
        stochastic: Whether the simulator is random.
        box: The box of the inputs if the user gave one, as a change of it calls for a
            new fit.
    """
    levels = runs.maps.levels.tolist()
    divisible = runs.maps.candidates is not None and not (levels or stochastic)
    if divisible:
        runs = with_limits(without_rounding_errors(runs))
    noise = runs.learns_noise, bool(runs.variances.any())
    setting = repr((noise, divisible, stochastic, levels, box))
    earlier: Any = None
    counts = np.bincount(runs.level)
    searched = len(runs)
    memory = previous.recall(runs) if isinstance(previous, StoredFit) else None
    if memory := (previous.fit if isinstance(previous, Fitted) else memory):
        if (dim := memory.runs.X.shape[1]) != runs.X.shape[1]:
            raise InputError(
                f"`previous` has input dimension {dim}, but `X` has dimension "
                f"{runs.X.shape[1]}."
            )
        if memory.setting == setting:
            earlier = memory.model
            error = 0.0
            try:
                model = memory.extended(runs).build()
                if (counts < _GROWTH * memory.counts).all():
                    return model
            except OutdatedFit as outdated:
                (error,) = outdated.args
            if error < _QUICK_ERROR and len(runs) < _QUICK_GROWTH * memory.searched:
                searched = memory.searched

    quick = searched < len(runs)
    finite = np.isfinite(runs.y).all()
    try:
        if not (finite and is_constant(runs.y)):
            if divisible:
                fit = best_model(runs, earlier, quick)
            elif levels:
                fit = fit_levels(runs)
            elif stochastic:
                fit = fit_scatter(runs)
            else:
                fit = best_structure(runs.but(simple=True), earlier, quick)
            return Memory(fit, runs, counts, searched, setting).build()
    except np.linalg.LinAlgError as error:
        if not finite:  # No single GP can hold a collapse.
            raise
        warn(
            f"The surrogate's fit failed ({error}), so it has default hyperparameters "
            "for now.",
            FitWarning,
        )
    return Memory(default_fit(runs).limited(runs.limits), runs, 0, 0, setting).build()


@computation
def looks_random(model: Fitted) -> bool:
    """Return whether a noise explains a model's results better than its kernel.

    The question is asked only after a full search, as the kernel is then at its best.
    Only a repeated run can tell such a noise from a function that is really rough.
    """
    if model.fit is None:
        return False
    fit, runs, _, searched, _ = model.fit
    fresh = searched >= max(len(runs), 2 * runs.dim + 12)
    if not (fresh and isinstance(fit, Fit) and runs.limits == IDENTITY):
        return False
    runs = runs.at(np.delete(np.arange(len(runs)), fit.outliers)).enough()
    U = runs.features(fit.features)
    starts = (
        fit.with_terms(noise_term(U, 0.01 * fit.terms[0].variance)),
        fit.with_terms(noise_term(U), joint_term(U)),
    )
    exact = evaluated(runs, fit).score
    noisy = best_of(maximized(runs, start, exact) for start in starts)
    # A repeat costs one run, so a noise that changes the tails needs less evidence.
    share = noisy.learned_noise[0].variance
    gain = exact - noisy.score
    return share > 1e-5 and gain > (0.0 if share > 0.01 else 3.0)
