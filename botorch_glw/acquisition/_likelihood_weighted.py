"""The paper's acquisitions, and the others that take its weights.

With p_a the density of mean(x) + a std(x) under p_x, the generalized weight is

    w_G(x, t, a) = p_x(x) / p_a(mean(x) + a std(x))^t,

and

    acq_LW(x) = var(x) w_G(x, 1, 0),
    acq_GLW(x) = var(x) (w_G(x, t, 0) + w_G(x, t, alpha) + w_G(x, t, -alpha)).

With w the sum in the last line, the bound is ±mean(x) + sqrt(beta) std(x) w(x) / E[w].
"""

from __future__ import annotations  # So that help() shows aliases by name.

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._arrays import safe_log, safe_sqrt, thin
from botorch_glw._checks import Array, TensorLike, as_number
from botorch_glw._exceptions import InputError
from botorch_glw._threads import parallel_map
from botorch_glw.acquisition._base import CandidateAcquisition, Scores
from botorch_glw.acquisition._reduction import at_stake, variance_reduction
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.gp._predictor import Predictor
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.response._density import Density

MAX_T = 10.0  # Past this, powers of densities that span 1e16 leave float64's range.
# log p_x is held at most this far below its peak, since optimizers fail on -inf. The
# acquisition itself still rounds to 0 there.
_DEEPEST = 2000.0
# A response counts as at most this many times rarer than the rarest candidate's. Where
# no candidate has it, its density is only the estimate's floor, and a gradient
# optimizer would seek out that weight of millions, whatever the mean.
_HEADROOM = 2.0


class Rarity:
    """The weights without p_x: the sum over shifts a of 1 / p_a(mean + a std)^t.

    Args:
        mean: The posterior mean at the candidates.
        variance: The posterior variance there.
        weights: Their quadrature weights, which define each density p_a.
        shifts: The values of a, which may repeat.
        t: The exponent.
        bandwidth: The bandwidth of the densities, or None for the default rule.

    Attributes:
        densities: p_a for each distinct shift.
        terms: Each distinct shift's term at the candidates, over exp(`log_unit`).
        total: The sum of the `terms`.
        log_unit: The log of a unit that keeps the terms from overflowing.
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
        std = np.sqrt(variance)
        self._shifts = shifts
        self._t = t
        distinct = list(dict.fromkeys(shifts))

        def estimate(a: float) -> tuple[Density, Array]:
            density = Density.of(y := mean + a * std, weights, bandwidth)
            return density, -t * density.log_pdf(y)

        densities, logs = zip(*parallel_map(estimate, distinct), strict=True)
        self.densities = dict(zip(distinct, densities, strict=True))
        self.log_unit = float(max(map(np.max, logs)))
        self.terms = [
            shifts.count(a) * np.exp(own - self.log_unit)
            for a, own in zip(distinct, logs, strict=True)
        ]
        self.total = sum(self.terms[1:], self.terms[0])

    def log(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the logarithm of the sum at any moments, differentiably."""
        std = safe_sqrt(variance)
        logs = [self.densities[a].log_pdf(mean + a * std) for a in self._shifts]
        return (-self._t * torch.stack(logs)).logsumexp(0)


class WeightedVariance(CandidateAcquisition):
    """The form that LW and GLW share: var(x) p_x(x) times a `Rarity`."""

    def _parameters_key(self) -> tuple[Any, ...]:
        """Return the shifts and the exponent of `Rarity`, then other parameters."""
        return (0.0,), 1.0

    def _rarity(self, mean: Array, variance: Array) -> Rarity:
        shifts, t, *_ = self._parameters_key()
        return Rarity(
            mean, variance, self.candidates.masses, shifts, t, self._bandwidth
        )

    def _build(self, predictor: Predictor) -> Scores:
        mean, variance = self._cache.predict(predictor).moments()
        own = self.candidates
        rarity = self._rarity(mean, variance)

        def log_value(X: Tensor) -> Tensor:
            mean, variance = predictor.moments(X)
            log_p_x = own.log_p_x_at(X).clamp_min(own.log_peak - _DEEPEST)
            return safe_log(variance) + log_p_x + rarity.log(mean, variance)

        scores = (
            safe_log(variance * rarity.total)
            + own.log_p_x.clip(own.log_peak - _DEEPEST)
            + rarity.log_unit
        )
        return Scores(log_value, lambda: (own.points, scores))


class LikelihoodWeighted(WeightedVariance):
    """The likelihood-weighted acquisition, `var(x) p_x(x) / p_mean(mean(x))`.

    `p_mean` is the density of the posterior mean under `p_x`. The acquisition maps
    `batch_shape x 1 x d` points to `batch_shape` values, and is differentiable.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the response's density, in the response's units. The
            default is the larger of a tenth of its deviation and 1/200 of its range.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = LikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """


class GeneralizedLikelihoodWeighted(WeightedVariance):
    """Gong and Pan's acquisition, `var(x) (w(0) + w(alpha) + w(-alpha))`.

    Here `w(a) = p_x(x) / p_a(mean(x) + a std(x))^t`, and `p_a` is the density of
    `mean + a std` under `p_x`. The acquisition maps `batch_shape x 1 x d` points to
    `batch_shape` values, and is differentiable.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        alpha: How many standard deviations away to look for extremes that the mean has
            missed. With `alpha=0, t=1` this is three times `LikelihoodWeighted`.
        t: The stress on rare responses, from 0 to 10.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = GeneralizedLikelihoodWeighted(model, candidates, alpha=3.0, t=1.0)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        alpha: float = 3.0,
        t: float = 1.0,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
    ) -> None:
        """The arguments are described with the class."""
        self.alpha = alpha
        self.t = t
        self._parameters_key()
        super().__init__(
            model,
            candidates,
            cache=cache,
            bandwidth=bandwidth,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
        )

    def _parameters_key(self) -> tuple[Any, ...]:
        alpha = as_number(self.alpha, "alpha")
        t = as_number(self.t, "t")
        if t > MAX_T:
            raise InputError(f"`t` must be at most {MAX_T:g}, not {t}. Try 1 to 1.6.")
        return (0.0, alpha, -alpha), t

    def _integrated(
        self, predictor: Predictor, size: int
    ) -> tuple[Array, Callable[[Any], Any]]:
        """Return `size` nodes, and the log of the weighted variance a run removes."""
        whole = self._cache.predict(predictor)
        mean, parts = predictor.moments_from(whole.means, whole.variances, whole.X)
        rarity = self._rarity(mean, np.sum(parts, axis=0))
        stakes = whole.weights * rarity.total * np.clip(parts, 1e-200, None)
        rows, factors = thin(stakes.sum(axis=0), size)
        nodes = whole.take(rows)
        unit = stakes.max()
        fall = variance_reduction(
            predictor, nodes.X, at_stake(nodes, stakes[:, rows] * factors / unit)
        )
        return nodes.X, lambda X: fall(X) + (rarity.log_unit + float(np.log(unit)))


class LogGeneralizedLikelihoodWeighted(GeneralizedLikelihoodWeighted):
    """The logarithm of the acquisition `GeneralizedLikelihoodWeighted`.

    The logarithm suits gradient optimizers, which stall on values that span many orders
    of magnitude. The acquisition maps `batch_shape x 1 x d` points to `batch_shape`
    values.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        alpha: How many standard deviations away to look for extremes that the mean has
            missed.
        t: The stress on rare responses, from 0 to 10.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = LogGeneralizedLikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf(acqf, bounds, q=1, num_restarts=4, raw_samples=256)
    """

    _log = True


class IntegratedLikelihoodWeighted(GeneralizedLikelihoodWeighted):
    """The fall in the integrated, likelihood-weighted variance that a run would bring.

    The value at x is the integral over u of `cov(u, x)^2 / (var(x) + noise)` times the
    weight of `GeneralizedLikelihoodWeighted` at u. The integral is a sum over 1,024
    candidates, which are picked in proportion to the integrand, and among which
    `optimize_acqf_mcdo` chooses. The acquisition maps `batch_shape x 1 x d` points to
    `batch_shape` values, and is differentiable.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        alpha: How many standard deviations away to look for extremes that the mean has
            missed.
        t: The stress on rare responses, from 0 to 10.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = IntegratedLikelihoodWeighted(model, candidates, alpha=3.0, t=1.0)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    def _build(self, predictor: Predictor) -> Scores:
        return Scores.among(*self._integrated(predictor, 1024))


class LikelihoodWeightedUpperConfidenceBound(GeneralizedLikelihoodWeighted):
    """A bound for optimization and bandits, `±mean(x) + sqrt(beta) std(x) w(x) / E[w]`.

    `w` is the weight of `GeneralizedLikelihoodWeighted`, and the expectation is over
    `p_x`. With `t=0` and a uniform `p_x` this is BoTorch's `UpperConfidenceBound`. The
    acquisition maps `batch_shape x 1 x d` points to `batch_shape` values, and is
    differentiable.

    `optimize_acqf_mcdo` may propose a point that has been seen, as a bandit must. Its
    argument `X_avoid` forbids such repeats.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, or the arms, which carry `p_x`.
        beta: The square of the number of standard deviations, at an average weight.
        alpha: How many standard deviations away to look for extremes that the mean
            has missed. `alpha=0, t=1` is the plain likelihood weight.
        t: The stress on rare responses, good or bad, from 0 to 10.
        maximize: If False, the mean is negated. Larger values are still better.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = LikelihoodWeightedUpperConfidenceBound(model, candidates, beta=4.0)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    repeats = True

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        beta: float = 4.0,
        alpha: float = 3.0,
        t: float = 0.5,
        maximize: bool = True,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
    ) -> None:
        """The arguments are described with the class."""
        self.beta = beta
        self.maximize = maximize
        super().__init__(
            model,
            candidates,
            alpha,
            t,
            cache=cache,
            bandwidth=bandwidth,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
        )

    def _parameters_key(self) -> tuple[Any, ...]:
        if not isinstance(maximize := self.maximize, bool | np.bool_):
            raise InputError(f"`maximize` must be True or False, not {maximize!r}.")
        sign = 1.0 if maximize else -1.0
        return *super()._parameters_key(), as_number(self.beta, "beta"), sign

    def _build(self, predictor: Predictor) -> Scores:
        mean, variance = self._cache.predict(predictor).moments()
        own = self.candidates
        rarity = self._rarity(mean, variance)
        weights = rarity.total * own.p_x
        *_, beta, sign = self._parameters_key()
        average = own.masses @ weights
        log_limit = math.log(_HEADROOM * rarity.total.max()) + rarity.log_unit
        log_average = math.log(average) + rarity.log_unit + own.log_peak

        def value(X: Tensor) -> Tensor:
            mean, variance = predictor.moments(X)
            log_rarity = rarity.log(mean, variance).clamp_max(log_limit)
            weight = (own.log_p_x_at(X) + log_rarity - log_average).exp()
            return sign * mean + safe_sqrt(beta * variance) * weight

        scores = sign * mean + np.sqrt(beta * variance) * (weights / average)
        return Scores(value, lambda: (own.points, scores), log=False)
