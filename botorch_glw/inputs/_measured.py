"""The distribution of inputs that are known only by measurements."""

import functools

import numpy as np
from scipy.spatial.distance import cdist

from botorch_glw._arrays import thin, unit_rows
from botorch_glw._checks import Array
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._labelled import require_few
from botorch_glw.inputs._laws import Atoms
from botorch_glw.inputs._marginals import Discrete, Input


class _Empirical(Input):
    """One measured column. Its scores are those of the ranks, and linear in between.

    Past the least and the greatest measurement, both maps are level. A column of whole
    numbers is taken for a count, and gives only values that were measured.
    """

    def __init__(self, x: Array, weights: Array) -> None:
        self._values, index = np.unique(x, return_inverse=True)
        steps = Discrete(Atoms(self._values, np.bincount(index, weights)))
        self._scores = steps.to_normal(self._values)
        self.spread = steps.spread
        self._steps = steps if (x == x.round()).all() else None

    def cell(self, x: Array) -> tuple[Array, Array]:
        z = np.interp(x, self._values, self._scores)
        return z, z

    def from_normal(self, z: Array) -> Array:
        if self._steps:
            return self._steps.from_normal(z)
        return np.interp(z, self._scores, self._values)


def _log_kernel_sum(P: Array, centres: Array, weights: Array) -> Array:
    """Return the log of a weighted mean of exp(-r^2 / 2), at the rows of `P`."""
    parts = []
    for block in np.array_split(P, 1 + len(P) // 128):
        r2 = cdist(block, centres, "sqeuclidean")
        nearest = r2.min(axis=1)
        kernel = np.exp(-0.5 * (r2 - nearest[:, None]).clip(None, 200))
        parts.append(np.log((kernel * weights).sum(1)) - nearest / 2)
    return np.concatenate(parts) - np.log(weights.sum())


class Measured(JointDistribution):
    """The `N x d` draws `X`, whose `weights` sum to 1, as empirical marginals.

    They have a Gaussian copula. The density is a Gaussian kernel estimate with Scott's
    bandwidth, which ignores the directions in which the draws do not vary.
    """

    def __init__(self, X: Array, weights: Array) -> None:
        require_few(X.shape[1], "X")
        marginals = [_Empirical(x, weights) for x in X.T]
        self._weights = weights
        Z = np.array(list(map(Input.to_normal, marginals, X.T)))
        Z = unit_rows((Z - Z @ weights[:, None]) * weights**0.5)
        # The correlation is shrunk, so that it is never singular.
        correlation = (1 - np.clip(len(Z) / len(X), 1e-4, 1)) * Z @ Z.T
        np.fill_diagonal(correlation, 1.0)
        super().__init__(marginals, np.linalg.cholesky(correlation))

        self._X = X
        std = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
        scaled = (X - X.mean(axis=0)) / std
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(X))
        keep = variances > 1e-10
        widths = np.sqrt(variances[keep]) * min(len(X), 8192) ** (-1 / (keep.sum() + 4))
        self._projection = axes[:, keep] / widths / std[:, None]
        sizes = np.r_[widths * np.sqrt(2 * np.pi), std[std < np.inf]]
        self._log_volume = np.log(sizes).sum()

    @functools.cached_property
    def _kernels(self) -> tuple[Array, Array]:
        """About 2,000 centres and their weights.

        The centres are picked against a pilot estimate, so that the isolated draws,
        which matter most here, are all among them.
        """
        P = self._X @ self._projection
        picked, weights = thin(np.ones(len(P)), 256, 0)
        pilot = _log_kernel_sum(P, P[picked], weights)
        rarity = np.exp((np.median(pilot) - pilot).clip(-30, 60) / 2)
        picked, weights = thin(rarity, 2048, 1)
        return P[picked], weights * self._weights[picked]

    def log_pdfs(self, X: Array) -> Array:
        logs = _log_kernel_sum(X @ self._projection, *self._kernels)
        return np.tile(logs - self._log_volume, (2, 1))
