"""Any BoTorch model, through `model.posterior` in chunks."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._compute.threads import settings_lock
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw.posteriors._base import (
    LeaveOneOut,
    ScalarPosterior,
    safe_sqrt,
    stable_root,
)
from botorch_glw.posteriors._cross_validation import held_out_of
from botorch_glw.posteriors._reading import (
    as_numpy,
    dtype_and_device,
    forget_predictions,
    gaussian_beneath,
    is_ensemble,
    read_outcome,
    training_inputs,
)
from botorch_glw.posteriors.exact._kernels import correlation

_CHUNK = 256  # A joint posterior builds a square matrix; this size was fastest.
_REACH = 0.15  # Of an assumed correlation, as a share of the box's diagonal.


@dataclass
class _Moments:
    """The moments at one chunk."""

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None


class ChunkedPosterior(ScalarPosterior):
    """The posterior of a live model.

    An ensemble of GPs counts as one Gaussian with the mixture's moments. A posterior
    with no covariance, such as that of neural networks, is given its own variances and
    a Matern correlation over the box, which is what spreads out its batches.

    With `beneath`, it is the Gaussian beneath the outcome transform.
    """

    _beneath = _prior = False

    def __init__(
        self,
        model: Model,
        transform: PosteriorTransform | None,
        bounds: Array,
        beneath: bool,
    ) -> None:
        self._beneath, self._prior = beneath, gpytorch.settings.prior_mode.on()
        self._model, self._transform = model, transform
        self._dtype, self._device = dtype_and_device(model)
        widths = np.where(bounds[1] > bounds[0], bounds[1] - bounds[0], 1.0)
        self._lengths = torch.from_numpy(_REACH * math.sqrt(len(widths)) * widths)
        self._pending = torch.empty(0, len(widths), dtype=torch.double)
        self._root = torch.empty(0, 0, dtype=torch.double)
        with settings_lock():
            forget_predictions(model)
        probe = torch.from_numpy(np.linspace(bounds[0], bounds[1], 7)[1:-1])
        try:
            with torch.no_grad():
                self._chunk(probe, joint=False)
        except UnsupportedModelError:
            raise
        except (
            RuntimeError,
            ValueError,
            IndexError,
            AttributeError,
            BotorchError,
        ) as error:
            raise UnsupportedModelError(
                "`model` gives no posterior mean and variance at the candidates, which "
                f"have dimension {len(widths)}: {error}"
            ) from error

    @property
    def size(self) -> int:
        seen = training_inputs(self._model, len(self._lengths))
        return len(seen) + len(self._pending)

    def _chunk(self, X: Tensor, joint: bool, noisy: bool = False) -> _Moments:
        no_floor = gpytorch.settings.min_variance
        with (
            settings_lock(),
            no_floor(-math.inf, -math.inf, -math.inf),
            gpytorch.settings.prior_mode(self._prior),
        ):
            extra = {"observation_noise": True} if noisy else {}
            posterior = self._model.posterior(
                X.to(self._device, self._dtype),
                posterior_transform=self._transform,
                **extra,  # type: ignore[arg-type]
            )
            if self._beneath:
                posterior = gaussian_beneath(posterior)
            mean, variance = posterior.mean, posterior.variance  # type: ignore[attr-defined]
            covariance = None
            if joint and isinstance(posterior, GPyTorchPosterior):
                covariance = posterior.distribution.covariance_matrix.to(X)
        mean, variance = mean.to(X), variance.to(X)
        mixture = isinstance(posterior, GaussianMixturePosterior) or (
            is_ensemble(self._model) and mean.ndim == 3
        )
        if mean.shape[int(mixture) :] != (len(X), 1):
            raise UnsupportedModelError(
                f"`model` must give one response for each point, but its mean at "
                f"{len(X)} points has shape {tuple(mean.shape)}. Is it batched, or "
                "does it need a `posterior_transform`?"
            )
        mean, variance = mean[..., 0], variance[..., 0].clamp_min(0)
        if mixture:  # Centred first: BoTorch's `mixture_variance` cancels badly.
            gap = mean - mean.mean(dim=0)
            mean, variance = mean.mean(dim=0), (variance + gap**2).mean(dim=0)
            if covariance is not None:
                covariance = covariance.mean(dim=0) + gap.T @ gap / len(gap)
        if joint and covariance is None:
            scaled, std = X / self._lengths, safe_sqrt(variance)
            r = torch.cdist(scaled, scaled, compute_mode="donot_use_mm_for_euclid_dist")
            covariance = std[:, None] * correlation(r * r, 2.5) * std
        return _Moments(mean, variance, covariance)

    def _conditioned(self, X: Tensor, joint: bool) -> _Moments:
        """`_chunk`, with the pending points observed."""
        k = len(self._pending)
        if not k:
            return self._chunk(X, joint)
        both = self._chunk(torch.cat([self._pending, X]), joint=True)
        assert both.covariance is not None
        cross = both.covariance[:k, k:]
        V = torch.linalg.solve_triangular(self._root, cross, upper=False)
        variance = (both.variance[k:] - V.square().sum(dim=0)).clamp_min(0)
        covariance = both.covariance[k:, k:] - V.T @ V if joint else None
        return _Moments(both.mean[k:], variance, covariance)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        pieces = [self._conditioned(chunk, joint=False) for chunk in X.split(_CHUNK)]
        return torch.cat([p.mean for p in pieces]), torch.cat(
            [p.variance for p in pieces]
        )

    @torch.no_grad()
    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        # Filled in place: small results kept between large scratch fragment the heap.
        mean, variance = np.empty((2, len(X)))
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            m, v = self.moments(torch.from_numpy(X[rows]))
            mean[rows], variance[rows] = m.numpy(), v.numpy()
        return mean, variance

    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        def block(a: Tensor, b: Tensor) -> Tensor:
            both = self._conditioned(torch.cat([a, b]), joint=True)
            assert both.covariance is not None
            return both.covariance[: len(a), len(a) :]

        return lambda A: torch.cat(
            [
                torch.cat([block(a, b) for b in B.split(_CHUNK)], dim=1)
                for a in A.split(_CHUNK)
            ]
        )

    def _chunk_noise(self, X: Tensor) -> Tensor:
        try:
            noisy = self._chunk(X, joint=False, noisy=True)
        except (NotImplementedError, TypeError, BotorchError):  # It models no noise.
            return X.new_zeros(len(X))
        return (noisy.variance - self._chunk(X, joint=False).variance).clamp_min(0)

    def noise(self, X: Tensor) -> Tensor:
        return torch.cat([self._chunk_noise(x) for x in X.split(_CHUNK)])

    def runs(self) -> tuple[Array, Callable[[Tensor], Tensor]] | None:
        seen = training_inputs(self._model, len(self._lengths))
        return (np.vstack([seen, self._pending]), torch.clone) if len(seen) else None

    def leave_one_out(self) -> LeaveOneOut | None:
        model: Any = self._model
        outcome = None if self._transform or self._prior else read_outcome(model)
        if not (
            outcome
            and isinstance(model, SingleTaskGP)
            and model.train_targets.ndim == 1
        ):
            return None
        (offset, scale, _), X = outcome, model.train_inputs[0]
        with settings_lock(), torch.no_grad():
            prior: Any = model.likelihood(model.forward(X), X)
            gaps = as_numpy(model.train_targets) - as_numpy(prior.mean)
            errors, std = held_out_of(as_numpy(prior.covariance_matrix), gaps)
        values = offset + scale * as_numpy(model.train_targets)
        return LeaveOneOut.of(values, scale * errors, scale * std)

    @torch.no_grad()
    def with_pending(self, X: Array) -> "ChunkedPosterior":
        points = torch.cat([self._pending, torch.tensor(X)])
        covariance = self._chunk(points, joint=True).covariance
        assert covariance is not None
        root = stable_root(covariance + self._chunk_noise(points).diag())
        result = copy.copy(self)
        vars(result).update(_pending=points, _root=root)
        return result
