"""The joint distribution of the inputs. Every form of `p_x` becomes a copula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
from torch import distributions

from botorch_glw._checks import Array, TensorLike, as_array
from botorch_glw._exceptions import InputError
from botorch_glw.sampling._marginals import Marginal

# At an end of a bounded support the normal score is infinite. 6e-16 lies beyond this.
_END_SCORE = 8.0


class GaussianCopula:
    """Dependent inputs: any marginals, joined through correlated normal scores.

    Args:
        marginals: `d` continuous distributions, from SciPy or torch.
        correlation: The `d x d` correlation matrix of the normal scores. For normal
            marginals it is the correlation of the inputs themselves.

    Example:
        >>> sea = GaussianCopula(
        ...     [weibull_min(1.5, scale=2.8), lognorm(0.2, scale=8.0)],
        ...     correlation=[[1.0, 0.7], [0.7, 1.0]],
        ... )
        >>> sea_states = CandidateSet.from_distribution(sea, n=4096)
    """

    def __init__(self, marginals: Sequence[Any], correlation: TensorLike) -> None:
        if not isinstance(marginals, Sequence) or not marginals:
            raise InputError(
                "`marginals` must be a list with one distribution or more."
            )
        self._marginals = [
            m if isinstance(m, Marginal) else Marginal(m, f"marginals[{i}]")
            for i, m in enumerate(marginals)
        ]
        self._dim = len(marginals)
        self._root = _correlation_root(as_array(correlation, "correlation"), self._dim)
        self._independent = not np.tril(self._root, -1).any()

    def _to_normal(self, X: Array) -> Array:
        scores = np.stack([m.to_normal(X[:, i]) for i, m in enumerate(self._marginals)])
        return np.nan_to_num(scores.T, posinf=_END_SCORE, neginf=-_END_SCORE)

    def _from_normal(self, Z: Array) -> Array:
        columns = [m.from_normal(Z[:, i]) for i, m in enumerate(self._marginals)]
        return np.stack(columns, axis=1)

    def _whiten(self, Z: Array) -> Array:
        """Normal scores as independent standard normals."""
        return Z if self._independent else Z @ np.linalg.inv(self._root).T

    def _log_pdf(self, X: Array) -> Array:
        total = sum(m.log_pdf(X[:, i]) for i, m in enumerate(self._marginals))
        if self._independent:
            return np.asarray(total)
        Z = self._to_normal(X)
        coupling = 0.5 * (Z**2 - self._whiten(Z) ** 2).sum(axis=1)
        return total + coupling - np.log(self._root.diagonal()).sum()

    def _pole_excess(self, X: Array) -> Array:
        """By how much the log density exceeds the marginals' ceilings."""
        excess = np.zeros(len(X))
        for i, marginal in enumerate(self._marginals):
            if marginal.ceiling < np.inf:
                excess += (marginal.log_pdf(X[:, i]) - marginal.ceiling).clip(0, None)
        return excess

    def _support(self) -> Array:
        return np.array([(m.lower, m.upper) for m in self._marginals]).T


def _correlation_root(matrix: Array, dim: int) -> Array:
    if matrix.shape != (dim, dim):
        fault = f"it has shape {matrix.shape}, and there are {dim} marginals"
    elif not np.isfinite(matrix).all():
        fault = "it holds NaN or infinity"
    elif abs(matrix - matrix.T).max() > 1e-6:
        fault = "it is not symmetric"
    elif abs(matrix.diagonal() - 1).max() > 1e-6:
        fault = "its diagonal is not 1 (is it a covariance?)"
    elif np.linalg.eigvalsh(matrix)[0] < 1e-12:
        fault = "it is not positive definite"
    else:
        root = np.linalg.cholesky(matrix)
        return root / np.linalg.norm(root, axis=1, keepdims=True)
    raise InputError(f"`correlation` is not a correlation matrix: {fault}.")


def _from_moments(mean: Array, covariance: Array) -> GaussianCopula:
    if mean.ndim != 1:
        raise InputError("`p_x` is a batch of multivariate normals; give one.")
    std = np.sqrt(covariance.diagonal())
    try:
        marginals = [scipy.stats.norm(m, s) for m, s in zip(mean, std, strict=True)]
        with np.errstate(all="ignore"):
            return GaussianCopula(marginals, covariance / np.outer(std, std))
    except InputError as error:
        raise InputError(
            "`p_x` has a singular covariance: drop the inputs that others determine."
        ) from error


def as_copula(p_x: Any) -> GaussianCopula:
    """Read any form of `p_x`. A lone marginal is a problem in one dimension."""
    if isinstance(p_x, GaussianCopula):
        return p_x
    if isinstance(
        p_x, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        covariance = as_array(p_x.covariance_matrix, "p_x")
        return _from_moments(as_array(p_x.mean, "p_x"), covariance)
    if type(p_x).__name__ == "multivariate_normal_frozen":
        return _from_moments(p_x.mean, p_x.cov)
    if not isinstance(p_x, list | tuple):
        return GaussianCopula([Marginal(p_x, "p_x")], [[1.0]])
    if not p_x:
        raise InputError("`p_x` is empty: give one distribution for each input.")
    marginals = [Marginal(m, f"p_x[{i}]") for i, m in enumerate(p_x)]
    return GaussianCopula(marginals, np.eye(len(p_x)))
