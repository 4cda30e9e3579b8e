"""The values of a discrete distribution of any library, and their probabilities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
from torch import distributions

from botorch_glw._checks import Array, as_array
from botorch_glw.inputs import _openturns
from botorch_glw.inputs.univariate import _torch

_MOST = 2**21  # Values on each side of the median.
_NEGLIGIBLE = 1e-40

# torch computes these in the precision of their parameters, and has no median.
_SCIPY_TWINS: dict[type, Callable[[Callable[[str], float]], Any]] = {
    distributions.Bernoulli: lambda p: scipy.stats.bernoulli(p("probs")),
    distributions.Binomial: lambda p: scipy.stats.binom(p("total_count"), p("probs")),
    distributions.Poisson: lambda p: scipy.stats.poisson(p("rate")),
    distributions.Geometric: lambda p: scipy.stats.geom(p("probs"), loc=-1),
    distributions.NegativeBinomial: lambda p: scipy.stats.nbinom(
        p("total_count"), 1 - p("probs")
    ),
}


class Atoms(NamedTuple):
    """Values in any order, perhaps repeated, and whether more lie past each end."""

    values: Array
    masses: Array
    endless: tuple[bool, bool] = (False, False)


def is_discrete(source: Any) -> bool:
    """Whether it is a discrete distribution of SciPy, torch or OpenTURNS."""
    if isinstance(source, distributions.Distribution):
        return _torch.is_discrete(source)
    if _openturns.is_distribution(source):
        return bool(_openturns.copy_of(source).isDiscrete())
    kinds = type(getattr(source, "dist", source)).__mro__
    return any(k.__name__ in ("rv_discrete", "DiscreteDistribution") for k in kinds)


def _on_lattice(
    pmf: Callable[[Array], Array], start: float, lower: float, upper: float
) -> Atoms:
    """Walk outwards from `start` in unit steps, until nothing of note is left."""
    values, masses = [np.array([start])], [pmf(np.array([start]))]
    last, done = {-1: 1.0, 1: 1.0}, 0
    while done < _MOST:
        steps = np.arange(done + 1, max(2 * done, 64) + 1)
        for side in last:
            x = start + side * steps
            values.append(x[(lower <= x) & (x <= upper)])
            masses.append(pmf(values[-1]))
            last[side] = masses[-1].sum() if lower < x[-1] < upper else 0.0
        done, total = steps[-1], sum(part.sum() for part in masses)
        if not max(last.values()) > _NEGLIGIBLE and not total < 1 - 1e-6:
            break
    if max(last.values()) > 1e-11:
        raise ValueError(f"it has over {_MOST:,} values; give a continuous one")
    endless = math.isinf(lower), math.isinf(upper)
    return Atoms(np.concatenate(values), np.concatenate(masses), endless)


def _of_scipy(source: Any) -> Atoms:
    newer = hasattr(source, "iccdf")
    median = source.icdf(0.5) if newer else source.ppf(0.5)
    if np.size(median) != 1:
        raise ValueError("its parameters are arrays; give one for each input")
    lower, upper, median = (float(np.ravel(v)[0]) for v in (*source.support(), median))
    if not math.isfinite(median):
        raise ValueError("its parameters are not valid")
    generator = getattr(source, "dist", source)
    if hasattr(generator, "xk"):  # Made with `values=`, and perhaps shifted.
        return Atoms(generator.xk + (lower - generator.xk[0]), generator.pk)
    shift = 0.0
    if generator is not source:  # Its own `pmf` misses a value that `loc` has rounded.
        given, shapes = dict(source.kwds), generator.numargs
        shift = float(given.pop("loc", sum(source.args[shapes:])))
        source = generator(*source.args[:shapes], **given)
    ends = np.round(np.array([median, lower, upper]) - shift)
    atoms = _on_lattice(lambda x: np.ravel(source.pmf(x)), *ends)
    return atoms._replace(values=atoms.values + shift)


def _of_torch(source: Any, part: int | None = None) -> Atoms:
    """`part` picks one of a batch, which is how a mixture holds its components."""
    kind = type(source)
    if kind in _SCIPY_TWINS:
        return _of_scipy(_SCIPY_TWINS[kind](_torch.parameters_of(source, part)))
    if kind is distributions.Categorical:
        table = as_array(source.probs, "probs").reshape(-1, source.probs.shape[-1])
        return Atoms(np.arange(table.shape[1]), table[part or 0])
    if kind is distributions.Independent:
        return _of_torch(source.base_dist, part)
    if part is not None:
        raise ValueError(f"its components are of the class {kind.__name__}")
    if kind is distributions.MixtureSameFamily:
        weights = _torch.mixture_weights(source)
        parts = [
            _of_torch(source.component_distribution, i) for i in range(len(weights))
        ]
        return Atoms(
            np.concatenate([p.values for p in parts]),
            np.concatenate([w * p.masses for w, p in zip(weights, parts, strict=True)]),
            parts[0].endless,
        )
    if isinstance(source, distributions.TransformedDistribution):
        base = _of_torch(source.base_dist)
        transform = distributions.ComposeTransform(source.transforms)
        values = _torch.evaluate(transform, base.values)
        rising = values[base.values.argmin()] <= values[base.values.argmax()]
        first, second = base.endless
        return Atoms(values, base.masses, base.endless if rising else (second, first))
    lower = float(getattr(source.support, "lower_bound", -math.inf))
    upper = float(getattr(source.support, "upper_bound", math.inf))
    if source.support is distributions.constraints.boolean:
        lower, upper = 0.0, 1.0
    return _on_lattice(
        lambda x: np.exp(_torch.evaluate(source.log_prob, x)),
        *(min(max(0.0, lower), upper), lower, upper),
    )


def atoms_of(source: Any) -> Atoms:
    """Distinct rising values whose masses sum to 1, or a ValueError that says why."""
    if isinstance(source, distributions.Distribution):
        _torch.require_one_variable(source)
        atoms = _of_torch(source)
    elif _openturns.is_distribution(source):
        atoms = Atoms(*_openturns.atoms_of(source))
    else:
        atoms = _of_scipy(source)
    total = atoms.masses.sum()
    if not abs(total - 1) < 1e-5 or atoms.masses.min() < 0:
        raise ValueError(f"its probabilities sum to {total:.6g}, or one is negative")
    keep = atoms.masses > _NEGLIGIBLE
    values, index = np.unique(atoms.values[keep].astype(float), return_inverse=True)
    if not np.isfinite(values).all():
        raise ValueError("its values are not finite")
    return Atoms(values, np.bincount(index, atoms.masses[keep]) / total, atoms.endless)
