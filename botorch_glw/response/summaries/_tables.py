"""The summaries as users get them, each with its warnings."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from botorch_glw._checks import Array
from botorch_glw._exceptions import warn
from botorch_glw.response._trust import Problem
from botorch_glw.response.estimation._estimate import Estimate
from botorch_glw.response.summaries import _checks, _moments, _sobol

if TYPE_CHECKING:
    from pandas import DataFrame


def _warn_of(problems: Iterable[Problem]) -> None:
    for message, category in problems:
        warn(message, category)


def moments(estimate: Estimate, level: float) -> "DataFrame":
    """`ResponseDistribution.moments`."""
    import pandas as pd

    table = _moments.moments(estimate, level)
    _warn_of(_checks.of_moments(estimate, table))
    return pd.DataFrame(table, _moments.MOMENTS, ["estimate", "low", "high"])


def shortfall(estimate: Estimate, sign: int, p: float, level: float) -> Array:
    """The expected shortfall, and the ends of its interval."""
    _warn_of(_checks.of_shortfall(estimate, sign, p))
    return _moments.shortfall(estimate, sign, p, level)


def sobol(estimate: Estimate, level: float) -> "DataFrame":
    """`ResponseDistribution.sobol`."""
    import pandas as pd

    indices = _sobol.sobol_indices(estimate, level)
    _warn_of(_checks.of_indices(estimate, indices))
    return pd.DataFrame(indices.table, indices.names, _sobol.COLUMNS)
