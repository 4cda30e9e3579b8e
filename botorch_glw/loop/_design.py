"""The first runs, which are made before there is a model, and the results so far."""

from __future__ import annotations  # So that help() shows aliases by name.

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from botorch_glw._arrays import many_inputs
from botorch_glw._checks import Array, as_count, as_tensor
from botorch_glw.inputs._boxed import BoxedInputs
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.inputs._normals import sobol

_WIDENING = 2.0
# Many inputs put all points of one width on one shell. Rare events are near p_x's.
_WIDTHS_OF_MANY = (1.0, 1.4, 0.7)
_MOST_EXTRA = 20  # Points beyond those that settle a plane.
_LONGEST = 2**14  # Draws in search of new points, where all inputs are discrete.
_DIFFERENT = 1e-3  # Of the results' deviation: more than a solver's own jitter.


def size_of(candidates: CandidateSet) -> int:
    """Return the number of inputs, where all fields together count as five."""
    return len(candidates.joint.scalars) + 5 if candidates.fields else candidates.dim


def initial_size(dim: int) -> int:
    """Return how many successful evaluations come before the first fit."""
    return dim + 2 + min(dim, _MOST_EXTRA)


def _widths(dim: int) -> tuple[float, ...]:
    share = many_inputs(dim)
    widths = (_WIDENING ** (1 - share) * width**share for width in _WIDTHS_OF_MANY)
    return tuple(dict.fromkeys(widths))


def _distinct(X: Array) -> Array:
    return X[np.sort(np.unique(X, axis=0, return_index=True)[1])]


def _drawn(inputs: BoxedInputs, n: int, seed: int) -> Array:
    size = n
    widths = _widths(inputs.joint.dim)
    while True:
        parts = [inputs.draw(size, seed + i, (s,)) for i, s in enumerate(widths)]
        in_turn = np.hstack(parts).reshape(-1, inputs.joint.dim)[:size]
        X = _distinct(inputs.to_inputs(in_turn))
        if len(X) >= n or size >= _LONGEST:
            return X
        size = min(4 * size, _LONGEST)


def _chosen(candidates: CandidateSet, n: int, seed: int) -> Array:
    """Return the nearest unused candidate to each point of a Sobol sequence."""
    X = np.unique(candidates.points[candidates.masses > 0], axis=0)
    E = candidates.design_scores(X)  # A constant column is 0, so it moves no pick.
    lengths = (E**2).sum(axis=1)
    picks = []
    targets = special.ndtri(sobol(min(n, len(X)), E.shape[1], seed))
    for target, width in zip(targets, itertools.cycle(_widths(E.shape[1]))):
        picks.append((lengths - 2 * E @ (width * target)).argmin())
        lengths[picks[-1]] = np.inf
    return X[picks]


def first_points(candidates: CandidateSet, n: int, seed: int) -> Array:
    """Return `initial_design` for checked arguments, as an array."""
    if candidates.fields:
        E = np.random.default_rng([seed, 1]).standard_normal((n, candidates.dim))
        E[:, candidates.joint.scalars] *= 1.5
        return candidates.from_standard(E)
    if candidates.inputs is None:
        X = _chosen(candidates, n, seed + 1)
    else:
        X = candidates.insert_fixed(_drawn(candidates.inputs, n, seed + 1))
    if len(X) < n:
        X = _distinct(np.vstack([X, candidates.points]))
    return X[np.arange(n) % len(X)]


def initial_design(
    candidates: CandidateSet, n: int | None = None, seed: int = 0
) -> Tensor:
    """Return the `n x d` points to run before there is a model, from a widened p_x.

    A uniform design would put most points of a skewed input where it never is. If the
    candidates are given points, each point of the design is replaced by the nearest of
    them. No point is repeated while there is another,
    and a longer design starts with a shorter one.

    Args:
        candidates: The `CandidateSet` of the inputs' distribution, p_x.
        n: The number of points. The default is that of a `Study`: 2d + 2, and d + 22
            past 20 inputs. With a `RandomField` the default is 12, and two more for
            each scalar input.
        seed: The same seed gives the same points.

    Example:
        >>> initial_design(candidates).shape
        torch.Size([6, 2])
    """
    require_candidates(candidates)
    count = initial_size(size_of(candidates)) if n is None else as_count(n, "n")
    return as_tensor(first_points(candidates, count, as_count(seed, "seed", 0)))


class Results(NamedTuple):
    """Evaluations, in the order they ended.

    Attributes:
        X: The `n x d` inputs.
        Y: The `n x m` outputs, with NaN for a gap.
        Yvar: Their known variances, with NaN where there is none.
        sides: 1 where an output is only known to be above its entry of `Y`, -1 below
            it, and else 0. Such an entry may be infinite.
        excused: An `n x m` mask of the gaps that mark no region: the output was added
            after the run, or another run at that point has given it.
        series: The `n x T` values of each `Series`.
        size: The inputs' `size_of`, if that is not d.
    """

    X: Array
    Y: Array
    Yvar: Array
    sides: Array
    excused: Array = np.zeros((1, 1), bool)
    series: Any = {}
    size: int = 0

    def first(self, n: int) -> Results:
        """Return the first `n` evaluations."""
        series: Any = {own: values[:n] for own, values in self.series.items()}
        X, Y, Yvar, sides, excused = (part[:n] for part in self[:5])
        return Results(X, Y, Yvar, sides, excused, series, self.size)

    @property
    def gaps(self) -> Array:
        """An `n x m` mask of the outputs that are missing, and mark a region."""
        return np.isnan(self.Y) & ~self.excused

    @property
    def suffice(self) -> bool:
        """Whether every output has results enough to leave the first design."""
        return bool(
            np.isfinite(self.Y).sum(axis=0).min()
            >= initial_size(self.size or self.X.shape[1])
        )

    def conflict(self) -> tuple[int, int] | None:
        """Return two supposedly exact runs with equal inputs and different results."""
        exact = np.where((self.Yvar > 0) | (self.sides != 0), np.nan, self.Y)
        spread = np.ma.masked_invalid(self.Y).std(axis=0).filled(0.0)
        seen: dict[bytes, int] = {}
        for j, x in enumerate(self.X):
            i = seen.setdefault(x.tobytes(), j)
            if i < j and (abs(exact[i] - exact[j]) > _DIFFERENT * spread).any():
                return i, j
        return None
