"""Random fields and processes, as functions of independent standard normal terms.

A study stores a field as its terms. The map from the terms to the field must therefore
be the same on every machine and in every release. Eigenvectors and pivots are not, as
rounding decides their signs and their order. So each map is a Cholesky factor in a
fixed order of the points, or a Fourier sum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse, stats
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_glw._checks import Array, TensorLike, as_array, as_number, as_points
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.inputs._continuous import Continuous

# The map from `N x terms` standard normals to `N x points` scores, and its terms.
Expansion = tuple[Callable[[Tensor], Tensor], int]

# Each correlation as a function of the distance over the length.
CORRELATIONS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-r * r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r * r) * np.exp(-(5**0.5) * r),
}
_MOST_EXACT = 3200  # So many points are factorized in about a second.
_ENTRIES = 2**24  # Of the exact part of a larger field's factor: 134 MB.
_NEIGHBOURS = 40
_JITTER = 1e-8  # Of the variance: it lets a smooth correlation be factorized.
_LEFT_OUT = 1e-5  # The share of the variance in the terms that are dropped.
_LEAST_WAVES = 256


def coarse_to_fine(n: int) -> Array:
    """Return a fixed order of `n` points in which the first ones are spread out."""
    return np.argsort(np.arange(n) ** 2 * 0.6180339887498949 % 1, kind="stable")


def _product(root: Array) -> Expansion:
    """Return the map of a `terms x points` root of the correlation matrix."""
    matrix = torch.tensor(root)
    return lambda E: E @ matrix, len(root)


def _leading(columns: Array) -> Array:
    """Return the terms of some first points, from the `n x m` correlations with them.

    They are columns of the Cholesky factor, less those that add next to nothing.
    """
    m = columns.shape[1]
    corner = np.linalg.cholesky(columns[:m] + _JITTER * np.eye(m))
    root = np.hstack([corner.T, solve_triangular(corner, columns[m:].T, lower=True)])
    shares = (root**2).mean(axis=1)
    least = np.sort(shares)
    return root[shares > least[least.cumsum() < _LEFT_OUT].max(initial=0)]


def _from_matrix(matrix: Array) -> Expansion:
    """Return the map of a correlation matrix."""
    order = coarse_to_fine(len(matrix))
    return _product(_leading(matrix[order][:, order])[:, order.argsort()])


class Linear(torch.autograd.Function):
    """A linear map of each row that SciPy computes, given with its transpose."""

    @staticmethod
    def forward(context: Any, rows: Tensor, matrix: Any, transpose: Any) -> Tensor:
        context.transpose = transpose
        return torch.from_numpy(matrix(rows.numpy().T).T.copy())

    @staticmethod
    def backward(context: Any, rows: Tensor) -> Any:
        return Linear.apply(rows, context.transpose, None), None, None


def _vecchia(points: Array, covariances: Callable[[Array], Array]) -> Any:
    """Return the factorized sparse inverse root of a covariance, after Vecchia.

    Each point is kriged from the nearest of those before it, and has a term for what
    they leave open. `covariances` maps `... x k` indices to their `... x k x k` matrix.
    """
    n = len(points)
    size = _NEIGHBOURS + 1
    # On a grid many neighbours are equally far, and rounding must not choose among
    # them.
    shaken = points + 1e-9 * np.sin(np.arange(points.size) ** 2).reshape(n, -1)
    columns = [np.indices((size, size))[1]]
    weights = [np.tril(np.linalg.inv(np.linalg.cholesky(covariances(columns[0][0]))))]
    while (start := sum(map(len, columns))) < n:
        rows = np.arange(start, stop := min(start + start // 8, n))
        near = KDTree(shaken[:stop]).query(shaken[rows], min(2 * size, stop))[1]
        earlier = np.argsort(near >= rows[:, None], kind="stable")[:, :_NEIGHBOURS]
        columns.append(np.c_[np.take_along_axis(near, earlier, 1), rows])
        for part in np.array_split(columns[-1], 1 + len(rows) // 64):
            last = np.linalg.solve(covariances(part), np.eye(size)[-1])
            weights.append(last / last[:, -1:] ** 0.5)
    entries = np.vstack(weights).ravel(), np.vstack(columns).ravel()
    inverse = sparse.csr_array((*entries, size * np.arange(n + 1)))
    return splu(inverse.tocsc(), "NATURAL", 0.0)


def _from_lengths(points: Array, kind: str) -> Expansion:
    """Return the map of a named correlation, for points in units of its lengths.

    Of many points only the first are factorized exactly. They hold the long waves, in
    which Vecchia's approximation would be some percent off. It serves for the rest.
    """
    correlation = CORRELATIONS[kind]
    points = points[order := coarse_to_fine(n := len(points))]
    back = order.argsort()
    first = n if n <= _MOST_EXACT else min(_MOST_EXACT // 3, _ENTRIES // n)
    root = _leading(correlation(cdist(points, points[:first])))
    exact, count = _product(root[:, back])
    if (root**2).sum(axis=0).min() > 1 - 50 * _LEFT_OUT or n == first:
        return exact, count
    loadings = root.T.copy()

    def left_open(rows: Array) -> Array:
        gaps = points[rows][..., None, :] - points[rows][..., None, :, :]
        explained = (own := loadings[rows]) @ own.mT - _JITTER * np.eye(rows.shape[-1])
        return correlation(np.linalg.norm(gaps, axis=-1)) - explained

    system = _vecchia(points[first:], lambda rows: left_open(first + rows))

    def scores(E: Tensor) -> Tensor:
        rest = Linear.apply(E[:, count:], system.solve, lambda A: system.solve(A, "T"))
        return exact(E[:, :count]) + torch.nn.functional.pad(rest, (first, 0))[:, back]

    return scores, count + n - first


def _from_waves(amplitudes: Array, period: int, count: int) -> Expansion:
    """Return the sum of waves at the odd harmonics of twice a `period` of steps.

    The waves so lie in the middles of equal bands of frequency. The result has the
    first `count` steps.
    """
    scales = torch.tensor(amplitudes)
    turns = torch.exp(1j * np.pi / period * torch.arange(count).double())

    def scores(E: Tensor) -> Tensor:
        waves = scales * torch.complex(*E.chunk(2, dim=1))
        return (torch.fft.ifft(waves, period, norm="forward")[:, :count] * turns).real

    return scores, 2 * len(amplitudes)


# How a pickle rebuilds each kind of map. The names are kept for good.
_EXPANSIONS: dict[str, Callable[..., Expansion]] = {
    "matrix": _from_matrix,
    "lengths": _from_lengths,
    "waves": _from_waves,
    "samples": _product,
}


def as_sites(points: TensorLike, name: str) -> Array:
    """Return the argument `name` as `n x k` distinct points, for k up to 3."""
    given = as_array(points, name)
    sites = as_points(given[:, None] if given.ndim == 1 else given, name)
    if sites.shape[1] > 3 or len(sites) < 2:
        raise InputError(
            f"`{name}` must have shape n, or n x k with k up to 3 and n at least 2, "
            f"but has shape {given.shape}."
        )
    for i in np.delete(range(len(sites)), np.unique(sites, True, axis=0)[1]):
        raise InputError(
            f"`{name}` has {given[i].tolist()} more than once, as in row {i}. Give "
            "each once."
        )
    return sites


class RandomField(Stored):
    """An entry of `p_x` that varies in space or time, such as a modulus or a load.

    The simulator gets an array with the field's value at each point. In a study's `X`
    the field is many columns of independent standard normal terms, which are not all
    next to each other. Read the inputs with `Study.values` or `CandidateSet.values_at`.

    Args:
        points: The `n` or `n x k` distinct points, in up to three dimensions.
        marginal: The continuous distribution of the value at any one point.
        correlation: The correlation of the normal scores at a distance r. It is
            "exponential" for exp(-r / length), "gaussian" for exp(-(r / length)^2),
            "matern32", "matern52", or an `n x n` matrix. Past 3,200 points a named
            correlation is approximated at short distances.
        length: The correlation length of a named correlation, or one for each of the
            `k` axes.

    Attributes:
        points: The points, in the shape in which they were given.
        terms: The number of standard normal terms.

    Example:
        >>> depth = torch.linspace(0, 10, 50)
        >>> law = distribution("lognormal", mean=30, cov=0.2)
        >>> strength = RandomField(depth, law, correlation="exponential", length=2.0)
        >>> strength.values(torch.randn(4, strength.terms)).shape
        (4, 50)
    """

    def __init__(
        self,
        points: TensorLike,
        marginal: Any,
        *,
        correlation: str | TensorLike,
        length: TensorLike | None = None,
    ) -> None:
        n, k = (sites := as_sites(points, "points")).shape
        named = isinstance(correlation, str)
        if named != (length is not None) or (named and correlation not in CORRELATIONS):
            raise InputError(
                f"`correlation` must be one of {list(CORRELATIONS)} with a `length`, "
                f"or a matrix alone, not {correlation!r:.60} with {length!r:.60}."
            )
        if length is not None:
            lengths = as_array(length, "length").ravel()
            if (
                len(lengths) not in (1, k)
                or not 0 < lengths.min() <= lengths.max() < 1e99
            ):
                raise InputError(
                    f"`length` must be one positive number, or one for each of the {k} "
                    f"axes, not {length!r:.60}."
                )
            self._begin(points, marginal, ("lengths", sites / lengths, correlation))
            return
        matrix = as_points(correlation, "correlation")
        try:
            if matrix.shape != (n, n):
                raise ValueError(f"it has shape {matrix.shape}")
            if abs(matrix - np.where(np.eye(n), 1, matrix.T)).max() > 1e-6:
                raise ValueError("it is not symmetric with 1 on its diagonal")
            self._begin(points, marginal, ("matrix", matrix))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"`correlation` is no correlation matrix of the {n} points: {error}."
            ) from None

    def _begin(
        self, points: Any, marginal: Any, expansion: Any, shift: Any = 0, scale: Any = 1
    ) -> RandomField:
        """Set up a field whose `marginal` takes its scores, scaled and shifted."""
        self.points = as_array(points, "points")
        self.sites = self.points.reshape(len(self.points), -1)
        self.marginal = Continuous(marginal, "marginal")
        self.scores, self.terms = _EXPANSIONS[expansion[0]](*expansion[1:])
        self.shift = shift
        self.scale = scale
        self._arguments = self.points, self.marginal.source, expansion, shift, scale
        return self

    @classmethod
    def from_spectrum(
        cls, times: TensorLike, spectrum: Callable[[Array], Any], cutoff: float
    ) -> RandomField:
        """Return a stationary normal process with mean 0, such as an irregular sea.

        Args:
            times: The `n` times, in equal steps.
            spectrum: Maps an array of frequencies, in radians for a unit of time, to
                the one-sided spectral density. The variance is its integral up to
                `cutoff`.
            cutoff: The highest frequency. It is at most pi over the time step.

        Example:
            >>> t = torch.linspace(0, 60, 601)
            >>> sea = RandomField.from_spectrum(t, lambda w: w**2 / (1 + w**6), 5.0)
        """
        t = as_sites(times, "times")
        step = np.ptp(t) / (len(t) - 1)
        if t.size > len(t) or abs(np.diff(t[:, 0]) / step - 1).max() > 0.01:
            raise InputError("`times` must be a vector that rises in equal steps.")
        cutoff = as_number(cutoff, "cutoff", positive=True)
        if cutoff * step > 1.000001 * np.pi:
            raise InputError(
                f"`cutoff` is {cutoff:g}, but a time step of {step:g} carries no "
                f"frequency above pi / step, {np.pi / step:g}. Use finer `times`."
            )
        # Twice the duration keeps the process's end from being tied to its start.
        steps = max(2 * len(t), 2 * np.pi * _LEAST_WAVES / (cutoff * step))
        period = 64 * int(steps / 64 + 1)
        edges = np.r_[
            np.arange(0, 0.999999 * cutoff, 2 * np.pi / (period * step)), cutoff
        ]
        w = edges[:-1] + np.outer(np.arange(0.5, 8) / 8, np.diff(edges))
        given = (
            as_array(spectrum(w.ravel()), "spectrum") if callable(spectrum) else w[:0]
        )
        if given.size not in (1, w.size):
            raise InputError(
                "`spectrum` must map an array of frequencies to one as long."
            )
        density = np.resize(given, w.shape)
        for wrong in np.sort(w[~(np.isfinite(density) & (density >= 0))]):
            raise InputError(f"`spectrum` is negative or not finite at {wrong:g}.")
        variances = density.mean(axis=0) * np.diff(edges)
        if not (total := variances.sum()):
            raise InputError("`spectrum` is 0 at all frequencies below `cutoff`.")
        waves = "waves", (variances / total) ** 0.5, period, len(t)
        return object.__new__(cls)._begin(times, stats.norm(0, total**0.5), waves)

    @classmethod
    def from_samples(cls, points: TensorLike, samples: TensorLike) -> RandomField:
        """Return the field with the mean and the covariance of some measured ones.

        The field is normal or, if that makes the samples likelier, lognormal. It varies
        only in the ways in which the samples do, so give several dozen or more.

        Args:
            points: The `n` or `n x k` points.
            samples: `N x n` measured fields, one in each row.

        Example:
            >>> measured = torch.randn(40, 20).cumsum(dim=1)
            >>> profile = RandomField.from_samples(torch.arange(20.0), measured)
        """
        Z = as_points(samples, "samples", len(as_sites(points, "points")))
        varies = np.ptp(Z, axis=0) > 0
        if len(Z) < 3 or not varies.any():
            raise InputError("`samples` must hold at least three fields that differ.")
        law = stats.norm()
        if Z.min() > 0:
            own = Z[:, varies]
            if np.log(np.log(own).std(axis=0) * own / own.std(axis=0)).sum() < 0:
                law = stats.lognorm(1)
                Z = np.log(Z)
        mean = Z.mean(axis=0)
        root = (Z - mean) / (Z.std(axis=0) * len(Z) ** 0.5).clip(1e-300) * varies
        expansion: Any = "samples", root
        if len(Z) > Z.shape[1]:  # The matrix then has fewer terms than the samples.
            expansion = "matrix", root.T @ root
        return object.__new__(cls)._begin(
            points, law, expansion, mean, Z.std(0, ddof=1)
        )

    def at_scores(self, z: Any) -> Array:
        """Return the field's values, given its normal scores at the points."""
        z = self.shift + self.scale * z
        return self.marginal.from_normal(z.ravel()).reshape(z.shape)

    def values(self, terms: TensorLike) -> Array:
        """Return the `N x n` values of the field for `N x terms` standard normals."""
        E = torch.tensor(as_points(terms, "terms", self.terms, True))
        return self.at_scores(self.scores(E).numpy())

    def __repr__(self) -> str:
        return f"RandomField(points={len(self.points)}, terms={self.terms})"

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._begin(*state)

    def __deepcopy__(self, memo: dict[int, Any]) -> RandomField:
        return self  # The field never changes, and a copy would be factorized again.


class FirstTerm(Continuous):
    """A field as an entry of a `JointDistribution`, whose column is its first term."""

    def __init__(self, field: RandomField) -> None:
        super().__init__(stats.norm(), "field")
        self.field = field
        self.stored = "field", field
