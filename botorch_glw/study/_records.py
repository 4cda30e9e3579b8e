"""One reading of a study's rows, as the arrays that the loop works with."""

import itertools
import math
from functools import cached_property

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError, StudyError
from botorch_glw.loop._design import Results
from botorch_glw.study._columns import RETURNED, Columns
from botorch_glw.study._recording import Matcher
from botorch_glw.study.storage import Row

# With no success on record, this many failures in a row mean a broken simulator.
PATIENCE = 8


def _raised(row: Row) -> bool:
    """Return whether the simulator gave nothing at all for a row, not even a NaN."""
    if row.state == "withdrawn":
        return not row.y
    return row.state == "failed" and not (row.message or "").startswith(RETURNED)


class Records:
    """The rows of a study at one moment. Other processes may add more at any time.

    A point that failed, and also has a result, failed by chance, as for want of a
    licence. A random simulator may fail by a chance of its own, so for such a simulator
    only a result that was told makes a failure good.

    Args:
        rows: The finished evaluations in the order they ended, then the pending ones.
        columns: The study's inputs and outputs.
        matcher: Recognizes a point up to rounding.
        stochastic: Whether the simulator is random.
        added: For each output that was added later, the last `id` from before that.
    """

    def __init__(
        self,
        rows: list[Row],
        columns: Columns,
        matcher: Matcher,
        stochastic: bool,
        added: dict[str, int],
    ) -> None:
        self.rows = rows
        self._columns = columns
        self._matcher = matcher
        self._stochastic = stochastic
        self.done = [row for row in rows if row.state == "done"]
        last = (added.get(name, 0) for name in columns.y_labels)
        self._since = [sum(row.id <= id for row in self.done) for id in last]
        self._remedies = [r for r in self.done if not stochastic or r.seconds is None]

    def _stack(self, rows: list[Row]) -> Array:
        return np.reshape([row.x for row in rows], (-1, self._columns.dim))

    def points(self, *states: str) -> Array:
        """Return the `n x d` inputs of the rows that are in one of the `states`."""
        return self._stack([row for row in self.rows if row.state in states])

    @cached_property
    def results(self) -> Results:
        """The successful evaluations, censored ones included."""
        done = self.done
        width = self._columns.width
        Y = np.reshape([row.y for row in done], (-1, width))
        Yvar = np.reshape([row.variance or [np.nan] * width for row in done], Y.shape)
        sides = np.reshape([row.sides for row in done], Y.shape).astype(float)
        series = {}
        start = 0
        for own in self._columns.series.values():
            series[own] = values = np.full((len(done), len(own.times)), np.nan)
            stop = start + len(own.times)
            for i, row in enumerate(done):
                if len(cell := np.frombuffer(row.series or b"", "<f8")) >= stop:
                    values[i] = cell[start:stop]
            start = stop
        return Results(
            self._stack(done), Y, Yvar, sides, series, self._columns.size, self._since
        )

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
        return self._stack(self._remedies)

    def _results_at(self, row: Row) -> list[Row]:
        copies = self._matcher.copies(np.array(row.x), self._remedy_points)
        return [self._remedies[j] for j in copies]

    @cached_property
    def failing(self) -> Array:
        """The `k x d` inputs of the failures that mark a failing region.

        Failures that were made good do not, nor do the first ones of a simulator that
        was broken, whatever its inputs.
        """
        broken = len(list(itertools.takewhile(_raised, self.rows)))
        rows = self.rows[broken if broken >= PATIENCE else 0 :]
        return self._stack(
            [row for row in rows if row.state == "failed" and not self._results_at(row)]
        )

    def gaps(self, output: int) -> Array:
        """Return, for each result, whether no run at its point has given an output."""

        def lacks(row: Row) -> bool:
            return math.isnan(row.y[output])

        found = [lacks(r) and all(map(lacks, self._results_at(r))) for r in self.done]
        return np.array(found, dtype=bool) & self.results.gaps[:, output]
