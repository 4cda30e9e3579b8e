"""Beginning the rows of the likely next picks, in a pass that is made anyway.

A row of V does not depend on its run's result, and a pass waits for memory, so it has
arithmetic to spare. If a guess is picked, its row needs only the rows that came since.
A wrong guess changes no result.
"""

from collections.abc import Callable, Iterator

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.memory import aligned_rows
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._sweep import GROUP, Carry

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


def _greedy(factor: Factor, P: Array, V: Array, scores: Array) -> Iterator[int]:
    """The picks among `P` after the factor's last run, if only the variance changed."""
    variance = (1 - np.einsum("ij,ij->j", V, V)).clip(1e-14)
    weights, V = scores / variance, np.vstack([V, np.empty((2 * GROUP, len(P)))])
    x, loads, pivot = factor.X[-1], factor.L[-1, :-1], factor.L[-1, -1]
    for k in range(len(factor.X) - 1, len(V)):
        known = np.einsum("i,ij->j", loads, V[:k])  # Not BLAS's threads.
        V[k] = (factor.correlations(x[None], P)[0] - known) / pivot
        variance = (variance - V[k] ** 2).clip(1e-14)
        weights[(x == P).all(axis=1)] = 0.0
        yield (i := int((weights * variance).argmax()))
        x, loads, pivot = P[i], V[: k + 1, i], (variance[i] + factor.noise[-1]) ** 0.5


class Lookahead:
    """The begun rows of one store.

    Attributes:
        scores: The last acquisition's at the candidates, if it told them.
    """

    def __init__(self, width: int) -> None:
        self.scores: Array | None = None
        self._width, self._slots = width, dict[int, Array]()
        self._begun: dict[bytes, tuple[int, int]] = {}  # A point's depth and address.

    def forget(self, kept: int) -> None:
        """Drop whatever rests on more than the first `kept` rows."""
        self._begun = {x: own for x, own in self._begun.items() if own[0] <= kept}

    def plan(
        self, carry: Carry, factor: Factor, columns: Array, V: Callable[[Array], Array]
    ) -> Carry:
        """For a sweep that adds the factor's last run: its begun row, or new guesses.

        `V` gives the other rows at some of the `columns`.
        """
        scores, self.scores, n = self.scores, None, len(factor.X)
        if found := self._begun.pop(factor.X[-1].tobytes(), None):
            return carry._replace(begun=self._slots[found[1]], depth=found[0])
        if scores is None or n < _LEAST_ROWS or n * self._width < _LEAST_VALUES:
            return carry
        top = _shortlist(scores)
        P = np.ascontiguousarray(columns[:, top].T)
        picks: list[int] = []
        for i in _greedy(factor, P, V(top), scores[top]):
            if i not in picks and P[i].tobytes() not in self._begun:
                picks.append(i)
            if len(picks) == GROUP - 1:
                break
        guesses = P[picks]
        return carry._replace(guesses=guesses, into=self._free(len(guesses)))

    def _free(self, count: int) -> Array:
        """The addresses of unused slots. The oldest guesses make room."""
        if not self._slots:
            self._slots = {r.ctypes.data: r for r in aligned_rows(SLOTS, self._width)}
        while len(self._begun) + count > SLOTS:
            del self._begun[next(iter(self._begun))]
        used = {address for _, address in self._begun.values()}
        return np.array([a for a in self._slots if a not in used][:count], np.intp)

    def record(self, carry: Carry, depth: int) -> None:
        """The sweep has ended, and has begun the rows of its guesses."""
        for x, address in zip(carry.guesses, carry.into.tolist(), strict=True):
            self._begun[x.tobytes()] = depth, address
