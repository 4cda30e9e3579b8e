"""The joint distribution of the inputs, which every form of `p_x` becomes."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs._marginals import Marginal
from botorch_glw.inputs._names import Names

# At an end of a bounded support the normal score is infinite. 6e-16 lies beyond this.
_END_SCORE = 8.0


class JointDistribution:
    """Marginals whose normal scores are jointly normal.

    Attributes:
        marginals: One for each of the `dim` inputs.
        root: The lower Cholesky factor of the scores' correlation matrix.
        independent: Whether that is the identity.
        names: Those of the inputs, if they have any.
    """

    names: Names = None  # Older pickles have none.

    def __init__(
        self, marginals: list[Marginal], root: Array, names: Names = None
    ) -> None:
        self.names = names
        self.marginals, self.root, self.dim = marginals, root, len(marginals)
        self.independent = not np.tril(root, -1).any()

    def covering(self, bounds: Array, name: str) -> "JointDistribution":
        """The same, with each circular input on the turn that holds its `bounds`."""
        ranges = zip(self.marginals, *bounds, strict=True)
        marginals = [m.covering(low, high, name) for m, low, high in ranges]
        return JointDistribution(marginals, self.root, self.names)

    def limits(self, bounds: Array) -> Array:
        """The scores of a box. An end of the support lies well past the other side."""
        a, b = Z = self._scores(bounds).T
        near = np.stack([b.clip(None, 0), a.clip(0, None)])
        return np.where(np.isinf(Z), np.sign(Z) * np.hypot(near, _END_SCORE), Z)

    def _scores(self, X: Array) -> Array:
        return np.stack([m.to_normal(X[:, i]) for i, m in enumerate(self.marginals)])

    def to_normal(self, X: Array) -> Array:
        """The normal score of each entry of `X`."""
        Z = self._scores(X).T
        return np.where(np.isinf(Z), np.sign(Z) * _END_SCORE, Z)

    def from_normal(self, Z: Array) -> Array:
        """The inverse of `to_normal`."""
        columns = [m.from_normal(Z[:, i]) for i, m in enumerate(self.marginals)]
        return np.stack(columns, axis=1)

    def _whiten(self, Z: Array) -> Array:
        """Normal scores as independent standard normals."""
        return Z if self.independent else Z @ np.linalg.inv(self.root).T

    def log_pdf(self, X: Array) -> Array:
        """The log density at the rows of `X`."""
        total = sum(m.log_pdf(X[:, i]) for i, m in enumerate(self.marginals))
        if self.independent:
            return np.asarray(total)
        Z = self.to_normal(X)
        coupling = 0.5 * (Z**2 - self._whiten(Z) ** 2).sum(axis=1)
        return total + coupling - np.log(self.root.diagonal()).sum()

    def pole_excess(self, X: Array) -> Array:
        """By how much the log density exceeds the marginals' ceilings."""
        excess = np.zeros(len(X))
        for i, marginal in enumerate(self.marginals):
            if marginal.ceiling < np.inf:
                excess += (marginal.log_pdf(X[:, i]) - marginal.ceiling).clip(0, None)
        return excess

    def support(self) -> Array:
        """The `2 x d` ends of the marginals, which may be infinite."""
        return np.array([(m.lower, m.upper) for m in self.marginals]).T
