"""The increasing map from a Gaussian latent value to the response."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_glw._checks import Array

Values = TypeVar("Values", Array, Tensor)

KINDS = ("identity", "exp", "sinh", "power", "bilog", "step", "jump", "reciprocal")
_LARGEST_EXPONENT = 150.0  # Keeps a variance, and its square, within float64.
_NODES, _WEIGHTS = special.roots_hermitenorm(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def _library(values: object) -> Any:
    return torch if isinstance(values, Tensor) else np


def ndtr(z: Any) -> Any:
    """The standard normal CDF, in NumPy or in torch."""
    return torch.special.ndtr(z) if isinstance(z, Tensor) else special.ndtr(z)


def _bounded(exponent: Values) -> Values:
    return exponent.clip(-3 * _LARGEST_EXPONENT, _LARGEST_EXPONENT)


@dataclass(frozen=True)
class Warp:
    """y = shift + scale h(u), clipped to [low, high], in NumPy or in torch.

    A negative `scale` mirrors the latent u as well, so y always rises with u.

    Attributes:
        kind: h. It is the identity, exp, sinh, a signed `power`, or the inverse of
            BoTorch's `Bilog`. A "step" is the identity, rounded to `low` or `high`.
            A "jump" is the identity, plus `power` where it is positive. The
            "reciprocal" is -1 / u, which has a pole.
        infinite_below: Whether `low` stands for a response below every threshold,
        infinite_above: and `high` for one above every threshold.
        step: If not 0, the response is rounded to whole steps from `origin`. Only
            `response` and `threshold` do that.
    """

    kind: str = "identity"
    shift: float = 0.0
    scale: float = 1.0
    power: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    infinite_below: bool = False
    infinite_above: bool = False
    step: float = 0.0
    origin: float = 0.0

    @property
    def censored(self) -> bool:
        """Whether the response has an atom at an end."""
        return self.low > -math.inf or self.high < math.inf

    @property
    def _sign(self) -> float:
        return math.copysign(1.0, self.scale)

    def within(self, other: "Warp") -> "Warp":
        """The same function, censored as `other` is."""
        return dataclasses.replace(
            other, kind=self.kind, shift=self.shift, scale=self.scale, power=self.power
        )

    def then(self, offset: float, factor: float) -> "Warp":
        """The warp of offset + factor y. A negative factor negates the latent value."""
        low, high = sorted(offset + factor * end for end in (self.low, self.high))
        shift, scale = offset + factor * self.shift, factor * self.scale
        below, above = (self.infinite_below, self.infinite_above)[
            :: 1 if factor > 0 else -1
        ]
        lattice = (
            abs(factor) * self.step,
            bool(self.step) * (offset + factor * self.origin),
        )
        return Warp(
            self.kind, shift, scale, self.power, low, high, below, above, *lattice
        )

    def uncensored(self, u: Values) -> Values:
        """The response, were it not censored."""
        xp, u = _library(u), self._sign * u
        if self.kind == "exp":
            u = xp.exp(_bounded(u))
        elif self.kind == "sinh":
            u = xp.sinh(u.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        elif self.kind == "power":
            u = xp.sign(u) * abs(u).clip(1e-300) ** self.power
        elif self.kind == "bilog":
            u = xp.sign(u) * xp.expm1(_bounded(abs(u)))
        elif self.kind == "reciprocal":
            u = -1 / u.clip(None, -1e-30)
        elif self.kind == "jump":
            u = xp.where(u > 0, u + self.power, u)
        return self.shift + self.scale * u

    def __call__(self, u: Values) -> Values:
        y = self.uncensored(u)
        if self.kind == "step":
            above = y > (self.low + self.high) / 2
            return _library(u).where(above, self.high + 0 * y.clip(0, 1), self.low)
        return y.clip(self.low, self.high) if self.censored else y

    def response(self, u: Values, infinity: float = math.inf) -> Values:
        """Its value, with a multiple of `infinity` for a limit that stands for that."""
        y, xp = self(u), _library(u)
        if self.step:
            inside = (self.low < y) & (y < self.high)
            y = xp.where(
                inside,
                self.origin + self.step * ((y - self.origin) / self.step).round(),
                y,
            )
        if self.infinite_above:
            y = xp.where(y >= self.high, infinity * max(abs(self.high), 1.0), y)
        if self.infinite_below:
            y = xp.where(y <= self.low, -infinity * max(abs(self.low), 1.0), y)
        return y

    def inverse(self, y: Values) -> Values:
        """The inverse of `uncensored`, which is infinite or 0 where that has none."""
        xp, h = _library(y), (y - self.shift) / self.scale
        if self.kind == "exp":
            with np.errstate(divide="ignore"):
                h = xp.log(h.clip(0))
        elif self.kind == "sinh":
            h = xp.asinh(h)
        elif self.kind == "power":
            h = xp.sign(h) * abs(h) ** (1 / self.power)
        elif self.kind == "bilog":
            h = xp.sign(h) * xp.log1p(abs(h))
        elif self.kind == "reciprocal":
            with np.errstate(divide="ignore"):
                h = -1 / abs(h.clip(0))
        elif self.kind == "jump":
            h = h - h.clip(0, self.power)
        return self._sign * h

    def threshold(self, y: Array) -> Array:
        """The latent value that is exceeded exactly when `y` is."""
        if self.step:
            y = self.origin + self.step * (
                np.floor((y - self.origin) / self.step + 1e-5) + 0.5
            )
        least = self.low if self.infinite_below else None
        most = np.nextafter(self.high, -np.inf) if self.infinite_above else None
        y = np.where(np.isinf(y), y, np.clip(y, least, most))
        inside = (
            np.full_like(y, (self.low + self.high) / 2) if self.kind == "step" else y
        )
        u = self.inverse(np.asarray(inside))
        return np.where(y < self.low, -np.inf, np.where(y >= self.high, np.inf, u))

    def jumps(self) -> list[float]:
        """The latent values at which the response jumps."""
        ends = zip(self.span(), (self.infinite_below, self.infinite_above), strict=True)
        limits = [end for end, infinite in ends if infinite and self.kind != "step"]
        return [0.0] * (self.kind == "jump") + limits

    def span(self) -> tuple[float, float]:
        """The latent values between which the response is not censored."""
        ends = np.array([self.low, self.high])
        if self.kind == "step":
            ends[:] = ends.mean()
        first, last = np.where(np.isinf(ends), ends, self.inverse(ends)).tolist()
        return first, last

    def slope(self, y: Values) -> Values:
        """The derivative of `uncensored`, where its value is `y`."""
        h = abs((y - self.shift) / self.scale)
        if self.kind == "sinh":
            h = (1 + h * h) ** 0.5
        elif self.kind == "power":
            h = self.power * h.clip(1e-300) ** (1 - 1 / self.power)
        elif self.kind == "reciprocal":
            h = h * h
        elif self.kind != "exp":
            h = 1 + h if self.kind == "bilog" else 1 + 0 * h
        return abs(self.scale) * h

    def moments(self, mean: Values, variance: Values) -> tuple[Values, Values]:
        """The mean and variance of the response, for a normal latent value."""
        xp, std = _library(mean), variance.clip(1e-300) ** 0.5
        if self.kind == "step":
            gap = (self.low + self.high) / 2 - self.uncensored(mean)
            z, jump = gap / (abs(self.scale) * std), self.high - self.low
            return self.low + jump * ndtr(-z), jump**2 * ndtr(z) * ndtr(-z)
        if self.kind == "jump" and not self.censored:
            m, size = self._sign * mean, self.power
            z = (m / std).clip(-40, 40)
            chance, peak = ndtr(z), xp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            spread = variance + size * (size * chance * ndtr(-z) + 2 * std * peak)
            return self.shift + self.scale * (m + size * chance), self.scale**2 * spread
        if self.kind == "identity":
            return self._censored_moments(self.uncensored(mean), abs(self.scale) * std)
        if self.censored or self.kind in ("power", "bilog", "reciprocal"):
            centre = self(mean)
            first = second = 0 * centre
            for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
                gap = self(mean + node * std) - centre
                first, second = first + weight * gap, second + weight * gap * gap
            return centre + first, (second - first * first).clip(0)
        m, v = self._sign * mean, variance.clip(None, _LARGEST_EXPONENT)
        if self.kind == "exp":
            first = xp.exp(_bounded(m + v / 2))
            second = first * first * xp.expm1(v)
        else:
            m = m.clip(-_LARGEST_EXPONENT / 2, _LARGEST_EXPONENT / 2)
            first = xp.sinh(m) * xp.exp(v / 2)
            second = xp.expm1(v) * (1 + xp.exp(v) * xp.cosh(2 * m)) / 2
        return self.shift + self.scale * first, self.scale**2 * second

    def _censored_moments(self, mean: Values, std: Values) -> tuple[Values, Values]:
        """Those of a normal, clipped. Taken about the median, so nothing cancels."""
        xp, centre = _library(mean), mean.clip(self.low, self.high)
        reach = 40 * std
        ends = [(end - mean).clip(-reach, reach) / std for end in (self.low, self.high)]
        a, b = ends
        c = a.clip(0) + b.clip(None, 0)  # The median, in the same units.
        below, above = ndtr(a), ndtr(-b)
        inside = xp.where(a > 0, ndtr(-a) - above, ndtr(b) - below)
        pa, pb = (xp.exp(-z * z / 2) / math.sqrt(2 * math.pi) for z in ends)
        first = (a - c) * below + (b - c) * above + pa - pb - c * inside
        second = (a - c) ** 2 * below + (b - c) ** 2 * above + (1 + c * c) * inside
        second = second + (a - 2 * c) * pa - (b - 2 * c) * pb
        return centre + std * first, std * std * (second - first * first).clip(0)


IDENTITY = Warp()
