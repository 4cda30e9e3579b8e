"""The first samples, taken before there is a model."""

from botorch_glw._checks import Array
from botorch_glw.sampling._quadrature import Quadrature


def initial_size(dim: int) -> int:
    """How many successful evaluations come before the first fit."""
    return 2 * dim + 2


def initial_design(rule: Quadrature, n: int, seed: int) -> Array:
    """The first `n` points of a Sobol sequence from p_x, widened twofold.

    A uniform design would put most points of a skewed input where it never is.
    """
    inputs = rule.inputs
    assert inputs is not None
    return inputs.to_inputs(inputs.draw(n, seed + 1, scales=(2.0,)))
