"""Choosing a distribution's score map: the first that is both fast and right.

The choice never depends on timing. In order, with how far each resolves a tail:

1. A formula (1e-299), or for a truncated law the map of the whole one.
2. Its own inverse, if that is fast and agrees with the CDF and the density at 100
   scores from -20 to 20 (1e-88). One that iterates is interpolated, to 1e-9.
3. A table from a density that integrates to 1 and agrees with the CDF in the bulk.
4. A table from the CDF (about 1e-13 without an `sf` of its own).
5. Its own inverse over a shorter range (4e-11), for a subclass whose formulas hold only
   on a support that it does not state.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import special

from botorch_glw.inputs.univariate._law import REACH, Law, ScoreMap
from botorch_glw.inputs.univariate.scores import _tabulation
from botorch_glw.inputs.univariate.scores._closed_forms import (
    FORMULAS,
    ClosedForm,
    Conditioned,
)
from botorch_glw.inputs.univariate.scores._inverse import (
    InterpolatedInverse,
    OwnInverse,
)
from botorch_glw.inputs.univariate.scores._tabulation import Tabulation

# How SciPy and torch fail in a far tail. Boost's overflows are among them.
NUMERICAL_FAILURES = (ArithmeticError, RuntimeError, ValueError)
SHORT_REACH = 6.5  # Past the default box, and within what 1 - u resolves.
# Their own inverses are right, but iterate on an incomplete gamma or beta function.
_ITERATED = {
    *(
        "beta",
        "betaprime",
        "chi",
        "chi2",
        "erlang",
        "f",
        "gamma",
        "gengamma",
        "gennorm",
    ),
    *("invgamma", "loggamma", "maxwell", "nakagami", "pearson3", "rice", "t"),
}


def _inverse(law: Law, reach: float, strict: bool) -> OwnInverse | None:
    try:
        own = OwnInverse(law, reach)
        right = (
            own.inverts(1e-5) and own.has_the_density() if strict else own.inverts(1e-3)
        )
    except NUMERICAL_FAILURES:
        return None
    return own if right else None


def _table(
    build: Callable[[Law], Tabulation], law: Law, faults: list[str]
) -> Tabulation | None:
    """A table that fits, but perhaps at a jump, and agrees with the CDF in the bulk."""
    try:
        found = build(law)
        z = np.linspace(-2.5, 2.5, 11)
        x, p = found.table.from_normal(z), special.ndtr(z)
        gap = np.r_[law.cdf(x - law.grain(x)) - p, p - law.cdf(x + law.grain(x))].max()
    except NUMERICAL_FAILURES as error:
        faults.append(str(error).rstrip("."))
        return None
    low, high = found.rough
    if not abs(found.total - 1) < 1e-4:
        faults.append(f"its density integrates to {found.total:.6g}")
    elif (high - low > law.grain(high)).any():
        faults.append("it is too irregular to tabulate")
    elif not gap < 1e-4:
        faults.append("its CDF and its density disagree")
    else:
        return found
    return None


def _conditioned(law: Law, whole: Law) -> Conditioned | None:
    """None if the interval lies where the scores of the whole law are not resolved."""
    try:
        scores = score_map(whole)
    except NUMERICAL_FAILURES:
        return None
    ends = np.array([law.lower, law.upper])
    a, b = np.where(
        ends == [whole.lower, whole.upper], [-np.inf, np.inf], scores.to_normal(ends)
    )
    if not (a < b and a < scores.reach[1] - 5 and b > scores.reach[0] + 5):
        return None
    return Conditioned(scores, a, b)


def score_map(law: Law) -> ScoreMap:
    """The score map of `law`, or a ValueError that says what is wrong with it."""
    if law.family in FORMULAS:
        return ClosedForm(law)
    if law.whole is not None and (conditioned := _conditioned(law, law.whole)):
        return conditioned
    if law.fast_inverse and (own := _inverse(law, REACH, strict=True)):
        if law.family in _ITERATED:
            with suppress(*NUMERICAL_FAILURES):
                return InterpolatedInverse(law, REACH)
        return own
    faults: list[str] = []
    # The density is the function most often right in a far tail. But the quadrature can
    # step over a narrow peak, which then shows as probability that is missing.
    summed = _table(_tabulation.from_density, law, faults) if law.own_density else None
    if summed and abs(summed.total - 1) < 1e-9:
        return summed.table
    found = _table(_tabulation.from_cdf, law, faults)
    if found is None or found.rough.size:  # A CDF that jumps may have given up there.
        found = summed or found
    if found:
        return found.table
    if law.fast_inverse and (own := _inverse(law, SHORT_REACH, strict=False)):
        return own
    raise ValueError(", and ".join(dict.fromkeys(faults)))
