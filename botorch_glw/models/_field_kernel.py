"""A Gaussian process on the values of fields, for a number or for a whole series.

A response usually depends on a field through the integral of a local function of it,
against a smooth weight. With z the field's normal scores, that function is taken as

    h(z) = (exp(bend z) - 1) / bend,

which holds a normal or a lognormal field, its inverse, and for a large bend its weakest
point. A weight that is itself a Gaussian process, with a correlation C, gives the
kernel h(z)' C h(z*). Smaller terms for z^2, for the square of that kernel, for the
scalar inputs and for a noise complete it. All instants of a series share the kernel.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor
from torch.nn import Module, Parameter

from botorch_glw.inputs._fields import CORRELATIONS, Linear, RandomField, coarse_to_fine
from botorch_glw.models._filters import minimize

_CELLS = 256  # A weight is constant in each. A few hundred runs resolve no more.
_LENGTHS = np.array([0.001, 0.03, 0.1, 0.3, 1.0])  # Of C, as shares of the domain.
_PRIOR = 3.0  # The prior deviation of each log variance.


def _cells(field: RandomField) -> tuple[sparse.csr_array, Tensor]:
    """Return the matrix that sums a field over cells, and each C between the cells."""
    sites = field.sites / np.ptp(field.sites, axis=0).clip(1e-300)
    n = len(sites)
    centres = sites[coarse_to_fine(n)[:_CELLS]]
    if sites.shape[1] == 1:
        centres = np.sort(sites, axis=0)[:: n // _CELLS + 1]
    sums = sparse.csr_array((np.ones(n), (KDTree(centres).query(sites)[1], range(n))))
    distances = cdist(*[sums @ sites / sums.sum(1)[:, None]] * 2)
    return sums, torch.tensor(
        CORRELATIONS["matern32"](distances / _LENGTHS[:, None, None])
    )


def _products(A: Tensor, runs: Tensor, C: Tensor) -> Tensor:
    """Return A C runs' about the runs' mean, scaled to a mean of 1 at the runs."""
    centre = runs.mean(0)
    right = (runs - centre) @ C
    return (
        (A - centre) @ right.T / (((runs - centre) * right).sum() / len(runs) + 1e-100)
    )


class FieldGP(Module):
    """The GP of `n x T` results, whose hyperparameters are fitted as it is made.

    Args:
        fields: The fields that it depends on, by their places in `scores`.
        scores: The runs' normal scores: of the scalars, and then of each field.
        Y: The results. For one column, a warp of it is learned too.
    """

    weights: Tensor

    def __init__(
        self, fields: dict[int, RandomField], scores: list[Tensor], Y: Tensor
    ) -> None:
        super().__init__()
        self._cells = [(k, *_cells(field)) for k, field in fields.items()]
        count = len(self._cells)
        self._centre = float(Y.mean())
        self._scale = float(Y.std(unbiased=False)) or 1.0
        # Each parameter is a move from a usual value, and all have the same prior.
        self.of_fields = Parameter(Y.new_zeros(count, 3 + len(_LENGTHS)))
        self.of_scalars = Parameter(Y.new_zeros(2, scores[0].shape[1]))
        self.others = Parameter(Y.new_zeros(5))
        self._ends = (
            ((Y.aminmax()[0] - self._centre) / self._scale).item(),
            ((Y.max() - self._centre) / self._scale).item(),
        )
        self._warps = Y.shape[1] == 1 and self._ends[0] < 0 < self._ends[1]

        def cost() -> Tensor:
            U, log_slopes = self._latent(Y)
            root = self._root(self._features(scores))
            squares = (
                torch.linalg.solve_triangular(root, U, upper=False).square().mean()
            )
            prior = sum(p.square().sum() for p in self.parameters()) / _PRIOR**2
            misfit = (squares + 1e-30).log() + 2 * root.diag().log().mean()
            # The instants of a series say far less than as many runs would.
            return misfit - 2 * log_slopes.mean() + prior / len(Y) / Y.shape[1] ** 0.5

        minimize(self, cost)

    @property
    def _skew(self) -> Tensor:
        """The s of the warp log(1 + s y) / s, whose pole stays beyond the results."""
        move = self.others[4] / 2 * self._warps + 1e-4
        return move.tanh() / (-self._ends[0] if move > 0 else self._ends[1] or 1.0)

    def _latent(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped results, and the logarithms of the warp's slopes."""
        y = (Y - self._centre) / self._scale
        if not self._warps:
            return y, 0 * y
        logs = (self._skew * y).clamp_min(1e-6 - 1).log1p()
        return logs / self._skew, -logs

    def _response(self, U: Tensor) -> Tensor:
        if self._warps:
            U = (self._skew * U).clamp_max(30).expm1() / self._skew
        return self._centre + self._scale * U

    def _features(self, scores: list[Tensor]) -> list[Tensor]:
        """Return the scalars, and the sums of h(z) and z^2 over each field's cells."""
        found = scores[:1]
        for (k, sums, _), own in zip(self._cells, self.of_fields, strict=True):
            z = scores[k]
            bend = own[0].clamp(-16, 16) / 2 + 1e-4
            local = (bend * z).expm1() / bend, z * z
            found += (Linear.apply(values, sums.dot, sums.T.dot) for values in local)
        return found

    def _kernel(self, A: list[Tensor], runs: list[Tensor]) -> Tensor:
        slopes, rates = (self.of_scalars / 2).exp() / max(A[0].shape[1], 1) ** 0.5
        linear = A[0] * slopes**2 @ runs[0].T
        distances = torch.cdist(A[0] * rates, runs[0] * rates) / 4
        level, curved, smooth, *_ = self.others.exp()
        total = level + smooth / 10 * (-distances * distances).exp()
        for k, (own, (*_, C)) in enumerate(
            zip(self.of_fields, self._cells, strict=True)
        ):
            i = 2 * k + 1
            mixed = torch.tensordot(
                (own[3:] + 1.5 * torch.arange(len(C))).softmax(0), C, 1
            )
            linear = linear + own[1].exp() * _products(A[i], runs[i], mixed)
            total = total + own[2].exp() / 100 * _products(A[i + 1], runs[i + 1], mixed)
        return total + linear + curved / 1000 * linear * linear

    def _root(self, runs: list[Tensor]) -> Tensor:
        K = self._kernel(runs, runs)
        noise = self.others[3].exp() / 100 + 1e-9 * K.diag().max()
        root, failed = torch.linalg.cholesky_ex(K + noise * torch.eye(len(K)))
        return root / ~failed.bool()  # A failure makes the cost NaN.

    def condition(self, scores: list[Tensor], Y: Tensor) -> Tensor:
        """Take these runs as the data, and return each as the others predict it."""
        self._runs = self._features(scores)
        inverse = torch.cholesky_inverse(self._root(self._runs))
        U = self._latent(Y)[0]
        self.register_buffer("weights", weights := inverse @ U)
        return self._response(U - weights / inverse.diag()[:, None])

    def forward(self, scores: list[Tensor]) -> Tensor:
        """Return the `N x T` posterior medians."""
        return self._response(
            self._kernel(self._features(scores), self._runs) @ self.weights
        )
