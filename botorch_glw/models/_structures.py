"""The search for the best single GP: its transforms, its warp and its kernel's terms.

A proposal takes the best fit so far and the runs, and yields hypotheses to start from.
The likeliest of those is maximized, and replaces the best fit if it beats that fit. To
add a hypothesis, write such a function and add it to `PROPOSALS`.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

from botorch_glw._arrays import is_constant, many_inputs, squared, unit_rows
from botorch_glw._checks import Array
from botorch_glw.gp._warps import IDENTITY, BoxCox, Sinh, Step, Warp
from botorch_glw.models._fit import (
    Component,
    Fit,
    best_of,
    complexity,
    default_fit,
    evidence,
    joint_term,
    noise_term,
    spans_of,
    trend_term,
)
from botorch_glw.models._input_maps import Choice
from botorch_glw.models._likelihood import (
    evaluated,
    is_usable,
    maximized,
    moved_warp,
    standardization,
)
from botorch_glw.models._observations import Runs
from botorch_glw.models._planes import (
    like_inputs,
    mirrored_plane,
    off_plane,
    plane_basis,
)

SMOOTHNESSES = (math.inf, 2.5, 1.5)
_MOST_DIRECTIONS = 3
# No costlier form is tried once the worst leave-one-out error is this share of the
# results' deviation.
_ACCURATE = 0.003


def _improved(best: Fit, runs: Runs, starts: Iterable[Fit], finalists: int = 1) -> Fit:
    """Return the best of a fit and the maxima from the likeliest of some `starts`."""
    if len(starts := list(starts)) > finalists:
        scored = (evaluated(runs, start) for start in starts)
        starts = sorted(scored, key=lambda fit: round(fit.score, 2))[:finalists]
    for start in starts:
        best = best_of([best, maximized(runs, start, best.score)])
    return best


def _with_choice(fit: Fit, runs: Runs, choice: Choice) -> Fit | None:
    """Return a fit with other transforms of the inputs, if its kernel allows them."""
    if any(kind not in runs.maps.options[i] for i, kind in enumerate(choice)):
        return None
    features = runs.maps.features(choice)
    same = features.matrix.shape[1] == len(fit.terms[0].matrix)
    return fit.but(choice=choice, features=features) if same else None


def _fresh(runs: Runs, choice: Choice, nu: float = 2.5) -> Fit:
    """Return the hypothesis of a joint kernel alone, with the usual lengths."""
    U = runs.features(features := runs.maps.features(choice))
    terms = joint_term(U, nu), *[noise_term(U)] * runs.learns_noise
    return Fit(choice, features, terms)


def is_accurate(fit: Fit, runs: Runs, share: float) -> bool:
    """Return whether a fit predicts each run to a `share` of the results' deviation."""
    gp = evidence(fit, runs)[0]
    return abs(gp.targets - gp.leave_one_out.mean).max() < share


def _with_trend(fit: Fit, runs: Runs) -> Fit:
    """Return a fit with a linear trend, and its other terms scaled to the residuals."""
    U = runs.features(fit.features)
    u = fit.warp.inverse(runs.y)
    left = squared(off_plane(U, u)) / max(len(U) - U.shape[1] - 1, 1)
    least = 1e-12 * standardization(u)[1] ** 2
    share = max(left, least) / u.var() / fit.kernel.diagonal(U).mean()
    terms = tuple(term.but(variance=term.variance * share) for term in fit.terms)
    return fit.but(terms=terms).with_terms(trend_term(U, 1 / U.var(axis=0).sum()))


def _warps(fit: Fit, runs: Runs) -> Iterator[Fit]:
    """Yield a fit under each warp that holds the results.

    A warp's parameter starts where it makes the results most nearly linear in the
    functions that the fit's first term takes.
    """
    y = runs.y
    held = runs.held
    basis = plane_basis(fit.terms[0].scaled(runs.features(fit.features)))

    def tuned(warp: Warp, name: str, *limits: float) -> Fit:
        def cost(step: float) -> float:
            own = moved_warp(warp, name, step, held)
            u = own.inverse(y)
            left = (u - basis @ (u @ basis)).std() + 1e-9 * u.std()
            return np.log(left * own.slope(y)).mean()

        best = optimize.minimize_scalar(cost, bounds=limits, options={"xatol": 1e-4})
        return fit.but(
            warp=moved_warp(warp, name, round(best.x, 5), held), learned=(name,)
        )

    yield fit.but(warp=IDENTITY, learned=())
    if runs.maps.candidates is None or len(y) < runs.dim + 3:
        return
    span = float(np.ptp(held))
    typical = float(np.median(abs(y[y != 0])))
    logs = [warp for s in (1, -1) if (warp := BoxCox(scale=s * typical)).holds(held)]
    yield from (fit.but(warp=warp, learned=()) for warp in logs)
    if runs.simple or len(y) < runs.dim + 6:
        return
    yield from (tuned(warp, "power", -2, 3) for warp in logs)
    if abs(y).max() > 5 * typical:
        yield fit.but(warp=Sinh(scale=typical), learned=("scale",))
    for end, sign in ((held.min(), 1), (held.max(), -1)):
        yield tuned(BoxCox(end - sign * span, sign * span), "shift", -20, 3)


def transforms(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose every warp under each way of treating all inputs alike."""
    known = best.choice, type(best.warp), best.learned
    for choice in runs.maps.starts:
        kept = _with_choice(best, runs, choice) if is_usable(best) else None
        for plain in _warps(_fresh(runs, choice), runs):
            if (choice, type(plain.warp), plain.learned) != known:
                yield (kept or plain).but(warp=plain.warp, learned=plain.learned)
            if not runs.simple and len(runs) > runs.dim + 2 + min(runs.dim // 2, 20):
                yield _with_trend(plain, runs)


def smoothness(nu: float, best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose another smoothness for the main stationary term, at several lengths."""
    term = best.term("ridge") or best.term("joint")
    if term and term.nu != nu:
        for factor in (0.25, 1.0) if nu < term.nu else (1.0, 3.0, 10.0):
            yield best.with_terms(term.but(nu=nu, matrix=term.matrix * factor))


def single_inputs(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose to change the transform of each input in turn, where that helps."""
    fit = best
    for i, options in enumerate(runs.maps.options):
        for kind in options:
            choice = *fit.choice[:i], kind, *fit.choice[i + 1 :]
            if kind != best.choice[i] and (other := _with_choice(fit, runs, choice)):
                fit = best_of([fit, evaluated(runs, other)])
    if fit is not best:
        yield fit


def trend(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose to drop the linear trend, or to add one beside the other terms."""
    U = runs.features(best.features)
    if best.term("trend"):
        term = best.term("joint") or joint_term(U)
        for factor in (1.0,) if best.term("ridge") else (1.0, 0.2):
            longer = term.but(matrix=term.matrix * factor)
            yield best.with_terms(longer, without=["trend", "curvature"])
    elif len(U) > U.shape[1] + 3:
        yield _with_trend(best, runs)
        yield best.with_terms(trend_term(U, 0.01))


def curvature(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose squares in the trend. In many inputs small curvatures add up."""
    U = runs.features(best.features)
    if many_inputs(U.shape[1]) and not best.term("curvature"):
        fit = _with_trend(
            best.but(terms=_fresh(runs, best.choice, math.inf).terms), runs
        )
        term = trend_term(U, fit.terms[0].variance / U.shape[1]).but(name="curvature")
        yield fit.with_terms(term.but(kind="radial"), term.but(kind="quadratic"))


def ridge(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose that the response varies mostly along one more learned direction.

    The first directions are the principal axes of the mean's gradients at the runs.
    Each run counts alike there, or the few on a cliff would decide.
    """
    U = runs.features(best.features)
    old = best.term("ridge")
    width = U.shape[1]
    rank = old.matrix.shape[1] + 1 if old else 1
    if rank > min(_MOST_DIRECTIONS, width - 1, len(U) / (width + 2) - 1):
        return
    weights = evidence(best, runs)[0].weights
    G = 0 * U
    for term in best.kernel:
        if term.kind == "stationary":
            G += term.gradients(U, U, weights) @ term.matrix.T
        elif term.kind == "linear":
            G += term.variance * weights @ U
    axes = np.linalg.svd(unit_rows(G), full_matrices=False)[2].T
    axes = axes / spans_of(U @ axes) * 0.6 ** np.arange(width)
    for count in [rank] if old or width == 2 else [1, 2]:
        for rate, left in ((1.0, 1e-2), (3.0, 1e-2), (1.0, 1e-4)):
            yield best.with_terms(
                joint_term(U).but(variance=left),
                Component(
                    rate * axes[:, :count], nu=old.nu if old else 2.5, name="ridge"
                ),
                without=["trend", "curvature", "effects"],
            )


def main_effects(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose a function of each input alone, so that every run tells of each."""
    U = runs.features(best.features)
    if 1 < U.shape[1] <= min(len(U) / 8, 12) and not best.term("effects"):
        rates = np.diag(4 / spans_of(U))
        effects = (Component(rate[:, None], name="effects") for rate in rates)
        plain = _fresh(runs, best.choice, math.inf).with_terms(*effects)
        yield from (plain, best.but(terms=plain.terms))


def two_sides(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose one direction along which the response rises both ways.

    In many inputs no slope of the runs shows it, as the two sides cancel.
    """
    U = runs.features(best.features)
    if many_inputs(U.shape[1]) and len(U) > 1.5 * U.shape[1] and not best.term("ridge"):
        for warp, sign in itertools.product(
            dict.fromkeys([IDENTITY, best.warp]), (1, -1)
        ):
            axis = mirrored_plane(U, sign * warp.inverse(runs.y))[:, None]
            term = Component(axis / spans_of(U @ axis), nu=1.5, name="ridge")
            terms = joint_term(U).but(variance=1e-3), term
            yield best.but(terms=terms, warp=warp, learned=())


def worst_cell(best: Fit, runs: Runs) -> Iterator[Fit]:
    """Propose that the greatest of some like inputs decides, as among like cells."""
    U = runs.features(best.features)
    matrix = like_inputs(U, best.warp.inverse(runs.y))
    old = best.term("cells")
    if matrix.shape[1] > 2 and not (old and np.array_equal(matrix, old.matrix)):
        term = Component(matrix, kind="greatest", name="cells")
        terms = term, joint_term(U).but(variance=1e-2)
        yield from _warps(best.but(terms=terms), runs)


# The proposals that any surrogate gets, and those that need candidates and room for
# improvement.
BASIC: list[Any] = [
    *(functools.partial(smoothness, nu) for nu in SMOOTHNESSES),
    single_inputs,
]
PROPOSALS = [trend, curvature, ridge, two_sides, worst_cell, main_effects]


def best_structure(whole: Runs, earlier: Fit | None, quick: bool = False) -> Fit:
    """Return the best fit that takes every run at its value.

    Args:
        whole: The runs, of which only some choose the hypothesis if they are many.
        earlier: A fit to start from.
        quick: Whether to keep the kernel's form, as when runs are first divided.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    runs = whole if is_constant(whole.enough().y) else whole.enough()
    best = default_fit(runs)
    if (
        earlier
        and _serves(earlier.warp, runs.held)
        and bool(earlier.term("noise")) == runs.learns_noise
        and (start := _with_choice(earlier.limited(IDENTITY), runs, earlier.choice))
    ):
        best = _improved(best, runs, [start.but(outliers=(), scatter=None)])
    alike = earlier and is_usable(best) and 0.7 < earlier.count / len(whole) < 1.1
    if not (quick and alike):
        best = _improved(best, runs, transforms(best, runs), 1 if alike or quick else 2)
    if not earlier:
        best = _improved(best, runs, [_fresh(runs, runs.maps.starts[0])])
    for _ in range(0 if quick else 3):
        for propose in BASIC:
            best = _improved(best, runs, propose(best, runs))
        if runs.simple or not is_usable(best) or is_accurate(best, runs, _ACCURATE):
            break
        goal = best.score - complexity(len(runs))
        for propose in PROPOSALS:
            best = _improved(best, runs, propose(best, runs))
        if not best.score < goal:
            break
        # Another form of the kernel may call for other transforms.
        best = _improved(best, runs, transforms(best, runs))
    if len(runs) < len(whole):
        best = maximized(whole, best)
    if not is_usable(best):
        raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
    return best


def _serves(warp: Warp, y: Array) -> bool:
    """Return whether an earlier fit's warp can serve for some results."""
    return warp.holds(y) and not isinstance(warp, Step)


def _kernels(runs: Runs, fit: Fit, directions: Iterable[Array]) -> Iterator[Any]:
    """Yield the terms of a plane with a bend of some size, or of a bend alone."""
    U = runs.features(fit.features)
    width = U.shape[1]
    plane = trend_term(U, 1 / width)
    bend = joint_term(U, math.inf, 2)
    yield from ((plane, bend.but(variance=size)) for size in (1e-4, 0.3))
    # Unlike a bend, squares leave the centre of p_x sure, and may fail on two sides.
    yield plane, plane.but(kind="quadratic", name="curvature", variance=0.1 / width)
    yield (joint_term(U, 2.5, 0.5),)
    for values in directions:
        slopes = np.linalg.lstsq(U - U.mean(axis=0), values)[0]
        along = plane.but(matrix=unit_rows(slopes[None]).T, variance=1.0)
        yield along, plane.but(variance=0.02 / width)
    exact = runs.exact
    if exact.sum() > 2:  # A further mode often has an input of its own.
        own = unit_rows((U[exact] - U[exact].mean(axis=0)).T)
        best = abs(own @ fit.warp.inverse(runs.y[exact])).argmax()
        along = plane.but(matrix=plane.matrix[:, [best]], variance=1.0)
        yield from ((along, bend.but(variance=size)) for size in (1e-6, 1e-2))


def _priors(runs: Runs, hint: Fit | None, directions: Iterable[Array]) -> Iterator[Fit]:
    """Yield fixed hypotheses, for results of which too few are exact for a fit.

    Signs alone leave the amplitude so loose that Gaussian draws would flip it. Any
    amplitude gives the same signs, so the value at the centre of p_x is fixed, on the
    side of the nearest run.
    """
    y = runs.y[~np.isnan(runs.sides)]
    signs = isinstance(runs.limits, Step)
    tried = [(choice, IDENTITY) for choice in runs.maps.starts]
    if hint and not signs and _serves(hint.warp, y):
        tried = [(hint.choice, hint.warp), tried[0]]
    for choice, warp in dict.fromkeys(tried):
        fit = _fresh(runs, choice).but(warp=warp)
        U = runs.features(fit.features)
        u = warp.inverse(y)
        centre = u.mean()
        scales = np.multiply([0.3, 2.0], u.std() or abs(u[0]) or 1.0)
        if signs:
            centre = 4 * runs.limits.inverse(runs.y[(U * U).sum(axis=1).argmin()])
            scales = np.array([0.7, 3.0])
        level = Component(0 * U[:1].T, 1e-4 if signs else 9.0, name="level")
        for terms, scale in itertools.product(_kernels(runs, fit, directions), scales):
            # Runs that were placed at a limit cost any form alike, and a bend leaves
            # the whole space in doubt. So the runs must show a need for it.
            bend = terms[-1].variance ** 0.5 * (terms[-1].name == "joint")
            penalty = 3 + bend * complexity(len(runs))
            yield fit.but(
                terms=(level, *terms), centre=centre, scale=scale, penalty=penalty
            )


def best_single(
    runs: Runs,
    earlier: Fit | None,
    quick: bool = False,
    directions: Iterable[Array] = (),
) -> Fit:
    """Return the best single GP for results of which some may be only bounds.

    The exact results choose the hypothesis, and the others then add their probability.

    Args:
        runs: The runs, none of whose results is infinite.
        earlier: A fit to start from.
        quick: As in `best_structure`.
        directions: Values at the runs, along whose slope the response may vary.
    """
    known = runs.at(~np.isnan(runs.sides))
    exact = runs.at(runs.exact).but(others=known.y)

    def scored(fit: Fit) -> Fit:
        fit = fit.limited(runs.limits).but(count=len(exact))
        return fit.but(misfit=evidence(fit, known)[1])

    # A hypothesis for signs is kept, unless the new runs contradict it.
    if (
        quick
        and earlier
        and isinstance(earlier.warp, Step)
        and earlier.warp == runs.limits
    ):
        kept = scored(earlier)
        if kept.score < earlier.score + complexity(len(runs)):
            return kept
    fits = []
    if len(exact) and not is_constant(exact.y):
        if len(exact) == len(known) and not (
            quick and earlier and len(exact) <= runs.dim + 1
        ):
            return best_structure(exact, earlier, quick).limited(runs.limits)
        if len(exact) >= runs.dim + 3:
            own = best_structure(exact, earlier, quick)
            fits.append(scored(own))
            if fits[0].misfit < own.misfit + complexity(len(runs)):  # The bounds agree.
                return fits[0]
            for factor in (10.0, 1e3):  # The bounds may show that it is too sure.
                wider = (
                    t.but(variance=t.variance * factor)
                    for t in own.terms
                    if t.name == "joint"
                )
                fits.append(scored(own.with_terms(*wider)))
    return best_of([*fits, *map(scored, _priors(runs, earlier, directions))])
