"""The paper's weights: w_G(x, t, a) = p_x(x) / p_a(mean(x) + a std(x))^t."""

import torch
from torch import Tensor

from botorch_glw._checks import Array, as_number
from botorch_glw._exceptions import InputError
from botorch_glw.density._estimate import shifted_densities, sum_of_powers
from botorch_glw.posteriors._base import safe_sqrt

MAX_T = 10.0  # Past this, powers of densities that span 1e16 leave float64's range.


def check_alpha_and_t(alpha: float, t: float) -> tuple[float, float]:
    """The paper's two parameters, as numbers in their ranges."""
    if as_number(t, "t") > MAX_T:
        raise InputError(f"`t` must be at most {MAX_T:g}, not {t}. Try 1 to 1.6.")
    return as_number(alpha, "alpha"), as_number(t, "t")


class LikelihoodWeight:
    """The sum over the shifts a of 1 / p_a(mean + a std)^t: the weights without p_x.

    Args:
        mean: The posterior mean at the candidates.
        variance: The posterior variance there.
        weights: Their quadrature weights, which define each density p_a.
        shifts: The values of a, which may repeat.
        t: The exponent.
        bandwidth: Of the densities, or None for the default rule.

    Attributes:
        densities: p_a for each distinct shift a.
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
        self._moments, self._shifts, self._t = (mean, variance), shifts, t
        distinct = tuple(dict.fromkeys(shifts))
        found = shifted_densities(mean, variance, weights, distinct, bandwidth)
        self.densities = dict(zip(distinct, found, strict=True))

    def times(self, factor: Array, by_variance: bool = False) -> tuple[Array, float]:
        """The sum at the candidates times `factor`, over a unit, and the unit's log."""
        terms = self.densities, self._shifts, self._t
        return sum_of_powers(*terms, *self._moments, factor, by_variance)

    def of_the_mean(self, factor: Array) -> Array:
        """`factor` times the one term without a shift, over a unit."""
        terms = {0.0: self.densities[0.0]}, (0.0,), self._t
        return sum_of_powers(*terms, *self._moments, factor, False)[0]

    def log(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The logarithm of the sum at any moments, differentiably."""
        std = safe_sqrt(variance)
        terms = [
            self.densities[a].differentiable_log_pdf(mean + a * std)
            for a in self._shifts
        ]
        return torch.logsumexp(-self._t * torch.stack(terms), dim=0)
