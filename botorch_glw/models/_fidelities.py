"""Several fidelities, each a multiple of the level below plus a difference.

Level l is f_l = rho_l f_(l-1) + d_l, with independent GPs d_l (Kennedy and O'Hagan,
2000). Given the runs below it, f_(l-1) is normal at this level's runs, with a mean m
and a covariance C. So this level's results have the covariance

    var(rho) m m' + rho^2 C + cov(d),

and each level is an ordinary fit to its own runs. The levels are then joined in one GP,
whose last features indicate the level. The gains of a term are the loadings of its d_l
on the levels, and the slopes of the mean are the levels' constants.
"""

import itertools
import math
from typing import Any

import numpy as np

from botorch_glw._arrays import is_constant
from botorch_glw._checks import Array
from botorch_glw.gp._process import cholesky
from botorch_glw.gp._warps import IDENTITY, Warp
from botorch_glw.models._fit import Component, Fit, best_of, evidence, joint_term
from botorch_glw.models._input_maps import Choice
from botorch_glw.models._likelihood import evaluated, is_usable, maximized
from botorch_glw.models._observations import Runs
from botorch_glw.models._structures import SMOOTHNESSES, best_structure

# Some multiple always fits a few runs by chance. If it were believed, it would draw the
# budget to a level that tells nothing. So it must gain this many nats.
_RHO_GAIN = 3.0


def _fit_level(start: Fit, runs: Runs, rates: Array, *below: Array) -> Fit:
    """Return the best fit of one level's runs.

    A level often has only a few runs, which a multiple and a constant fit exactly. So
    the priors on the variances decide how much uncertainty is left.

    Args:
        start: The transforms, with the deviation that the level is expected to have.
        runs: The runs of the level.
        rates: The matrix of a stationary term with the usual lengths.
        below: If the level below counts, the matrices that pick m and a root of C from
            the features. Their terms come last.
    """
    u = start.warp.inverse(runs.y)
    # A few results may be close by chance, so the expected deviation counts as a run.
    size = 1.0 if is_constant(u) else (start.scale / u.std(ddof=1)) ** (2 / len(u))

    def term(matrix: Array, usual: float, spread: float, **options: Any) -> Component:
        return Component(
            matrix, usual, usual=math.log(size * usual), spread=spread, **options
        )

    terms = [term(0 * rates, 4.0, 0.5)]
    if runs.learns_noise:
        terms.append(term(0 * rates, 0.01, 8.0, name="noise"))
    terms += (
        term(m, v, 0.5, kind="linear") for m, v in zip(below, (4.0, 1.0), strict=False)
    )
    best = start
    trend = term(rates, 1.0, 0.5, kind="linear")
    for rest, nu in itertools.product((terms, [trend, *terms]), SMOOTHNESSES):
        starts = [
            start.but(terms=(term(k * rates, 0.3, 2.5, nu=nu).but(variance=v), *rest))
            for k in (2.5, 0.6)
            for v in (1.0, 0.05, 1e-3)
        ]
        if is_constant(u):
            return starts[0].but(centre=u[0], misfit=0.0)
        fit = best_of(evaluated(runs, fit) for fit in starts)
        best = best_of([best, maximized(runs, fit, best.score)])
    if not is_usable(best):
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    return best


def _with_level(whole: Fit, runs: Runs, k: int, scale: float) -> tuple[Fit, float]:
    """Return the one GP with level `k` added, and the deviation of that level.

    Args:
        whole: The GP of the levels below. The result has the score of the new level.
        runs: The runs of all levels.
        k: The index of the level.
        scale: The latent deviation of the level below.
    """
    levels = runs.maps.levels
    U = whole.features(runs.X)
    own = runs.at(runs.level == k)
    eye = np.eye(U.shape[1])
    unit = whole.scale
    inputs = eye[:, : -len(levels)]
    indicator = eye[k - len(levels)]
    rates = inputs @ joint_term(U @ inputs).matrix
    start = whole.but(scale=scale, misfit=math.inf)
    fit = _fit_level(start, own, rates)
    rho = 0.0
    middle = 0.0
    terms: Any = fit.terms
    if k:
        # The features gain m and a root of C, in the deviations of the level below.
        gp = evidence(whole, runs.at(runs.level < k))[0]
        X = np.c_[own.X[:, :-1], np.full(len(own), levels[k - 1])]
        mean = gp.mean(X)
        middle = mean.mean()
        given = np.c_[mean - middle, cholesky(gp.covariance_with(X)(X))]
        V = np.c_[whole.features(X), given * unit / scale]
        first, m, root = np.hsplit(np.eye(V.shape[1]), len(eye) + np.arange(2))
        start = start.but(features=lambda _: V, slopes=None)
        related = _fit_level(start, own, first @ rates, m, root)
        if related.score + _RHO_GAIN < fit.score:
            fit = related
            *terms, multiple, _ = related.terms
            weights = evidence(fit, own)[0].weights
            rho = multiple.variance * (weights @ V @ m).item() * fit.scale / scale
    # This matrix gives the new level rho times the entry of the level below.
    step = eye + rho * np.outer(indicator, np.roll(indicator, -1))
    lower = (
        term if term.name == "noise" else term.but(gains=step @ term.gains)
        for term in whole.terms
    )
    added = (
        term.but(matrix=term.matrix[: len(eye)], gains=indicator * fit.scale / unit)
        for term in terms
    )
    constant = (fit.centre + fit.scale * fit.constant - whole.centre) / unit
    slopes = step @ whole.slopes + (constant - rho * middle) * indicator
    return whole.but(terms=(*lower, *added), slopes=slopes, misfit=fit.score), fit.scale


def _joined(runs: Runs, choice: Choice, warp: Warp) -> Fit:
    """Return the one GP of all levels, with the target's units and score."""
    u = warp.inverse(runs.y)
    features = runs.maps.features(choice)
    target = u[runs.level == runs.level.max()]
    scale = u.std()
    unit = scale if is_constant(target) else target.std()
    slopes = 0 * features.matrix[0]
    fit = Fit(choice, features, (), warp, (), target.mean(), unit, slopes=slopes)
    for k in range(len(runs.maps.levels)):
        fit, scale = _with_level(fit, runs, k, scale)
    return fit


def fit_levels(runs: Runs) -> Fit:
    """Return the fit of runs whose last input is the fidelity.

    Each level proposes the transforms that it would have alone. Those that best predict
    the target's runs, given the runs below, are used for all.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    proposed = {(runs.maps.starts[0], Warp): IDENTITY}
    for k in set(runs.level):
        own = runs.at(runs.level == k)
        if len(own) >= runs.dim + 3 and not is_constant(own.y):
            fit = best_structure(own.but(others=runs.y, simple=True), None)
            proposed |= {(fit.choice, type(w)): w for w in (IDENTITY, fit.warp)}
    return best_of(_joined(runs, choice, w) for (choice, _), w in proposed.items())
