"""The surrogate of a simulator that takes random fields, or gives series.

In a thousand inputs no surrogate is exact, so this one is built to be checked. Runs
are predicted by a fit that has not seen them. An answer rests on how the results
scatter about those predictions, and not on the surrogate's own word.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from scipy import sparse
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

from botorch_glw._arrays import as_numpy
from botorch_glw._checks import Array
from botorch_glw._stored import Stored
from botorch_glw.inputs._field_inputs import FieldInputs
from botorch_glw.inputs._fields import Linear
from botorch_glw.models._field_kernel import FieldGP
from botorch_glw.models._filters import Filters
from botorch_glw.models._series import Series

_FIRST = 12  # The hyperparameters are fitted at this many runs, and as they grow.
_GROWTH = 1.2
_FOR_FILTERS = 20, 36, 60  # Likewise for filters, which more runs do not improve.
_DEPTHS = 1, 1, 2, 3  # The number of layers in each round of a filter's fit.
_GAIN = 0.85  # A layer stays if it leaves less than this share of the error.
_PILOT = 256
_WILD = 30.0  # A result this many interquartile ranges out is taken for a collapse.


def is_wild(y: Array) -> Array:
    """Return a mask of the results that are infinite, or far beyond all the rest."""
    finite = y[abs(y) < 1e90]
    low, high = np.quantile(finite, [0.2, 0.8]) if len(finite) else (0, 0)
    return ~(abs(y - y.clip(low, high)) <= (_WILD * (high - low) or 1e90))


def _gain(after: Tensor, before: Tensor) -> Tensor:
    """Return the usual ratio of two `n x T` errors, on the runs that no filter saw."""
    return (after.norm(dim=1) / before.norm(dim=1))[1::2].median()


def _hats(x: Array, grid: Array) -> sparse.csr_array:
    """Return the matrix that interpolates from a grid to `x`, with 0 outside it."""
    place = np.interp(x, grid, range(len(grid)), np.nan, np.nan)
    rows = np.flatnonzero(place == place)
    left = place[rows].astype(int).clip(None, len(grid) - 2)
    share = place[rows] - left
    entries = np.r_[1 - share, share], (np.r_[rows, rows], np.r_[left, left + 1])
    return sparse.csr_array(entries, (len(x), len(grid)))


class FieldOutput(Module):
    """The surrogate of one output: filters of the loads, and a GP of what they leave.

    The filters are fitted to every other run, so that the rest can test them. They are
    left out if the GP alone predicts those runs better.

    Args:
        law: The inputs.
        series: The output's series, or None for a number.
        scores: The runs' normal scores, as from `FieldInputs.scores`.
        Y: The `n x T` results.

    Attributes:
        usual: The mean and the deviation of the prediction at each instant, under p_x.
    """

    def __init__(
        self, law: FieldInputs, series: Series | None, scores: list[Tensor], Y: Tensor
    ) -> None:
        super().__init__()
        self.series = series
        self.filters = Filters()
        self._seen = slice(0, len(Y), 2)
        self._loads: list[Any] = []
        if series and len(Y) > 3:
            self._find_loads(law, series.times)
        fields = dict(enumerate(law.fields.values(), 1))
        self.gp = FieldGP(fields, scores, Y)
        error = Y - self.gp.condition(scores, Y)
        if self._loads:
            # What the filters leave of a load's effect is too rough for a GP to learn.
            others = {
                k: fields[k] for k in fields if k not in [k for k, *_ in self._loads]
            }
            gp = FieldGP(others, scores, left := self._fit_filters(scores, Y))
            if _gain(left - gp.condition(scores, left), error) < 1:
                self.gp = gp
            else:
                self.filters = Filters()
        sizes = (_PILOT // 16, law.dim)
        draws = (np.random.default_rng(k).standard_normal(sizes) for k in range(16))
        pilot = torch.cat(
            [self(law.scores(law.inputs(torch.tensor(E)))) for E in draws]
        )
        self.usual = as_numpy(pilot.mean(0)), as_numpy(pilot.std(0))

    def _find_loads(self, law: FieldInputs, times: Array) -> None:
        """Take as loads the fields along one axis that overlaps the series' own."""
        span = np.ptp(times)
        fields = [
            (k, field)
            for k, field in enumerate(law.fields.values(), 1)
            if field.sites.shape[1] == 1
            and field.sites.min() < times[-1]
            and field.sites.max() > times[0]
        ]
        # A load may begin before the series does, so that a transient has died away.
        start = max(
            min([times[0], *(field.sites.min() for _, field in fields)]),
            times[0] - span,
        )
        step = span / (len(times) - 1)
        early = np.arange(-math.ceil((times[0] - start) / step - 1e-6), 0)
        grid = np.r_[
            times[0] + step * early, np.linspace(times[0], times[-1], len(times))
        ]
        self._to_times = _hats(times, grid).astype("f4")
        self._to_grid = (
            _hats(grid.clip(times[0]), times)
            .multiply(grid[:, None] >= times[0])
            .tocsr()
        )
        for k, field in fields:
            low, middle, high = field.at_scores(
                np.outer([-1, 0, 1], 1 + 0 * field.sites)
            )
            bend = np.log(
                ((high - middle).sum() + 1e-300) / ((middle - low).sum() + 1e-300)
            )
            sums = _hats(field.sites[:, 0], grid).T * (high - low)
            self._loads.append(
                (k, float(bend) + 1e-4, (sums / (sums.sum(1).max() or 1)).tocsr())
            )

    def _filtered(self, scores: list[Tensor]) -> Tensor | float:
        """Return the `N x T` histories that the filters predict."""
        if not self.filters:
            return 0.0
        u = self.filters(*self._signals(scores))
        return (
            self._size
            * Linear.apply(u, self._to_times.dot, self._to_times.T.dot).double()
        )

    def _signals(self, scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the loads on the grid, with their marginals' skew, and the scalars."""
        each = [
            Linear.apply((bend * scores[k]).expm1() / bend, sums.dot, sums.T.dot)
            for k, bend, sums in self._loads
        ]
        return torch.stack(each, 1).float(), scores[0].float()

    def _fit_filters(self, scores: list[Tensor], Y: Tensor) -> Tensor:
        """Add layers while each lowers the error on unseen runs. Return what is left.

        The filters are fitted to the results less what the scalars alone explain. That
        is better known once the loads' part is taken out, so the first layer is fitted
        twice.
        """

        def unexplained(left: Tensor) -> Tensor:
            return left - FieldGP({}, scores, left).condition(scores, left)

        residuals = Y
        error = unexplained(Y)
        self._size = float(error.std()) or 1.0
        loads, scalars = self._signals(scores)
        for turn, depth in enumerate(_DEPTHS):
            targets = torch.tensor(as_numpy(Y - residuals + error) @ self._to_grid.T)
            before = copy.deepcopy(self.filters)
            own = targets[::2].float() / self._size
            self.filters.fit(loads[::2], scalars[::2], own, depth)
            after = unexplained(left := Y - self._filtered(scores))
            if _gain(after, error) < _GAIN:
                residuals, error = left, after
                continue
            self.filters = before
            if turn != 1:
                break
        return residuals

    def condition(self, scores: list[Tensor], Y: Tensor) -> Tensor:
        """Take these runs as the data, and return each as it is predicted unseen.

        The runs to which the filters were fitted have NaN.
        """
        filtered = self._filtered(scores)
        found = filtered + self.gp.condition(scores, Y - filtered)
        if self.filters:
            found[self._seen] = np.nan
        return found

    def forward(self, scores: list[Tensor]) -> Tensor:
        """Return the `N x T` predictions."""
        return self._filtered(scores) + self.gp(scores)

    def worst(self, paths: Tensor) -> Tensor:
        """Return the output itself, given `N x T` predictions."""
        return self.series.worst_of(paths) if self.series else paths[:, 0]


def _fitted_size(n: int, filtered: bool) -> int:
    """Return how many of `n` runs set the hyperparameters.

    The number depends on nothing else, so a resumed study has the very same model.
    """
    sizes = _FOR_FILTERS if filtered else _FIRST * _GROWTH ** np.arange(22)
    return max(int(size) for size in (*sizes, min(n, _FIRST)) if size <= n)


class FieldModel(Stored, Model):
    """The BoTorch model that `fit_surrogate` returns for fields or series.

    The posterior of an output is normal about its prediction, with the mean squared
    error on unseen runs as its variance. It is independent from point to point, as what
    is unexplained in so many inputs nearly is. A pickle holds the runs, and is fitted
    again as it is loaded.

    Args:
        law: The inputs.
        X: The `n x d` inputs of the runs.
        Y: The `n x m` outputs, with NaN for a gap and an infinity for a collapse.
        series: For each output its `Series` and the `n x T` values, or else None. A run
            whose series is not known has NaN there.
        previous: An earlier model, whose fits are kept if they still serve.

    Attributes:
        held_out: The `n x m` outputs as they are predicted without their own runs, or
            NaN where that cannot be done.
    """

    parts: Any
    batch_shape = torch.Size()

    def __init__(
        self,
        law: FieldInputs,
        X: Array,
        Y: Array,
        series: list[Any],
        previous: Any = None,
    ) -> None:
        super().__init__()
        self.law = law
        self.X = X
        self.Y = Y
        self.series = series
        self.parts = ModuleList()
        self.held_out = 0 * Y.clip(-1, 1)
        self._kept: dict[int, Any] = {}  # Each part, by a hash of the runs that set it.
        scores = law.scores(torch.tensor(X))
        earlier = previous._kept if isinstance(previous, FieldModel) else {}
        for j, y in enumerate(Y.T):
            used = ~is_wild(y)
            own, values = series[j] or (None, y[:, None])
            if (known := used & np.isfinite(values).all(axis=1)).sum() < min(
                used.sum(), 4
            ):
                own, values, known = None, y[:, None], used
            data = torch.tensor(values[known])
            size = _fitted_size(len(data), bool(own and law.fields))
            key = hash(
                (id(law), X[known][:size].tobytes(), values[known][:size].tobytes())
            )
            part = copy.deepcopy(earlier.get(key)) or FieldOutput(
                law, own, [z[known][:size] for z in scores], data[:size]
            )
            self.held_out[known, j] = part.worst(
                part.condition([z[known] for z in scores], data)
            )
            if not known.all():
                self.held_out[~known, j] = part.worst(part([z[~known] for z in scores]))
            self.parts.append(part)
            self._kept[key] = part
        errors = np.where(np.apply_along_axis(is_wild, 0, Y), np.nan, Y - self.held_out)
        variances = torch.tensor(np.nanmean(errors**2, 0) + 1e-200)
        self.biases = torch.tensor(np.nanmean(errors, 0))
        self.variances = Parameter(variances, requires_grad=False)
        self.eval()

    def __getstate__(self) -> Any:
        return self.law, self.X, self.Y, self.series

    def __setstate__(self, state: Any) -> None:
        FieldModel.__init__(self, *state)

    def __deepcopy__(self, memo: dict[int, Any]) -> FieldModel:
        return FieldModel(self.law, self.X, self.Y, self.series, self)

    @property
    def num_outputs(self) -> int:
        return len(self.parts)

    def predict(self, X: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the `N x m` outputs, and all that they are made of.

        That is the normal scores of the scalars and of each field, and then each
        output's `N x T` predictions.
        """
        scores = self.law.scores(X)
        paths = [part(scores) for part in self.parts]
        Y = torch.stack(list(map(FieldOutput.worst, self.parts, paths)), -1)
        return Y, scores + paths

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Return the posterior of the outputs at `batch_shape x q x d` points."""
        mean = self.predict(X.flatten(0, -2).double())[0].view(*X.shape[:-1], -1)
        variance = (self.variances + 0 * mean)[..., output_indices or slice(None)]
        mean = mean[..., output_indices or slice(None)]
        covariance = DiagLinearOperator(variance.flatten(-2))
        found = GPyTorchPosterior(
            MultitaskMultivariateNormal(mean, covariance)
            if mean.shape[-1] > 1
            else MultivariateNormal(mean[..., 0], covariance)
        )
        return posterior_transform(found) if posterior_transform else found

    def condition_on_observations(self, X: Tensor, Y: Tensor, **_: Any) -> FieldModel:
        """Return the model with more runs, given `n x d` inputs and `n x m` outputs."""
        more = (0, len(X)), (0, 0)
        series = [
            own and (own[0], np.pad(own[1], more, constant_values=np.nan))
            for own in self.series
        ]
        runs = np.vstack([self.X, as_numpy(X)]), np.vstack([self.Y, as_numpy(Y)])
        return FieldModel(self.law, *runs, series, self)
