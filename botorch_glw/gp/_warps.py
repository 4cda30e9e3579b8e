"""Increasing maps from a Gaussian process's latent value u to the response y.

For a random simulator, u is mean(x) + exp(log_std(x)) shape(z). The standard normal z
counts as one more input. The response is then a deterministic function again, and all
that the package does with one holds for it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from botorch_glw._arrays import Frozen, interpolated, library
from botorch_glw._checks import Array, require_finite
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored

# A response beyond every threshold, such as a collapse. Unlike infinity, an objective
# can subtract it.
BEYOND = 1e100
_LARGEST_EXPONENT = 150.0  # It keeps a response below `BEYOND`.
_SCORES = np.linspace(-8.5, 8.5, 1701)
_NODES, _WEIGHTS = special.roots_hermitenorm(48)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class Warp(Stored, Frozen):
    """The map y = shift + scale h(u), then clipped and rounded. Here h is the identity.

    A subclass has another h. A negative `scale` mirrors u as well, so that y always
    rises with u. The methods take arrays or tensors, unless their types say otherwise.

    Attributes:
        power: A parameter of h.
        low: The least response. A result that equals it only bounds u.
        high: The greatest response.
        step: If it is not 0, the response is rounded to whole steps from `origin`.
        unbounded: 1 or -1 if the response only stands in for one beyond every
            threshold on that side, and otherwise 0.
    """

    shift: float = 0.0
    scale: float = 1.0
    power: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    step: float = 0.0
    origin: float = 0.0
    unbounded: float = 0.0

    def bend(self, u: Any) -> Any:
        """Return h(u)."""
        return u

    def unbend(self, h: Any) -> Any:
        """Return the inverse of `bend`."""
        return h

    def steepness(self, h: Any) -> Any:
        """Return the derivative of `bend` where its value is `h`."""
        return 1 + 0 * h

    def holds(self, y: Array) -> bool:
        """Return whether every result has a latent value."""
        return True

    def check(self, y: Array) -> None:
        """Refuse the argument `Y` unless every result has a latent value."""
        if not self.holds(require_finite(y, "Y")):
            raise InputError(
                f"`Y` has a value {'below' if self.scale > 0 else 'above'} "
                f"{self.shift:g}, which the model's learned scale cannot hold. Give "
                "all the data to `fit_surrogate`."
            )

    @property
    def sign(self) -> float:
        """The sign of `scale`."""
        return math.copysign(1.0, self.scale)

    @property
    def is_clipped(self) -> bool:
        """Whether the response has an atom at an end."""
        return self.low > -math.inf or self.high < math.inf

    def smooth(self, u: Any) -> Any:
        """Return the response before it is clipped or rounded."""
        return self.shift + self.scale * self.bend(self.sign * u)

    def inverse(self, y: Any) -> Any:
        """Return the inverse of `smooth`."""
        return self.sign * self.unbend((y - self.shift) / self.scale)

    def slope(self, y: Any) -> Any:
        """Return the derivative of `smooth` where its value is `y`."""
        return abs(self.scale) * self.steepness((y - self.shift) / self.scale)

    def __call__(self, u: Any) -> Any:
        """Return the response."""
        y = self.smooth(u)
        if self.step:
            y = self.origin + self.step * ((y - self.origin) / self.step).round()
        return y.clip(self.low, self.high) if self.is_clipped else y

    def respond(self, latents: Any, X: Any) -> Any:
        """Return the response to the next of the `latents`: see `Link`."""
        return self(next(latents))

    def threshold(self, y: Array) -> Array:
        """Return the latent value that is exceeded exactly when the response `y` is."""
        edge = np.clip(y, -BEYOND / 10, BEYOND / 10)
        if self.step:  # The lattice's value at or below y, and half a step more.
            steps = np.floor((edge - self.origin) / self.step + 1e-5) + 0.5
            edge = self.origin + self.step * steps
        u = self.inverse(edge)
        never = (y >= self.high) | (y == np.inf)
        return np.where(
            (y < self.low) | (y == -np.inf), -np.inf, np.where(never, np.inf, u)
        )

    def interval(self, y: Array, sides: Array) -> tuple[Array, Array]:
        """Return the latent intervals that results stand for.

        A side of 1 or -1 marks a result that is only known to be above or below `y`.
        """
        lower, upper = (self.inverse(y + side * self.step / 2) for side in (-1, 1))
        below = (sides < 0) | ((sides == 0) & (y <= self.low))
        above = (sides > 0) | ((sides == 0) & (y >= self.high))
        return np.where(below, -np.inf, lower), np.where(above, np.inf, upper)

    def span(self) -> Array:
        """Return the latent values between which the response is not clipped."""
        return self.threshold(np.array([self.low, np.nextafter(self.high, -np.inf)]))


class BoxCox(Warp):
    """u = (h^power - 1) / power for a positive h, which is log h for a power of 0.

    A negative power gives h a pole. Past that the response is `BEYOND` if it is known
    to be `unbounded` on that side, and otherwise only very large.
    """

    def bend(self, u: Any) -> Any:
        xp = library(u)
        if self.power:
            u = xp.log1p((self.power * u).clip(1e-15 - 1)) / self.power
        return xp.exp(u.clip(-3 * _LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def smooth(self, u: Any) -> Any:
        y = super().smooth(u)
        pole = self.unbounded * self.sign > 0 > self.power
        if pole:
            y = library(u).where(self.power * self.sign * u > -1, y, self.sign * BEYOND)
        return y

    def unbend(self, h: Any) -> Any:
        xp = library(h)
        u = xp.log(h.clip(1e-300))
        if not self.power:
            return u
        return xp.expm1((self.power * u).clip(None, _LARGEST_EXPONENT)) / self.power

    def steepness(self, h: Any) -> Any:
        return h.clip(1e-100) ** (1 - self.power)

    def holds(self, y: Array) -> bool:
        return bool(((y - self.shift) / self.scale > 0).all())


class Sinh(Warp):
    """h = sinh(u), which is linear in the bulk and exponential in both tails."""

    def bend(self, u: Any) -> Any:
        return library(u).sinh(u.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def unbend(self, h: Any) -> Any:
        return library(h).asinh(h)

    def steepness(self, h: Any) -> Any:
        return (1 + h * h) ** 0.5


class Bilog(Warp):
    """The inverse of BoTorch's `Bilog` outcome transform."""

    def bend(self, u: Any) -> Any:
        xp = library(u)
        return xp.sign(u) * xp.expm1(abs(u).clip(None, _LARGEST_EXPONENT))

    def unbend(self, h: Any) -> Any:
        return library(h).sign(h) * library(h).log1p(abs(h))

    def steepness(self, h: Any) -> Any:
        return 1 + abs(h)


class Step(Warp):
    """A response with two values: `high` where u is positive, and otherwise `low`."""

    def inverse(self, y: Any) -> Any:
        return (2 * y - self.low - self.high) / (self.high - self.low)

    def smooth(self, u: Any) -> Any:
        return (u * (self.high - self.low) + self.low + self.high) / 2

    def __call__(self, u: Any) -> Any:
        return library(u).where(u > 0, self.high + 0 * u, self.low)

    def threshold(self, y: Array) -> Array:
        return np.where(y < self.low, -np.inf, np.where(y >= self.high, np.inf, 0.0))

    def interval(self, y: Array, sides: Array) -> tuple[Array, Array]:
        above = y > self.low
        return np.where(above, 0.0, -np.inf), np.where(above, np.inf, 0.0)


IDENTITY = Warp()
SIGNS = Step(low=0.0, high=1.0)  # The warp of a GP that tells two regions apart.
WARPS = (Warp, BoxCox, Sinh, Bilog, Step)  # A model stores its warp's index here.


class Shape:
    """A distribution of mean 0 and variance 1, with a skew and a weight of its tails.

    A normal score passes a sinh-arcsinh map, and then the inverse of Yeo and Johnson's
    transform. The family holds the normal, and comes close to the Gumbel, lognormal and
    Student laws.

    Args:
        parameters: Two unbounded numbers, which are 0 for the normal.
    """

    def __init__(self, parameters: Array) -> None:
        self._power = 2 * float(special.expit(np.clip(-parameters[0], -2.5, 2.5)))
        self._tail = math.exp(np.clip(parameters[1], -0.7, 0.7))
        raw = self._raw(_NODES)
        self._mean = _WEIGHTS @ raw
        self._std = math.sqrt(_WEIGHTS @ (raw - self._mean) ** 2)

    def _powers(self, x: Array) -> Array:
        return np.where(x >= 0, self._power, 2 - self._power)

    def _raw(self, z: Array) -> Array:
        w = np.sinh(self._tail * np.arcsinh(z)) / self._tail
        return np.sign(w) * special.inv_boxcox1p(abs(w), self._powers(z))

    def quantile(self, z: Array) -> Array:
        """Return the value with the same CDF as the normal score `z`."""
        return (self._raw(z) - self._mean) / self._std

    def kurtosis(self) -> float:
        """Return the fourth moment, which is 3 for the normal."""
        return float(_WEIGHTS @ self.quantile(_NODES) ** 4)

    def score(self, x: Array) -> tuple[Array, Array]:
        """Return the inverse of `quantile` at `x`, and the log density there."""
        e = self._mean + self._std * x
        p = self._powers(e)
        w = self._tail * np.sign(e) * special.boxcox1p(abs(e), p)
        z = np.sinh(np.arcsinh(w) / self._tail)
        slope = self._std * (1 + abs(e)) ** (p - 1) * np.hypot(1, z) / np.hypot(1, w)
        return z, np.log(slope / math.sqrt(2 * math.pi)) - z * z / 2


@dataclass(frozen=True, eq=False)
class Scatter:
    """The link of a random output, whose points end with standard normal scores.

    It takes four latent values: the mean, the log deviation, and two standard normals
    for the uncertainty about the shape.

    Attributes:
        warp: Maps the sum to the response.
        parameters: The parameters of the `Shape`.
        root: A `2 x 2` root of their covariance.
        noise: If given, it maps points to a variance by which the scatter is scaled.
        mixing: The weights of the points' last columns in z. With several outputs they
            give the scatters their correlation.
    """

    warp: Warp
    parameters: Array
    root: Array
    noise: Callable[[Array], Array] | None = None
    mixing: tuple[float, ...] = (1.0,)

    @functools.cached_property
    def _tables(self) -> list[Array]:
        """The quantiles at `_SCORES`, and their change with each of the two normals."""

        def at(move: Array | float) -> Array:
            return Shape(self.parameters + move).quantile(_SCORES)

        return [at(0.0), *((at(move) - at(-move)) / 2 for move in self.root.T)]

    def respond(self, latents: Iterator[Any], X: Array) -> Array:
        """Return the response to the next four `latents`: see `Link`."""
        mean, log_std, first, second = (next(latents) for _ in range(4))
        x, scores = np.hsplit(X, [-len(self.mixing)])
        positions = (scores @ self.mixing - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        usual, a, b = (interpolated(table, positions) for table in self._tables)
        size = 1.0 if self.noise is None else self.noise(x) ** 0.5
        std = size * np.exp(np.minimum(log_std, 150.0))
        return self.warp(mean + std * (usual + first * a + second * b))
