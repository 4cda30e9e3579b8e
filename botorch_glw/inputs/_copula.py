"""`GaussianCopula`, and the reading and storing of every form of `p_x`."""

from __future__ import annotations  # So that help() shows aliases by name.

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, stats
from torch import distributions

from botorch_glw._checks import Array, TensorLike, as_array, as_finite
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.inputs import _openturns
from botorch_glw.inputs._blocks import (
    CheckerboardCopula,
    StudentCopula,
    TabulatedCopula,
)
from botorch_glw.inputs._conditional import Conditional, parents_of
from botorch_glw.inputs._continuous import Chosen, Continuous, read_law, reading
from botorch_glw.inputs._fields import FirstTerm, RandomField
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._labelled import (
    Names,
    as_names,
    input_label,
    names_if_any,
    require_few,
    square_matrix,
)
from botorch_glw.inputs._laws import Atoms, dropped_from, quietly, repair
from botorch_glw.inputs._marginals import Discrete, Input, PartlyDiscrete
from botorch_glw.inputs._ranges import Range

# How a pickle rebuilds each kind of input or copula. The names are kept for good.
_KINDS: dict[str, Any] = {
    "continuous": Continuous,
    "discrete": Discrete,
    "partly discrete": lambda own, *rest: PartlyDiscrete(Continuous(*own), *rest),
    "conditional": Conditional,
    "range": Chosen,
    "field": FirstTerm,
    "checkerboard": CheckerboardCopula,
    "student": StudentCopula,
    "tabulated": lambda copula, *_: TabulatedCopula(copula),
}


class GaussianCopula(JointDistribution, Stored):
    """Dependent inputs: any marginals, joined through correlated normal scores.

    The normal score of a value is the standard normal quantile of its CDF. This model
    is also known as Nataf's.

    Args:
        marginals: `d` entries as in `p_x`, in a list or in a dict by name. A
            conditional must have no correlation with any other input.
        correlation: The `d x d` correlation matrix of the normal scores. For normal
            marginals it is the correlation of the inputs themselves. A DataFrame, as
            from `df.corr()`, is matched to the inputs by name.

    Example:
        >>> sea = GaussianCopula(
        ...     [weibull_min(1.5, scale=2.8), lognorm(0.2, scale=8.0)],
        ...     correlation=[[1.0, 0.7], [0.7, 1.0]],
        ... )
        >>> sea_states = CandidateSet.from_distribution(sea, n=4096)
    """

    def __init__(
        self, marginals: Sequence[Any] | Mapping[str, Any], correlation: TensorLike
    ) -> None:
        if not isinstance(marginals, Sequence | Mapping) or not marginals:
            raise InputError(
                "`marginals` must be a list or a dict with one distribution or more."
            )
        entries, names = _read_entries(marginals, "marginals")
        matrix = square_matrix(correlation, "correlation", len(entries), names)
        vars(self).update(vars(_join(entries, names, matrix)))

    def __repr__(self) -> str:
        return f"GaussianCopula(inputs={self.names or self.dim})"

    def __getstate__(self) -> dict[str, Any]:
        return store_joint(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(load_joint(state)))

    def __deepcopy__(self, memo: dict[int, Any]) -> GaussianCopula:
        return self  # The object never changes, and a copy would be tabulated again.


def store_joint(joint: JointDistribution) -> dict[str, Any]:
    """Return p_x as plain data and the user's own objects, for a pickle."""
    sources = [m.source for m in joint.of_kind(Continuous).values()]
    return {
        "entries": [m.stored for m in joint.marginals],
        "blocks": {start: block.stored for start, block in joint.blocks.items()},
        "repairs": (sources, dropped_from(sources)),
        "root": joint.root,
        "names": joint.names,
        "held": joint.held,
    }


def load_joint(state: dict[str, Any]) -> JointDistribution:
    """Rebuild p_x from the result of `store_joint`, without calling a conditional."""
    repair(*state["repairs"])
    entries = [_KINDS[kind](*rest) for kind, *rest in state["entries"]]
    blocks = {i: _KINDS[kind](*rest) for i, (kind, *rest) in state["blocks"].items()}
    return JointDistribution(
        entries, state["root"], state["names"], blocks, state["held"]
    )


def read_entry(source: Any, name: str) -> Input:
    """Read an entry of `p_x` that is no conditional, given as the argument `name`."""
    if isinstance(source, RandomField):
        return FirstTerm(source)
    if isinstance(source, Range):
        return Chosen(source.low, source.high, name)
    if isinstance(source, numbers.Real) or getattr(source, "shape", 0) in ((), (1,)):
        atom = Atoms(np.array([as_finite(source, name)]), np.ones(1))
        return Discrete(atom, None, isinstance(source, numbers.Integral))
    with reading(name):
        parts = _openturns.split_mixture(source)
        law = read_law(parts[2] if parts else source)
        atoms = law.checked() if isinstance(law, Atoms) else None
    if atoms is None:
        return Continuous(source, name)
    if parts:
        return PartlyDiscrete(Continuous(parts[0], name), parts[1], atoms)
    return Discrete(atoms, getattr(source, "labels", None))


def _read_entries(given: Any, argument: str) -> tuple[list[Input], Names]:
    require_few(len(given), argument)
    names = as_names(given, argument) if isinstance(given, Mapping) else None
    entries: list[Input] = []
    for i, source in enumerate(given.values() if names else given):
        name = f"{argument}[{names[i] if names else i!r}]"
        if not callable(source) or hasattr(source, "cdf") or isinstance(source, type):
            entries.append(read_entry(source, name))
        elif names:
            texts = {j: m.labels for j, m in enumerate(entries) if m.labels}
            parents = parents_of(source, f"`{name}`", names, i)
            entries.append(Conditional(source, f"`{name}`", parents, texts))
        else:
            raise InputError(
                f"`{name}` is a function. A conditional finds earlier inputs by their "
                "names, so give the inputs as a dict."
            )
    return entries, names


def _root_of(matrix: Array, constant: Array) -> Array:
    """Return the Cholesky factor of `correlation`, in which constants are independent.

    The other inputs keep their joint distribution without the constants.
    """
    identity = np.eye(len(constant))
    if not (
        matrix.shape == identity.shape
        and abs(matrix - np.where(identity, 1, matrix.T)).max() <= 1e-6
        and np.linalg.eigvalsh(matrix)[0] >= 1e-12
    ):
        raise InputError(
            f"`correlation` must have shape {identity.shape}, and be finite, symmetric "
            "and positive definite. Its diagonal must be 1, unlike a covariance's. It "
            f"is {matrix.tolist()!s:.400}."
        )
    root = np.linalg.cholesky(np.where(constant | constant[:, None], identity, matrix))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _join(
    entries: list[Input], names: Names, correlation: Any = None, blocks: Any = None
) -> JointDistribution:
    """Return the joint distribution, unless its copula cannot serve an entry."""
    joint = JointDistribution(entries, np.eye(len(entries)), names)
    if joint.constant.all():
        raise InputError("`p_x` is empty, or every input is a constant.")
    fields = joint.of_kind(FirstTerm)
    parents = (i for own in joint.conditionals.values() for i in own.parents.values())
    if fields and (joint.ranges or fields.keys() & parents or not names):
        raise InputError(
            "A RandomField needs a name, so give `p_x` as a dict. No conditional can "
            "depend on a field, and no other input can be a Range."
        )
    if correlation is None:
        return joint
    root = _root_of(correlation, joint.constant)
    for i in [*joint.conditionals, *joint.ranges, *fields]:
        if np.count_nonzero(root @ root[i]) > 1:
            raise InputError(
                f"The {input_label(names, i)} must have a `correlation` of 0 with "
                "every other input. A conditional's function says how it depends on "
                "them, a Range is not random, and a RandomField is independent."
            )
    return JointDistribution(entries, root, names, blocks)


@quietly
def _from_moments(mean: Any, covariance: Any) -> JointDistribution:
    mean = as_array(mean, "p_x")
    covariance = as_array(covariance, "p_x")
    try:
        std = np.sqrt(covariance.diagonal())
        marginals = list(map(stats.norm, mean, std))
        return GaussianCopula(marginals, covariance / np.outer(std, std))
    except ValueError as error:
        raise InputError(
            "`p_x` is a batch of multivariate normals, or has a singular covariance. "
            "Give one, without the inputs that others determine."
        ) from error


def _from_openturns(source: Any) -> JointDistribution:
    dim = source.getDimension()
    labels = list(source.getDescription())
    given: Any = list(map(source.getMarginal, range(dim))) if dim > 1 else [source]
    if labels != [f"X{i}" for i in range(dim)] and names_if_any(labels):
        given = dict(zip(labels, given, strict=True))
    entries, names = _read_entries(given, "p_x")
    try:
        parts = _openturns.independent_parts(source)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The copula of `p_x` is not supported ({error}).") from error
    matrices = []
    blocks = {}
    for part in parts:
        if isinstance(part, np.ndarray):
            matrices.append(part)
            continue
        blocks[start := sum(map(len, matrices))] = part
        matrices.append(np.eye(part.dim))
        for i in range(start, start + part.dim):
            if isinstance(part, CheckerboardCopula):  # The cells must be the very same.
                entries[i] = part.marginals[i - start]
            elif not isinstance(entries[i], Continuous):
                raise InputError(
                    f"The discrete {input_label(names, i)} can be joined to others "
                    "only by a normal copula, or as a conditional in a dict."
                )
    return _join(entries, names, linalg.block_diag(*matrices), blocks)


def count_inputs(p_x: Any) -> int:
    """Count the inputs of any form of `p_x`, without the cost of reading them."""
    if isinstance(p_x, distributions.Distribution):
        return p_x.event_shape.numel()
    if _openturns.is_distribution(p_x):
        return p_x.getDimension()
    if isinstance(p_x, list | tuple | Mapping):
        return len(p_x)
    return dim if isinstance(dim := getattr(p_x, "dim", 1), int) else 1


def as_joint(p_x: Any) -> JointDistribution:
    """Read any form of `p_x`. A lone distribution is a problem with one input."""
    if isinstance(p_x, JointDistribution):
        return p_x
    if isinstance(
        p_x, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        return _from_moments(p_x.mean, p_x.covariance_matrix)
    if type(p_x).__name__ == "multivariate_normal_frozen":
        return _from_moments(p_x.mean, p_x.cov)
    if _openturns.is_distribution(p_x):
        return _from_openturns(_openturns.copy_of(p_x))
    if not isinstance(p_x, list | tuple | Mapping):
        return _join([read_entry(p_x, "p_x")], None)
    return _join(*_read_entries(p_x, "p_x"))
