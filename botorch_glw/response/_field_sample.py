"""Importance sampling of a `FieldModel`, in any number of standard normal terms.

A series can pass its limit at any instant, and a field can be weak at any point. Each
such site has a direction in standard normal space, which is a gradient of the
surrogate. A point of the sample is a plain draw, moved along one site's direction to a
random distance u. Its weight is

    (phi(u) / q(u)) share(site | point) / odds(site),

where q is the density of u. Any shares that sum to 1 over the sites leave the sample
unbiased (Veach's multiple importance sampling). These follow each site's own value at
the point, so a point costs one prediction however many sites there are.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from botorch_glw._arrays import as_numpy, unit_rows
from botorch_glw._checks import Array
from botorch_glw.models._field_model import FieldModel

_EDGES = np.linspace(-4, 8.5, 51)  # Of the bins in which q is constant.
_BROAD = special.softmax(np.minimum(_EDGES[:-1], 0))
_PLAIN = 0.15  # The share of the points that are not moved.
_INPUTS = 0.15  # The share of the sites that are inputs, and not outputs.
_AIMED = 0.75  # The share of a sample that follows a pilot.
_RADIUS = 5.0  # A direction is corrected at this distance from the origin, in turns.
_TURNS = 3
_CAP = 7.0  # A point's standardized values are scaled down to this at most.
_ROWS = 128  # Plain draws, for a regression on the observed columns.
_REPEATS = 16  # Points for each site that is drawn.
_ENTRIES = 2**18  # Of the arrays that are worked on at once.
_LEAST_DRAWS = 8  # At once. With fewer, reading a large field's factor takes the time.

Respond = Callable[[Tensor, Tensor], Tensor]


def _site_odds(mean: Array, std: Array) -> Array:
    """Return the odds of a series' instants, by their chances to pass a high level."""
    scores = ((mean + 3 * std).max() - mean) / std.clip(1e-300)
    return 0.9 * special.softmax(-(scores.clip(None, 40) ** 2) / 2) + 0.1 / len(mean)


class FieldSample:
    """Weighted points of p_x, which are drawn again whenever they are needed.

    Args:
        model: The surrogate.
        respond: Makes the response of `N x m` outputs and their `N x d` inputs.
        size: The number of points.
        seed: The same seed gives the same points.
        pilot: An earlier sample, and how much each of its points matters. The default
            is a sample for every decade of both tails.
        likelihood: Maps the inputs and the outputs to the observations' log likelihood.
        observed: The measured columns, among the inputs and then the outputs. What they
            do not explain of the response is one more site, as the event then lies that
            way.

    Attributes:
        values: The predicted response at each point.
        scalars: The first columns of the points, one for each input.
        prior: The points' probabilities under p_x.
        weights: Their probabilities given any observations.
        log_evidence: The logarithm of the likelihood's mean under p_x.
        groups: For each point, which signal and which sign its site has.
        distances: For each point, the distance u.
    """

    def __init__(
        self,
        model: FieldModel,
        respond: Respond,
        size: int,
        seed: int,
        pilot: Any = None,
        likelihood: Any = None,
        observed: Sequence[int] = (),
    ) -> None:
        self.model = model
        self._respond = respond
        self._seed = seed
        counts = (
            len(model.law.scalars),
            *(len(f.points) for f in model.law.fields.values()),
        )
        usual = [(np.zeros(n), np.ones(n)) for n in counts]
        usual += (part.usual for part in model.parts)
        self._observed = list(observed)
        if observed:
            X = torch.tensor(
                model.law.from_standard(
                    np.random.default_rng(0).standard_normal((_ROWS, model.law.dim))
                )
            )
            Y = model.predict(X)[0]
            self._regression = torch.linalg.lstsq(
                (A := self._measured(X, Y)) - A.mean(0), respond(Y, X), driver="gelsd"
            )[0]
            left = as_numpy(self._predict(X)[1][-1])
            usual.append((left.mean(0), left.std(0)))
        self._mean, self._std = map(np.concatenate, zip(*usual, strict=True))
        odds = [
            _site_odds(sign * m, s) if len(m) else m
            for sign in (1, -1)
            for m, s in usual
        ]
        shares = np.tile(
            [_INPUTS / len(counts)] * len(counts)
            + [1 / (k := len(usual) - len(counts))] * k,
            2,
        )
        self._bins = _BROAD
        if (
            pilot
            and (mass := pilot[0].weights * pilot[1] * (pilot[0].groups >= 0)).any()
        ):
            found = np.bincount(pilot[0].groups.clip(0), mass / mass.sum(), len(shares))
            shares = (1 - _AIMED) * shares / shares.sum() + _AIMED * found
            found = np.histogram(pilot[0].distances, _EDGES, weights=mass)[0]
            found = gaussian_filter1d(found, 1.5)
            self._bins = (1 - _AIMED) * _BROAD + _AIMED * found / found.sum()
        self._odds = np.concatenate(list(map(np.multiply, shares, odds)))
        self._odds *= (1 - _PLAIN) / self._odds.sum()
        # Evenly spread numbers choose the sites and the distances.
        rng = np.random.default_rng([seed, size])
        draws = size // _REPEATS
        self._sites = self._odds.cumsum().searchsorted(
            (np.arange(draws) + rng.random()) / draws
        )
        offsets = (rng.random() + 0.618034 * np.arange(draws)[:, None]) % 1
        uniforms = (offsets + np.arange(_REPEATS)) / _REPEATS
        self._distances = np.interp(uniforms, np.r_[0, self._bins.cumsum()], _EDGES)
        owners = np.append(np.repeat(range(len(odds)), list(map(len, odds))), -1)
        self.groups = owners[self._sites].repeat(_REPEATS)
        self.distances = self._distances.ravel()
        step = _ENTRIES // (_REPEATS * max(model.law.dim, *map(len, odds), 1024)) + 1
        step = max(step, _LEAST_DRAWS)
        self._pieces = [range(draws)[k : k + step] for k in range(0, draws, step)]
        self._drawn = functools.lru_cache(2)(self._draw)  # A run is picked from two.
        each = [
            (
                as_numpy(respond(Y, X)),
                X[:, : model.law.joint.dim].numpy().copy(),
                w,
                likelihood(X, Y) if likelihood else 0 * w,
            )
            for X, Y, _, w in self.scan()
        ]
        self.values, self.scalars, weights, logs = map(
            np.concatenate, zip(*each, strict=True)
        )
        # Only the bulk has large weights, so it alone is scaled to make their sum 1.
        self.prior = weights * np.exp(
            (1 - weights.sum()) * weights / (weights @ weights)
        )
        self.weights = special.softmax(logs := logs + np.log(self.prior + 1e-300))
        self.log_evidence = special.logsumexp(logs)

    def _measured(self, X: Tensor, Y: Tensor) -> Tensor:
        return torch.hstack([X[:, : self.model.law.joint.dim], Y])[:, self._observed]

    def _predict(self, X: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the outputs, and the values of all sites."""
        Y, signals = self.model.predict(X)
        if self._observed:
            left = self._respond(Y, X) - self._measured(X, Y) @ self._regression
            signals.append(left[:, None])
        return Y, signals

    def __len__(self) -> int:
        return len(self.distances)

    def __getitem__(self, rows: Array) -> Array:
        """Return some of the points, in the user's units."""
        X = np.empty((len(rows), self.model.law.dim))
        for draws in self._pieces:
            if (inside := np.isin(rows // _REPEATS, draws)).any():
                E = self._drawn(draws)[0][rows[inside] - _REPEATS * draws[0]]
                X[inside] = self.model.law.from_standard(E)
        return X

    @torch.enable_grad()
    def _slopes(self, E: Array, columns: Any) -> tuple[Array, Array]:
        """Return one value for each standard normal point, and its gradient.

        The `columns` choose among the sites, then any measured columns, and the
        response.
        """
        terms = torch.tensor(E, requires_grad=True)
        Y, signals = self._predict(X := self.model.law.inputs(terms))
        every = *signals, self._measured(X, Y), self._respond(Y, X)[:, None]
        values = torch.hstack(every)[range(len(E)), columns]
        (gradients,) = torch.autograd.grad(values.sum(), terms)
        return as_numpy(values), np.nan_to_num(gradients.numpy())

    def design_point(self, rows: Array, target: float) -> Array:
        """Return the standard normal point nearest the origin with a prediction.

        It is found by Hasofer, Lind, Rackwitz and Fiessler's iteration, from each of
        the points `rows`. Any measured columns are held at their mean among those
        points.
        """
        law = self.model.law
        E = law.whiten(law.to_normal(self[rows]))
        columns = range(-1 - len(self._observed), 0)
        targets = None
        for step in (1.0, *[0.5] * 12, *[0.0] * 4):
            values, J = (
                np.stack(p, 1)
                for p in zip(*(self._slopes(E, k) for k in columns), strict=True)
            )
            targets = (
                np.append(values.mean(0)[:-1], target) if targets is None else targets
            )
            inverse = np.linalg.pinv(
                unit_rows(J.reshape(-1, law.dim)).reshape(J.shape), 1e-3
            )
            sizes = np.linalg.norm(J, axis=2).clip(1e-300)
            gaps = (targets - values) / sizes
            moves = gaps.clip(-1, 1) + step * (J @ E[..., None])[..., 0] / sizes
            E = (1 - step) * E + (inverse @ moves[..., None])[..., 0]
        return E[(np.linalg.norm(E, axis=1) + 3 * abs(gaps[:, -1])).argmin()]

    def _draw(self, draws: range) -> tuple[Array, Array]:
        """Return the points of some of the drawn sites, and q / phi at each.

        A site's own gradient misses what else the response depends on. The response's
        gradient may belong to another site. So half of the points follow each.
        """
        sites, back = np.unique(self._sites[draws], return_inverse=True)
        signs, columns = np.divmod(sites, len(self._mean))
        rng = np.random.default_rng([self._seed, len(self), draws[0]])
        dim = self.model.law.dim
        own = 1e-3 * unit_rows(rng.standard_normal((len(sites), dim)))
        for _ in range(_TURNS):
            slopes = self._slopes(_RADIUS * own, columns)[1]
            own = unit_rows(slopes * (1 - 2 * signs[:, None] % 4) + 1e-100 * own)
        other = self._slopes(_RADIUS * own, -1)[1]
        other = unit_rows(
            other * np.sign((other * own).sum(1, keepdims=True)) + 1e-100 * own
        )
        axes = np.stack([own, other], 1)[back]
        along = axes[:, (np.arange(_REPEATS) + rng.integers(2)) % 2]
        E = rng.standard_normal(along.shape)
        moved = signs[back, None] < 2
        E += (moved * (self._distances[draws] - np.einsum("srd,srd->sr", E, along)))[
            ..., None
        ] * along
        u = E @ axes.mT
        densities = np.r_[0, self._bins / np.diff(_EDGES), 0][_EDGES.searchsorted(u)]
        ratios = (densities / stats.norm.pdf(u.clip(-20, 20))).mean(axis=-1)
        return E.reshape(-1, dim), np.where(moved, ratios, 1.0).ravel()

    def scan(self) -> Iterator[tuple[Tensor, Tensor, list[Tensor], Array]]:
        """Yield the sample in pieces: points, `FieldModel.predict` and weights."""
        up, down = np.split(self._odds, 2)
        for draws in self._pieces:
            E, ratios = self._drawn(draws)
            Y, signals = self._predict(X := self.model.law.inputs(torch.from_numpy(E)))
            z = (torch.hstack(signals).numpy() - self._mean) / self._std.clip(1e-300)
            # About q / phi for a site whose distance were its standardized value.
            squares = np.square(z.clip(-1e6, 1e6), dtype="f4")
            squares /= (squares.max(axis=1, keepdims=True) / _CAP**2).clip(1)
            rough = 0.3 * np.exp(squares / 2)
            total = _PLAIN + rough @ down + (rough * (z > 0)) @ (up - down)
            signs, columns = np.divmod(self._sites[draws].repeat(_REPEATS), len(up))
            at = range(len(z)), columns
            own = np.where(signs < 2, rough[at] * ((z[at] > 0) != signs), 1.0)
            yield X, Y, signals, own / total / ratios / len(self)
