"""What the acquisitions share: checks, pending points, and scoring the candidates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_bandwidth,
    as_points,
    as_tensor,
)
from botorch_glw._compute.threads import fork_safe
from botorch_glw._exceptions import InputError
from botorch_glw.models._belief import Belief
from botorch_glw.models._cache import DEFAULT_MAX_BYTES, PosteriorCache, cache_for
from botorch_glw.models._reading import check_model, dtype_and_device, fingerprint
from botorch_glw.sampling._candidates import CandidateSet


@dataclass(frozen=True)
class Criterion:
    """An acquisition for one posterior.

    Attributes:
        scores: N non-negative numbers. MCDO picks the candidate with the largest.
        log_value: Maps `n x d` points to the acquisition's logarithm, differentiably.
        log_unit: If set, the acquisition at the candidates is `scores` times its exp.
    """

    scores: Array
    log_value: Callable[[Tensor], Tensor]
    log_unit: float | None = None


def safe_log(value: Tensor) -> Tensor:
    """A logarithm that is finite at 0, with a finite gradient."""
    return value.clamp_min(1e-300).log()


def shortlisted(
    X: Array, shortlist: Array, log_value: Callable[[Tensor], Tensor], fallback: Array
) -> Criterion:
    """A costly criterion, scored only at `X[shortlist]`.

    The other candidates rank below those, in the order of `fallback`.
    """
    scores = fallback / (fallback.max() or 1.0)
    values = log_value(torch.from_numpy(X[shortlist])).numpy()
    scores[shortlist] = 2 + (values - values.min())
    return Criterion(scores, log_value)


class CandidateAcquisition(AnalyticAcquisitionFunction, ABC):
    """An acquisition that is defined through integrals over a candidate set."""

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
    ) -> None:
        # Without the user's cache, rows are stored only once a second use is certain.
        own, cache = cache is None, cache_for(candidates, cache)
        bandwidth = as_bandwidth(bandwidth)
        check_model(model, posterior_transform, candidates.X.shape[1])
        super().__init__(model=model, posterior_transform=posterior_transform)
        self._candidates, self._cache, self._bandwidth = candidates, cache, bandwidth
        self._owns_cache = own
        self._reading: tuple[object, Belief] | None = None
        self._prepared: tuple[object, Criterion] | None = None
        self.set_X_pending(X_pending)
        self._belief()  # A model that cannot serve is refused here, not later.

    @abstractmethod
    def _build(self, belief: Belief, mean: Array, variance: Array) -> Criterion:
        """The acquisition for `belief`, given its moments at the candidates."""

    def _parameters_key(self) -> object:
        """The subclass's own parameters, which users may change at any time."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reading": None, "_prepared": None}

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Treat `m x d` points, or none, as observed at their posterior mean."""
        self.X_pending: Tensor | None = None  # type: ignore[assignment]
        if X_pending is not None:
            dim = self._candidates.X.shape[1]
            points = as_points(X_pending, "X_pending", dim, allow_empty=True)
            self.X_pending = as_tensor(points, dtype_and_device(self.model)[1])

    def _belief(self) -> Belief:
        """The model's posterior, read again if the model has been changed in place."""
        if self._reading is None or self._reading[0] != self._model_key():
            belief = self._cache._read(self.model, self.posterior_transform)
            self._reading = self._model_key(), belief
        return self._reading[1]

    def _model_key(self) -> object:
        return fingerprint(self.model), fingerprint(self.posterior_transform)

    def _expect_updates(self) -> None:
        """Let a private cache store its rows, so pending points need no rebuild."""
        if self._owns_cache:
            self._cache._max_bytes = DEFAULT_MAX_BYTES

    def _criterion(self, X_pending: Tensor | None) -> Criterion:
        belief = self._belief()
        pending = [] if X_pending is None else X_pending.tolist()
        key, prepared = (belief, pending, self._parameters_key()), self._prepared
        if prepared is None or prepared[0] != key:
            if prepared is not None:
                self._expect_updates()

            def build() -> Criterion:
                after = belief.with_pending(np.array(pending)) if pending else belief
                return self._build(after, *self._cache._moments(after))

            prepared = key, fork_safe(build)
            self._prepared = prepared
        return prepared[1]

    def _value(self, criterion: Criterion, X: Tensor) -> Tensor:
        """The acquisition at `n x d` points, in float64 on the CPU."""
        X = X.to("cpu", torch.double)
        log_value = torch.cat([criterion.log_value(part) for part in X.split(4096)])
        return log_value if self._log else log_value.exp()

    def _value_at_candidate(self, criterion: Criterion, i: int) -> Tensor:
        if criterion.log_unit is None or not criterion.scores[i] > 1e-300:
            x = self._candidates.X[i : i + 1]
            return fork_safe(lambda: self._value(criterion, x)[0])
        log_value = as_tensor(np.log(criterion.scores[i]) + criterion.log_unit)
        return log_value if self._log else log_value.exp()

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the acquisition.

        Args:
            X: `batch_shape x 1 x d` points, which need not be candidates.

        Returns:
            `batch_shape` values, in float64 on the device of `X`.
        """
        dim = self._candidates.X.shape[1]
        if not isinstance(X, Tensor):
            X = as_tensor(as_array(X, "X"))
        if X.shape[-2:] != (1, dim):
            raise InputError(
                f"`X` must have shape batch_shape x 1 x {dim}, but has shape "
                f"{tuple(X.shape)}. For a batch use `optimize_acqf_mcdo(acqf, q)`, or "
                "`optimize_acqf(..., sequential=True)`."
            )
        if not X.isfinite().all():
            raise InputError("`X` must be finite, but has NaN or infinity.")
        values = self._value(self._criterion(self.X_pending), X.reshape(-1, dim))
        return values.to(X.device).reshape(X.shape[:-2] or (1,))
