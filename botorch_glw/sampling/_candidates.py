"""The candidate set: the choices for the next sample, and the quadrature rule."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
import torch
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_bounds,
    as_count,
    as_points,
    require_finite,
)
from botorch_glw._exceptions import InputError
from botorch_glw.sampling._copula import as_copula
from botorch_glw.sampling._input_density import (
    EstimatedDensity,
    InputDensity,
    KnownDensity,
    differentiable_log_pdf,
)
from botorch_glw.sampling._mixture import BoxedInputs, log_normal, normalized

MAX_CANDIDATES = 2**24


def _check_size(n: int, name: str) -> None:
    if n > MAX_CANDIDATES:
        raise InputError(
            f"`{name}` gives {n:,} candidates, past the limit of {MAX_CANDIDATES:,}. "
            "The default of 65,536 is enough for most problems."
        )


def _given_points(X: TensorLike, dim: int | None) -> tuple[Array, Array]:
    _check_size(len(X) if getattr(X, "ndim", 0) else 0, "X")  # type: ignore[arg-type]
    points = as_points(X, "X", dim)
    return points, np.stack([points.min(axis=0), points.max(axis=0)])


class CandidateSet:
    """N points that are both the choices for the next sample and a quadrature rule.

    Build one with `from_distribution`, `from_points` or `from_samples`, and treat its
    tensors as read-only. They are float64, on the CPU. N is at most 16,777,216.

    `p_x` is a list of independent marginals (SciPy's frozen distributions or newer
    random variables, or `torch.distributions`), a multivariate normal of either
    library, or a `GaussianCopula`.

    Attributes:
        X: The `N x d` points.
        weights: `N` weights that sum to 1, for integrals against p_x.
        log_density: `N` values of log p_x.
        bounds: The `2 x d` box that holds the points.

    Example:
        >>> candidates = CandidateSet.from_distribution([norm(0, 1), norm(0, 1)])
        >>> second_moment = candidates.weights @ candidates.X[:, 0] ** 2
    """

    X: Tensor
    weights: Tensor
    log_density: Tensor
    bounds: Tensor
    _density: InputDensity
    _p_x: Array  # `_density` at the points, over exp(`_log_peak`).
    _log_peak: float
    _inputs: BoxedInputs | None  # Set if more points can be drawn.
    _fixed: dict[int, float]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise InputError(
            "Build a CandidateSet with `CandidateSet.from_distribution`, `from_points` "
            "or `from_samples`."
        )

    @classmethod
    def _build(
        cls,
        X: Array,
        bounds: Array,
        density: InputDensity,
        log_weights: Array | None,
        inputs: BoxedInputs | None = None,
    ) -> "CandidateSet":
        """`log_weights=None` means weights in proportion to the density."""
        level = exact = density.log_pdf(X)
        if isinstance(density, KnownDensity):
            exact = level + density._copula._pole_excess(X)
        if not np.isfinite(level).any():
            raise InputError(
                "`p_x` gives no probability to any candidate. Are `X` or `bounds` in "
                "the same units as `p_x`?"
            )
        self = object.__new__(cls)
        self.X, self.bounds = torch.from_numpy(X), torch.tensor(bounds)
        self.log_density = torch.from_numpy(exact)
        weights = normalized(exact if log_weights is None else log_weights)
        self.weights = torch.from_numpy(weights)
        self._log_peak = float(level.max())
        self._p_x = np.exp(level - self._log_peak)
        self._density, self._inputs, self._fixed = density, inputs, {}
        return self

    @classmethod
    def from_distribution(
        cls,
        p_x: Any,
        bounds: TensorLike | None = None,
        n: int = 2**16,
        seed: int = 0,
        method: str = "mixture",
    ) -> "CandidateSet":
        """Draw candidates that cover both the bulk and the tails of `p_x`.

        Args:
            p_x: The input distribution.
            bounds: A `2 x d` box, on which `p_x` is conditioned. The default leaves
                out 1e-9 at each unbounded end of each input.
            n: The number of candidates.
            seed: The same seed gives the same set.
            method: "mixture" for Sobol points from widened normals, weighted back to
                `p_x`. "lhs" for the paper's uniform Latin hypercube, which is too
                sparse beyond about four dimensions.
        """
        n, seed = as_count(n, "n"), as_count(seed, "seed", 0)
        _check_size(n, "n")
        if method not in ("mixture", "lhs"):
            raise InputError(f'`method` must be "mixture" or "lhs", not {method!r}.')
        copula = as_copula(p_x)
        box = None if bounds is None else as_bounds(bounds, copula._dim)
        inputs = BoxedInputs(copula, box)
        if method == "lhs":
            unit = scipy.stats.qmc.LatinHypercube(copula._dim, rng=seed).random(n)
            X, log_weights = scipy.stats.qmc.scale(unit, *inputs.bounds), None
        else:
            E = inputs.draw(n, seed)
            X, log_weights = inputs.to_inputs(E), log_normal(E) - inputs.log_proposal(E)
        density = KnownDensity(copula, inputs.bounds, inputs.log_mass)
        return cls._build(X, inputs.bounds, density, log_weights, inputs)

    @classmethod
    def from_points(cls, X: TensorLike, p_x: Any) -> "CandidateSet":
        """Use `N x d` points spread evenly over their region, such as a grid.

        The weights are in proportion to `p_x`.
        """
        copula = as_copula(p_x)
        points, bounds = _given_points(X, copula._dim)
        if copula._pole_excess(points).max() > 30:
            raise InputError(
                "`X` has a point where the density of `p_x` is infinite, which would "
                "take all the weight. Leave it out, or use `from_distribution`."
            )
        return cls._build(points, bounds, KnownDensity(copula), None)

    @classmethod
    def from_samples(cls, X: TensorLike) -> "CandidateSet":
        """Use `N x d` draws from p_x, such as measured sea states, with equal weights.

        `log_density` is then a kernel estimate, and no probability below about 10 / N
        can be resolved.
        """
        points, bounds = _given_points(X, None)
        if (bounds[0] == bounds[1]).all():
            raise InputError("`X` must hold at least two different draws.")
        density = EstimatedDensity(points)
        return cls._build(points, bounds, density, np.zeros(len(points)))

    def with_fixed_features(self, features: Mapping[int, float]) -> "CandidateSet":
        """The same set with constant columns added, such as a fidelity or a task.

        Args:
            features: The value of each new column, by its index in the result.

        Example:
            >>> at_full_fidelity = candidates.with_fixed_features({2: 1.0})
        """
        if self._fixed:
            raise InputError(
                "Give all `features` in one call of `with_fixed_features`."
            )
        dim = self.X.shape[1] + len(features)
        columns = [int(i) % dim for i in features if i in range(-dim, dim)]
        if len(set(columns)) != len(features):
            raise InputError(
                f"`features` must have distinct columns below {dim}, the dimension of "
                f"the result, but has {list(features)}."
            )
        values = as_array(list(features.values()), "features")
        result = copy.copy(self)
        pairs = zip(columns, require_finite(values, "features"), strict=True)
        result._fixed = dict(sorted(pairs))
        result.X = torch.from_numpy(result._with_fixed(self.X.numpy()))
        result.bounds = torch.from_numpy(result._with_fixed(self.bounds.numpy()))
        return result

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"CandidateSet(N={len(self)}, d={self.X.shape[1]})"

    def _with_fixed(self, X: Array) -> Array:
        for column, value in self._fixed.items():
            X = np.insert(X, column, value, axis=1)
        return X

    def _subset(self, keep: Array) -> "CandidateSet":
        """The candidates where `keep` holds, with p_x conditioned on them."""
        result = copy.copy(self)
        X, log_density, weights = (
            torch.from_numpy(t.numpy()[keep])
            for t in (self.X, self.log_density, self.weights)
        )
        result.X, result.log_density = X, log_density
        result.weights = torch.from_numpy(weights.numpy() / weights.numpy().sum())
        result._p_x, result._inputs = self._p_x[keep], None
        return result

    def _log_p_x(self, X: Tensor) -> Tensor:
        """log p_x at any `n x d` points, differentiably."""
        free = [i for i in range(X.shape[1]) if i not in self._fixed]
        return differentiable_log_pdf(self._density, X[:, free])


def check_candidates(candidates: Any) -> CandidateSet:
    """Refuse anything but a `CandidateSet`."""
    if not isinstance(candidates, CandidateSet):
        raise InputError(
            f"`candidates` must be a CandidateSet, not a {type(candidates).__name__}. "
            "Wrap points with `CandidateSet.from_points(X, p_x)` or `from_samples(X)`."
        )
    return candidates
