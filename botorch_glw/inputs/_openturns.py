"""OpenTURNS' distributions, which are recognized without importing it."""

import sys
from typing import Any

import numpy as np

from botorch_glw._checks import Array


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


def _components(source: Any, weight: float = 1.0) -> list[tuple[Any, float]]:
    own = copy_of(source).getImplementation()
    if own.getClassName() != "Mixture":
        return [(copy_of(source), weight)]
    weights = weight * np.array(own.getWeights()) / sum(own.getWeights())
    pairs = zip(own.getDistributionCollection(), weights.tolist(), strict=True)
    return [found for part, w in pairs if w > 0 for found in _components(part, w)]


def split_mixture(source: Any) -> tuple[Any, float, Any] | None:
    """The continuous part, its share and the discrete part, if a mixture has both."""
    if not is_distribution(source) or source.getDimension() != 1:
        return None
    components = _components(source)
    smooth, steps = (
        [pair for pair in components if pair[0].isDiscrete() == discrete]
        for discrete in (False, True)
    )
    if not (smooth and steps):
        return None

    def mixture(pairs: list[tuple[Any, float]]) -> Any:
        parts, weights = map(list, zip(*pairs, strict=True))
        return (
            sys.modules["openturns"].Mixture(parts, weights) if pairs[1:] else parts[0]
        )

    return mixture(smooth), sum(weight for _, weight in smooth), mixture(steps)


class FromOpenTurns:
    """A continuous one, under the names of SciPy's newer random variables.

    Like those, it does not tell whether it searches for its inverse, and is tabulated.
    """

    def __init__(self, source: Any) -> None:
        self._source = _one_variable(source)
        if not self._source.isContinuous():
            raise ValueError(
                "it is partly discrete and partly continuous, and is no `Mixture` of "
                "such parts"
            )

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
