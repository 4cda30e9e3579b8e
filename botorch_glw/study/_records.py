"""One reading of a study's rows, as the arrays that the loop works with."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, StudyError
from botorch_glw.loop._design import Results
from botorch_glw.study._columns import RETURNED, unpack_series
from botorch_glw.study.storage import Row

# With no success on record, this many crashes in a row mean a broken simulator.
PATIENCE = 8


def _raised(row: Row) -> bool:
    """Return whether the simulator gave nothing at all for a row, not even a NaN."""
    if row.state == "withdrawn":
        return not row.y
    return row.state == "failed" and not (row.message or "").startswith(RETURNED)


class Records:
    """The rows of a study at one moment. Other processes may add more at any time.

    A point that crashed, and also has a result, crashed by chance, as for want of a
    licence. A random simulator may crash by a chance of its own, so for such a
    simulator only a result that was told makes a crash good.

    Args:
        rows: The finished evaluations in the order they ended, then the pending ones.
        study: The `Study` whose rows they are.
    """

    def __init__(self, rows: list[Row], study: Any) -> None:
        self.rows = rows
        self.done = [row for row in rows if row.state == "done"]
        self._added = study.store.added
        self._columns = study.columns
        self._matcher = study.matcher
        self._stochastic = study.options.stochastic
        self._remedies = [
            row for row in self.done if not self._stochastic or row.seconds is None
        ]

    def points(self, *states: str) -> Array:
        """Return the `n x d` inputs of the rows that are in one of the `states`."""
        return self._matcher.stack([row for row in self.rows if row.state in states])

    @cached_property
    def results(self) -> Results:
        """The successful evaluations, censored ones included."""
        done = self.done
        columns = self._columns
        unknown = [np.nan] * columns.width
        cells = [[row.y, row.variance or unknown, row.sides] for row in done]
        Y, Yvar, sides = np.reshape(cells, (len(done), 3, columns.width)).swapaxes(0, 1)
        ends = np.cumsum([0, *(len(own.times) for own in columns.series.values())])
        values = unpack_series([row.series for row in done], ends[-1])
        each = zip(columns.series.values(), np.hsplit(values, ends[1:]), strict=False)
        excused = np.isnan(Y)
        for i, j in np.argwhere(excused):
            is_older = done[i].id in self._added.get(columns.y_labels[j], ())
            others = (row.y[j] for row in self._results_at(done[i]))
            excused[i, j] = is_older or not all(map(np.isnan, others))
        X = self.points("done")
        return Results(X, Y, Yvar, sides, excused, dict(each), columns.size)

    @property
    def usable(self) -> Results:
        """The `results`, which are refused if the surrogate cannot take one of them."""
        results = self.results
        for x in results.X[results.sides.any(axis=1) & self._stochastic]:
            raise InputError(
                "A study with `stochastic=True` cannot use a `Censored` result. The "
                f"result at {self._columns.point(x)} is one. It is stored: `withdraw` "
                "it, or open the study without `stochastic`."
            )
        return results

    @property
    def to_fit(self) -> Results:
        """The `usable` results, which are refused unless every output has one."""
        for j in np.flatnonzero(np.isnan(self.usable.Y).all(axis=0)):
            raise StudyError(
                "The study has no successful evaluation of "
                f"{self._columns.y_labels[j]!r} yet: `run` or `tell` first."
            )
        return self.results

    @cached_property
    def _remedy_points(self) -> Array:
        return self._matcher.stack(self._remedies)

    def _results_at(self, row: Row) -> list[Row]:
        copies = self._matcher.copies(np.array(row.x), self._remedy_points)
        return [self._remedies[j] for j in copies]

    @cached_property
    def failing(self) -> Array:
        """The `k x d` inputs of the crashes that mark a region.

        Crashes that were made good do not, nor do the first ones of a simulator that
        was broken, whatever its inputs.
        """
        broken = len(list(itertools.takewhile(_raised, self.rows)))
        rows = self.rows[broken if broken >= PATIENCE else 0 :]
        return self._matcher.stack(
            [row for row in rows if row.state == "failed" and not self._results_at(row)]
        )
