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
from botorch_glw._compute.threads import parallel_map, serial_blas, torch_map
from botorch_glw.inputs._normals import log_normal
from botorch_glw.sampling._crowding import crowding
from botorch_glw.sampling._mixture import BoxedInputs, normalized
from botorch_glw.sampling._proposal import sobol
from botorch_glw.sampling._quadrature import Quadrature

_DECADES = 12
_PILOTS = 3
_CLUSTERS = 6
_GENERIC = 2**18  # Points of the generic mixture, which covers what the pilots miss.
_PILOT_SHRINK = 16  # A pilot is this many times smaller than the final sample.
_PIECE = 2**13
_MOST_VALUES = 2**26  # In the final sample: half a gigabyte.
# A decade's sample shrinks, up to 8 times, as the square of the function's deviation
# over this share of the decade. The sampling error stays well below that uncertainty.
_DEVIATION, _MOST_SHRINK = 0.025, 8


@dataclass(frozen=True)
class _Level:
    """The proposal for one decade of one tail."""

    centres: Array
    shares: Array
    size: int
    scale: float

    def draw(self, seed: int) -> Array:
        U = sobol(self.size, self.centres.shape[1] + 1, seed)
        cluster = np.searchsorted(self.shares.cumsum()[:-1], U[:, -1])
        return self.centres[cluster] + self.scale * special.ndtri(U[:, :-1])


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
    scale = 1.0
    if share := crowding(
        E.shape[1]
    ):  # Where a tail may lie on a shell, around no centre.
        squares = cdist(E, centres, "sqeuclidean").min(axis=1) @ weights / weights.sum()
        freedom = E.shape[1] * max(1 - len(centres) / effective, 0.5)
        scale = float(np.clip(squares / freedom, 0.3, 3.0) ** (share / 2))
    return _Level(centres, mass / mass.sum(), size, scale)


def _fit_levels(
    E: Array,
    weights: Array,
    values: Array,
    least: float,
    shrink_at: Callable[[Array, float], int],
) -> list[_Level]:
    """`shrink_at` gets the rows at a decade's edge, and its width in the values."""
    levels, ascending = [], values.argsort()
    for order in (ascending, ascending[::-1]):
        tail = weights[order].cumsum()
        edge = values[order[np.searchsorted(tail, 0.5)]]
        for decade in range(1, _DECADES + 1):
            if 10.0**-decade >= least:
                # Where the pilot has too few points, aim at its most extreme ones.
                top = order[: max(int(np.searchsorted(tail, 10.0**-decade)), 32)]
                width, edge = abs(values[top[-1]] - edge), values[top[-1]]
                size = (2**16 if decade <= 7 else 2**14) // shrink_at(top[-32:], width)
                levels.append(_cluster(E[top], weights[top] / weights[top].max(), size))
    return levels


def _log_weights(
    inputs: BoxedInputs, levels: list[_Level], E: Array, generic: int
) -> Array:
    """log p / q, where q is the mixture of all the proposals."""
    target = log_normal(E)
    ratio = np.log(generic) + inputs.log_proposal(E) - target
    if levels:
        centres = np.vstack([level.centres for level in levels])
        sizes = np.concatenate([level.shares * level.size for level in levels])
        rates = np.concatenate([[v.scale**-2] * len(v.shares) for v in levels])
        constants = (E.shape[1] * np.log(rates) - rates * (centres**2).sum(axis=1)) / 2
        terms = np.c_[centres * rates[:, None], (1 - rates) / 2, constants]
        given = np.c_[E, np.einsum("ij,ij->i", E, E), np.ones(len(E))]
        # In float32, whose exp is several times faster. The clip moves only weights
        # that are below exp(-70).
        exponents = given.astype(np.float32) @ terms.T.astype(np.float32)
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
    quadrature: Quadrature, X: Array, mass: Array, size: int, seed: int
) -> tuple[Array, Array]:
    """`size` points around the `mass` on `X`, half as many generic, and weights."""
    inputs, levels = quadrature.inputs, []
    assert inputs is not None
    if (rows := np.flatnonzero(mass > 1e-12 * mass.max())).size:
        weights = _tempered(mass[rows], max(60, 10 * len(quadrature.free)))
        picked, factors = thin(weights, 1024)
        E = quadrature.to_standard(X[rows[picked]])[:, quadrature.free]
        levels.append(_cluster(E, weights[picked] * factors, size))
    drawn = [level.draw(seed + 1) for level in levels]
    E = np.vstack(
        [inputs.draw(size // 2, seed), *(E[inputs.contains(E)] for E in drawn)]
    )
    weights = normalized(_log_weights(inputs, levels, E, size // 2)).clip(1e-300)
    return quadrature.insert_fixed(inputs.to_inputs(E)), weights


def _drawn(
    inputs: BoxedInputs, levels: list[_Level], generic: int, seed: int, keep: bool
) -> tuple[Array, Array, Array]:
    """The points of all proposals: as E if that is to be kept, as X, and weights."""

    def block(i: int) -> list[tuple[Array, Array, Array]]:
        E = levels[i - 1].draw(seed + i) if i else inputs.draw(generic, seed)
        E = E[inputs.contains(E)] if i else E
        return [
            (
                piece if keep else piece[:0].copy(),
                inputs.to_inputs(piece),
                _log_weights(inputs, levels, piece, generic),
            )
            for piece in np.array_split(E, 1 + len(E) // _PIECE)
            if len(piece)
        ]

    with serial_blas():
        pieces = sum(parallel_map(block, range(len(levels) + 1)), [])
    E, X, log_weights = map(np.concatenate, zip(*pieces, strict=True))
    return E, X, normalized(log_weights).clip(1e-300)


def adapted_sample(
    inputs: BoxedInputs,
    function: Callable[[Array], Array],
    deviation: Callable[[Array], Array],
) -> tuple[Array, Array, Array]:
    """Up to a million points that resolve the function's tails, weights, and values.

    There are fewer where its `deviation` leaves the probability in uncertainty anyway.
    On a terminal, a bar appears if this takes more than a few seconds.
    """
    levels: list[_Level] = []
    least = min(inputs.truncation / 10, 1e-8)  # Further out, the box decides.
    generic, shrinks = _GENERIC // _PILOT_SHRINK, list[int]()
    bar = progress_bar(
        is_watched(),
        total=_PILOTS / _PILOT_SHRINK + 1,
        desc="Sampling the surrogate's tails",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        delay=5,
        leave=False,
    )

    def evaluate(piece: Array) -> Array:
        found = function(piece)
        bar.update(0.999 * len(piece) / len(X) / (_PILOT_SHRINK if pilot else 1))
        return found

    def shrink_at(rows: Array, width: float) -> int:
        if stage < _PILOTS - 1:
            return _PILOT_SHRINK
        uncertainty = np.median(deviation(X[rows])) / width if width else 0.0
        factor = np.clip((uncertainty / _DEVIATION) ** 2, 1, _MOST_SHRINK)
        fitting = 2 ** (5 * _GENERIC * X.shape[1] // _MOST_VALUES).bit_length()
        shrinks.append(max(2 ** int(np.log2(factor)), fitting))
        return shrinks[-1]

    with bar:
        for stage in range(_PILOTS + 1):
            pilot = stage < _PILOTS
            E, X, weights = _drawn(inputs, levels, generic, 1000 * (stage + 1), pilot)
            pieces = np.array_split(X, 1 + len(X) // _PIECE)
            values = np.concatenate(torch_map(evaluate, pieces))
            if pilot:
                with serial_blas():
                    levels = _fit_levels(E, weights, values, least, shrink_at)
            if shrinks:  # By each tail's first decade, since it serves the bulk.
                generic = _GENERIC // min(shrinks[0], shrinks[len(shrinks) // 2])
    return X, weights, values
