"""p_x with one more input: the standard normal score of a simulator's scatter."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.inputs._normals import log_normal
from botorch_glw.sampling._mixture import BoxedInputs, normalized
from botorch_glw.sampling._quadrature import Quadrature

_SCALE, _LIMIT = 1.8, 8.0  # Of the scores that are drawn.
_POINTS = 2**19  # Given points are repeated with other scores, up to this many.


def _scores(n: int, seed: int) -> Array:
    """A column of widened normals, even along any stretch of it."""
    shares = (
        np.arange(n) * (5**0.5 - 1) / 2 + np.random.default_rng(seed).random()
    ) % 1
    return (_SCALE * special.ndtri(shares)).clip(-_LIMIT, _LIMIT)[:, None]


@dataclass(frozen=True)
class ScatterInputs:
    """The part of `BoxedInputs` that the sampling of tails needs."""

    base: BoxedInputs

    @property
    def truncation(self) -> float:
        return self.base.truncation

    @property
    def default_cut(self) -> float:
        return self.base.default_cut

    def draw(self, n: int, seed: int) -> Array:
        return np.hstack([self.base.draw(n, seed), _scores(n, seed)])

    def log_proposal(self, E: Array) -> Array:
        return self.base.log_proposal(E[:, :-1]) + log_normal(E[:, -1:], _SCALE)

    def contains(self, E: Array) -> Array:
        return self.base.contains(E[:, :-1])

    def to_inputs(self, E: Array) -> Array:
        return np.hstack([self.base.to_inputs(E[:, :-1]), E[:, -1:]])


@dataclass(frozen=True, eq=False)
class ScatterQuadrature(Quadrature):
    """Its densities, names and fixed columns remain those of `base`.

    Attributes:
        base: The quadrature without the last column.
    """

    base: Quadrature = field(kw_only=True)

    @classmethod
    def of(cls, base: Quadrature) -> "ScatterQuadrature":
        """The points of `base`, in order, once or several times over."""
        copies = max(_POINTS // len(base.X), 1) if base.inputs is None else 1
        z = _scores(copies * len(base.X), 0).reshape(-1, copies).T.reshape(-1, 1)
        ratios = normalized(log_normal(z) - log_normal(z, _SCALE))
        weights = np.tile(base.weights, copies) * ratios
        changed = {
            "X": np.hstack([np.tile(base.X, (copies, 1)), z]),
            "weights": weights / weights.sum(),
            "bounds": np.hstack([base.bounds, [[-_LIMIT], [_LIMIT]]]),
            "inputs": base.inputs and ScatterInputs(base.inputs),
        }
        kept = {f.name: getattr(base, f.name) for f in dataclasses.fields(Quadrature)}
        return cls(**(kept | changed), base=base)

    def to_standard(self, X: Array) -> Array:
        return np.hstack([self.base.to_standard(X[:, :-1]), X[:, -1:]])

    def from_standard(self, E: Array) -> Array:
        return np.hstack([self.base.from_standard(E[:, :-1]), E[:, -1:]])

    def values(self, i: int) -> Array | None:
        return self.base.values(i) if i < self.base.dim else None
