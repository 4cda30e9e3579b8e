"""The first samples, taken before there is a model."""

import itertools

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.sampling._mixture import BoxedInputs
from botorch_glw.sampling._proposal import sobol
from botorch_glw.sampling._quadrature import Quadrature

MANY_INPUTS = 20  # Past this, a few hundred runs cannot settle each input apart.
_WIDENING = 2.0
# Many inputs put all points of one width on one shell. Rare events are near p_x's.
_WIDTHS_OF_MANY = (1.0, 1.4, 0.7)
_LONGEST = 2**14  # Draws in search of new points, where all inputs are discrete.


def initial_size(dim: int) -> int:
    """How many successful evaluations come before the first fit."""
    return dim + 2 + min(dim, MANY_INPUTS)


def _widths(dim: int) -> tuple[float, ...]:
    return _WIDTHS_OF_MANY if dim > MANY_INPUTS else (_WIDENING,)


def _distinct(X: Array) -> Array:
    return X[np.sort(np.unique(X, axis=0, return_index=True)[1])]


def _drawn(inputs: BoxedInputs, n: int, seed: int) -> Array:
    size, widths = n, _widths(inputs.joint.dim)
    while True:
        parts = [inputs.draw(size, seed + i, (s,)) for i, s in enumerate(widths)]
        in_turn = np.hstack(parts).reshape(-1, inputs.joint.dim)[:size]
        X = _distinct(inputs.to_inputs(in_turn))
        if len(X) >= n or size >= _LONGEST:
            return X
        size = min(4 * size, _LONGEST)


def _chosen(quadrature: Quadrature, n: int, seed: int) -> Array:
    """For each point of the sequence, the nearest candidate that is still free."""
    X = np.unique(quadrature.X[quadrature.weights > 0], axis=0)
    varied = np.ptp(X, axis=0) > 0
    if not varied.any():
        return X
    E = quadrature.to_standard(X)[:, varied]
    lengths, picks = (E**2).sum(axis=1), []
    targets = special.ndtri(sobol(min(n, len(X)), E.shape[1], seed))
    for target, width in zip(targets, itertools.cycle(_widths(E.shape[1]))):
        picks.append((lengths - 2 * E @ (width * target)).argmin())
        lengths[picks[-1]] = np.inf
    return X[picks]


def initial_design(quadrature: Quadrature, n: int, seed: int) -> Array:
    """The first `n` points of a Sobol sequence from p_x, widened.

    A uniform design would put most points of a skewed input where it never is. A set
    that cannot draw gives its nearest candidates. No point is repeated while there is
    another, and a longer design starts with a shorter one.
    """
    if quadrature.inputs is None:
        X = _chosen(quadrature, n, seed + 1)
    else:
        X = quadrature.insert_fixed(_drawn(quadrature.inputs, n, seed + 1))
    if len(X) < n:
        X = _distinct(np.vstack([X, quadrature.X]))
    return X[np.arange(n) % len(X)]
