"""Tail probabilities under joint draws from a surrogate's posterior."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from botorch_glw._checks import Array
from botorch_glw._compute.thinning import thin
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._row_store import require_finite_moments

DRAWS = 1024
_NODES = 384
_POOL = 2**16 + 2**15


@functools.cache
def normals() -> Array:
    """Fixed standard normals: a row for each pair of opposite draws."""
    return np.random.default_rng(0).standard_normal((DRAWS // 2, _NODES + 2))


@functools.cache
def _single_normals() -> torch.Tensor:
    return torch.from_numpy(normals()).float()  # Enough to tell a side, and faster.


@dataclass(frozen=True)
class MeanSample:
    """A posterior's mean at the points of a quadrature rule."""

    posterior: ScalarPosterior
    X: Array
    weights: Array
    mean: Array

    def pool(self, posterior: ScalarPosterior) -> "TailSample":
        """A random part, enough to tell how draws differ, under another variance."""
        size = int(np.clip(len(self.mean) // 8, _POOL // 3, _POOL))
        i, factors = thin(
            np.ones(len(self.mean)), size if len(self.mean) > _POOL else _POOL
        )
        variance = require_finite_moments(*posterior.bulk_moments(self.X[i]))[1]
        parts = self.X[i], self.weights[i] * factors, self.mean[i], np.sqrt(variance)
        return TailSample(posterior, *parts)


@dataclass(frozen=True)
class TailSample(MeanSample):
    """The same with the posterior's deviation."""

    std: Array

    def crossings(self, level: float, scales: Array) -> tuple[Array, Array]:
        """For each draw, the probability that it moves above `level`, and below it.

        Only points that may change sides count, so the draws are exact and joint at a
        weighted subset of those. Each pair of draws is stretched by one of `scales`.
        """
        gap, reach = abs(self.mean - level), float(np.quantile(scales, 0.8)) * self.std
        near = np.flatnonzero(gap < 7 * reach)
        chance = special.ndtr(-gap[near] / reach[near])
        importance = self.weights[near] * np.sqrt(chance)
        for side in (self.mean[near] > level, self.mean[near] <= level):
            importance[side] /= importance[side].sum() or 1.0  # Neither may crowd out.
        picked, factors = thin(importance, _NODES)
        if not len(picked):
            return np.zeros(DRAWS), np.zeros(DRAWS)
        i, turns = near[picked], itertools.count()
        stretch = torch.from_numpy(scales).float()[:, None]

        def more_normals() -> torch.Tensor:  # Other rows are independent.
            return _single_normals().roll(37 * next(turns), 0)[:, : len(i)] * stretch

        needed = ((level - self.mean[i]) / self.std[i]).clip(-1e30, 1e30)
        given = torch.from_numpy(self.X[i]), level, torch.from_numpy(needed).float()
        drawn = self.posterior.exceeds(*given, more_normals)
        above, mass = self.mean[i] > level, self.weights[i] * factors
        crossed = torch.from_numpy((drawn.numpy() != above).astype(float))
        up, down = (crossed @ torch.from_numpy(np.c_[mass * ~above, mass * above])).T
        return up.numpy(), down.numpy()
