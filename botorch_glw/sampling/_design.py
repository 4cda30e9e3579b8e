"""The first samples, taken before there is a model."""

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw.sampling._mixture import BoxedInputs
from botorch_glw.sampling._proposal import sobol
from botorch_glw.sampling._quadrature import Quadrature

MANY_INPUTS = 20  # Past this, a few hundred runs cannot settle each input apart.
_WIDENING = 2.0
_LONGEST = 2**14  # Draws in search of new points, where all inputs are discrete.


def initial_size(dim: int) -> int:
    """How many successful evaluations come before the first fit."""
    return 2 * dim + 2


def _distinct(X: Array) -> Array:
    return X[np.sort(np.unique(X, axis=0, return_index=True)[1])]


def _drawn(inputs: BoxedInputs, n: int, seed: int) -> Array:
    size = n
    while True:
        X = _distinct(inputs.to_inputs(inputs.draw(size, seed, scales=(_WIDENING,))))
        if len(X) >= n or size >= _LONGEST:
            return X
        size = min(4 * size, _LONGEST)


def _chosen(rule: Quadrature, n: int, seed: int) -> Array:
    """For each point of the sequence, the nearest candidate that is still free."""
    X = np.unique(rule.X[rule.weights > 0], axis=0)
    varied = np.ptp(X, axis=0) > 0
    if not varied.any():
        return X
    E = rule.to_standard(X)[:, varied]
    lengths, picks = (E**2).sum(axis=1), []
    for target in _WIDENING * special.ndtri(sobol(min(n, len(X)), E.shape[1], seed)):
        picks.append((lengths - 2 * E @ target).argmin())
        lengths[picks[-1]] = np.inf
    return X[picks]


def initial_design(rule: Quadrature, n: int, seed: int) -> Array:
    """The first `n` points of a Sobol sequence from p_x, widened twofold.

    A uniform design would put most points of a skewed input where it never is. A set
    that cannot draw gives its nearest candidates. No point is repeated while there is
    another, and a longer design starts with a shorter one.
    """
    if rule.inputs is None:
        X = _chosen(rule, n, seed + 1)
    else:
        X = rule.insert_fixed(_drawn(rule.inputs, n, seed + 1))
    if len(X) < n:
        X = _distinct(np.vstack([X, rule.X]))
    return X[np.arange(n) % len(X)]
