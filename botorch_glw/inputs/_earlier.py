"""A marginal as study files and pickles of format 1 recorded it.

Its quantiles and support came unchecked from the distribution's own inverse, and some
are wrong. They serve to recognize such a file, so nothing here may be corrected.
"""

from typing import Any

import numpy as np
from scipy import special
from torch import distributions

from botorch_glw._checks import Array
from botorch_glw.inputs.univariate._law import Law, functions_of
from botorch_glw.inputs.univariate._torch import evaluate, from_torch

# The exact classes of torch that were replaced by SciPy's.
_TWINNED = {
    getattr(distributions, name)
    for name in (
        *("Beta", "Cauchy", "Chi2", "Exponential", "FisherSnedecor", "Gamma", "Gumbel"),
        *("HalfCauchy", "HalfNormal", "InverseGamma", "Laplace", "LogNormal", "Normal"),
        *("Pareto", "StudentT", "Uniform", "Weibull"),
    )
}


def as_held(source: Any) -> Any:
    """What stood for `source`: SciPy's version of some of torch's distributions."""
    return from_torch(source) if type(source) in _TWINNED else source


def law_in(state: dict[str, Any]) -> Law:
    """The law in a pickled marginal, none of whose functions is called."""
    return Law(
        **{name: state[f"_{name}"] for name in ("logpdf", "cdf", "sf", "ppf", "isf")},
        lower=state["lower"],
        upper=state["upper"],
        quartiles=state["spread"] * np.array([-0.5, 0.0, 0.5]),  # Only for `spread`.
    )


def recorded(source: Any, z: Array) -> tuple[Array, Array]:
    """The values at the scores `z` and the ends of the support, for a held source."""
    low, tail = z < 0, special.ndtr(-abs(z))
    if isinstance(source, distributions.Distribution):
        x = evaluate(source.icdf, np.r_[np.where(low, tail, 1 - tail), 0.0, 1.0])
        return x[:-2], np.sort(x[-2:])
    *_, ppf, isf = functions_of(source)
    x = np.empty_like(z)
    x[low], x[~low] = ppf(tail[low]), isf(tail[~low])
    return x, np.ravel(source.support())
