"""The joint distribution of inputs among which some are random fields."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_glw._arrays import as_numpy
from botorch_glw._checks import Array
from botorch_glw._stored import Stored
from botorch_glw.inputs._copula import load_joint, store_joint
from botorch_glw.inputs._fields import FirstTerm
from botorch_glw.inputs._identity import Numbers, identity_of
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._normals import log_normal


class FieldInputs(Stored):
    """Inputs with a column for each term of a field.

    The first columns are those of `joint`, one for each input, where a field has its
    first term. The other terms follow. They are standard normal and independent, so
    every map of a `JointDistribution` leaves them as they are.

    Attributes:
        fields: Each `RandomField` by its name.
        columns: The columns of each input by its name.
        scalars: The columns of the other inputs that vary.
        names: The name of each column, such as "load" or "soil[7]".
    """

    def __init__(self, joint: JointDistribution) -> None:
        self.joint = joint
        self.names = list(joint.names or (f"x{i}" for i in range(joint.dim)))
        self.columns = {name: [i] for i, name in enumerate(self.names)}
        self.fields = {}
        first = joint.of_kind(FirstTerm)
        for i, term in first.items():
            self.fields[name := self.names[i]] = field = term.field
            self.columns[name] += range(
                len(self.names), len(self.names) + field.terms - 1
            )
            self.names[i], *later = (f"{name}[{k}]" for k in range(field.terms))
            self.names += later
        self.dim = len(self.names)
        varying = np.flatnonzero(~joint.constant).tolist()
        self.scalars = [i for i in varying if i not in first]
        self.marginals = joint.marginals
        self.ranges = joint.ranges
        self.discrete = self.padded(joint.discrete, False)
        self.spread = self.padded(joint.spread, 1.35)
        self.support = self.padded(joint.support, [[-np.inf], [np.inf]])

    def __getstate__(self) -> dict[str, Any]:
        return store_joint(self.joint)

    def __setstate__(self, state: dict[str, Any]) -> None:
        FieldInputs.__init__(self, load_joint(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> FieldInputs:
        return self

    def padded(self, first: Array, filler: Any) -> Array:
        """Return the entries of the first columns, followed by those of the terms."""
        found = np.empty((*first.shape[:-1], self.dim), first.dtype)
        found[...] = filler
        found[..., : self.joint.dim] = first
        return found

    def _mapped(self, function: Callable[[Array], Array], A: Array) -> Array:
        return self.padded(function(A[:, : self.joint.dim]), A)

    def to_normal(self, X: Array) -> Array:
        return self._mapped(self.joint.to_normal, X)

    def from_normal(self, Z: Array) -> Array:
        return self._mapped(self.joint.from_normal, Z)

    def whiten(self, Z: Array) -> Array:
        return self._mapped(self.joint.whiten, Z)

    def from_standard(self, E: Array) -> Array:
        return self._mapped(self.joint.from_standard, E)

    def values(self, i: int, low: float, high: float) -> Array | None:
        return self.joint.values(i, low, high) if i < self.joint.dim else None

    def log_pdfs(self, X: Array) -> Array:
        first, terms = np.hsplit(X, [self.joint.dim])
        return self.joint.log_pdfs(first) + log_normal(terms)

    @functools.cached_property
    def _secants(self) -> Tensor:
        """The change of the first columns with each standard normal coordinate."""
        steps = 2 * np.eye(self.joint.dim)
        up, down = map(self.joint.from_standard, (steps, -steps))
        return torch.tensor((up - down) / 4)

    def inputs(self, E: Tensor) -> Tensor:
        """Return `from_standard` of a tensor. A scalar's gradient is only a secant."""
        first = E[:, : self.joint.dim]
        X = torch.tensor(self.joint.from_standard(as_numpy(first)))
        X = X + (first - first.detach()) @ self._secants
        return torch.hstack([X, E[:, self.joint.dim :]])

    def scores(self, X: Tensor) -> list[Tensor]:
        """Return the normal scores of the scalars, and then of each field's points."""
        first = X[:, : self.joint.dim]
        E = torch.tensor(self.joint.whiten(self.joint.to_normal(as_numpy(first))))
        spreads = torch.tensor(self.joint.spread)
        inverse = (self._secants / spreads).pinverse(1e-9)
        E = E + (first - first.detach()) / spreads @ inverse
        each = (field.scores(X[:, self.columns[n]]) for n, field in self.fields.items())
        return [E[:, self.scalars], *each]

    def identity(self, box: Array) -> tuple[Numbers, Numbers]:
        """Return `CandidateSet.identity`. Some values and points stand for a field."""
        numbers = identity_of(self.joint, box[:, : self.joint.dim])
        found = []
        for field in self.fields.values():
            values = field.values(np.sin(np.arange(field.terms) ** 2)[None])[0]
            spread = np.ptp(field.at_scores(np.outer([-1, 1], 1 + 0 * values)), 0).max()
            picked = np.c_[values / spread, field.sites / np.ptp(field.sites)]
            found += [np.log(spread), *picked[:: len(values) // 32 + 1].flat]
        numbers |= {
            "quantiles": self.padded(numbers["quantiles"], 0.0),
            "fields": np.array(found),
        }
        scales: Any = {"quantiles": self.spread, "bounds": self.joint.spread}
        return numbers, scales | {"correlation": 1, "fields": 1e3}


def with_fields(joint: JointDistribution) -> Any:
    """Return the distribution of all columns: `joint` itself, unless it has fields."""
    return FieldInputs(joint) if joint.of_kind(FirstTerm) else joint
