"""A response that is the greatest, or the least, of several smooth ones.

Each run gives the value of one mode, and a bound on each of the others. So a mode is a
censored fit, and the evidence is the product of theirs. The runs are divided among the
modes by planes, by the surprises of one GP, or as before, and then by the modes' own
predictions.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.models._hypothesis import Fit, Modes, modes_penalty
from botorch_glw.models._planes import greatest_of_planes
from botorch_glw.models._pseudo_observations import pseudo_observations, sites
from botorch_glw.models._runs import Runs, is_constant
from botorch_glw.models._transforms import best_transforms
from botorch_glw.models._warps import holds
from botorch_glw.posteriors._cross_validation import held_out_of
from botorch_glw.posteriors.exact._posterior import EXACT_TREND

_MOST = 4
_TURNS = 3
_SURPRISE = 3.0  # In deviations: a run that may belong to another mode.
_PLANAR = 0.5  # In nats a run, what several planes must gain on one.
_HOPELESS = 0.5  # In nats a run, how far behind a first division is given up.


def bounded(runs: Runs, modes: Modes, k: int) -> Runs:
    """The runs as mode `k` sees them."""
    if not modes.sign and k == 2:
        return runs.but(y=modes.owners * 1.0, noise=0.0)
    return runs.but(sides=-(modes.sign or 1 - 2 * k) * (modes.owners != k))


def _scores(runs: Runs, fit: Fit) -> tuple[Array, Array]:
    """Each leave-one-out error in deviations, and the log of its deviation."""
    (u, extra), (mean, K) = pseudo_observations(runs, fit), fit.prior(runs)
    errors, std = held_out_of(K + np.diag(extra), u - mean)
    std = np.sqrt((std**2 - extra).clip(1e-10 * K[0, 0] + 1e-14 * extra))
    z = (fit.warp.inverse(runs.y) - u + errors) / std
    return z.clip(-1e6, 1e6), np.log(std * fit.warp.slope(runs.y))


def likeliest(runs: Runs, modes: Modes) -> tuple[Array, Array]:
    """For each run, the mode that explains it best, and its largest error then."""
    fits = modes.fits if modes.sign else modes.fits[:2]
    each = (_scores(bounded(runs, modes, k), fit) for k, fit in enumerate(fits))
    z, widths = np.stack(list(each), axis=1)
    sign = modes.sign or np.array([[1], [-1]])
    owners = (z**2 / 2 + widths + special.log_ndtr(sign * z)).argmin(axis=0)
    own = np.arange(len(z))[:, None] == owners
    return owners, np.where(own, abs(z), -sign * z).max(axis=0)


def reassigned(runs: Runs, earlier: Modes) -> tuple[Array, Array] | None:
    """`likeliest` by the modes of fewer runs, if those can hold these."""
    added = len(runs) - len(earlier.owners)
    if added < 0 or not all(holds(fit.warp, runs.y) for fit in earlier.fits):
        return None
    owners = np.pad(earlier.owners, (0, added), constant_values=-1)
    return likeliest(runs, Modes(earlier.sign, owners, earlier.fits))


def with_new_runs(runs: Runs, modes: Modes, surprise: float) -> Modes | None:
    """The modes with later runs given to them, or None if those call for a new fit."""
    if not all(holds(fit.warp, runs.y) for fit in modes.fits):
        return None
    for n in range(len(modes.owners), len(runs)):
        # At first it is only a bound on every mode.
        tried = Modes(modes.sign, np.append(modes.owners, -1), modes.fits)
        owners, errors = likeliest(runs.at(np.arange(n + 1)), tried)
        young = (modes.owners == owners[n]).sum() < 2 * runs.dim + 3
        if young or errors[n] > surprise:
            return None
        modes = Modes(modes.sign, np.append(modes.owners, owners[n]), modes.fits)
    return modes


def fit_mode(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    own = runs.at(runs.sides == 0)
    if len(own) < runs.dim + 3 or is_constant(own.y):
        return search(runs)
    fit = best_transforms(own.but(limits=runs.y), earlier)
    return fit.but(score=fit.score + sites(runs, fit, 1)[2] - sites(own, fit, 1)[2])


def _refined(
    runs: Runs, modes: Modes, to_beat: float, search: Callable[[Runs], Fit]
) -> tuple[float, Modes]:
    """The best score that a division leads to, with its modes."""
    best = np.inf, modes
    for turn in range(_TURNS):
        kept, owners = np.unique(modes.owners, return_inverse=True)
        if len(kept) < 2:
            break
        earlier = [modes.fits[k] if k < len(modes.fits) else None for k in kept]
        divided = Modes(modes.sign, owners, ())
        fits = tuple(
            fit_mode(bounded(runs, divided, k), fit, search)
            for k, fit in enumerate(earlier)
        )
        score = sum(fit.score for fit in fits) + modes_penalty(len(fits), len(runs))
        if not score < best[0]:
            break
        best = score, Modes(modes.sign, owners, fits)
        modes = Modes(modes.sign, likeliest(runs, best[1])[0], fits)
        hopeless = turn and score > to_beat + _HOPELESS * len(runs)
        if hopeless or np.array_equal(modes.owners, owners):
            break
    return best


def _divisions(runs: Runs, fit: Fit, earlier: Modes | None) -> Iterator[Modes]:
    n, dim = runs.X.shape
    if earlier and (again := reassigned(runs, earlier)):
        found, errors = again
        later = np.arange(n) >= len(earlier.owners)
        yield Modes(earlier.sign, found, earlier.fits)
        if (new := (errors > _SURPRISE) & later).any() and len(earlier.fits) < _MOST:
            yield Modes(
                earlier.sign, np.where(new, len(earlier.fits), found), earlier.fits
            )
    U = fit.hypothesis.inputs(runs.X)
    tried = [
        (*greatest_of_planes(U, sign * runs.y, count), sign)
        for count in range(2, min(n // (dim + 2), _MOST) + 1)
        for sign in (1, -1)
    ]
    # A curved mode looks like several planes, so a first fit also tries only two.
    for some in (tried[: 2 * (earlier is None)], tried):
        if some:
            criterion, owners, sign = min(some, key=lambda each: each[0])
            if criterion + _PLANAR * n < greatest_of_planes(U, runs.y, 1)[0]:
                yield Modes(sign, owners, ())
    z = _scores(runs, fit)[0]
    if earlier is None and abs(z).max() > _SURPRISE:
        sign = int(np.sign(z[abs(z).argmax()]))
        yield Modes(sign, (sign * z > _SURPRISE).astype(int), ())


def with_modes(runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]) -> Fit:
    """The fit of one GP, which carries the modes if they explain the runs better."""
    fit = search(runs)
    old = earlier.modes if earlier and earlier.modes and earlier.modes.sign else None
    special_runs = runs.sides.any() or fit.warp.censored or fit.hypothesis.outliers
    smooth = fit.best.variance < EXACT_TREND**2 or runs.noise is None
    if (
        special_runs
        or smooth
        or not 2 * runs.dim + 4 <= len(runs) == len(runs.enough())
        or (old is None and fit.is_accurate(runs))
    ):
        return fit
    seen = set[bytes]()
    for start in _divisions(runs, fit, old):
        together = (start.owners[:, None] == start.owners).tobytes()
        if together not in seen:
            seen.add(together)
            score, modes = _refined(runs, start, fit.score, search)
            fit = fit.but(score=score, modes=modes) if score < fit.score else fit
    return fit
