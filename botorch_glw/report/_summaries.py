"""An output's moments, shortfall and Sobol indices, with warnings of their own."""

import warnings
from typing import NamedTuple

from botorch_glw.report._context import Table
from botorch_glw.report._figures import picture
from botorch_glw.report._wording import ABOUT_THE_ANSWER
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._plots import indices

_SHARE = 1e-3  # Of a tail, for its mean.


class Summary(NamedTuple):
    """That of the output `name`."""

    name: str
    moments: Table
    indices: Table
    picture: str | None
    warnings: list[str]


def summary(name: str, response: ResponseDistribution, tails: list[str]) -> Summary:
    """With the shortfall in each of `tails`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        moments = [[label, *row] for label, row in response.moments().iterrows()]
        for tail in tails:
            ends = response.expected_shortfall_interval(_SHARE, tail)
            found = map(float, (response.expected_shortfall(_SHARE, tail), *ends))
            moments.append([f"mean of the {tail} {_SHARE:.1%}", *found])
        table = response.sobol()
    rows = [
        [label, *("" if x != x else f"{x:.3f}" for x in row)]
        for label, row in table.sort_values("total", ascending=False).iterrows()
        if row["total_high"] > 0
    ]
    heard = (str(w.message) for w in caught if w.category in ABOUT_THE_ANSWER)
    return Summary(
        name,
        Table([name, "Estimate", "90% interval from", "to"], moments),
        Table(["Input", "First order", "from", "to", "Total", "from", "to"], rows),
        picture(indices, table[table["total_high"] > 0]) if rows else None,
        list(dict.fromkeys(heard)),
    )
