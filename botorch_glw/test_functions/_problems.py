"""The test problems: the paper's, and the borehole function."""

import functools
import math
from abc import abstractmethod

import numpy as np
import torch
from botorch.test_functions.base import BaseTestProblem
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.special import expit
from scipy.stats import lognorm, norm, uniform
from torch import Tensor

from botorch_glw._arrays import as_numpy, in_chunks
from botorch_glw._checks import Array, as_count
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._threads import compiled, computation

_FEATURES = 2048
# The classical Runge-Kutta method: each stage's time in half steps, and its share.
_STAGES = (0, 1 / 6), (1, 1 / 3), (1, 1 / 3), (2, 1 / 6)
_BOREHOLE_RANGES = [
    (63070.0, 115600.0),
    (990.0, 1110.0),
    (63.1, 116.0),
    (700.0, 820.0),
    (1120.0, 1680.0),
    (9855.0, 12045.0),
]


class Simulator(Stored, BaseTestProblem):
    """A BoTorch test problem whose inputs have the distribution `p_x`.

    As in most of the paper's problems, the default is two standard normal inputs.
    """

    dim = 2
    p_x = [norm()] * 2
    _bounds = [(-6.0, 6.0)] * 2
    _check_grad_at_opt = False
    bounds: Tensor

    @property
    def continuous_inds(self) -> list[int]:  # type: ignore[override]
        """The inputs that are continuous, which are all."""
        return list(range(self.dim))

    @abstractmethod
    def _simulate(self, X: Array) -> Array:
        """Return the `n` responses at `n x d` inputs."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        values = self._simulate(as_numpy(X.double()).reshape(-1, self.dim))
        return X.new_tensor(values).reshape(X.shape[:-1])


@functools.cache
def _karhunen_loeve(duration: float, length: float, count: int) -> Array:
    """Return two modes of a process of covariance 0.1 exp(-tau^2 / (2 length^2)).

    Returns:
        A `count x 2` array: sqrt(lambda_i) phi_i at even times over [0, duration].
        Each mode starts positive, since an eigenvector's sign depends on the platform.
    """
    nodes, step = np.linspace(0, duration, 501, retstep=True)
    covariance = 0.1 * np.exp(-0.5 * ((nodes[:, None] - nodes) / length) ** 2)
    values, vectors = eigh(covariance * step, subset_by_index=(499, 500))
    modes = (vectors * np.sign(vectors[0]) * np.sqrt(values / step))[:, ::-1]
    return CubicSpline(nodes, modes)(np.linspace(0, duration, count))


@compiled
def _acceleration(is_ship: bool, u: float, v: float, p: float, q: float) -> float:
    """Return u'' of the ship or the oscillator, given u, v = u' and two forcings."""
    if is_ship:
        return q - 0.1 * v * (1 + abs(v)) - (1 + p) * u - 0.1 * u**3
    restoring = min(abs(u), 0.5) + 0.1 * max(abs(u) - 1.5, 0.0) ** 3
    return p + q - 1.5 * v - math.copysign(restoring, u)


@compiled
def _integrate(is_ship: bool, weights: Array, modes: Array, dt: Array) -> Array:
    """Integrate `_acceleration` from rest, by classical Runge-Kutta.

    Args:
        is_ship: Which of the two equations is meant.
        weights: `2 x n`, for `n` oscillators. A forcing is a weight times a mode.
        modes: The two modes in columns, with a row for each half step.
        dt: The `n` time steps.

    Returns:
        The greatest size of u for each ship, or else the sum of u over the steps.
    """
    n = len(dt)
    result = np.zeros(n)
    us = np.zeros(n)
    vs = np.zeros(n)
    for k in range(0, len(modes) - 1, 2):  # Time is outermost, so the points overlap.
        for i in range(n):
            u = us[i]
            v = vs[i]
            h = dt[i]
            du = 0.0
            dv = 0.0
            for halves, share in _STAGES:
                p = weights[0, i] * modes[k + halves, 0]
                q = weights[1, i] * modes[k + halves, 1]
                at = u + h * halves / 2 * du
                du = v + h * halves / 2 * dv
                dv = _acceleration(is_ship, at, du, p, q)
                us[i] += h * share * du
                vs[i] += h * share * dv
            result[i] = max(result[i], abs(us[i])) if is_ship else result[i] + us[i]
    return result


class Oscillator(Simulator):
    """The mean displacement of a nonlinear oscillator under random forcing.

    `u'' + 1.5 u' + F(u) = xi(t)` from rest, over [0, 25]. The two standard normal
    inputs weigh the Karhunen-Loeve modes of `xi`.

    A call takes a `... x 2` tensor of inputs, and returns the `...` responses.

    Example:
        >>> f = Oscillator()
        >>> values = f(torch.zeros(5, 2, dtype=torch.double))
    """

    def _simulate(self, X: Array) -> Array:
        steps = 1000
        modes = _karhunen_loeve(25.0, 4.0, 2 * steps + 1)
        dt = np.full(len(X), 25 / steps)
        return _integrate(False, X.T.copy(), modes, dt) / (steps + 1)


class Pandemic(Simulator):
    """The infected at the end of an SIR epidemic, in tens of millions.

    The two standard normal inputs weigh the Karhunen-Loeve modes of the infection
    rate. The parameters are those that the authors ran.

    A call takes a `... x 2` tensor of inputs, and returns the `...` responses.

    Example:
        >>> f = Pandemic()
        >>> values = f(torch.zeros(5, 2, dtype=torch.double))
    """

    def _simulate(self, X: Array) -> Array:
        susceptible = 1e8
        infected = np.full(len(X), 50.0)
        dt = 0.1
        for modes in _karhunen_loeve(1.0, 1.0, 450)[:-1]:
            new = 3e-9 * (X @ modes + 2.55) * infected * susceptible
            susceptible -= dt * new
            infected += dt * (new - 0.25 * infected)
        return infected / 1e7


class ShipRoll(Simulator):
    """The largest roll angle of a ship that meets a wave group.

    The inputs are the wave period, N(15, 3.75^2), and the angle to the crests,
    N(pi/2, (pi/8)^2). The response is symmetric about pi/2, so the box holds the lower
    half of the angles.

    A call takes a `... x 2` tensor of inputs, and returns the `...` responses.

    Example:
        >>> f = ShipRoll()
        >>> values = f(torch.tensor([[15.0, 1.0]], dtype=torch.double))
    """

    _bounds = [(1.0, 30.0), (0.0, math.pi / 2)]
    p_x = [norm(15, 3.75), norm(math.pi / 2, math.pi / 8)]

    def _simulate(self, X: Array) -> Array:
        steps = 4000  # The result is good to about 2e-4.
        period, angle = X.T
        phase = np.linspace(0.0, 10.0, 2 * steps + 1)  # Time, in wave periods.
        eta = np.exp(-0.5 * ((phase - 5) / 2) ** 2) * np.sin(2 * math.pi * phase)
        weights = np.array([np.sin(angle), np.cos(angle)])
        return _integrate(True, weights, np.c_[eta, eta], 10 * period / steps)


class GaussianProcessDraw(Simulator):
    """A draw from a GP of variance 4 and length scale 1, with standard normal inputs.

    The draw is a sum of 2,048 random Fourier features.

    A call takes a `... x dim` tensor of inputs, and returns the `...` responses.

    Args:
        kernel: "rbf", or "matern" for Matern 3/2.
        dim: The number of inputs. The paper has 2 and 3.
        seed: The same seed gives the same function.
        noise_std: The standard deviation of added noise.
        negate: Whether to negate the response.
        dtype: The type of `bounds`.

    Example:
        >>> f = GaussianProcessDraw("matern", dim=3, seed=7)
        >>> values = f(torch.zeros(5, 3, dtype=torch.double))
    """

    def __init__(
        self,
        kernel: str = "rbf",
        dim: int = 2,
        seed: int = 0,
        noise_std: float | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
    ) -> None:
        if str(kernel).lower() not in ("rbf", "matern"):
            raise InputError(f'`kernel` must be "rbf" or "matern", not {kernel!r}.')
        self.dim = as_count(dim, "dim")
        self._bounds = [(-5.0, 5.0)] * self.dim
        self.p_x = [norm()] * self.dim
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)
        rng = np.random.default_rng(as_count(seed, "seed", 0))
        frequencies = rng.standard_normal((self.dim, _FEATURES))
        if kernel.lower() == "matern":  # Its spectrum is Student's t with 3 degrees.
            frequencies /= np.sqrt(rng.chisquare(3, _FEATURES) / 3)
        self._frequencies = torch.from_numpy(frequencies)
        self._phases = torch.from_numpy(rng.uniform(0, 2 * math.pi, _FEATURES))
        amplitudes = rng.normal(0, 2 * math.sqrt(2 / _FEATURES), _FEATURES)
        self._amplitudes = torch.from_numpy(amplitudes)

    @computation
    def _simulate(self, X: Array) -> Array:
        def at(chunk: Tensor) -> Tensor:
            waves = torch.addmm(self._phases, chunk, self._frequencies).cos_()
            return waves @ self._amplitudes

        return in_chunks(at, X, 256)


class Logistic(Simulator):
    """The logistic function `1 / (1 + exp(-x))` of one standard normal input.

    With an exact surrogate, the likelihood weight of this function is its derivative,
    whatever the input's distribution. So the plain weight does not stress its tails.

    A call takes a `... x 1` tensor of inputs, and returns the `...` responses.

    Example:
        >>> f = Logistic()
        >>> values = f(torch.zeros(5, 1, dtype=torch.double))
    """

    dim = 1
    _bounds = [(-6.0, 6.0)]
    p_x = [norm()]

    def _simulate(self, X: Array) -> Array:
        return expit(X[:, 0])


class Borehole(Simulator):
    """The flow of water through a borehole, in cubic metres a year.

    The inputs are its radius `rw` (normal), the radius of influence `r` (lognormal),
    and the uniform `Tu`, `Hu`, `Tl`, `Hl`, `L` and `Kw`. The box holds six standard
    deviations of the first two. The flow exceeds 197.766 with probability 1e-3, and
    304.40 with probability 1e-6.

    A call takes a `... x 8` tensor of inputs, and returns the `...` responses.

    Example:
        >>> f = Borehole()
        >>> values = f(f.bounds.mean(dim=0, keepdim=True))
    """

    dim = 8
    _bounds = [
        (0.1 - 6 * 0.0161812, 0.1 + 6 * 0.0161812),
        (math.exp(7.71 - 6 * 1.0056), math.exp(7.71 + 6 * 1.0056)),
        *_BOREHOLE_RANGES,
    ]
    p_x = [
        norm(0.1, 0.0161812),
        lognorm(1.0056, scale=math.exp(7.71)),
        *(uniform(low, high - low) for low, high in _BOREHOLE_RANGES),
    ]

    def _simulate(self, X: Array) -> Array:
        rw, r, Tu, Hu, Tl, Hl, L, Kw = X.T
        log_ratio = np.log(r / rw)
        resistance = log_ratio * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw)
        return 2 * math.pi * Tu * (Hu - Hl) / resistance
