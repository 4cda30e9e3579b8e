"""The candidate set: the choices for the next run, and a quadrature rule for p_x."""

from __future__ import annotations  # So that help() shows aliases by name.

import copy
import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_glw._checks import (
    Array,
    TensorLike,
    as_array,
    as_column,
    as_count,
    as_finite,
    require_finite,
)
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.inputs._boxed import BoxedInputs
from botorch_glw.inputs._copula import as_joint, load_joint, store_joint
from botorch_glw.inputs._field_inputs import with_fields
from botorch_glw.inputs._fields import FirstTerm, RandomField
from botorch_glw.inputs._identity import Numbers, identity_of
from botorch_glw.inputs._labelled import (
    Labels,
    input_label,
    named_points,
    names_or_default,
    paired,
    read_points,
)
from botorch_glw.inputs._marginals import Discrete, rounding_of
from botorch_glw.inputs._measured import Measured
from botorch_glw.inputs._normals import log_normal, normalized, probe
from botorch_glw.inputs._observed import Measurements, as_observed

MAX_CANDIDATES = 2**24
_TERMS = 2**20  # Of all the candidates together, if there are fields.
_AT_VALUES = 2**13  # The size of `at`, whose points only begin a sample of the tails.
# The fields that a pickle holds as they are, with their keys, which are kept for good.
_KEYS = {
    "points": "X",
    "masses": "weights",
    "log_densities": "log_density",
    "box": "bounds",
} | {name: name for name in ("p_x", "log_peak", "fixed", "names", "labels", "failing")}
_KEYS["observed"] = "observed"


class Density(NamedTuple):
    """The density of p_x on a box.

    Attributes:
        law: p_x.
        ends: The `2 x d` box, beyond which the density is 0.
        slack: How far past an end rounding to float32 may have taken a point.
        log_mass: The log probability of the box.
    """

    law: Any
    ends: Array
    slack: Any = 0.0
    log_mass: float = 0.0

    def log_pdfs(self, X: Array) -> Array:
        """Return the log density at `X` in two rows: exact, and capped near poles."""
        inside = X.clip(*self.ends)
        outside = (abs(X - inside) > self.slack).any(axis=1)
        return np.where(outside, -np.inf, self.law.log_pdfs(inside) - self.log_mass)

    @np.errstate(all="ignore")
    def gradient(self, X: Array) -> Array:
        """Return the gradient of the capped log density, by central differences."""
        lower, upper = self.law.support
        dim = self.law.dim
        spread = self.law.spread
        room = np.minimum(X - lower, upper - X).clip(1e-4 * spread, spread)
        step = 1e-5 * room * ~self.law.discrete
        ends = np.clip([X - step, X + step], *self.ends)
        moved = np.where(np.eye(dim, dtype=bool), ends[:, :, None], X[:, None])
        low, high = self.log_pdfs(moved.reshape(-1, dim))[1].reshape(2, -1, dim)
        return np.nan_to_num((high - low) / (ends[1] - ends[0]), posinf=0, neginf=0)


def _density_of(inputs: BoxedInputs) -> Density:
    ends = inputs.bounds.clip(*inputs.joint.support)
    return Density(inputs.joint, ends, 2e-7 * abs(ends).max(axis=0), inputs.log_mass)


def _check_size(n: int, name: str) -> None:
    if n > MAX_CANDIDATES:
        raise InputError(
            f"`{name}` gives {n:,} candidates, past the limit of {MAX_CANDIDATES:,}. "
            "The default of 65,536 is enough for most problems."
        )


def _given_points(X: Any, *known: Any) -> tuple[Array, Any, Labels]:
    _check_size(len(X) if getattr(X, "ndim", 0) else 0, "X")  # Before it is copied.
    points, names, labels = named_points(X, *known)
    _check_size(len(points), "X")
    return points, names, labels


def _box_of(X: Array) -> Array:
    return np.stack([X.min(axis=0), X.max(axis=0)])


def _hypercube(inputs: BoxedInputs, n: int, seed: int) -> Array:
    """Return a Latin hypercube over the box, and over the values of discrete inputs."""
    low, high = inputs.bounds
    joint = inputs.joint
    U = stats.qmc.LatinHypercube(joint.dim, rng=seed).random(n)
    X = U * (high - low) + low
    for i in np.flatnonzero(joint.discrete).tolist():
        values = joint.values(i, low[i], high[i])
        if values is None:
            X[:, i] = X[:, i].round()
        else:
            X[:, i] = values.take((U[:, i] * len(values)).astype(int), mode="clip")
    return X


class CandidateSet(Stored):
    """N points that are both the choices for the next run and a quadrature rule.

    Build one with `from_distribution`, `from_points` or `from_samples`, and treat its
    tensors as read-only. They are float64, on the CPU. N is at most 16,777,216.

    `p_x` is a list of inputs or a dict of them by name, a `GaussianCopula`, a
    multivariate normal of SciPy or torch, or a joint distribution of OpenTURNS. An
    input is a continuous or discrete distribution of those libraries, a number or a
    `Range`. In a dict it may be a `RandomField`, or a function of earlier inputs that
    returns a SciPy distribution.

    Attributes:
        names: The names of the `d` columns, or None if the inputs have none.

    Example:
        >>> candidates = CandidateSet.from_distribution([norm(0, 1), norm(0, 1)])
        >>> second_moment = candidates.weights @ candidates.X[:, 0] ** 2
    """

    # The package works on these arrays, and the public tensors are views of them.
    points: Array
    masses: Array
    log_densities: Array
    box: Array
    density: Density  # It lacks the fixed columns, as `inputs` and `joint` do.
    p_x: Array  # The capped density at the points, over exp(`log_peak`).
    log_peak: float  # The largest capped log density at the points.
    fixed: dict[int, float]  # The value of each constant column that was added.
    names: Any
    labels: Labels  # For each column that is a category, the text of its values.
    failing: Any  # The region in which no point is to be chosen, or None.
    observed: Any  # The `Measurements` by which an answer updates p_x, or None.
    _asked: Array | None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise InputError(
            "Build a CandidateSet with `CandidateSet.from_distribution`, `from_points` "
            "or `from_samples`."
        )

    @cached_property
    def X(self) -> Tensor:
        """The `N x d` points."""
        return torch.from_numpy(self.points)

    @cached_property
    def weights(self) -> Tensor:
        """The `N` weights for integrals against p_x, which sum to 1."""
        return torch.from_numpy(self.masses)

    @cached_property
    def log_density(self) -> Tensor:
        """The `N` values of log p_x."""
        return torch.from_numpy(self.log_densities)

    @cached_property
    def bounds(self) -> Tensor:
        """The `2 x d` box that holds the points."""
        return torch.from_numpy(self.box)

    @classmethod
    def from_distribution(
        cls,
        p_x: Any,
        bounds: TensorLike | Mapping[str, TensorLike] | None = None,
        n: int = 2**16,
        seed: int = 0,
        method: str = "mixture",
    ) -> CandidateSet:
        """Draw candidates that cover both the bulk and the tails of `p_x`.

        Args:
            p_x: The input distribution.
            bounds: A `2 x d` box on which `p_x` is conditioned, or `(low, high)` by
                name for some inputs. An infinite end is the default one, which leaves
                out 1e-9 of an unbounded input. It moves out for a rarer event.
            n: The number of candidates. With a `RandomField` there are fewer, and they
                are plain draws. The adaptive acquisition then draws its own points.
            seed: The same seed gives the same set.
            method: "mixture" for Sobol points from widened normals, weighted back to
                `p_x`. "lhs" for the paper's uniform Latin hypercube, which is too
                sparse beyond about four dimensions.

        Example:
            >>> p_x = {"load": lognorm(0.3, scale=100), "depth": norm(40, 2)}
            >>> own = CandidateSet.from_distribution(p_x, {"depth": (35, 45)})
        """
        n = as_count(n, "n")
        seed = as_count(seed, "seed", 0)
        _check_size(n, "n")
        if method not in ("mixture", "lhs"):
            raise InputError(f'`method` must be "mixture" or "lhs", not {method!r}.')
        law = with_fields(joint := as_joint(p_x))
        if law is joint:
            return cls._drawn(BoxedInputs(joint, bounds), n, seed, method == "lhs")
        if bounds is not None or method == "lhs":
            raise InputError(
                'A RandomField cannot be combined with `bounds` or `method="lhs"`. To '
                "truncate another input, give `distribution` its `low` or `high`."
            )
        size = min(n, _TERMS // law.dim + 16), law.dim
        X = law.from_standard(np.random.default_rng(seed).standard_normal(size))
        box = law.padded(BoxedInputs(joint, None).wider.bounds, [[-9], [9]])
        density = Density(law, law.support)
        return cls._weighted(X, box, density, 0 * X[:, 0], law.names, joint.labels)

    @classmethod
    def from_points(
        cls, X: TensorLike | Mapping[str, TensorLike], p_x: Any
    ) -> CandidateSet:
        """Use points that are spread evenly over their region, such as a grid.

        Args:
            X: The `N x d` points. The columns of a DataFrame or a dict are matched to
                the names of `p_x`, and name the inputs if it has none.
            p_x: The input distribution, to which the weights are proportional.

        Example:
            >>> grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 101)] * 2)
            >>> own = CandidateSet.from_points(grid, [norm(), norm()])
        """
        joint = as_joint(p_x)
        for i in (*joint.ranges, *joint.of_kind(FirstTerm)):
            raise InputError(
                f"The {input_label(joint.names, i)} is a Range or a RandomField, and "
                "given points cannot serve all its values. Use `from_distribution`."
            )
        points, names, labels = _given_points(X, joint.dim, joint.names, joint.labels)
        for i in np.flatnonzero(joint.holding(_box_of(points)).discrete).tolist():
            m = joint.marginals[i]
            x = points[:, i]
            nearest = m.values[m.index(x)] if isinstance(m, Discrete) else x.round()
            for k in np.flatnonzero(
                abs(x - nearest) > rounding_of(x) + 1e-12 * np.ptp(x)
            ):
                raise InputError(
                    f"`X` has {x[k]:g} for {input_label(names, i)}, which never takes "
                    f"that value. The nearest that it takes is {nearest[k]:g}."
                )
            points[:, i] = nearest
        joint = joint.holding(box := _box_of(points), "X")
        joint.cells(points)  # This refuses points at which `p_x` is no distribution.
        slack = 2e-7 * abs(box).max(axis=0) * joint.discrete
        density = Density(joint, joint.support, slack)
        result = cls._weighted(points, box, density, None, names, labels)
        if (result.log_densities > result.log_p_x + 30).any():
            raise InputError(
                "`X` has a point where the density of `p_x` is infinite, which would "
                "take all the weight. Leave it out, or use `from_distribution`."
            )
        return result

    @classmethod
    def from_samples(
        cls, X: TensorLike | Mapping[str, TensorLike], weights: TensorLike | None = None
    ) -> CandidateSet:
        """Use draws from p_x, such as measured sea states.

        `log_density` is then a kernel estimate, and no probability below about 10 / N
        can be resolved. Rows that follow each other, as in a time series or a Markov
        chain, count for fewer in an interval, so keep them in their order.

        Args:
            X: The `N x d` draws. The columns of a DataFrame or a dict name the inputs,
                and a column of text is a category.
            weights: The `N` positive weights of the draws. The default is equal ones.

        Example:
            >>> own = CandidateSet.from_samples(torch.randn(500, 2))
        """
        points, names, labels = _given_points(X)
        if (points == points[0]).all():
            raise InputError("`X` must hold at least two different draws.")
        logs = 0 * points[:, 0]
        if weights is not None:
            given = as_column(
                paired(weights, "weights", X, "X"), "weights", len(points)
            )
            if require_finite(given, "weights").min() <= 0:
                raise InputError(
                    "`weights` must be positive. Leave the other rows out."
                )
            logs = np.log(given)
        density = Density(law := Measured(points, normalized(logs)), law.support)
        return cls._weighted(points, _box_of(points), density, logs, names, labels)

    def with_fixed_features(self, features: Mapping[int, float]) -> CandidateSet:
        """Return the set with constant columns added, such as a fidelity or a task.

        Args:
            features: The value of each new column, by its index in the result.

        Example:
            >>> at_full_fidelity = candidates.with_fixed_features({2: 1.0})
        """
        if self.fixed or self.failing is not None:
            raise InputError(
                "Give all `features` in one call of `with_fixed_features`, and make it "
                "before `avoid_failures`."
            )
        dim = self.dim + len(features)
        columns = [int(i) % dim for i in features if i in range(-dim, dim)]
        if len(set(columns)) != len(features):
            raise InputError(
                f"`features` must have distinct columns below {dim}, the dimension of "
                f"the result, but has {list(features)}."
            )
        values = [as_finite(value, "features") for value in features.values()]
        pairs = zip(columns, values, strict=True)
        result = self.replace(fixed=dict(sorted(pairs)))
        names = list(self.names or ())
        result.points, result.box = map(result.insert_fixed, (self.points, self.box))
        for column in result.fixed:
            name = f"x{column}"
            while name in names:
                name += "_"
            names.insert(column, name)
        result.names = self.names and names
        result.labels = {result.free[i]: texts for i, texts in self.labels.items()}
        return result

    def with_observed(
        self, observed: Any, outputs: Sequence[str] | None = None
    ) -> CandidateSet:
        """Return a copy that carries measurements of the real system.

        A measured input or output, or a survived test, changes the distribution of the
        inputs by Bayes' rule. Given these candidates, the adaptive acquisition,
        `StoppingRule`, `ModeSearch`, `fragility_curve`, `find_design` and `from_model`
        all work under that updated distribution.

        Args:
            observed: A list of `Observed`, or of functions from a dict of `n` values of
                each input and output to `n` log likelihoods. It replaces any earlier
                one.
            outputs: The names of the model's `m` outputs. The default is "y" for one,
                and otherwise "y0", "y1" and so on.

        Example:
            >>> tested = candidates.with_observed([Observed("x0", 1.2, std=0.1)])
        """
        if not (entries := as_observed(observed)):
            return self.replace(observed=None) if self.observed else self
        own = Measurements(entries, tuple(outputs or ()))
        if outputs:
            own.check([*self.numbers, *outputs])
        return self.reaching(0.0).replace(observed=own)

    @property
    def numbers(self) -> list[str]:
        """The names of the inputs that are one number, and so no field or category."""
        names = enumerate(self.input_names)
        return [n for i, n in names if not (i in self.labels or n in self.fields)]

    @classmethod
    def _drawn(
        cls, inputs: BoxedInputs, n: int, seed: int, lhs: bool = False
    ) -> CandidateSet:
        joint = inputs.joint
        box = inputs.bounds
        if lhs:
            X = _hypercube(inputs, n, seed)
            log_weights = None
        else:
            E = inputs.draw(n, seed)
            X = inputs.to_inputs(E)
            log_weights = log_normal(E) - inputs.log_proposal(E)
        density = _density_of(inputs)
        result = cls._weighted(X, box, density, log_weights, joint.names, joint.labels)
        return result.replace(inputs=inputs)

    @classmethod
    def _weighted(
        cls,
        X: Array,
        box: Array,
        density: Density,
        log_weights: Array | None,
        names: Any,
        labels: Labels,
    ) -> CandidateSet:
        """Without `log_weights`, the weights are in proportion to the density."""
        if log_weights is None and (columns := density.law.partly_discrete):
            raise InputError(
                '`from_points` and `method="lhs"` weight points by the density, and '
                f"{input_label(names, columns[0])} is partly discrete. Use "
                "`from_distribution` with its default `method`."
            )
        exact, capped = density.log_pdfs(X)
        if not np.isfinite(capped).any():
            raise InputError(
                "`p_x` gives no probability to any candidate. Are `X` or `bounds` in "
                "the same units as `p_x`?"
            )
        result = object.__new__(cls)
        vars(result).update(
            points=X,
            masses=normalized(exact if log_weights is None else log_weights),
            log_densities=exact,
            box=box.copy(),
            density=density,
            p_x=np.exp(capped - capped.max()),
            log_peak=float(capped.max()),
            inputs=None,
            fixed={},
            names=names and list(names),
            labels=labels,
            failing=None,
            observed=None,
        )
        return result

    def replace(self, **changes: Any) -> CandidateSet:
        """Return a shallow copy with other fields, such as `failing`."""
        fields = {name: getattr(self, name) for name in (*_KEYS, "density", "inputs")}
        result = object.__new__(type(self))
        vars(result).update(fields | changes)
        return result

    def at(self, values: Mapping[str, float]) -> CandidateSet:
        """Return a set with the same columns, in which each `Range` has its value."""
        if not values:
            return self
        assert self.inputs is not None
        entries = dict(zip(self.inputs.joint.ranges, values.values(), strict=True))
        drawn = self._drawn(self.inputs.with_entries(entries), _AT_VALUES, 0)
        wide = drawn.with_fixed_features(self.fixed)
        return wide.replace(
            names=self.names, failing=self.failing, observed=self.observed
        )

    def reaching(self, probability: float) -> CandidateSet:
        """Return the same points, in a box that cuts off under 1% of a probability."""
        own = self.inputs
        if own is None or probability >= 100 * own.default_cut or own.wider is own:
            return self
        box = self.insert_fixed(own.wider.bounds)
        return self.replace(inputs=own.wider, box=box, density=_density_of(own.wider))

    def subset(self, keep: Array) -> CandidateSet:
        """Return the points where `keep` holds, with p_x conditioned on them."""
        return self.replace(
            points=self.points[keep],
            masses=self.masses[keep] / self.masses[keep].sum(),
            log_densities=self.log_densities[keep],
            p_x=self.p_x[keep],
            inputs=None,
        )

    @cached_property
    def inputs(self) -> BoxedInputs | None:
        """The sampler of more points, or None if the points were given.

        Only a set from a pickle builds it here, so that loading calls no conditional.
        """
        asked = self._asked
        return None if asked is None else BoxedInputs(self.density.law, asked)

    @cached_property
    def joint(self) -> Any:
        """p_x, also beyond the default ends, or None if only samples are known."""
        law = self.density.law
        if isinstance(law, Measured):
            return None
        return law.holding(self.inputs.asked) if self.inputs else law

    @property
    def dim(self) -> int:
        """The number of columns, fixed ones included."""
        return self.points.shape[1]

    @property
    def free(self) -> list[int]:
        """The columns that p_x describes."""
        return [i for i in range(self.dim) if i not in self.fixed]

    @property
    def ranges(self) -> dict[str, int]:
        """The column of each input that is a `Range`, by its name."""
        columns = [self.free[i] for i in self.density.law.ranges if self.inputs]
        return {self.column_names[i]: i for i in columns}

    @property
    def fields(self) -> dict[str, RandomField]:
        """Each input that is a `RandomField`, by its name."""
        return getattr(self.density.law, "fields", {})

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs. Each is that of a column, unless it is a field's."""
        return list(self.joint.columns) if self.fields else self.column_names

    def values_at(self, X: Any) -> dict[str, Any]:
        """Return the inputs by name, with each field's values in place of its terms.

        Args:
            X: `n x d` points, which give `n` values of a scalar and `n x points` of a
                field. Or the `d` entries of one point, which give what a simulator
                gets. A category is given by its label.

        Example:
            >>> sorted(candidates.values_at(candidates.X[:5]))
            ['x0', 'x1']
        """
        alone = np.ndim(X) == 1 and not hasattr(X, "keys")
        X = self.read(as_array(X, "X")[None] if alone else X, "X", True)
        found = dict(zip(self.input_names, X.T, strict=False))
        for i, texts in self.labels.items():
            found[self.input_names[i]] = np.take(texts, X[:, i].astype(int))
        for name, field in self.fields.items():
            found[name] = field.values(X[:, self.joint.columns[name]])
        return {n: x[0] if alone else x for n, x in found.items()}

    @property
    def column_names(self) -> list[str]:
        """The names of the columns, which are x0, x1, ... if the inputs have none."""
        return names_or_default(self.names, self.dim)

    @cached_property
    def log_p_x(self) -> Array:
        """The capped log density at the points."""
        level = np.log(self.p_x.clip(1e-300)) + self.log_peak
        return np.where(self.p_x > 1e-300, level, self.log_densities)

    @cached_property
    def allowed(self) -> Array:
        """A mask of the points that may be chosen."""
        return self.allows(self.points)

    def read(self, X: Any, argument: str, allow_empty: bool = False) -> Array:
        """Return a user's `n x d` points, read by their headers if they have any."""
        return read_points(X, argument, self.dim, self.names, allow_empty, self.labels)

    def allows(self, X: Array) -> Array:
        """Return a mask of those of any `n x d` points that may be chosen."""
        if self.failing is None or not len(X):
            return np.ones(len(X), bool)
        return ~self.failing.contains(X)

    def log_p_x_at(self, X: Tensor) -> Tensor:
        """Return the capped log density at any `n x d` points, with its gradient."""
        X = X[:, self.free]
        points = X.detach().numpy()
        value = torch.from_numpy(self.density.log_pdfs(points)[1])
        if not X.requires_grad:
            return value
        slopes = torch.from_numpy(self.density.gradient(points))
        return value + ((X - X.detach()) * slopes).sum(dim=1)

    def to_standard(self, X: Array) -> Array:
        """Return Rosenblatt's standard normal coordinates of `n x d` points.

        A discrete input has the score of its mid-probability, and a constant or fixed
        column is 0. Measured inputs are taken to have a Gaussian copula. The box does
        not change the coordinates.
        """
        law = self.joint or self.density.law
        E = np.zeros(X.shape)
        if len(X):
            E[:, self.free] = law.whiten(law.to_normal(X[:, self.free]))
        return E

    def from_standard(self, E: Array) -> Array:
        """Return the points at standard normal coordinates, even outside the box."""
        law = self.joint or self.density.law
        return self.insert_fixed(law.from_standard(E[:, self.free]))

    def design_scores(self, X: Array) -> Array:
        """Return `to_standard(X)`, or each input's own score if they were measured."""
        Z = self.to_standard(X)
        if self.joint is None:
            Z[:, self.free] = self.density.law.to_normal(X[:, self.free])
        return Z

    def values(self, i: int) -> Array | None:
        """Return the rising values of a discrete or constant column, or else None.

        Samples do not tell which inputs are discrete, but for constants and categories.
        """
        low, high = self.box[:, i]
        if low == high:
            return np.array([low])
        if self.joint is None:
            return np.unique(self.points[:, i]) if i in self.labels else None
        i %= self.dim
        return self.joint.values(i - sum(k < i for k in self.fixed), low, high)

    def insert_fixed(self, X: Array) -> Array:
        """Return points of p_x with the fixed columns put in."""
        for column, value in self.fixed.items():
            X = np.insert(X, column, value, axis=1)
        return X

    def identity(self) -> tuple[Numbers, Numbers]:
        """Return numbers that tell problems apart, and the scales of their changes.

        Given points count by their values, in any order. The labels of categories
        count, and the names of the inputs do not.
        """
        if self.fields:
            return self.joint.identity(self.box)
        numbers = identity_of(self.density.law, self.box)
        spread = self.density.law.spread
        rows = numbers["quantiles"]
        count = len(self.free)
        if self.joint is None:
            numbers["correlation"] = np.eye(count)
        if self.inputs is None:  # Any one point changes these sums of waves.
            scaled = (self.points - self.box[0])[:, self.free] / spread
            waves = np.sin(1 + scaled @ probe(count + 1, count)[1:].T)
            sums = waves.sum(axis=0) if self.joint else len(self) * self.masses @ waves
            rows = np.vstack([rows, 1e-2 * sums * spread, len(self) * spread])
        for column, value in self.fixed.items():
            spread = np.insert(spread, column, abs(value) or 1.0)
        rows = self.insert_fixed(rows)
        if self.labels:  # Each byte of the digest is far above the rounding allowed.
            digest = hashlib.sha256(json.dumps(sorted(self.labels.items())).encode())
            rows = np.vstack([rows, np.outer(list(digest.digest()[:8]), spread)])
        width = np.ptp(self.box, axis=0)
        return numbers | {"quantiles": rows}, {
            "quantiles": spread,
            "correlation": np.ones(1),
            "bounds": np.where(width > 0, width, spread),
        }

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"CandidateSet(N={len(self)}, d={self.dim})"

    def __getstate__(self) -> dict[str, Any]:
        density = self.density._asdict()
        law = density.pop("law")
        return {key: getattr(self, name) for name, key in _KEYS.items()} | {
            "joint": self.joint and store_joint(law.joint if self.fields else law),
            "density": density,
            "inputs": self.inputs and {"asked": self.inputs.asked},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state.get(key) for name, key in _KEYS.items()})
        self.names = self.names and list(self.names)
        self._asked = state["inputs"] and state["inputs"]["asked"]
        if state["joint"]:
            self.density = Density(
                with_fields(load_joint(state["joint"])), **state["density"]
            )
        else:
            law = Measured(self.points[:, self.free], self.masses)
            self.density = Density(law, law.support)

    def __deepcopy__(self, memo: dict[int, Any]) -> CandidateSet:
        """Copy the arrays, but share p_x, which would be tabulated again."""
        return self.replace(**{n: copy.deepcopy(getattr(self, n), memo) for n in _KEYS})


def require_candidates(candidates: Any) -> CandidateSet:
    """Return `candidates`, and refuse anything that is not a `CandidateSet`."""
    if not isinstance(candidates, CandidateSet):
        raise InputError(
            f"`candidates` must be a CandidateSet, not a {type(candidates).__name__}. "
            "Wrap points with `CandidateSet.from_points(X, p_x)` or `from_samples(X)`."
        )
    return candidates
