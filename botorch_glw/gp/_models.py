"""The BoTorch models that `fit_surrogate` returns, and the modules that they add.

All that an answer uses is in their module trees, so `posterior`, `state_dict` and
`condition_on_observations` describe the very predictor that gives the answer. A module
keeps its numbers as buffers or parameters, and leaves the formula to the plain class
that the package's own GP uses too.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.features import KernelFeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.distributions import Gamma

from botorch_glw._arrays import as_numpy, safe_sqrt
from botorch_glw._checks import Array
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw._stored import Stored
from botorch_glw.gp._features import Features
from botorch_glw.gp._intervals import pseudo_observations
from botorch_glw.gp._kernels import Kernel, Term
from botorch_glw.gp._predictor import Joined, Link, link_moments
from botorch_glw.gp._warps import IDENTITY, WARPS, Warp


class FeatureTransform(Stored, InputTransform):
    """The input transform that applies `Features`."""

    def __init__(self, features: Features) -> None:
        super().__init__()
        self.transform_on_train = self.transform_on_eval = True
        self.transform_on_fantasize = True
        for name, array in vars(features).items():
            self.register_buffer(name, torch.tensor(array))

    def transform(self, X: Tensor) -> Tensor:
        return Features(*self.buffers())(X.to(self.get_buffer("matrix")))


class TermKernel(Stored, gpytorch.kernels.Kernel):
    """A sum of ridge functions, trends and stationary kernels: see `Term`."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        variances = torch.tensor([term.variance for term in kernel], dtype=torch.double)
        self.log_variances = torch.nn.Parameter(variances.log())
        self.parts = torch.nn.ModuleList(torch.nn.Module() for _ in kernel)
        for part, term in zip(self.parts, kernel, strict=True):
            vars(part).update(nu=float(term.nu), kind=term.kind)
            part.register_buffer("matrix", torch.tensor(term.matrix))
            gains = None if term.gains is None else torch.tensor(term.gains)
            part.register_buffer("gains", gains)

    def terms(self, convert: Callable[[Any], Any] = torch.as_tensor) -> Kernel:
        """Return the kernel, with `convert` applied to each of the module's tensors."""
        pairs: Any = zip(self.parts, convert(self.log_variances.exp()), strict=True)
        return Kernel(
            Term(
                convert(p.matrix),
                variance,
                p.nu,
                p.kind,
                None if p.gains is None else convert(p.gains),
            )
            for p, variance in pairs
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return self.terms()(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        return self.terms()(x1, x2)


@GenKernelFeatures.register(TermKernel)
def _features_of(kernel: TermKernel, *, num_inputs: int, num_outputs: int) -> Any:
    """Return the features with which BoTorch's `draw_matheron_paths` draws a prior.

    A stationary term has random Fourier features, and a trend has its exact ones.
    """
    terms = kernel.terms()
    count = num_outputs // 2
    spectra = []
    for term in terms:
        normals = term.matrix.new_empty(term.matrix.shape[1], count).normal_()
        if term.nu < torch.inf:  # The spectrum of a Matern kernel is Student's law.
            normals /= Gamma(term.nu, term.nu).sample((count,)).sqrt().to(normals)
        spectra.append(normals)

    def features(U: Tensor) -> Tensor:
        parts = []
        for term, spectrum in zip(terms, spectra, strict=True):
            Z = term.scaled(U)
            if term.kind == "stationary":
                Z = Z @ spectrum
                Z = torch.cat([Z.sin(), Z.cos()], dim=-1) / count**0.5
            gain = 1.0 if term.gains is None else U @ term.gains[:, None]
            parts.append(term.variance.detach().sqrt() * gain * Z)
        return torch.cat(parts, dim=-1)

    unchanged = torch.eye(num_inputs).to(kernel.log_variances)
    return KernelFeatureMap(kernel, unchanged, output_transform=features)


class ResponsePosterior(Stored, GPyTorchPosterior):
    """The posterior of a function of independent Gaussians.

    Samples are exact. `distribution` is the Gaussian with the same mean and variance.

    Args:
        latents: The posteriors of the Gaussians.
        link: Makes the response of their values.
    """

    def __init__(self, latents: Sequence[GPyTorchPosterior], link: Link) -> None:
        self.latents = latents
        self.link = link
        covariances = [p.distribution.lazy_covariance_matrix for p in latents]
        variances = [own.diagonal().clamp_min(1e-100) for own in covariances]
        mean, parts = link_moments(link, [p.mean[..., 0] for p in latents], variances)
        gains = (safe_sqrt(a) / b.sqrt() for a, b in zip(parts, variances, strict=True))
        pairs = zip(map(DiagLinearOperator, gains), covariances, strict=True)
        first, *rest = (gain @ own @ gain for gain, own in pairs)
        self._variance: Any = sum(parts)
        super().__init__(MultivariateNormal(mean, sum(rest, first)))

    @property
    def variance(self) -> Tensor:
        return self._variance.unsqueeze(-1)

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, size = super().base_sample_shape
        return torch.Size([*batch, size * len(self.latents)])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self.link.respond((p.rsample(sample_shape) for p in self.latents), None)

    def rsample_from_base_samples(
        self, sample_shape: torch.Size, base_samples: Tensor
    ) -> Tensor:
        pairs = zip(
            self.latents, base_samples.chunk(len(self.latents), -1), strict=True
        )
        draws = (p.rsample_from_base_samples(sample_shape, z) for p, z in pairs)
        return self.link.respond(draws, None)

    def quantile(self, value: Tensor) -> Tensor:
        if len(self.latents) > 1:
            return super().quantile(value)
        return self.link.respond((p.quantile(value) for p in self.latents), None)


class WarpedStandardize(Stored, Standardize):
    """The inverse of a `Warp`, followed by `Standardize`."""

    def __init__(self, warp: Warp, min_stdv: float) -> None:
        super().__init__(m=1, min_stdv=min_stdv)
        numbers = WARPS.index(type(warp)), *dataclasses.astuple(warp)
        self.register_buffer("numbers", torch.tensor(numbers, dtype=torch.double))

    @property
    def warp(self) -> Warp:
        """The map from the GP, once it is no longer standardized, to the response."""
        kind, *numbers = self.get_buffer("numbers").tolist()
        return WARPS[int(kind)](*numbers)

    @property
    def _is_linear(self) -> bool:
        return self.warp == IDENTITY

    def subset_output(self, idcs: list[int]) -> "WarpedStandardize":
        return self

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        warp = self.warp
        warp.check(Y.numpy(force=True))
        noise = None if Yvar is None else Yvar / warp.slope(Y) ** 2
        return super().forward(warp.inverse(Y), noise, X)

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        latent, noise = super().untransform(Y, Yvar, X)
        if noise is None:
            return self.warp(latent), None
        # `load_state_dict` takes pseudo-observations there and back: clip none.
        Y = self.warp.smooth(latent)
        return Y, noise * self.warp.slope(Y) ** 2

    def untransform_posterior(
        self, posterior: Posterior, X: Tensor | None = None
    ) -> ResponsePosterior:
        latent: Any = super().untransform_posterior(posterior, X)
        return ResponsePosterior([latent], self.warp)


class Fitted(Stored, torch.nn.Module):
    """A model that remembers its fit, so that the next fit can start from there.

    Attributes:
        fit: The memory, which no answer uses. A copy lacks it, and GPyTorch's caches.
    """

    fit: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"fit": None, "prediction_strategy": None}


class Surrogate(Fitted, SingleTaskGP):  # type: ignore[misc]
    """A `SingleTaskGP` whose results may be intervals, or have a scatter that varies.

    The attributes below are buffers or submodules, or None where they are not needed.
    Like all training data, the first two are not in `state_dict`.

    Attributes:
        results: The results as they were given. `train_targets` has a
            pseudo-observation for each that is an interval.
        sides: For each result, as in `Observations`.
        new_noise: The standardized noise variance of a new result, if each run has a
            fixed noise. With fidelities it has an entry for each feature.
        scatter: For a random simulator, the GP of the scatter's log deviation, which
            takes the features.
        shape: The parameters of the scatter's `Shape`, over a root of their covariance.
    """

    results: Tensor | None
    sides: Tensor | None
    new_noise: Tensor | None
    shape: Tensor | None
    outcome_transform: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in ("results", "sides", "new_noise", "shape"):
            self.register_buffer(name, None, name in ("new_noise", "shape"))
        self.register_module("scatter", None)

    @property
    def link(self) -> Warp:
        """The map from the GP, once it is no longer standardized, to the response."""
        return getattr(self.outcome_transform, "warp", IDENTITY)

    def _noise_at(self, U: Tensor) -> Tensor:
        """Return the `... x n x 1` standardized noises of new results at features."""
        assert self.new_noise is not None
        if isinstance(self.scatter, Surrogate):
            return (2 * self.scatter.posterior(U).mean).exp()
        noise = U @ self.new_noise if self.new_noise.ndim else self.new_noise
        return noise.expand(U.shape[:-1])[..., None]

    def _apply_noise(self, X: Tensor, mvn: Any, observation_noise: Any = False) -> Any:
        if observation_noise is True and self.new_noise is not None:
            observation_noise = self._noise_at(X)
        return super()._apply_noise(X, mvn, observation_noise)

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any
    ) -> Any:
        """Return BoTorch's fantasy model, with the noise of a real result."""
        if observation_noise is None and self.new_noise is not None:
            observation_noise = self._noise_at(self.transform_inputs(X))
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, **kwargs: Any
    ) -> Any:
        """Return the model with more runs and the same hyperparameters.

        Args:
            X: `batch_shape x n x d` inputs.
            Y: `batch_shape x n x 1` results.
            kwargs: As for BoTorch's models. `noise` is never required.
        """
        if self.new_noise is not None and "noise" not in kwargs:
            if Y.ndim == self.train_targets.ndim + 1 == 2:
                return self.observe(X, as_numpy(Y)[:, 0], np.zeros(len(Y)))
            kwargs["noise"] = self._noise_at(self.transform_inputs(X))
        if self.prediction_strategy is None:  # GPyTorch updates its caches.
            self.posterior(X)
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            return super().condition_on_observations(X, Y, **kwargs)

    @torch.no_grad()
    def observe(self, X: Tensor, y: Array, sides: Array) -> "Surrogate":
        """Return a copy with more results. A result with a side is only a bound."""
        self.link.check(y)
        U = self.eval().transform_inputs(X)
        outcome = self.outcome_transform
        ends = np.array(self.link.interval(y, sides))
        values, high = (ends - outcome.means.item()) / outcome.stdvs.item()
        noises = as_numpy(self._noise_at(U))[:, 0]
        if (wide := values < high).any():
            latent = self(U[wide])
            prior = self.covar_module(U, diag=True).mean().item()
            moments = as_numpy(latent.mean), as_numpy(latent.covariance_matrix)
            values[wide], added, _ = pseudo_observations(
                *moments, values[wide], high[wide], prior
            )
            noises[wide] += added

        def extended(old: Any, new: Any) -> Tensor:
            return torch.cat([old, torch.as_tensor(new).to(old)])

        later: Any = copy.deepcopy(self).train()  # Its inputs are then untransformed.
        inputs = later.train_inputs[0]
        noise = later.likelihood.noise_covar
        later.set_train_data(
            extended(inputs, X), extended(later.train_targets, values), strict=False
        )
        noise.noise = extended(noise.noise, noises)
        if self.results is not None and len(self.results) == len(inputs):
            later.results = extended(self.results, y)
            later.sides = extended(self.sides, sides)
        return later.eval()


class Composite(Fitted, Model):
    """A response that is made of several smooth ones, each with its own model.

    Args:
        kind: How the `parts` make the response: see `Joined`.
        parts: Their models, each of which is a `Surrogate` or a `Composite`.
        runs: The `n x d` inputs, the `n` results and the `n` sides of all the runs.
    """

    X: Tensor
    results: Tensor
    sides: Tensor
    parts: Any
    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, kind: str, parts: Sequence[Any], runs: Sequence[Array]) -> None:
        super().__init__()
        self.kind = kind
        self.parts = torch.nn.ModuleList(parts)
        for name, array in zip(("X", "results", "sides"), runs, strict=True):
            self.register_buffer(name, torch.tensor(array), persistent=False)

    @property
    def link(self) -> Joined:
        """The map from the values of all its GPs to the response."""
        return Joined(self.kind, tuple(part.link for part in self.parts))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the posterior of the response at `batch_shape x q x d` points."""
        if isinstance(observation_noise, Tensor):
            raise UnsupportedModelError(
                "A model of several modes takes `observation_noise` as True or False."
            )
        each = (part.posterior(X, None, observation_noise) for part in self.parts)
        found = ResponsePosterior([p for own in each for p in own.latents], self.link)
        return found if posterior_transform is None else posterior_transform(found)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, **kwargs: Any
    ) -> "Composite":
        """Return the model with more runs, each in the part that explains it best.

        Args:
            X: `n x d` inputs.
            Y: `n x 1` results.
        """
        if X.ndim != 2 or Y.shape != (len(X), 1) or kwargs:
            raise UnsupportedModelError(
                "A model of several modes is conditioned on `n x d` inputs and `n x 1` "
                "results, with no batch dimension and no `noise`."
            )
        return self.observe(X, as_numpy(Y)[:, 0], np.zeros(len(Y)))

    @torch.no_grad()
    def observe(self, X: Tensor, y: Array, sides: Array) -> "Composite":
        """Return a copy with more results. A result with a side is only a bound."""
        branching = self.kind == "branch"
        parts = list(self.parts)
        each = [part.posterior(X) for part in parts[: 2 if branching else None]]
        gaps = [abs(y - as_numpy(p.mean)[:, 0]) for p in each]
        owners = np.argmin(gaps, axis=0)
        for k in range(len(each)):
            if not branching:
                bound = -1.0 if self.kind == "max" else 1.0
                parts[k] = parts[k].observe(X, y, np.where(owners == k, sides, bound))
            elif (own := owners == k).any():
                parts[k] = parts[k].observe(X[own], y[own], sides[own])
        if branching:
            parts[2] = parts[2].observe(X, 1.0 * owners, 0 * sides)
        old = map(as_numpy, (self.X, self.results, self.sides))
        runs = map(np.concatenate, zip(old, (as_numpy(X), y, sides), strict=True))
        return Composite(self.kind, parts, list(runs)).to(X.device).eval()
