"""A small sample of p_x that is dense around the limit of a focus."""

import numpy as np
from scipy import special

from botorch_glw._checks import Array
from botorch_glw._compute.threads import serial_blas
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._row_store import require_finite_moments
from botorch_glw.posteriors._warp import Warp
from botorch_glw.response._focus import Focus, sign_of
from botorch_glw.response.estimation._draws import TailSample
from botorch_glw.response.estimation._tails import Tail
from botorch_glw.sampling._adapted import sample_around
from botorch_glw.sampling._quadrature import Quadrature

REACH = (
    1.5  # The surrogate's deviations are stretched by this in looking for the limit.
)
_RAREST = 1e-11  # A threshold beyond this probability is approached from here.
_SIZES = 2048, 2048, 8192  # Two pilots, and the sample.


def limit_of(focus: Focus, warp: Warp, sample: TailSample) -> tuple[float, int]:
    """The latent level of a focus, and the sign of its rarer side.

    A threshold that nothing may reach is moved in to the most extreme level that can.
    """
    sign, mean, weights = sign_of(focus.tail), sample.mean, sample.weights
    if focus.probability is not None:
        asked = Tail(mean, weights, sign).level(np.array(focus.probability))
    else:
        asked = warp.threshold(np.array(focus.threshold))
    level = float(np.clip(asked, *warp.span()))
    rare = 1 if weights[mean > level].sum() < 0.5 else -1
    hopes = mean + 2 * rare * sample.std
    if weights[rare * (hopes - level) > 0].sum() < _RAREST:
        level = float(Tail(hopes, weights, rare).level(np.array(_RAREST)))
    return level, rare


def chance_beyond(sample: TailSample, level: float, sign: int) -> Array:
    """For each point, the generous chance that its response is beyond `level`."""
    return special.ndtr(
        sign * (sample.mean - level) / (REACH * sample.std).clip(1e-150)
    )


def near_limit(
    posterior: ScalarPosterior,
    warp: Warp,
    quadrature: Quadrature,
    moments: tuple[Array, Array],
    focus: Focus,
) -> TailSample:
    """About 12,000 points, by the cross-entropy method from the candidates.

    They are the candidates themselves, with `moments`, if no more can be drawn.
    """
    sample = TailSample(
        posterior, quadrature.X, quadrature.weights, moments[0], np.sqrt(moments[1])
    )
    if quadrature.inputs is None:
        return sample
    for stage, count in enumerate(_SIZES):
        mass = sample.weights * chance_beyond(sample, *limit_of(focus, warp, sample))
        with serial_blas():
            X, weights = sample_around(
                quadrature, sample.X, mass, count, 10 * posterior.size + 3 * stage
            )
        mean, variance = require_finite_moments(*posterior.bulk_moments(X))
        sample = TailSample(posterior, X, weights, mean, np.sqrt(variance))
    return sample
