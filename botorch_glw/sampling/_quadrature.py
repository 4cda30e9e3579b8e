"""The points and weights behind a `CandidateSet`, as the package uses them."""

import dataclasses
import functools
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.inputs._density import InputDensity, differentiable_log_pdf
from botorch_glw.inputs._names import Names
from botorch_glw.sampling._mixture import BoxedInputs, normalized


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule for integrals against p_x.

    Attributes:
        X: The `N x d` points.
        weights: Their weights, which sum to 1.
        log_density: log p_x there.
        bounds: The `2 x d` box that holds them.
        density: p_x as the acquisitions use it, which is level near a pole.
        p_x: `density` at the points, over exp(`log_peak`).
        log_peak: The largest log of `density` at the points.
        inputs: Set if more points can be drawn. It lacks the fixed columns.
        fixed: The value of each constant column that was added, by its index.
        names: Those of all the columns, if the inputs have any.
    """

    X: Array
    weights: Array
    log_density: Array
    bounds: Array
    density: InputDensity
    p_x: Array
    log_peak: float
    inputs: BoxedInputs | None = None
    fixed: dict[int, float] = field(default_factory=dict)
    names: Names = None

    @classmethod
    def build(
        cls,
        X: Array,
        bounds: Array,
        density: InputDensity,
        log_weights: Array | None,
        inputs: BoxedInputs | None = None,
        names: Names = None,
    ) -> "Quadrature":
        """`log_weights=None` means weights in proportion to the density."""
        level = density.log_pdf(X)
        if not np.isfinite(level).any():
            raise InputError(
                "`p_x` gives no probability to any candidate. Are `X` or `bounds` in "
                "the same units as `p_x`?"
            )
        exact, peak = level + density.pole_excess(X), float(level.max())
        weights = normalized(exact if log_weights is None else log_weights)
        p_x = np.exp(level - peak)
        return cls(
            X, weights, exact, bounds.copy(), density, p_x, peak, inputs, {}, names
        )

    @property
    def dim(self) -> int:
        """The number of columns, fixed ones included."""
        return self.X.shape[1]

    @property
    def free(self) -> list[int]:
        """The columns that p_x describes."""
        return [i for i in range(self.dim) if i not in self.fixed]

    @functools.cached_property
    def log_p_x(self) -> Array:
        """The log of `density` at the points."""
        level = np.log(self.p_x.clip(1e-300)) + self.log_peak
        return np.where(self.p_x > 1e-300, level, self.log_density)

    def log_p_x_at(self, X: Tensor) -> Tensor:
        """The log of `density` at any `n x d` points, differentiably."""
        return differentiable_log_pdf(self.density, X[:, self.free])

    def insert_fixed(self, X: Array) -> Array:
        """Points of p_x, with the fixed columns put in."""
        for column, value in self.fixed.items():
            X = np.insert(X, column, value, axis=1)
        return X

    def with_fixed(self, fixed: dict[int, float]) -> "Quadrature":
        """The same rule with constant columns, by their index in the result."""
        result = dataclasses.replace(self, fixed=dict(sorted(fixed.items())))
        X, bounds = result.insert_fixed(self.X), result.insert_fixed(self.bounds)
        names = list(self.names or ())
        for column in result.fixed:
            name = f"x{column}"
            while name in names:
                name += "_"
            names.insert(column, name)
        named = None if self.names is None else tuple(names)
        return dataclasses.replace(result, X=X, bounds=bounds, names=named)

    def subset(self, keep: Array) -> "Quadrature":
        """The points where `keep` holds, with p_x conditioned on them."""
        return dataclasses.replace(
            self,
            X=self.X[keep],
            weights=self.weights[keep] / self.weights[keep].sum(),
            log_density=self.log_density[keep],
            p_x=self.p_x[keep],
            inputs=None,
        )
