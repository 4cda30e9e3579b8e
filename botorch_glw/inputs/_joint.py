"""The joint distribution of the inputs, which every form of `p_x` becomes."""

import functools
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs._blocks import Block
from botorch_glw.inputs._conditional import Conditional
from botorch_glw.inputs._continuous import Chosen
from botorch_glw.inputs._labelled import Names
from botorch_glw.inputs._marginals import Discrete, Input, PartlyDiscrete
from botorch_glw.inputs._normals import END_SCORE, log_rectangle, probe

_MOST_VALUES = 2**22  # Of a discrete conditional, for them to be listed.


class JointDistribution:
    """Inputs whose normal scores are jointly normal, but for those in `blocks`.

    `correlate` takes independent standard normal coordinates E to the scores Z, and
    `from_normal` takes those to the inputs X. `to_normal` and `whiten` lead back.

    Attributes:
        marginals: The distribution of each of the `dim` inputs.
        root: The lower Cholesky factor of the correlation matrix of the scores.
        names: The names of the inputs, if they have any.
        blocks: Other copulas by their first column. `root` is the identity on them.
        held: A `2 x d` box outside which no conditional is called, as it need not be
            valid there. The ends may be infinite.
        conditionals: The conditional inputs, by column.
        ranges: The columns that are a `Range`.
        partly_discrete: The columns that have both atoms and a density.
        constant: A mask of the inputs that take one value.
        labels: The text of each category's values, by column.
        support: The `2 x d` ends of the marginals. A conditional's are infinite.
    """

    def __init__(
        self,
        marginals: list[Any],
        root: Array,
        names: Names = None,
        blocks: dict[int, Block] | None = None,
        held: Array | None = None,
    ) -> None:
        self.marginals = marginals
        self.root = root
        self.names = names
        self.dim = len(marginals)
        self.blocks = blocks or {}
        self.held = held
        self._spans = [(slice(i, i + b.dim), b) for i, b in self.blocks.items()]
        self._correlated = np.tril(root, -1).any()
        self.conditionals = self.of_kind(Conditional)
        self.ranges = list(self.of_kind(Chosen))
        self.partly_discrete = list(self.of_kind(PartlyDiscrete))
        self.labels = {i: m.labels for i, m in enumerate(marginals) if m.labels}
        self.support = np.array([(m.lower, m.upper) for m in marginals]).T
        self.constant = np.array(
            [isinstance(m, Discrete) and len(m.values) == 1 for m in marginals]
        )

    def of_kind(self, kind: type[Input]) -> dict[int, Any]:
        """Return the marginals of a class, by column."""
        return {i: m for i, m in enumerate(self.marginals) if isinstance(m, kind)}

    @property
    def discrete(self) -> Array:
        """A mask of the inputs that take only some values, constants among them."""
        if any(m.discrete is None for m in self.marginals):
            self.from_normal(np.zeros((1, self.dim)))  # A conditional must be called.
        return np.array([m.discrete for m in self.marginals])

    def sources(self) -> Array:
        """Return a `d x d` mask of the coordinates of E that each input depends on."""
        mask = self.root != 0
        for columns, _ in self._spans:
            mask[columns, columns] = True
        for i, conditional in self.conditionals.items():
            mask[i] |= mask[list(conditional.parents.values())].any(axis=0)
        return np.tril(mask)

    def holding(self, box: Array, argument: str = "") -> "JointDistribution":
        """Return a copy with `box` as `held`.

        If the box is the user's `argument`, each angle moves to the turn that holds it.
        """
        marginals = [
            m.covering(low, high, argument) if argument else m
            for m, low, high in zip(self.marginals, *box, strict=True)
        ]
        return JointDistribution(
            marginals, self.root, self.names, self.blocks, box.copy()
        )

    def given(self, X: Array, i: int) -> Any:
        """Return the distribution of input `i`, given the earlier columns of `X`."""
        if i not in self.conditionals:
            return self.marginals[i]
        X = X[:, :i]
        if self.held is not None:  # Points beyond the box are moved just inside it.
            low, high = self.held[:, :i]
            inside = X.clip(low, high)
            shift = inside - X
            smooth = [not m.discrete for m in self.marginals[:i]]
            X = inside + 1e-9 * shift.clip(low - high, high - low) * smooth
        return self.marginals[i].given(X)

    def cells(self, X: Array) -> Array:
        """Return the `2 x n x d` least and greatest scores that give `X`."""
        return np.dstack([self.given(X, i).cell(x) for i, x in enumerate(X.T)])

    def to_normal(self, X: Array) -> Array:
        """Return the normal score of each entry of `X`."""
        Z = np.column_stack([self.given(X, i).to_normal(x) for i, x in enumerate(X.T)])
        return np.nan_to_num(Z, posinf=END_SCORE, neginf=-END_SCORE)

    def from_normal(self, Z: Array) -> Array:
        """Return the inputs at the scores `Z`, which may be just the first columns."""
        X = np.empty(Z.shape)
        for i, z in enumerate(Z.T):
            X[:, i] = self.given(X, i).from_normal(z)
        return X

    def correlate(self, E: Array) -> Array:
        """Return the scores at the coordinates `E`, or at just their first columns."""
        k = E.shape[1]
        Z = E @ self.root[:k, :k].T if self._correlated else E.copy()
        for columns, block in self._spans:
            if columns.start + 1 < k:
                Z[:, columns] = block.correlate(E[:, columns])
        return Z

    def whiten(self, Z: Array) -> Array:
        """Return the independent coordinates of the `n x d` scores `Z`."""
        E = Z @ np.linalg.inv(self.root).T if self._correlated else Z.copy()
        for columns, block in self._spans:
            E[:, columns] = block.whiten(Z[:, columns])
        return E

    def from_standard(self, E: Array) -> Array:
        """Return the inputs at the coordinates `E`, or at just their first columns."""
        return self.from_normal(self.correlate(E))

    def _log_gaussian_copula(self, X: Array, Z: Array) -> Array:
        """Multiply the density of the continuous scores by the chance of the cells."""
        correlation = self.root @ self.root.T
        joined = np.count_nonzero(correlation, axis=1) > 1
        smooth = np.flatnonzero(joined & ~self.discrete)
        # With the narrowest cells first, the later ones vary least within them.
        steps = sorted(
            np.flatnonzero(joined & self.discrete),
            key=lambda i: -len(self.marginals[i].values),
        )
        k = len(smooth)
        order = [*smooth, *steps]
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        E = Z[:, smooth] @ np.linalg.inv(root[:k, :k]).T
        total = (Z[:, smooth] ** 2 - E**2).sum(axis=1) / 2
        if steps:
            cells = np.dstack([self.marginals[i].cell(X[:, i]) for i in steps])
            A, B = cells.clip(-40, 40) - E @ root[k:, :k].T
            total += log_rectangle(A, B, root[k:, k:])
            total -= sum(self.marginals[i].log_pdf(X[:, i]) for i in steps)
        return total - np.log(root.diagonal()[:k]).sum()

    def log_pdfs(self, X: Array) -> Array:
        """Return the log density at `X` in two rows: exact, and capped near poles.

        A discrete input counts with its probability.
        """
        total = np.zeros((2, len(X)))
        for i, x in enumerate(X.T):
            m = self.given(X, i)
            own = m.log_pdf(x)
            total += own, np.fmin(own, m.ceiling)
        if self._correlated or self.blocks:
            Z = self.to_normal(X)
        if self._correlated:
            total += self._log_gaussian_copula(X, Z)
        for columns, block in self._spans:
            total += block.log_density(Z[:, columns])
        return total

    @functools.cached_property
    def spread(self) -> Array:
        """A positive scale for each input, usually its interquartile range."""
        spread = np.array([m.spread for m in self.marginals])
        if columns := list(self.conditionals):
            X = self.from_standard(probe(256, self.dim))[:, columns]
            ranges = np.ptp(np.quantile(X, [0.25, 0.75], axis=0), axis=0)
            spread[columns] = np.where(ranges > 0, ranges, 1.0)
        return spread

    def values(self, i: int, low: float, high: float) -> Array | None:
        """Return the values that the discrete input `i` may take in a range.

        The result is None for a continuous input, and if there are too many to list.
        """
        if isinstance(m := self.marginals[i], Discrete):
            return m.between(low, high)
        listed = self.discrete[i] and high - low < _MOST_VALUES
        return np.arange(np.ceil(low), np.floor(high) + 1) if listed else None
