"""OpenTURNS' distributions, which are recognized without importing it."""

import sys
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.inputs._blocks import Block, StudentCopula, TabulatedCopula
from botorch_glw.inputs._names import Names, names_if_any


def is_distribution(source: Any) -> bool:
    """Whether it is one of OpenTURNS', of any dimension."""
    ot = sys.modules.get("openturns")
    return ot is not None and isinstance(
        source, (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
    )


def copy_of(source: Any) -> Any:
    """A `Distribution` that the user's later changes do not reach."""
    return sys.modules["openturns"].Distribution(source)


def _one_variable(source: Any) -> Any:
    if source.getDimension() != 1:
        raise ValueError("it has several dimensions; give it as the whole of `p_x`")
    return copy_of(source)


def _endless(source: Any) -> tuple[bool, bool]:
    ends = source.getRange()
    return not ends.getFiniteLowerBound()[0], not ends.getFiniteUpperBound()[0]


def atoms_of(source: Any) -> tuple[Array, Array, tuple[bool, bool]]:
    """The fields of `Atoms`, for a discrete distribution."""
    source = _one_variable(source)
    values = np.array(source.getSupport()).ravel()
    return values, np.array(source.getProbabilities()), _endless(source)


class FromOpenTurns:
    """A continuous one, under the names of SciPy's newer random variables.

    Like those, it does not tell whether it searches for its inverse, and is tabulated.
    """

    def __init__(self, source: Any) -> None:
        self._source = _one_variable(source)
        if not self._source.isContinuous():
            raise ValueError("it is partly discrete and partly continuous")

    def support(self) -> Array:
        ends = self._source.getRange()
        stated = [ends.getLowerBound()[0], ends.getUpperBound()[0]]
        return np.where(_endless(self._source), [-np.inf, np.inf], stated)

    def _at(self, method: Any, x: Array) -> Array:
        if not np.size(x):
            return np.empty(np.shape(x))
        return np.array(method(np.reshape(x, (-1, 1)) * 1.0)).reshape(np.shape(x))

    def logpdf(self, x: Array) -> Array:
        values = self._at(self._source.computeLogPDF, x)
        return np.where(values < -1e300, -np.inf, values)

    def cdf(self, x: Array) -> Array:
        return self._at(self._source.computeCDF, x)

    def ccdf(self, x: Array) -> Array:
        return self._at(self._source.computeComplementaryCDF, x)

    def icdf(self, u: Array) -> Array:
        return self._at(lambda v: self._source.computeQuantile(v[:, 0], False), u)

    def iccdf(self, u: Array) -> Array:
        return self._at(lambda v: self._source.computeQuantile(v[:, 0], True), u)


def names_of(source: Any) -> Names:
    """Its description, unless that is the default X0, X1, ..."""
    labels = list(source.getDescription())
    default = all(label == f"X{i}" for i, label in enumerate(labels))
    return None if default else names_if_any(labels)


def _parts(copula: Any) -> list[Array | Block]:
    """Its independent parts in order: a Gaussian one is its correlation matrix."""
    own, dim = copy_of(copula).getImplementation(), copula.getDimension()
    kind = own.getClassName()
    # Uncorrelated t variables are not independent, so its word is not taken for them.
    if dim == 1 or (own.hasIndependentCopula() and "Student" not in repr(own)):
        return [np.eye(dim)]
    if kind == "BlockIndependentCopula":
        return [part for inner in own.getCopulaCollection() for part in _parts(inner)]
    if kind == "NormalCopula":
        return [np.array(own.getShapeMatrix())]
    if kind == "SklarCopula":
        own = own.getDistribution().getImplementation()
    if own.getClassName() == "BlockIndependentDistribution":
        inner = own.getDistributionCollection()
        return [part for block in inner for part in _parts(block.getCopula())]
    if own.getClassName() in ("StudentCopula", "Student"):
        return [StudentCopula(own.getNu(), np.array(own.getR()))]
    try:
        if dim > 2:
            raise ValueError(
                "only a normal or Student copula may join more than two inputs"
            )
        if not own.isContinuous():
            raise ValueError("it has no density")
        block = TabulatedCopula(copy_of(copula))
        block.log_density(np.zeros((1, 2)))
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{kind}: {str(error).rstrip('.')}") from error
    return [block]


def dependence_of(source: Any) -> tuple[Array, dict[int, Block]]:
    """The correlation of its Gaussian parts, and the others by their first column."""
    correlation, blocks, start = np.eye(source.getDimension()), {}, 0
    for part in _parts(source.getCopula()) if len(correlation) > 1 else []:
        if isinstance(part, np.ndarray):
            correlation[start : start + len(part), start : start + len(part)] = part
            start += len(part)
        else:
            blocks[start], start = part, start + part.dim
    return correlation, blocks
