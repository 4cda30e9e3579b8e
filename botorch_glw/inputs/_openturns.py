"""The reader for distributions and copulas of OpenTURNS, which is never imported."""

import sys
from typing import Any

import numpy as np

from botorch_glw.inputs._blocks import (
    CheckerboardCopula,
    StudentCopula,
    TabulatedCopula,
)
from botorch_glw.inputs._laws import Atoms, Function, Law
from botorch_glw.inputs._normals import WHOLE_LINE

_MOST_VALUES = 2**22  # As for a discrete distribution of SciPy.


def is_distribution(source: Any) -> bool:
    """Return whether `source` is a distribution of OpenTURNS, of any dimension."""
    ot = sys.modules.get("openturns")
    return ot is not None and isinstance(
        source, (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
    )


def copy_of(source: Any) -> Any:
    """Return a `Distribution` that the user's later changes do not reach."""
    return sys.modules["openturns"].Distribution(source)


def unwrap(source: Any) -> tuple[Any, str]:
    """Return the object that implements a distribution, and the name of its class."""
    own = copy_of(source).getImplementation()
    return own, own.getClassName()


def _on_arrays(method: Any) -> Function:
    return lambda x: np.reshape(
        method(x.reshape(-1, 1) * 1.0) if x.size else x, x.shape
    )


def read_marginal(source: Any) -> Law | Atoms:
    """Read a distribution of one variable."""
    source = copy_of(source)
    if source.getDimension() != 1:
        raise ValueError("it has several dimensions; give it as the whole of `p_x`")
    span = source.getRange()
    endless = not span.getFiniteLowerBound()[0], not span.getFiniteUpperBound()[0]
    if source.isDiscrete():
        # A table of values has more parameters than any law of a count.
        parts = [
            part for part, _ in _components(source) if part.getParameterDimension() < 4
        ]
        if any(part.getRange().getVolume() > _MOST_VALUES for part in parts):
            raise ValueError(
                f"it has over {_MOST_VALUES:,} values; give a continuous one"
            )
        masses = np.array(source.getProbabilities())
        return Atoms(np.ravel(source.getSupport()), masses, endless)
    if not source.isContinuous():
        raise ValueError(
            "it is partly discrete and partly continuous, and is no `Mixture` of such "
            "parts"
        )
    logpdf = _on_arrays(source.computeLogPDF)
    return Law(
        lambda x: np.where((values := logpdf(x)) < -1e300, -np.inf, values),
        _on_arrays(source.computeCDF),
        _on_arrays(source.computeComplementaryCDF),
        np.where(endless, WHOLE_LINE, [*span.getLowerBound(), *span.getUpperBound()]),
        _on_arrays(lambda u: source.computeQuantile(u[:, 0], False)),
    )


def _components(source: Any, weight: float = 1.0) -> list[tuple[Any, float]]:
    """Return the parts of a mixture and of all mixtures in it, with their weights."""
    own, kind = unwrap(source)
    if kind != "Mixture":
        return [(copy_of(source), weight)]
    weights = weight * np.array(own.getWeights()) / sum(own.getWeights())
    pairs = zip(own.getDistributionCollection(), weights.tolist(), strict=True)
    return [found for part, w in pairs if w > 0 for found in _components(part, w)]


def split_mixture(source: Any) -> list[Any]:
    """Return the continuous part and its share, then the discrete part and its share.

    The list is empty unless `source` has both parts.
    """
    components = _components(source) if is_distribution(source) else []
    halves = []
    for discrete in (False, True):
        pairs = [c for c in components if c[0].isDiscrete() == discrete]
        if not pairs:
            return []
        parts, weights = map(list, zip(*pairs, strict=True))
        mixture = sys.modules["openturns"].Mixture
        halves += [mixture(parts, weights) if parts[1:] else parts[0], sum(weights)]
    return halves


def independent_parts(source: Any) -> list[Any]:
    """Return the dependence within each independent run of inputs, in their order.

    A Gaussian copula is given as its correlation matrix, and any other as a `Block`.
    """
    own, kind = unwrap(source)
    dim = source.getDimension()
    # OpenTURNS calls uncorrelated t variables independent, which they are not.
    if dim == 1 or (own.hasIndependentCopula() and "Student" not in repr(own)):
        return [np.eye(dim)]
    if kind == "SklarCopula":
        own, kind = unwrap(own.getDistribution())
    if kind.startswith("BlockIndependent"):  # Its parts are copulas or distributions.
        inner = getattr(own, f"get{kind.removeprefix('BlockIndependent')}Collection")()
        return [part for block in inner for part in independent_parts(block)]
    if kind == "NormalCopula":
        return [np.array(own.getShapeMatrix())]
    if kind in ("StudentCopula", "Student"):
        return [StudentCopula(own.getNu(), np.array(own.getR()))]
    joined = kind in ("JointDistribution", "ComposedDistribution")
    if joined or not (source.isCopula() or source.isDiscrete()):
        return independent_parts(own.getCopula())
    if not source.isCopula():
        points = np.array(own.getSupport())
        masses = np.array(own.getProbabilities())
        if not (np.isfinite(points).all() and abs(masses.sum() - 1) < 1e-5):
            raise ValueError("its points are not finite, or lack some probability")
        return [CheckerboardCopula(points, masses)]
    if dim > 2:
        raise ValueError(
            "only a normal or Student copula may join more than two inputs"
        )
    if not own.isContinuous():
        raise ValueError(f"{kind} has no density")
    return [TabulatedCopula(copy_of(source))]
