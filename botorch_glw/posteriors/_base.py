"""What the acquisitions need from a model: a scalar posterior with pending points."""

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._exceptions import UnsupportedModelError
from botorch_glw.posteriors._warp import Warp

# A pending point gets at least this noise, relative to its prior variance, so that
# one given twice leaves the covariance invertible.
LEAST_PENDING_NOISE = 1e-12


def safe_sqrt(variance: Tensor) -> Tensor:
    """A square root whose gradient is finite at 0."""
    return variance.clamp_min(1e-300).sqrt()


def stable_root(covariance: Tensor) -> Tensor:
    """A Cholesky factor of a posterior covariance, which rounding leaves indefinite."""
    variance = covariance.diagonal().abs()
    base = variance + 1e-6 * variance.max() + 1e-290
    for jitter in 10.0 ** np.arange(-8, 9):
        root, failed = torch.linalg.cholesky_ex(covariance + (jitter * base).diag())
        if not failed:
            return root
    raise UnsupportedModelError(
        "`model` has a posterior covariance that is not finite."
    )


def shared_rows(samples: Sequence[Array]) -> list[list[int]]:
    """For the inputs of each output's runs, the rows of the runs that gave them all."""
    tables = []
    for X in samples:  # A repeated point is matched with the same repeat.
        repeats = defaultdict[bytes, Iterator[int]](itertools.count)
        keys = ((x.tobytes(), next(repeats[x.tobytes()])) for x in X)
        tables.append({key: i for i, key in enumerate(keys)})
    shared = [key for key in tables[0] if all(key in table for table in tables)]
    return [[table[key] for key in shared] for table in tables]


@dataclass(frozen=True)
class LeaveOneOut:
    """Each result, as the others predict it, in the posterior's units.

    Attributes:
        values: The results.
        mean: Their predictions.
        std: The standard deviations of those, noise included.
        taken: Which results the model takes at their value. The others only bound
            it, or are outliers.
        outliers: Which were set aside.
    """

    values: Array
    mean: Array
    std: Array
    taken: Array
    outliers: Array

    @classmethod
    def of(cls, values: Array, errors: Array, std: Array) -> "LeaveOneOut":
        """For results that are all taken at their value."""
        taken = np.ones(len(values), bool)
        return cls(values, values - errors, std, taken, ~taken)

    @property
    def constant(self) -> bool:
        """Whether the results differ by no more than rounding."""
        return bool(np.ptp(self.values) <= 1e-12 * abs(self.values).max())

    def bracket(self, at: float) -> tuple[float, float]:
        """The nearest values of the runs on either side of a jump, which is put `at`.

        It may really be anywhere between them.
        """
        positions = np.where(self.taken, self.values, self.mean)
        # A censored result may lie at the jump itself.
        middle = np.median(self.values[self.taken]) if self.taken.any() else at
        above = self.values > np.where(self.taken, at, middle)
        low = positions[~above & ~self.outliers].max(initial=-np.inf)
        high = positions[above & ~self.outliers].min(initial=np.inf)
        return min(float(low), at), max(float(high), at)

    @property
    def errors(self) -> Array:
        """In standard deviations, and 0 for a result that is not taken."""
        return (self.values - self.mean) * self.taken / self.std


class ScalarPosterior(ABC):
    """The posterior of one response, in the user's units.

    Arguments and results are float64 and on the CPU, and points are `n x d`. Methods
    on tensors are differentiable in their first argument.
    """

    scores = 0  # How many more columns the points have, for a simulator's scatter.
    compiled = False  # Whether compiled loops do its work, which then need the cores.

    @property
    @abstractmethod
    def size(self) -> int:
        """How many points it rests on, as far as is known, pending ones included."""

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance. One that has a gradient overrides this."""
        mean, variance = self.bulk_moments(X.numpy())
        return torch.from_numpy(mean), torch.from_numpy(variance)

    @abstractmethod
    def bulk_moments(self, X: Array) -> tuple[Array, Array]:
        """`moments` for any number of points, in bounded memory."""

    def bulk_mean(self, X: Array) -> Array:
        """The first of `bulk_moments`, which alone may cost far less."""
        return self.bulk_moments(X)[0]

    @abstractmethod
    def covariance_with(self, B: Tensor) -> Callable[[Tensor], Tensor]:
        """The function that maps points A to cov(f(A), f(B))."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The noise variance that a new observation would have."""

    @abstractmethod
    def with_pending(self, X: Array) -> "ScalarPosterior":
        """The posterior once `X` has been observed at the posterior mean."""

    def stored_moments(self, store: Any, Z: Array | None = None) -> tuple[Array, Array]:
        """At the points of a `RowStore`, repeated as often as there are scores `Z`."""
        return store.computed(self)

    def disagreement(self, X: Array, mean: Array | None = None) -> Array | None:
        """The variance that other hypotheses add, if any. Its `mean` may be given."""
        return None

    def scores_at(self, X: Tensor, normals: Tensor) -> Tensor:
        """Joint draws at `X` in deviations: two opposite for each float32 row."""
        root = stable_root(self.covariance_with(X)(X))
        z = normals @ (root / root.norm(dim=1, keepdim=True)).float().T
        return torch.cat([z, -z])

    def exceeds(
        self, X: Tensor, level: float, needed: Tensor, normals: Callable[[], Tensor]
    ) -> Tensor:
        """Which joint draws pass `level`, which is `needed` deviations from the mean.

        `normals` gives independent rows each time.
        """
        return torch.from_numpy(self.scores_at(X, normals()).numpy() > needed.numpy())

    def paths(
        self, nodes: Tensor, normals: Callable[[], Tensor]
    ) -> Callable[[Tensor], Tensor]:
        """Joint draws as functions, which give `draws x n` values at any points.

        They are exact at the `nodes`. Elsewhere they are kriged from those, and
        stretched to the full variance. `normals` is as in `exceeds`, but in float64.
        """
        covariance, z = self.covariance_with(nodes), normals()
        root = stable_root(covariance(nodes))

        def at(X: Tensor) -> Tensor:
            mean, variance = map(torch.from_numpy, self.bulk_moments(X.numpy()))
            loads = torch.linalg.solve_triangular(root, covariance(X).T, upper=False)
            moves = z @ loads * (variance.sqrt() / loads.norm(dim=0).clamp_min(1e-150))
            return torch.cat([mean + moves, mean - moves])

        return at

    def calibrated(self, warp: Warp, ahead: bool = False) -> "ScalarPosterior":
        """With its variance scaled to its errors, if it knows them, beneath `warp`."""
        return self

    def stored_at(self, store: Any, rows: Array) -> tuple[Array, Array]:
        """Some of `stored_moments`, which may cost less than all."""
        mean, variance = self.stored_moments(store)
        return mean[rows], variance[rows]

    def warps(self) -> list[Warp]:
        """Those within it."""
        return []

    def runs(self) -> tuple[Array, Callable[[Tensor], Tensor]] | None:
        """The observed and pending points if known, and the map to their scale."""
        return None

    def leave_one_out(self) -> LeaveOneOut | None:
        """The cross-validation of the observed points, if the model allows one."""
        return None
