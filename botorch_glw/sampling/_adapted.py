"""A large sample of p_x that is adapted to both tails of a cheap function.

In six or more dimensions a generic sample misses a probability of 1e-6 by tens of
percent. This one adds, for each decade of each tail, unit normals centred on the inputs
that reach it: the cross-entropy method, with clusters for a tail of several regions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from botorch_glw._checks import Array
from botorch_glw._compute.progress import is_watched, progress_bar
from botorch_glw._compute.thinning import thin
from botorch_glw._compute.threads import parallel_map, serial_blas
from botorch_glw.sampling._mixture import BoxedInputs, log_normal, normalized, sobol
from botorch_glw.sampling._quadrature import Quadrature

_DECADES = 12
_PILOTS = 3
_CLUSTERS = 6
_GENERIC = 2**18  # Points of the generic mixture, which covers what the pilots miss.
_PILOT_SHRINK = 16  # A pilot is this many times smaller than the final sample.
_PIECE = 2**13


@dataclass(frozen=True)
class _Level:
    """The proposal for one decade of one tail."""

    centres: Array
    shares: Array
    size: int

    def draw(self, shrink: int, seed: int) -> Array:
        U = sobol(self.size // shrink, self.centres.shape[1] + 1, seed)
        cluster = np.searchsorted(self.shares.cumsum()[:-1], U[:, -1])
        return self.centres[cluster] + special.ndtri(U[:, :-1])


def _cluster(E: Array, weights: Array, size: int) -> _Level:
    """Weighted k-means, with as many clusters as the effective sample can place."""
    effective = weights.sum() ** 2 / (weights @ weights)
    count = int(np.clip(effective / (5 * E.shape[1]), 1, _CLUSTERS))
    picked, factors = thin(weights, 2048)
    E, weights = E[picked], weights[picked] * factors
    centres = E[[weights.argmax()]]
    while len(centres) < count:
        gaps = cdist(E, centres, "sqeuclidean").min(axis=1)
        centres = np.vstack([centres, E[(weights * gaps).argmax()]])
    for _ in range(8):
        nearest = cdist(E, centres, "sqeuclidean").argmin(axis=1)
        member = (nearest == np.unique(nearest)[:, None]) * weights
        mass = member.sum(axis=1)
        centres = member @ E / mass[:, None]
    return _Level(centres, mass / mass.sum(), size)


def _fit_levels(E: Array, weights: Array, values: Array, least: float) -> list[_Level]:
    levels, ascending = [], values.argsort()
    for order in (ascending, ascending[::-1]):
        tail = weights[order].cumsum()
        for decade in range(1, _DECADES + 1):
            if 10.0**-decade >= least:
                # Where the pilot has too few points, aim at its most extreme ones.
                top = order[: max(int(np.searchsorted(tail, 10.0**-decade)), 32)]
                size = 2**16 if decade <= 7 else 2**14
                levels.append(_cluster(E[top], weights[top] / weights[top].max(), size))
    return levels


def _log_weights(
    inputs: BoxedInputs, levels: list[_Level], E: Array, generic: int = _GENERIC
) -> Array:
    """log p / q, where q is the mixture of all the proposals."""
    target = log_normal(E)
    ratio = np.log(generic) + inputs.log_proposal(E) - target
    if levels:
        centres = np.vstack([level.centres for level in levels])
        sizes = np.concatenate([level.shares * level.size for level in levels])
        # In float32, whose exp is several times faster. The clip moves only weights
        # that are below exp(-70).
        exponents = E.astype(np.float32) @ centres.T.astype(np.float32)
        exponents -= 0.5 * (centres**2).sum(axis=1, dtype=np.float32)
        np.exp(exponents.clip(-70, 70, out=exponents), out=exponents)
        mixture = exponents @ sizes.astype(np.float32)
        ratio = np.logaddexp(ratio, np.log(mixture, dtype=np.float64))
    return -ratio


def _tempered(weights: Array, least: float) -> Array:
    """`weights` to the largest power up to 1 at which they are worth `least` points.

    In many dimensions a few weights dwarf the rest, and their mean would be mostly
    noise.
    """
    logs = np.log(weights / weights.max())
    for power in 0.8 ** np.arange(20):
        found = np.exp(power * logs)
        if found.sum() ** 2 >= least * (found @ found):
            break
    return found


def sample_around(
    rule: Quadrature, X: Array, mass: Array, size: int, seed: int
) -> tuple[Array, Array]:
    """`size` points around the `mass` on `X`, half as many generic, and weights."""
    inputs, levels = rule.inputs, []
    assert inputs is not None
    if (rows := np.flatnonzero(mass > 1e-12 * mass.max())).size:
        weights = _tempered(mass[rows], max(60, 10 * len(rule.free)))
        picked, factors = thin(weights, 1024)
        E = rule.to_standard(X[rows[picked]])[:, rule.free]
        levels.append(_cluster(E, weights[picked] * factors, size))
    drawn = [level.draw(1, seed + 1) for level in levels]
    E = np.vstack(
        [inputs.draw(size // 2, seed), *(E[inputs.contains(E)] for E in drawn)]
    )
    weights = normalized(_log_weights(inputs, levels, E, size // 2)).clip(1e-300)
    return rule.insert_fixed(inputs.to_inputs(E)), weights


def adapted_sample(
    inputs: BoxedInputs, function: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """About a million points that resolve the function's tails, weights, and values.

    On a terminal, a bar appears if this takes more than a few seconds.
    """
    levels: list[_Level] = []
    least = min(inputs.truncation / 10, 1e-8)  # Further out, the box decides.
    shrinks = [_PILOT_SHRINK] * _PILOTS + [1]
    bar = progress_bar(
        is_watched(),
        total=sum(1 / shrink for shrink in shrinks),
        desc="Sampling the surrogate's tails",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        delay=5,
        leave=False,
    )

    def locate(E: Array) -> tuple[Array, Array]:
        return inputs.to_inputs(E), _log_weights(inputs, levels, E)

    with bar:
        for stage, shrink in enumerate(shrinks):
            seed = 1000 * (stage + 1)
            with serial_blas():
                drawn = [v.draw(shrink, seed + i) for i, v in enumerate(levels, 1)]
                drawn = [E[inputs.contains(E)] for E in drawn]
                E = np.vstack([inputs.draw(_GENERIC // shrink, seed), *drawn])
                del drawn
                located = parallel_map(locate, np.array_split(E, len(E) // _PIECE))
            X, log_weights = (
                np.concatenate(part) for part in zip(*located, strict=True)
            )
            del located
            weights, found = normalized(log_weights).clip(1e-300), []
            for piece in np.array_split(X, len(X) // _PIECE):
                found.append(function(piece))
                bar.update(0.999 * len(piece) / len(X) / shrink)
            values = np.concatenate(found)
            if shrink > 1:
                with serial_blas():
                    levels = _fit_levels(E, weights, values, least)
    return X, weights, values
