"""A rough response that varies along a few directions, none of which is an input.

The directions are the principal axes of the surrogate's gradients. The inputs are
turned to those, the kernel learns a length along each, and its gradients give better
axes.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw.models._evidence import Evidence
from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._pooling import pooled
from botorch_glw.models._runs import Runs
from botorch_glw.posteriors.exact._kernels import correlation, decay_rate
from botorch_glw.posteriors.exact._posterior import EXACT_TREND
from botorch_glw.sampling._crowding import crowding

_TURNS = 6
_PROGRESS = 2.0  # In nats, the least that a turn must gain.


def _axes(runs: Runs, fit: Fit) -> tuple[Array, Array]:
    """The principal axes of the kernel part's directions of steepest ascent, and sizes.

    Each run counts alike, or the few on a cliff would decide. A trend needs no axis.
    """
    best, U = fit.best, fit.hypothesis.inputs(runs.X)
    (mean, K), lengths = fit.prior(runs), np.exp(best.theta[: runs.dim])
    weights = linalg.cho_solve(linalg.cho_factor(K), fit.warp.inverse(runs.y) - mean)
    squares = cdist(U / lengths, U / lengths, "sqeuclidean")
    pulls = correlation(squares, best.nu) * decay_rate(squares, best.nu) * weights
    G = (pulls @ U - pulls.sum(axis=1)[:, None] * U) / lengths**2
    G /= np.linalg.norm(G, axis=1, keepdims=True).clip(1e-300)
    sizes, axes = np.linalg.eigh(G.T @ G / len(G))
    return axes[:, ::-1], sizes[::-1].clip(1e-8) ** 0.5


def _turned(evidence: Evidence, fit: Fit) -> Fit:
    """The fit along its own axes, from lengths that fall with the slope along each."""
    runs, (axes, sizes) = evidence.runs, _axes(evidence.runs, fit)
    theta = fit.best.theta.copy()
    rates = np.linalg.norm(np.exp(-theta[: runs.dim, None]) * axes, axis=0)
    theta[: runs.dim] = -np.log(rates[0] * sizes / sizes[0])
    hypothesis = fit.hypothesis.but(inputs=fit.hypothesis.inputs.turned(axes))
    return evidence.fit(hypothesis, fit.best.nu, theta, "best")


def with_projection(
    runs: Runs, earlier: Fit | None, search: Callable[[Runs], Fit]
) -> Fit:
    """The better of the fits along the inputs and along learned axes."""
    fit, dim = search(runs), runs.dim
    smooth = fit.best.nu == math.inf or fit.best.variance < EXACT_TREND**2
    if (
        smooth
        or dim < 2
        or crowding(dim) == 1
        or not 6 * dim <= len(runs) == len(runs.enough())
    ):
        return fit
    evidence, starts = Evidence(runs), [fit]
    if (
        earlier
        and earlier.hypothesis.inputs.is_turned
        and len(earlier.best.theta) == len(fit.best.theta)
    ):
        again = fit.hypothesis.but(
            inputs=earlier.hypothesis.inputs, trend=earlier.hypothesis.trend
        )
        starts.append(evidence.fit(again, earlier.best.nu, earlier.best.theta, "best"))
    if (logs := runs.options.starts()[1:2]) and logs[
        0
    ].key != fit.hypothesis.inputs.key:
        start = evidence.moved(fit, inputs=logs[0])
        starts.append(
            evidence.fit(start.hypothesis, fit.best.nu, start.best.theta, "best")
        )
    found = [fit, *starts]
    for start in starts:
        last = start.score if start.hypothesis.inputs.is_turned else math.inf
        for _ in range(_TURNS):
            found.append(start := _turned(evidence, start))
            if not start.score < last - _PROGRESS:
                break
            last = start.score
    return pooled(found).but(warm_starts=fit.warm_starts)
