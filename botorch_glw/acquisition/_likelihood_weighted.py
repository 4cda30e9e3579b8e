"""acq_LW(x) = var(x) p_x(x) / p_mean(mean(x))."""

from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw.acquisition._base import CandidateAcquisition, Criterion, safe_log
from botorch_glw.acquisition._weights import Rarity
from botorch_glw.models._belief import Belief


class WeightedVariance(CandidateAcquisition):
    """var(x) p_x(x) times a `Rarity`: the form that LW and GLW share."""

    def _rarity(self, mean: Array, variance: Array) -> Rarity:
        weights = self._candidates.weights.numpy()
        return Rarity(mean, variance, weights, (0.0,), 1.0, self._bandwidth)

    def _build(self, belief: Belief, mean: Array, variance: Array) -> Criterion:
        candidates, rarity = self._candidates, self._rarity(mean, variance)

        def log_value(X: Tensor) -> Tensor:
            m, v = belief.moments(X)
            return safe_log(v) + candidates._log_p_x(X) + rarity.log(m, v)

        scores, log_unit = rarity.times(candidates._p_x, by_variance=True)
        return Criterion(scores, log_value, candidates._log_peak + log_unit)


class LikelihoodWeighted(WeightedVariance):
    """The likelihood-weighted acquisition, `var(x) p_x(x) / p_mean(mean(x))`.

    `p_mean` is the density of the posterior mean under `p_x`. The acquisition maps
    `batch_shape x 1 x d` points to `batch_shape` values, and is differentiable.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: Of the response density, in the response's units. The default is
            the larger of a tenth of its standard deviation and 1/200 of its range.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> acqf = LikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """
