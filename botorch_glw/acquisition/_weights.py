"""The paper's weights: w_G(x, t, a) = p_x(x) / p_a(mean(x) + a std(x))^t."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.threads import parallel_map
from botorch_glw.density._estimate import Density
from botorch_glw.models._belief import safe_sqrt


class Rarity:
    """The sum over the shifts a of 1 / p_a(mean + a std)^t: the weights without p_x.

    Args:
        mean: The posterior mean at the candidates.
        variance: The posterior variance there.
        weights: Their quadrature weights, which define each density p_a.
        shifts: The values of a, which include 0 and may repeat.
        t: The exponent.
        bandwidth: Of the densities, or None for the default rule.

    Attributes:
        bandwidth: That of the mean's own density.
        values: The sum at the candidates, over exp(`log_unit`) so as not to overflow.
    """

    def __init__(
        self,
        mean: Array,
        variance: Array,
        weights: Array,
        shifts: tuple[float, ...],
        t: float,
        bandwidth: float | None,
    ) -> None:
        self._t, self._shifts = t, shifts
        distinct = sorted(set(shifts))
        std = np.sqrt(variance)

        def term(a: float) -> tuple[Density, Array, float]:
            shifted = mean + a * std if a else mean
            density = Density(shifted, weights, bandwidth)
            values = density.log_pdf(shifted)
            least = values.min()
            values -= least
            values *= -t
            return density, np.exp(values, out=values), -t * least

        densities, terms, units = zip(*parallel_map(term, distinct), strict=True)
        self._densities = dict(zip(distinct, densities, strict=True))
        self.bandwidth: float = self._densities[0].bandwidth
        self.log_unit: float = max(units)
        self.values: Array = sum(
            values * (shifts.count(a) * math.exp(unit - self.log_unit))
            for a, values, unit in zip(distinct, terms, units, strict=True)
        )

    def log(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The logarithm of the sum at any moments, differentiably."""
        std = safe_sqrt(variance)
        terms = [
            self._densities[a].differentiable_log_pdf(mean + a * std)
            for a in self._shifts
        ]
        return torch.logsumexp(-self._t * torch.stack(terms), dim=0)
