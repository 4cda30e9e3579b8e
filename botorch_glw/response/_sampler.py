"""The one importance sampler: the cross-entropy method, in standard normal space.

In six or more dimensions a generic sample misses a probability of 1e-6 by tens of
percent. This sampler adds normals that are centred on the regions which a pilot sample
has found to matter, and weights all points back to p_x.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from botorch_glw._arrays import many_inputs, thin, unit_rows
from botorch_glw._checks import Array
from botorch_glw._threads import parallel_map
from botorch_glw.inputs._boxed import BoxedInputs
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._normals import log_normal, normalized, sobol

_PILOTS = 3
_CLUSTERS = 12
_SCATTER_SCALE = 1.8  # Of the generic draws of a scatter's scores.
_PIECE = 2**13


class Region(NamedTuple):
    """A proposal for one region: a mixture of normals with common deviations.

    Attributes:
        centres: The means of the normals.
        shares: Their probabilities.
        scale: Their deviation.
        squeeze: The factor on that deviation along the line from the origin to a
            centre. The probability beyond a limit lies in a thin layer behind it.
    """

    centres: Array
    shares: Array
    scale: float
    squeeze: float

    @classmethod
    def around(
        cls, E: Array, mass: Array, gradients: Callable[[Array], Array]
    ) -> "Region":
        """Fit a proposal to the points of a pilot sample that lie in one region.

        The centres come from expectation maximization, and those that meet are merged.

        Args:
            E: The pilot's `n x d` standard normal points.
            mass: Each point's probability, times its chance to be in the region.
            gradients: Maps `k x d` centres to the response's gradients there.
        """
        dim = E.shape[1]
        rows = np.flatnonzero(mass > 1e-12 * mass.max())
        weights = _tempered(mass[rows], min(max(60, 10 * dim), 250))
        picked, factors = thin(weights, 1024)
        E = E[rows[picked]]
        mass = mass[rows[picked]] * factors
        weights = weights[picked] * factors
        centres = E[[weights.argmax()]]
        gaps = np.inf
        while len(centres) < _CLUSTERS:
            gaps = np.minimum(gaps, ((E - centres[-1]) ** 2).sum(axis=1))
            centres = np.vstack([centres, E[(weights * gaps).argmax()]])
        for turn in range(1, 7):
            logs = centres @ E.T - (centres**2).sum(axis=1)[:, None] / 2
            members = special.softmax(logs, axis=0).clip(1e-30) * weights
            shares = members.sum(axis=1)
            centres = members @ E / shares[:, None]
            if turn % 3 == 0:
                axes = unit_rows(gradients(centres))
                centres = _shrunk(E, members / shares[:, None], axes)
                first = (cdist(centres, centres) < 1).argmax(axis=0)
                groups = first == np.unique(first)[:, None]
                members = groups @ members
                centres = groups * shares @ centres / (groups @ shares)[:, None]
        shares = members.sum(axis=1)
        # In many inputs a tail may lie on a shell. Each point has d coordinates to tell
        # of that, so its mass needs no tempering.
        squares = cdist(E, centres, "sqeuclidean").min(axis=1)
        spread = np.average(squares, weights=mass) / dim
        scale = float(np.clip(spread, 0.3, 3.0) ** (many_inputs(dim) / 2))
        centres += 1e-9  # So that each has a direction.
        along = unit_rows(centres) @ E.T - np.linalg.norm(centres, axis=1)[:, None]
        depth = np.average(along**2, weights=members) ** 0.5
        return cls(centres, shares / shares.sum(), scale, np.clip(2 * depth, 0.6, 1))

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        """Return a point for each row of `normals`, with shuffled, flipped columns."""
        size, dim = normals.shape
        E = normals.take(rng.permutation(dim), axis=1) * rng.choice([-1, 1], dim)
        cluster = self.shares.cumsum()[:-1].searchsorted((np.arange(size) + 0.5) / size)
        lines = unit_rows(self.centres)[cluster]
        E -= (1 - self.squeeze) * (E * lines).sum(axis=1, keepdims=True) * lines
        return self.scale * E + self.centres[cluster]

    def ratio(self, E: Array, squares: Array) -> Array:
        """Return the proposal's density at the points `E`, over the standard normal's.

        `squares` are the points' squared distances from the origin.
        """
        rate = self.scale**-2
        lengths = np.linalg.norm(self.centres, axis=1)[:, None]
        constant = np.log(rate) * E.shape[1] / 2 - np.log(self.squeeze)
        # In float32, whose exp is several times faster.
        along, lengths = (
            v.astype("f4") for v in (unit_rows(self.centres) @ E.T, lengths)
        )
        logs = along**2 - np.float32(self.squeeze**-2) * (along - lengths) ** 2
        logs = rate / 2 * logs + (constant + (1 - rate) / 2 * squares).astype("f4")
        return self.shares.astype("f4") @ np.exp(logs.clip(-70, 70))


def _shrunk(E: Array, members: Array, axes: Array) -> Array:
    """Return weighted means, drawn toward their axes by James and Stein's rule.

    A mean of m points in d inputs is off by d / m in square, and each unit of that
    multiplies the variance of the weights by e. A design point lies along the
    response's gradient, so that is the axis.

    Args:
        E: The `n x d` points.
        members: `k x n` weights, of which each row sums to 1.
        axes: The `k x d` unit axes.
    """
    centres = members @ E
    squares = members**2
    across = centres - (centres * axes).sum(axis=1, keepdims=True) * axes
    noises = (squares * ((E * E).sum(axis=1) - (axes @ E.T) ** 2)).sum(axis=1)
    sizes = (across**2).sum(axis=1)
    centres -= (1.5 * noises / sizes.clip(1e-300)).clip(0, 1)[:, None] * across
    # On a shell the gradient follows the noise, which then is in the length.
    hidden = (E.shape[1] - 1) * squares.sum(axis=1) - 2 * sizes
    kept = 1 - 3 * hidden / (centres**2).sum(axis=1).clip(1e-300)
    return centres * kept.clip(1e-6, 1)[:, None] ** 0.5


def _tempered(weights: Array, least: float) -> Array:
    """Return `weights` to the largest power up to 1 that is worth `least` points.

    In many dimensions a few weights dwarf the rest, and their mean would be mostly
    noise.
    """
    logs = np.log(weights / weights.max())
    for power in 0.8 ** np.arange(20):
        found = np.exp(power * logs)
        if found.sum() ** 2 >= least * (found @ found):
            break
    return found


class Space:
    """The inputs under p_x, followed by the standard normal scores of any scatter.

    Args:
        candidates: They carry p_x, its box and any fixed columns.
        scores: The number of those scores.
        part: Other inputs to draw in place of the candidates' own, with no fixed
            columns.
    """

    def __init__(
        self, candidates: CandidateSet, scores: int = 0, part: BoxedInputs | None = None
    ) -> None:
        self.candidates = candidates
        self.scores = scores
        self.boxed = part or candidates.inputs
        self._insert = candidates.insert_fixed if part is None else np.asarray
        self.dim = candidates.dim + scores

    @functools.cached_property
    def given(self) -> tuple[Array, Array]:
        """The candidates and their weights. With a scatter each has several scores."""
        X = self.candidates.points
        weights = self.candidates.masses
        if not self.scores:
            return X, weights
        copies = 1 if self.boxed else max(2**18 // len(X), 1)
        Z = _SCATTER_SCALE * special.ndtri(sobol(copies * len(X), self.scores, 0))
        Z = Z if copies > 1 else np.random.default_rng(0).permutation(Z)
        ratios = log_normal(Z) - log_normal(Z, _SCATTER_SCALE)
        weights = normalized(np.log(weights.repeat(copies) + 1e-300) + ratios)
        return np.hstack([X.repeat(copies, axis=0), Z]), weights

    def to_standard(self, X: Array) -> Array:
        """Return the standard normal coordinates of `n x dim` points."""
        x, Z = np.hsplit(X, [self.candidates.dim])
        return np.hstack([self.candidates.to_standard(x), Z])

    def from_standard(self, E: Array) -> Array:
        """Return the inverse of `to_standard`, held to the box."""
        e, Z = np.hsplit(E.clip(-9, 9), [self.candidates.dim])
        return np.hstack(
            [self.candidates.from_standard(e).clip(*self.candidates.box), Z]
        )

    def drawn_at(self, E: Array) -> tuple[Array, Array]:
        """Return the points that draws `E` stand for, and further log weights."""
        assert self.boxed is not None
        e, Z = np.hsplit(E, [E.shape[1] - self.scores])
        e, factors = self.boxed.oversample(e)
        return np.hstack([self._insert(self.boxed.to_inputs(e)), Z]), factors

    def draw(
        self, regions: list[Region], size: int, generic: int, seed: int
    ) -> list[Array]:
        """Return standard normal points, the same in user units, and their weights.

        Each region gets `size` points, beside `generic` ones from widened normals.
        """
        boxed = self.boxed
        rng = np.random.default_rng(seed)
        assert boxed is not None
        blocks = [
            np.hstack(
                [
                    boxed.draw(generic, seed),
                    _SCATTER_SCALE * rng.standard_normal((generic, self.scores)),
                ]
            )
        ]
        width = blocks[0].shape[1]
        own = slice(blocks[0].shape[1] - self.scores)
        if regions:
            normals = special.ndtri(sobol(size, width, seed + 1))
            blocks += [
                E[boxed.contains(E[:, own])]
                for E in (r.draw(normals, rng) for r in regions)
            ]

        def weighed(E: Array) -> tuple[Array, Array]:
            e, Z = np.hsplit(E, [own.stop])
            ratio = (
                boxed.log_proposal(e) + log_normal(Z, _SCATTER_SCALE) - log_normal(E)
            )
            squares = (E * E).sum(axis=1)
            mixture = size * sum(region.ratio(E, squares) for region in regions)
            X, factors = self.drawn_at(E)
            return X, factors - np.log(
                generic * np.exp(ratio.clip(-700, 690)) + mixture
            )

        E = np.vstack(blocks)
        pieces = parallel_map(weighed, np.array_split(E, 1 + len(E) // _PIECE))
        X, log_weights = map(np.concatenate, zip(*pieces, strict=True))
        return [E, X, normalized(log_weights).clip(1e-300)]


def importance_sample(
    space: Space,
    respond: Callable[[Array], Array],
    masses: Callable[[Array, Array], Iterable[Array]],
    size: int,
    seed: int = 0,
) -> tuple[Array, Array]:
    """Return weighted points of p_x that are dense where they matter.

    If p_x is known only at given points, those are returned.

    Args:
        space: What to draw.
        respond: Gives the response at some points.
        masses: Maps a pilot sample's points and weights to the mass that each point has
            in each region that matters.
        size: The number of points for each region.
        seed: The same seed gives the same points.
    """
    if space.boxed is None:
        return space.given

    def gradients(centres: Array) -> Array:
        steps = np.copysign(0.2, -centres)  # Inward, where the box is.
        moves = np.eye(centres.shape[1] + 1)[:, 1:] * steps[:, None]
        X = space.drawn_at(np.concatenate(centres[:, None] + moves))[0]
        values = respond(X).reshape(len(centres), -1)
        return (values[:, 1:] - values[:, :1]) / steps

    regions = list[Region]()
    pilot = min(size // 4, 2048)
    first = min(max(size, 2048), 2**14)
    for stage in range(_PILOTS):
        # A pilot that was too wide suggests too wide a scale, so the usual one is
        # tried.
        regions += [r._replace(scale=1.0) for r in regions if abs(r.scale - 1) > 0.1]
        generic = pilot * max(len(regions), 2) // 4 if stage else first
        E, X, weights = space.draw(regions, pilot, generic, 10 * seed + 2 * stage)
        regions = [Region.around(E, mass, gradients) for mass in masses(X, weights)]
    generic = size * max(len(regions), 3) // 6
    X, weights = space.draw(regions, size, generic, 10 * seed + 2 * _PILOTS)[1:]
    return X, weights
