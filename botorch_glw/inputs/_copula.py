"""Dependent inputs, and reading every form of `p_x`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
from torch import distributions

from botorch_glw._checks import Array, TensorLike, as_array
from botorch_glw._exceptions import InputError
from botorch_glw._facade import Facade, core_of
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._marginals import Marginal
from botorch_glw.inputs._names import Names, as_names


class GaussianCopula(Facade[JointDistribution]):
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

    def __init__(
        self, marginals: Sequence[Any] | Mapping[str, Any], correlation: TensorLike
    ) -> None:
        if not isinstance(marginals, Sequence | Mapping) or not marginals:
            raise InputError(
                "`marginals` must be a list or a dict with one distribution or more."
            )
        read, names = _read_entries(marginals, "marginals")
        root = _correlation_root(as_array(correlation, "correlation"), len(read))
        self._core = JointDistribution(read, root, names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_core" not in state:  # Format 1.
            state = {"_core": JointDistribution(state["_marginals"], state["_root"])}
        vars(self).update(state)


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


def _read_entries(entries: Any, argument: str) -> tuple[list[Marginal], Names]:
    names = as_names(entries, argument) if isinstance(entries, Mapping) else None
    keys = names or range(len(entries))
    return [Marginal(entries[key], f"{argument}[{key!r}]") for key in keys], names


def as_joint(p_x: Any) -> JointDistribution:
    """Read any form of `p_x`. A lone marginal is a problem in one dimension."""
    if isinstance(p_x, GaussianCopula):
        return core_of(p_x)
    if isinstance(
        p_x, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        covariance = as_array(p_x.covariance_matrix, "p_x")
        return core_of(_from_moments(as_array(p_x.mean, "p_x"), covariance))
    if type(p_x).__name__ == "multivariate_normal_frozen":
        return core_of(_from_moments(p_x.mean, p_x.cov))
    if not isinstance(p_x, list | tuple | Mapping):
        return JointDistribution([Marginal(p_x, "p_x")], np.eye(1))
    if not p_x:
        raise InputError("`p_x` is empty: give one distribution for each input.")
    marginals, names = _read_entries(p_x, "p_x")
    return JointDistribution(marginals, np.eye(len(p_x)), names)
