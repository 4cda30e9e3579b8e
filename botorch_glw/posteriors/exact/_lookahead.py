"""Beginning the rows of a pick, and of the likely next ones, before their results.

A row of V does not depend on its run's result, so its pass goes on in the background
while the simulator runs and the model is updated. A pass waits for memory, so it has
arithmetic to spare for guesses. If a guess is picked, its row needs only the rows that
came since. A run other than the pick, or a wrong guess, changes no result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw._compute.threads import Job
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._gather import gathered
from botorch_glw.posteriors.exact._sweep import GROUP, Carry, begin_rows

SLOTS = 15
_SHORTLIST = 256
# With fewer runs most guesses are wrong, and a smaller V is read faster than guessed.
_LEAST_ROWS, _LEAST_VALUES = 256, 2**23


def _shortlist(scores: Array) -> Array:
    """The indices of about the `_SHORTLIST` best."""
    few = scores[::16]
    place = max(len(few) - _SHORTLIST // 16, 0)
    top = np.flatnonzero(scores >= np.partition(few, place)[place])
    return top[np.argsort(-scores[top])[: 2 * _SHORTLIST]]


def _greedy(
    factor: Factor, x: Array, P: Array, V: Array, scores: Array
) -> Iterator[int]:
    """The picks among `P` after `x`, if only the variance changed."""
    variance = (1 - np.einsum("ij,ij->j", V, V)).clip(1e-14)
    weights, V = scores / variance, np.vstack([V, np.empty((2 * GROUP, len(P)))])
    loads = factor.next_rows(x[None])[0]
    left = max(1 - np.einsum("i,i", loads, loads), 1e-14)
    for k in range(len(factor.X), len(V)):
        known = np.einsum("i,ij->j", loads, V[:k])  # Not BLAS's threads.
        pivot = (left + factor.noise[-1]) ** 0.5
        V[k] = (factor.correlations(x[None], P)[0] - known) / pivot
        variance = (variance - V[k] ** 2).clip(1e-14)
        weights[(x == P).all(axis=1)] = 0.0
        yield (i := int((weights * variance).argmax()))
        x, loads, left = P[i], V[: k + 1, i], variance[i]


class _Pass(NamedTuple):
    """A job that begins the rows of `points`, the pick first, at `addresses`."""

    job: Job[int, None]
    points: Array
    addresses: list[int]
    depth: int


class Lookahead:
    """The begun rows of one store.

    Attributes:
        scores: The last acquisition's at the candidates, if it told them.
    """

    def __init__(self, width: int) -> None:
        self.scores: Array | None = None
        self._width, self._slots = width, dict[int, Array]()
        self._begun: dict[bytes, tuple[int, int]] = {}  # A point's depth and address.
        self._pass: _Pass | None = None

    def begin(
        self,
        x: Array,
        factor: Factor,
        columns: Array,
        stored: Array,
        rows: list[Array],
        guess: bool,
    ) -> None:
        """Start on the row of `x`, and with `guess` on those of the likely next.

        `stored` has the addresses of the factor's rows and of the next, among the
        store's `rows`.
        """
        self._cancel()
        scores, self.scores, n = self.scores, None, len(factor.X)
        carry, points = Carry(np.empty((0, 0))), x[None]
        guess = guess and n >= _LEAST_ROWS and n * self._width >= _LEAST_VALUES
        if found := self._begun.get(x.tobytes()):
            carry = carry._replace(begun=self._slots[found[1]], depth=found[0])
        elif guess and scores is not None:
            points = np.vstack([x, self._guesses(x, factor, columns, stored, scores)])
            stored = np.append(stored, self._free(len(points) - 1))
        job = begin_rows(factor, points, columns, stored, carry, (rows, self._slots))
        self._pass = _Pass(job, points, stored[n:].tolist(), n)

    def _guesses(
        self, x: Array, factor: Factor, columns: Array, stored: Array, scores: Array
    ) -> Array:
        top = _shortlist(scores)
        P = np.ascontiguousarray(columns[:, top].T)
        V = gathered(stored[: len(factor.X)], self._width, top)
        picks: list[int] = []
        for i in _greedy(factor, x, P, V, scores[top]):
            if i not in picks and P[i].tobytes() not in self._begun:
                picks.append(i)
            if len(picks) == GROUP - 1:
                break
        return P[picks]

    def _free(self, count: int) -> Array:
        """The addresses of unused slots. The oldest guesses make room."""
        if not self._slots:
            self._slots = {r.ctypes.data: r for r in aligned_rows(SLOTS, self._width)}
        while len(self._begun) + count > SLOTS:
            del self._begun[next(iter(self._begun))]
        used = {address for _, address in self._begun.values()}
        return np.array([a for a in self._slots if a not in used][:count], np.intp)

    def _cancel(self) -> None:
        if self._pass is not None:
            self._pass.job.cancel()
        self._pass = None

    def take(self, carry: Carry, factor: Factor, kept: int, rows: list[Array]) -> Carry:
        """End the pass, and give a sweep that adds one run what is known of its row.

        The sweep is to `factor` from the first `kept` of the store's `rows`.
        """
        self._begun = {x: own for x, own in self._begun.items() if own[0] <= kept}
        key, last = factor.X[-1].tobytes(), self._pass
        if carry.summed and len(factor.X) == kept + 1:
            if found := self._begun.pop(key, None):
                carry = carry._replace(begun=self._slots[found[1]], depth=found[0])
            wanted = last and (last.depth, last.points[0].tobytes()) == (kept, key)
            if last and wanted and last.job.finish():
                carry = carry._replace(begun=rows[kept], depth=kept)
                for x, address in zip(last.points[1:], last.addresses[1:], strict=True):
                    self._begun[x.tobytes()] = kept, address
        self._cancel()
        return carry
