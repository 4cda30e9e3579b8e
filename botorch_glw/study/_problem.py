"""A study's candidates, those of revised inputs, and whether a program serves them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import iqr

from botorch_glw._exceptions import InputError, ResolutionWarning, warn
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._copula import as_joint, count_inputs
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._labelled import input_label, number_in
from botorch_glw.models._surrogate import check_inputs
from botorch_glw.programs._decks import written
from botorch_glw.programs._formulas import completed
from botorch_glw.programs._program import Program, as_input_errors
from botorch_glw.study._columns import Columns

_BEYOND = 1e-3  # Any wider distribution has a little probability outside the old box.
_RESOLUTION = 1e-3  # The share of an input's spread that a deck must tell apart.


@as_input_errors()
def check_program(program: Program, columns: Columns, candidates: CandidateSet) -> None:
    """Refuse a program that cannot serve the study, before it has cost a run.

    Each field must hold its input at the ends of the box and at some candidates. Far
    out in a tail, the distance from the median takes the place of the spread, and for a
    constant its size does.
    """
    if not columns.names:
        raise InputError("A Program needs named inputs: give `p_x` as a dict.")
    own = program.output_names
    wanted = columns.outputs
    if own and not (set(wanted) <= set(own) if wanted else len(own) == 1):
        raise InputError(
            f"The program has the outputs {own}, so the study needs `outputs=` from "
            f"among those, not {wanted}."
        )
    X = np.vstack([candidates.box, candidates.points[:64]])
    spreads = dict(
        zip(columns.names, candidates.identity()[1]["quantiles"], strict=True)
    )
    points = [completed(columns.for_deck(x), program.formulas) for x in X]
    for name, spec, start in set(program.fields(candidates.input_names)):
        if name in candidates.fields:
            continue
        # A formula need have no value in a corner of the box, where no run is made.
        values = [x[name] for x in points if x[name] == x[name]] or [np.nan]
        for x in values:
            text = written(x, spec, start)
            if isinstance(x, float) and (read := number_in(text)) is not None:
                spread = spreads.get(name) or iqr(values) or abs(x)
                if abs(read - x) > _RESOLUTION * max(
                    spread, abs(x - np.median(values))
                ):
                    raise InputError(
                        f"{start} that writes {x:.6g} as {read:g}, which is too coarse "
                        f"for {name!r}. Give it more digits, or only a width."
                    )


def as_candidates(p_x: Any, bounds: Any, seed: int) -> CandidateSet:
    """Return the candidates for `p_x` and `bounds`. `p_x` may be such a set itself."""
    if not isinstance(p_x, CandidateSet):
        return CandidateSet.from_distribution(p_x, bounds, seed=seed)
    if bounds is not None:
        raise InputError("A CandidateSet has its own box, so `bounds` must be None.")
    return p_x


def _in_order(p_x: Any, bounds: Any, names: list[str]) -> Any:
    """Return `p_x` in the order of `names`, if it has those and can be rearranged."""
    if isinstance(p_x, CandidateSet):
        return p_x
    joint = as_joint(p_x)
    given = list(joint.names or names)
    if given != names and set(given) == set(names):
        if not (bounds is None or isinstance(bounds, Mapping)):
            raise InputError(
                f"`p_x` is not in the study's order, {names}, so give `bounds` by name."
            )
        if isinstance(p_x, Mapping):
            try:
                return as_joint({n: p_x[n] for n in names})
            except InputError as error:
                raise InputError(f"In the study's order, {names}: {error}") from error
        if not (joint.blocks or joint.conditionals):
            order = [given.index(name) for name in names]
            root = np.linalg.cholesky(joint.root[order] @ joint.root[order].T)
            marginals = [joint.marginals[i] for i in order]
            joint = JointDistribution(marginals, root, tuple(names))
    return joint


def _check_reach(own: CandidateSet, revised: CandidateSet) -> None:
    """Refuse a changed constant, and warn of probability outside the study's box."""
    lower, upper = own.box
    slack = 1e-9 * np.maximum(abs(lower), abs(upper))
    outside = (lower - slack > revised.points) | (upper + slack < revised.points)
    for i in np.flatnonzero((lower == upper) & outside.any(axis=0)).tolist():
        raise InputError(
            f"`p_x` changes {input_label(own.names, i)}, which is the constant "
            f"{lower[i]:g} in this study, so its runs cannot show the effect."
        )
    if (mass := revised.masses @ outside.any(axis=1)) > _BEYOND:
        i = int((revised.masses @ outside).argmax())
        warn(
            f"`p_x` has {mass:.2g} of its probability outside the study's box, most of "
            f"all for {input_label(own.names, i)}, beyond [{lower[i]:g}, "
            f"{upper[i]:g}]. The response there is extrapolated. Tell the runs to a "
            "study of this `p_x`, and run that further.",
            ResolutionWarning,
        )


def revised_candidates(
    own: CandidateSet, p_x: Any, bounds: Any, seed: int
) -> CandidateSet | None:
    """Return the candidates of a revised `p_x`, if any, in the columns of `own`."""
    if p_x is None:
        if bounds is not None:
            raise InputError("`bounds` are those of a revised `p_x`: give that too.")
        return None
    if own.fields:
        raise InputError("A study with a RandomField cannot answer for another `p_x`.")
    if count_inputs(p_x) > own.dim:
        check_inputs(count_inputs(p_x), "p_x")
    order = own.names or [f"X{i}" for i in range(own.dim)]  # As OpenTURNS calls them.
    revised = as_candidates(_in_order(p_x, bounds, order), bounds, seed)
    names = own.names or revised.names
    if revised.dim != own.dim or revised.names not in (None, names):
        raise InputError(
            f"`p_x` must have the study's inputs, {own.names or own.dim}, in their "
            f"order, but has {revised.names or revised.dim}."
        )
    if revised.labels != own.labels:
        raise InputError(
            "`p_x` must have the study's categories in their order, which by column "
            f"are {own.labels}, not {revised.labels}. A share may be 0."
        )
    _check_reach(own, revised)
    return revised.replace(names=names)
