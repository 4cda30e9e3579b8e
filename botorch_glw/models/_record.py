"""Choosing the surrogate's kernel and input scales from the data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._input_maps import InputMap
from botorch_glw.models._marginal_likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors.exact._kernels import correlation
from botorch_glw.posteriors.exact._trend import trend_at

KERNELS = (math.inf, 2.5, 1.5)
_LOG_RATIO = 20.0  # An input whose positive bounds span this may be taken in logs.
# Data is rounded to this, far below the nugget's noise, before the search. The same
# response in other units then gives the very same hyperparameters.
GRID = 2.0**-22
GROWTH = 1.12  # Refit when the data has grown by this factor,
SURPRISE = 4.0  # or a new value is this many standard deviations from its prediction.


@dataclass(frozen=True)
class ScatterFit:
    """A random simulator's scatter, in standardized units. See `ScatterLikelihood`.

    Attributes:
        best: The hyperparameters of the log deviation's GP.
        noise: The variance of each result.
    """

    best: Optimum
    targets: Array
    variances: Array
    weights: Array
    noise: Array
    shape: Array
    root: Array


@dataclass(frozen=True)
class Hyperparameters:
    """Everything that a fit decides.

    Attributes:
        box: The `2 x d` box that is mapped to the unit cube.
        logs: Which inputs are taken in logs first.
        centre: The mean that standardizes the response.
        scale: Its standard deviation.
        best: The chosen kernel and its hyperparameters.
        rivals: The optimum of each kernel tried, from which the next fit starts.
        inputs: Learned scales of the inputs, which replace `box` and `logs`.
        warp: From the GP to the response. `centre` and `scale` are of the GP.
        outliers: The rows whose results are set aside.
        scatter: That of a random simulator.
    """

    box: Array
    logs: Array
    centre: float
    scale: float
    best: Optimum
    warm_starts: dict[float, Array]
    inputs: InputMap | None = None
    warp: Warp = IDENTITY
    outliers: tuple[int, ...] = ()
    scatter: ScatterFit | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        names = {"link": "warp", "wild": "outliers", "rivals": "warm_starts"}
        vars(self).update({names.get(key, key): value for key, value in state.items()})


def in_logs(X: Array, logs: Array) -> Array:
    """`X` with the columns `logs` replaced by their base-10 logarithms."""
    X = X.copy()
    X[:, logs] = np.log10(X[:, logs])
    return X


def model_inputs(X: Array, fit: Hyperparameters) -> Array:
    """`X` as the kernel and the trend see it."""
    if fit.inputs is not None:
        return fit.inputs(X)
    lower, upper = in_logs(fit.box, fit.logs)
    return (in_logs(X, fit.logs) - lower) / (upper - lower)


def covariance(best: Optimum, A: Array, B: Array) -> Array:
    """The kernel between two sets of transformed points."""
    lengths = np.exp(best.theta[: A.shape[1]])
    squares = cdist(A / lengths, B / lengths, "sqeuclidean")
    return best.variance * correlation(squares, best.nu)


def prior(X: Array, fit: Hyperparameters) -> tuple[Array, Array]:
    """The GP's mean and covariance at `X`, with its noise, before the warp."""
    best, U = fit.best, model_inputs(X, fit)
    mean = best.mean + trend_at(U, best.slopes, best.curvatures)
    K = covariance(best, U, U)
    K[np.diag_indices(len(X))] += best.noise
    return fit.centre + fit.scale * mean, fit.scale**2 * K


def enough_rows(n: int, dim: int) -> Array:
    """Evenly spread rows, enough to decide between models at a bounded cost."""
    return np.linspace(0, n - 1, min(n, max(512, 4 * dim))).round().astype(int)


def is_constant(y: Array) -> bool:
    """Whether the values differ by no more than rounding."""
    return bool(np.ptp(y) <= 1e-14 * abs(y).max())


def default_hyperparameters(y: Array, box: Array) -> Hyperparameters:
    """A safe choice for data that decides nothing."""
    dim = box.shape[1]
    scale = (abs(y[0]) or 1.0) if is_constant(y) else y.std(ddof=1)
    theta = np.full(dim, math.log(0.15 * math.sqrt(dim)))
    best = Optimum(math.inf, 2.5, theta, 0.0, 1.0, NUGGET)
    return Hyperparameters(box, np.zeros(dim, bool), y.mean(), scale, best, {})


def select(
    X: Array,
    y: Array,
    noise: Array | float | None,
    box: Array,
    earlier: Hyperparameters | None,
) -> Hyperparameters:
    """Maximize the marginal likelihood over kernels and over logarithms of inputs.

    Raises:
        LinAlgError: If no kernel gives a covariance that can be factorized.
    """
    centre, scale = y.mean(), y.std(ddof=1)
    values = np.round((y - centre) / scale / GRID) * GRID
    if isinstance(noise, np.ndarray):
        noise = noise / scale**2
    lowest = np.minimum(box[0], X.min(axis=0))
    eligible = (lowest > 0) & (box[1] > _LOG_RATIO * box[0])
    logs = eligible & (earlier is not None and earlier.logs)
    warm = {} if earlier is None else earlier.warm_starts

    def likelihood(logs: Array) -> MarginalLikelihood:
        lower, upper = in_logs(box, logs)
        unit = (in_logs(X, logs) - lower) / (upper - lower)
        return MarginalLikelihood(unit, values, noise)

    def each_kernel(logs: Array) -> list[tuple[Optimum, Array]]:
        current = likelihood(logs)
        optima = (current.maximize(nu, warm.get(nu)) for nu in KERNELS)
        return [(optimum, logs) for optimum in optima if optimum is not None]

    with serial_blas():
        found = each_kernel(logs)
        if not np.array_equal(logs, eligible):
            found += each_kernel(eligible)
        if not found:
            raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
        found.sort(key=lambda pair: -pair[0].cost)
        best, logs = found[-1]
        for i in np.flatnonzero(eligible):
            flipped = logs ^ (np.arange(len(logs)) == i)
            other = likelihood(flipped).maximize(best.nu, best.theta)
            if other is not None and other.cost < best.cost:
                logs, best = flipped, other
    warm_starts = {optimum.nu: optimum.theta for optimum, _ in (*found, (best, logs))}
    return Hyperparameters(box, logs, centre, scale, best, warm_starts)
