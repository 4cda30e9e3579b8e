"""acq(x, s) = integral of w(u) cov(f(u), f_s(x))^2 / (var_s(x) + noise) / cost(s)."""

from __future__ import annotations  # So that help() shows aliases by name.

from collections.abc import Mapping
from typing import Any

import numpy as np
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model

from botorch_glw._arrays import as_numpy, like
from botorch_glw._checks import Array, TensorLike, as_array, as_number
from botorch_glw._exceptions import InputError
from botorch_glw.acquisition._base import Scores
from botorch_glw.acquisition._likelihood_weighted import GeneralizedLikelihoodWeighted
from botorch_glw.gp._botorch import read_fidelities
from botorch_glw.gp._cache import PosteriorCache, cache_for
from botorch_glw.gp._predictor import Predictor
from botorch_glw.inputs._candidates import CandidateSet, require_candidates
from botorch_glw.models._input_maps import SAME_LEVEL

_NODES = 512


def _as_costs(costs: Mapping[float, float]) -> dict[float, float]:
    """Return the argument `costs`, by rising fidelity."""
    if not isinstance(costs, Mapping) or not costs:
        raise InputError(
            "`costs` must map each fidelity to its cost, such as {0: 0.2, 1: 1.0}, "
            f"not {costs!r:.60}."
        )
    levels = as_array(list(costs), "costs")
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError(f"The keys of `costs` must be finite numbers: {list(costs)}.")
    if _same(levels, levels).sum() > len(levels):
        raise InputError(f"`costs` has the same fidelity twice: {list(costs)}.")
    pairs = sorted(zip(levels.tolist(), costs.values(), strict=True))
    return {s: as_number(cost, f"costs[{s:g}]", positive=True) for s, cost in pairs}


def _same(fidelities: Array, levels: Any) -> Array:
    """Return whether each fidelity equals each level, up to float32's rounding."""
    return np.isclose(fidelities[:, None], list(levels), SAME_LEVEL, 0)


def _listed(levels: Any) -> str:
    return ", ".join(f"{level:g}" for level in levels)


class MultiFidelityLikelihoodWeighted(GeneralizedLikelihoodWeighted):
    """An acquisition that chooses both the inputs and the fidelity of the next run.

    Its value is the fall in the target fidelity's weighted, integrated variance, for
    each unit of cost.

    A run at `x` and fidelity `s` lowers the target's variance at `u` by
    `cov(f(u), f_s(x))^2 / (var_s(x) + noise)`. That is integrated under GLW's weights
    of the target, over 512 candidates picked in proportion to the integrand, and
    divided by the cost of `s`. `optimize_acqf_mcdo` chooses among those candidates at
    every fidelity, and returns `q x (d + 1)`. The acquisition maps
    `batch_shape x 1 x (d + 1)` points to `batch_shape` values, differentiably in `x`.

    Args:
        model: A model whose last input is the fidelity: that of
            `fit_surrogate(fidelity=True)`, a `SingleTaskMultiFidelityGP` or a
            `MultiTaskGP`, for example.
        candidates: The candidates, which carry `p_x`. They have no fidelity column.
        costs: The positive cost of each fidelity. The largest fidelity is the target.
        alpha: As in `GeneralizedLikelihoodWeighted`. With 0, the weights are LW's.
        t: The stress on rare responses, from 0 to 10.
        cache: A cache of the same candidates, with or without the target's column.
        bandwidth: The bandwidth of the densities, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs.
        X_pending: `m x (d + 1)` points whose evaluation has begun.

    Example:
        >>> level = (torch.arange(len(X)) % 3 == 0).double().view(-1, 1)
        >>> results = Y + (1 - level) * 0.2 * X[:, :1]  # Level 0 is biased.
        >>> model = fit_surrogate(torch.cat([X, level], 1), results, fidelity=True)
        >>> acqf = MultiFidelityLikelihoodWeighted(model, candidates, {0: 0.2, 1: 1.0})
        >>> x_and_fidelity, value = optimize_acqf_mcdo(acqf)
    """

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        costs: Mapping[float, float],
        alpha: float = 3.0,
        t: float = 1.0,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
    ) -> None:
        """The arguments are described with the class."""
        self._costs = _as_costs(costs)
        if require_candidates(candidates).fixed:
            raise InputError(
                "`candidates` must come without `with_fixed_features`: the acquisition "
                "adds the fidelity's column itself. Give other constants in `p_x`."
            )
        wanted = np.array(list(self._costs))
        for levels, confined in read_fidelities(model, candidates.dim):
            self._cost(levels, "model")
            for stray in wanted[confined & ~_same(wanted, levels).any(axis=1)]:
                raise InputError(
                    f"`costs` has the fidelity {stray:g}, but `model` knows only "
                    f"{_listed(levels)}. Fit it with a few runs at each fidelity."
                )
        if isinstance(cache, PosteriorCache) and not cache.candidates.fixed:
            cache_for(candidates, cache)
            cache = None  # Its rows are for points without a fidelity.
        super().__init__(
            model,
            candidates.with_fixed_features({candidates.dim: max(self._costs)}),
            alpha,
            t,
            cache=cache,
            bandwidth=bandwidth,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
        )

    @property
    def costs(self) -> dict[float, float]:
        """A copy of the costs, by rising fidelity."""
        return dict(self._costs)

    def _cost(self, fidelities: Array, name: str) -> Array:
        same = _same(fidelities, self._costs)
        for stray in fidelities[~same.any(axis=1)]:
            raise InputError(
                f"`{name}` has the fidelity {stray:g} in its last column, but `costs` "
                f"has no cost for it, only for {_listed(self._costs)}."
            )
        return same @ list(self._costs.values())

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Treat `m x (d + 1)` points, or none, as observed at their posterior mean."""
        if X_pending is not None:
            self._cost(
                self.candidates.read(X_pending, "X_pending", True)[:, -1], "X_pending"
            )
        super().set_X_pending(X_pending)

    def _at_each_level(self, X: Array) -> Array:
        points = np.tile(X, (len(self._costs), 1))
        points[:, -1] = np.repeat(list(self._costs), len(X))
        return points

    def _build(self, predictor: Predictor) -> Scores:
        nodes, log_fall = self._integrated(predictor, _NODES)

        def log_value(X: Any) -> Any:
            return -like(X, np.log(self._cost(as_numpy(X[:, -1]), "X"))) + log_fall(X)

        X = self._at_each_level(nodes)
        return Scores.among(X[self.candidates.allows(X)], log_value)

    def all_choices(self) -> CandidateSet:
        """Return all candidates at every fidelity."""
        own = self.candidates
        count = len(self._costs)
        tiled = {
            k: np.tile(getattr(own, k), count)
            for k in ("masses", "log_densities", "p_x")
        }
        box = np.c_[own.box[:, :-1], [min(self._costs), max(self._costs)]]
        return own.replace(points=self._at_each_level(own.points), box=box, **tiled)
