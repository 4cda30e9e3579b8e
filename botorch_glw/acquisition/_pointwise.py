"""A base for formulas of the mean, the variance and p_x at one point."""

import functools
import weakref
from abc import abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_glw._checks import Array, as_tensor
from botorch_glw._compute.threads import fork_safe
from botorch_glw._exceptions import InputError
from botorch_glw._facade import wrap
from botorch_glw.acquisition._base import CandidateAcquisition
from botorch_glw.acquisition._scores import Scores, without_nan
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._reading import dtype_and_device, training_inputs
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._from_model import estimate_of

_PIECE = 2**15 - 1  # Within the L2 cache, and too small to wake torch's threads.
_Source = Callable[[], ResponseDistribution]
# While `score` runs, the response that goes with its moments. In a batch that is not
# the one for `X_pending`.
_scoring: ContextVar[tuple[object, _Source] | None] = ContextVar(
    "scoring", default=None
)


@dataclass(frozen=True, kw_only=True)
class _FormulaScores(Scores):
    response: _Source


class PointwiseAcquisitionFunction(CandidateAcquisition):
    """The base class for your own formula: write `score`, and inherit the rest.

    That is `forward` with gradients, pending points, batches, and the cached path of
    `optimize_acqf_mcdo`. The arguments are those of `LikelihoodWeighted`.

    Example:
        >>> class UpperTail(PointwiseAcquisitionFunction):
        ...     def score(self, mean, variance, log_density):
        ...         weight = (log_density - self.response.log_pdf(mean)).exp()
        ...         return variance * weight * torch.sigmoid(mean)
        >>> x, value = optimize_acqf_mcdo(UpperTail(model, candidates))
    """

    @abstractmethod
    def score(self, mean: Tensor, variance: Tensor, log_density: Tensor) -> Tensor:
        """The acquisition, elementwise and in torch. It may be negative.

        It is called on pieces of the points, so no result may depend on another point.

        Args:
            mean: `n` posterior means, in the response's units.
            variance: `n` posterior variances, with the pending points observed.
            log_density: `n` values of log p_x, which is -inf outside the box.

        Returns:
            `n` values. All tensors are float64, on the CPU.
        """

    @property
    def response(self) -> ResponseDistribution:
        """The current surrogate's distribution. Its `log_pdf` is differentiable."""
        active = _scoring.get()
        if active is not None and active[0] is self:
            return active[1]()
        scores = self._scores(self.X_pending)
        assert isinstance(scores, _FormulaScores)
        return scores.response()

    def _build(self, posterior: ScalarPosterior) -> Scores:
        mean, variance = self._store.moments(posterior)
        quadrature, store, bandwidth = self._quadrature, self._store, self._bandwidth
        given: dict[str, Any] = {
            "model": self.model,
            "candidates": self._candidates,
            "posterior_transform": self.posterior_transform,
        }

        @functools.cache
        def response() -> ResponseDistribution:
            samples = training_inputs(given["model"], quadrature.dim)
            estimate = estimate_of(posterior, store, quadrature, samples, bandwidth)
            estimate.device = dtype_and_device(given["model"])[1]
            estimate.keep_kernel_density()
            estimate.given = given | {"bandwidth": estimate.kernel_density.bandwidth}
            return wrap(ResponseDistribution, estimate)

        this = weakref.ref(self)  # A cycle would keep a private cache's rows alive.

        def score(*arguments: Tensor) -> Tensor:
            acqf = this()
            assert acqf is not None
            token = _scoring.set((acqf, response))
            try:
                return _checked(acqf.score(*arguments), len(arguments[0]))
            finally:
                _scoring.reset(token)

        def ranking() -> Array:  # Never kept, as the formula's parameters may change.
            values = np.empty(len(mean))
            for start in range(0, len(mean), _PIECE):
                rows = slice(start, start + _PIECE)
                # Copies, which the formula may overwrite.
                pieces = (
                    as_tensor(a[rows]) for a in (mean, variance, quadrature.log_p_x)
                )
                values[rows] = score(*pieces).numpy()
            return without_nan(values)

        def value(X: Tensor) -> Tensor:
            m, v = posterior.moments(X)
            # The floor keeps the gradient of a square root finite at a sample.
            return score(m, v.clamp_min(1e-300), quadrature.log_p_x_at(X))

        return _FormulaScores(
            lambda: fork_safe(ranking), value, log=False, response=response
        )


def _checked(values: object, size: int) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != (size,):
        shape = tuple(getattr(values, "shape", ()))
        raise InputError(
            f"`score` must return a tensor with one value for each of its {size} "
            f"points, but returned a {type(values).__name__} of shape {shape}."
        )
    return values.double()
