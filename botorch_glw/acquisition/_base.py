"""The base classes of the package's acquisitions, and of a user's own formula.

They hold the checks, the pending points, and the scoring of the candidates.
"""

from __future__ import annotations  # So that help() shows aliases by name.

import functools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_glw._arrays import as_numpy, in_chunks
from botorch_glw._checks import Array, TensorLike, as_array, as_bandwidth, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw._threads import computation
from botorch_glw.gp._botorch import check_model, dtype_and_device, fingerprint
from botorch_glw.gp._cache import DEFAULT_MAX_BYTES, PosteriorCache, cache_for
from botorch_glw.gp._predictor import Predictor
from botorch_glw.gp._reading import read_model
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._labelled import columns_of
from botorch_glw.response._distribution import ResponseDistribution
from botorch_glw.response._estimate import ModelEstimate, Question

_LARGEST_BATCH = 64  # More rows are taken for points that lack their q axis.
_PIECE = 2**15 - 1  # Within the L2 cache, and too small to wake torch's threads.


class Scores(NamedTuple):
    """An acquisition for one posterior.

    Attributes:
        value: Maps a tensor of `n x d` points to the acquisition, differentiably.
        choices: Gives the points that MCDO chooses among, and `value` at each.
        log: Whether `value` is the acquisition's logarithm.
        reason: What a run that it chooses is for.
    """

    value: Callable[[Tensor], Tensor]
    choices: Callable[[], tuple[Array, Array]]
    log: bool = True
    reason: str = "density"

    @classmethod
    def among(
        cls, X: Array, log_value: Callable[[Any], Any], reason: str = "density"
    ) -> Scores:
        """Return a costly acquisition, which MCDO scores only at a shortlist `X`."""
        return cls(log_value, lambda: (X, log_value(X)), reason=reason)


class CandidateAcquisition(Stored, AnalyticAcquisitionFunction, ABC):
    """An acquisition that is defined through integrals over a candidate set.

    Attributes:
        candidates: The candidates.
        repeats: Whether a point that has been seen is worth having again.
    """

    repeats = False

    @computation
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
        """The arguments are described with the class."""
        self.candidates = candidates
        self._cache = cache_for(candidates, cache)
        # Without the user's cache, rows are stored only once a second use is certain.
        self._owns_cache = cache is None
        check_model(model, posterior_transform, candidates.dim, several=True)
        super().__init__(model, posterior_transform, allow_multi_output=True)
        self._bandwidth = as_bandwidth(bandwidth)
        self._reading: tuple[object, Predictor] | None = None
        self._prepared: tuple[object, Scores] | None = None
        self.set_X_pending(X_pending)
        self._predictor()  # A model that cannot serve is refused here, and not later.

    @abstractmethod
    def _build(self, predictor: Predictor) -> Scores:
        """Return the acquisition for a predictor that holds any pending points."""

    def _parameters_key(self) -> object:
        """Return the subclass's own parameters, which users may change at any time."""
        return None

    def _read(self) -> Predictor:
        return read_model(
            self.model, self.candidates.box, self.posterior_transform, finite=True
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_reading": None, "_prepared": None}

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Treat `m x d` points, or none, as observed at their posterior mean."""
        pending = None
        if X_pending is not None:
            points = self.candidates.read(X_pending, "X_pending", allow_empty=True)
            pending = as_tensor(points, dtype_and_device(self.model)[1])
        self.X_pending: Tensor | None = pending  # type: ignore[assignment]

    def _state(self) -> object:
        """Return a value that changes when the model or its transform does."""
        return fingerprint(self.model), fingerprint(self.posterior_transform)

    def _predictor(self) -> Predictor:
        """Return the model's predictor, which is read again after any change."""
        if self._reading is None or self._reading[0] != self._state():
            predictor = self._read()  # It may put the model in eval mode.
            self._reading = self._state(), predictor
        return self._reading[1]

    def _scores(self, X_pending: Tensor | Array | None) -> Scores:
        """Return the acquisition with these points pending, and remember it."""
        predictor = self._predictor()
        prepared = self._prepared
        pending = as_numpy([] if X_pending is None else X_pending)
        key = predictor, pending.tobytes(), self._parameters_key()
        if prepared is None or prepared[0] != key:
            if prepared is not None and self._owns_cache:
                self._cache.max_bytes = DEFAULT_MAX_BYTES
            after = predictor.with_pending(pending) if len(pending) else predictor
            prepared = self._prepared = key, self._build(after)
        return prepared[1]

    def _in_form(self, scores: Scores, values: Tensor) -> Tensor:
        return values.exp() if scores.log and not self._log else values

    def _value(self, X: Tensor, X_pending: Tensor | None) -> Tensor:
        """Return the acquisition at `n x d` points, in float64 on the CPU."""
        scores = self._scores(X_pending)
        X = X.to("cpu", torch.double)
        return self._in_form(scores, in_chunks(scores.value, X, 4096))

    @property
    @computation
    def reason(self) -> str:
        """The aim of the next pick: density, limit, gap, outlier or crashes."""
        return self._scores(self.X_pending).reason

    def all_choices(self) -> CandidateSet:
        """Return the points among which MCDO chooses if it must call `forward`."""
        return self.candidates

    def rank(self, pending: Array) -> tuple[Array, Array, Callable[[int], float]]:
        """Return MCDO's choices, their scores, and the map from a row to its value.

        Without noise, a variance may be 1e-10 of the terms whose difference it is, so
        its sixth digit depends on the order of a sum. A pick from a shortlist is
        therefore scored again, alone and as `forward` does it. A pick from the cache is
        not, as that would take the factorization which the cache is there to save.
        """
        scores = self._scores(pending)
        X, found = scores.choices()

        def value_at(row: int) -> float:
            cached = X is self.candidates.points
            own = as_tensor(found[row]) if cached else scores.value(as_tensor(X[[row]]))
            return self._in_form(scores, own).item()

        return X, found, value_at

    @computation
    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the acquisition.

        Args:
            X: `batch_shape x 1 x d` points, which need not be candidates. Or one batch
                of up to 64 points, `q x d`, as some of BoTorch's optimizers pass when
                they have chosen it.

        Returns:
            `batch_shape` values, in float64 on the device of `X`. For `q x d`, the one
            sum of the points' values, each with those before it pending.
        """
        dim = self.candidates.dim
        if columns_of(X):
            X = as_tensor(self.candidates.read(X, "X")[:, None])
        elif not isinstance(X, Tensor):
            X = as_tensor(as_array(X, "X"))
        batch = X.ndim == 2 and X.shape[1] == dim and 1 < len(X) <= _LARGEST_BATCH
        if X.shape[-2:] != (1, dim) and not batch:
            raise InputError(
                f"`X` must have shape batch_shape x 1 x {dim}, but has shape "
                f"{tuple(X.shape)}. For a batch use `optimize_acqf_mcdo(acqf, q)`, or "
                "`optimize_acqf(..., sequential=True)`."
            )
        if not X.isfinite().all():
            raise InputError("`X` must be finite, but has NaN or infinity.")
        if not batch:
            values = self._value(X.reshape(-1, dim), self.X_pending)
            return values.to(X.device).reshape(X.shape[:-2] or (1,))
        picks = X.detach().double()
        pending = picks[:0] if self.X_pending is None else self.X_pending.to(picks)
        each = [
            self._value(x, torch.cat([pending, picks[:i]]))
            for i, x in enumerate(X.split(1))
        ]
        values = torch.cat(each)
        return (values.logsumexp(0) if self._log else values.sum()).to(X.device)


class PointwiseAcquisitionFunction(CandidateAcquisition):
    """The base class of an acquisition that is your own formula of mean and variance.

    A subclass writes only `score`. It inherits `forward` with gradients, which maps
    `batch_shape x 1 x d` points to `batch_shape` values. It also inherits pending
    points, batches, and the cached path of `optimize_acqf_mcdo`.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x d` points whose evaluation has begun.

    Example:
        >>> class UpperTail(PointwiseAcquisitionFunction):
        ...     def score(self, mean, variance, log_density):
        ...         weight = (log_density - self.response.log_pdf(mean)).exp()
        ...         return variance * weight * torch.sigmoid(mean)
        >>> x, value = optimize_acqf_mcdo(UpperTail(model, candidates))
    """

    # The response of the last scores, in which a batch's earlier picks are pending.
    _response: Callable[[], ResponseDistribution] | None = None
    _scoring = False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_response": None}

    @abstractmethod
    def score(self, mean: Tensor, variance: Tensor, log_density: Tensor) -> Tensor:
        """Return the acquisition, elementwise and in torch. Values may be negative.

        The points come in pieces, so no value may depend on another point.

        Args:
            mean: `n` posterior means, in the response's units.
            variance: `n` posterior variances, with the pending points observed.
            log_density: `n` values of log p_x, which is -inf outside the box.

        Returns:
            `n` values. All tensors are float64, on the CPU.
        """

    @property
    @computation
    def response(self) -> ResponseDistribution:
        """The current surrogate's distribution. Its `log_pdf` is differentiable."""
        if not self._scoring:
            self._scores(self.X_pending)
        assert self._response is not None
        return self._response()

    def _checked_score(self, *arguments: Tensor) -> Tensor:
        self._scoring = True
        try:
            values = self.score(*arguments)
        finally:
            self._scoring = False
        if not isinstance(values, Tensor) or values.shape != arguments[0].shape:
            raise InputError(
                f"`score` must return a tensor with one value for each of its "
                f"{len(arguments[0])} points, but returned a {type(values).__name__} "
                f"of shape {tuple(getattr(values, 'shape', ()))}."
            )
        return values.double()

    def _build(self, predictor: Predictor) -> Scores:
        own = self.candidates
        cache = self._cache
        whole = cache.predict(predictor)
        question = Question(self.model, own, self._bandwidth, self.posterior_transform)
        arguments = np.array([*whole.moments(), own.log_p_x])
        this = weakref.proxy(self)  # A cycle would keep the cache alive.

        @functools.cache
        def response() -> ResponseDistribution:
            estimate = ModelEstimate(question, cache, predictor)
            estimate.at_candidates = whole.but(predictor=estimate.latent)
            # The density is then the paper's kernel estimate.
            estimate.bandwidth = estimate.kernel_density.bandwidth
            return ResponseDistribution.of(estimate)

        def choices() -> tuple[Array, Array]:  # Never kept, as the formula may change.
            return own.points, in_chunks(
                lambda rows: this._checked_score(*rows.T), arguments.T, _PIECE
            )

        def value(X: Tensor) -> Tensor:
            mean, variance = predictor.moments(X)
            # The floor keeps the gradient of a square root finite at a sample.
            return this._checked_score(
                mean, variance.clamp_min(1e-300), own.log_p_x_at(X)
            )

        self._response = response
        return Scores(value, choices, log=False)
