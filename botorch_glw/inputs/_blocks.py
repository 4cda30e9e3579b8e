"""Copulas that are not Gaussian, as Rosenblatt transformations of normal scores.

Each class describes the dependence among `dim` neighbouring inputs. `correlate` takes
independent coordinates E to the inputs' scores Z, `whiten` leads back, and
`log_density` is that of the copula at Z. Both maps also take just the first two or more
columns, and leave the first column as it is. `least_mass` is the probability of the
smallest box that the copula resolves. `stored` is its kind and its arguments, which is
what a pickle holds.
"""

from typing import Any

import numpy as np
from scipy import interpolate, ndimage, special, stats
from scipy.special import ndtr, ndtri

from botorch_glw._checks import Array
from botorch_glw.inputs._laws import Atoms, least_integer
from botorch_glw.inputs._marginals import Discrete
from botorch_glw.inputs._normals import REACH, mass, probe

_EDGE, _STEP = 7.0, 1 / 32  # Further out, a probability near 1 is too coarse a float.
_GRID = np.arange(-_EDGE, _EDGE + _STEP / 2, _STEP)


def _t_of(z: Array, df: Any) -> Array:
    return np.copysign(special.stdtrit(df, ndtr(-abs(z).clip(0, REACH))), z)


def _score_of_t(t: Array, df: Any) -> Array:
    return np.copysign(ndtri(special.stdtr(df, -abs(t)).clip(1e-300)), t)


class StudentCopula:
    """Student's copula. Given i earlier variables, each has `df` + i degrees."""

    least_mass = 0.0

    def __init__(self, df: float, correlation: Array) -> None:
        self.dim = len(correlation)
        self._df = df
        self._root = np.linalg.cholesky(correlation)
        self.stored = "student", df, correlation

    def correlate(self, E: Array) -> Array:
        k = E.shape[1]
        df = self._df
        Y = _t_of(E, df + np.arange(k))
        for i in range(1, k):
            Y[:, i] *= np.sqrt((df + (Y[:, :i] ** 2).sum(axis=1)) / (df + i))
        return np.c_[E[:, 0], _score_of_t(Y @ self._root[1:k, :k].T, df)]

    def whiten(self, Z: Array) -> Array:
        k = Z.shape[1]
        df = self._df
        Y = _t_of(Z, df) @ np.linalg.inv(self._root[:k, :k]).T
        degrees = df + np.arange(1, k)
        scales = np.sqrt((df + (Y**2).cumsum(axis=1)[:, :-1]) / degrees)
        return np.c_[Z[:, 0], _score_of_t(Y[:, 1:] / scales, degrees)]

    def log_density(self, Z: Array) -> Array:
        _, df, correlation = self.stored
        T = _t_of(Z, df)
        joint = stats.multivariate_t(shape=correlation, df=df)
        return joint.logpdf(T) - stats.t.logpdf(T, df).sum(axis=1)


class TabulatedCopula:
    """Any copula of two inputs in OpenTURNS, as a table of the second input's score.

    OpenTURNS' own conditional CDF takes up to a millisecond a point, and fails in the
    corners. The table is bilinear, so its inverse is exact.
    """

    dim = 2
    least_mass = 1e-9

    def __init__(self, copula: Any) -> None:
        self._copula = copula
        self.stored = "tabulated", copula
        checks = 2 * probe(512, 2)
        checks = checks[np.hypot(*checks.T) < 5.5]
        exact = self._exact(*checks.T)
        for ticks in (_GRID[::8], _GRID[::4], _GRID[::2]):
            nodes = self._exact(*np.meshgrid(ticks, ticks, indexing="ij"))
            table = interpolate.RectBivariateSpline(ticks, ticks, nodes)(_GRID, _GRID)
            # Rows rise from their middles, so that a wrong corner spoils only itself.
            low, high = np.hsplit(table, [len(_GRID) // 2])
            high = np.maximum.accumulate(high, axis=1)
            low = np.minimum.accumulate(np.minimum(low, high[:, :1])[:, ::-1], axis=1)
            self._table = np.c_[low[:, ::-1], high] + 1e-9 * _GRID
            error = np.quantile(abs(self._second(*checks.T) - exact), 0.99)
            if error < 2e-3 and all(map(self._keeps_tails, (0.5, 2.0, 3.5, 4.75))):
                self.log_density(checks[:1])  # A copula without one is refused here.
                return
        raise ValueError(
            f"the conditional quantiles of {copula!s:.60} are too irregular or wrong"
        )

    def _exact(self, first: Array, e: Array) -> Array:
        given = ndtr(first).reshape(-1, 1)
        u = self._copula.computeConditionalQuantile(ndtr(e).ravel(), given)
        return ndtri(np.reshape(u, e.shape).clip(1e-16, 1 - 1e-16))

    def _keeps_tails(self, z: float) -> bool:
        """Return whether the second score passes -z and z as often as a normal does."""
        low, high = (self.whiten(np.c_[_GRID, 0 * _GRID + s])[:, 1] for s in (-z, z))
        tails = ndtr([low, -high]) @ stats.norm.pdf(_GRID) * _STEP
        return (abs(tails / ndtr(-z) - 1) < 0.02).all()

    def _second(self, first: Array, e: Array) -> Array:
        place = (np.clip([first, e], -_EDGE, _EDGE) + _EDGE) / _STEP
        return ndimage.map_coordinates(self._table, place, order=1)

    def correlate(self, E: Array) -> Array:
        first, e = E.T
        return np.c_[first, self._second(first, e) + e - e.clip(-_EDGE, _EDGE)]

    def whiten(self, Z: Array) -> Array:
        first, z = Z.T
        start = np.zeros(len(Z), int)
        k = least_integer(
            lambda k: self._second(first, _GRID[k]) > z, start, start + len(_GRID) - 1
        )
        low = self._second(first, _GRID[k - 1])
        high = self._second(first, _GRID[k])
        held = z.clip(low, high)
        return np.c_[first, _GRID[k] - _STEP * (high - held) / (high - low) + z - held]

    def log_density(self, Z: Array) -> Array:
        values = np.ravel(self._copula.computeLogPDF(ndtr(Z.clip(-_EDGE, _EDGE))))
        return np.where(values > -1e300, values, -np.inf)


class CheckerboardCopula:
    """The copula of a table of points with probabilities, such as a scatter diagram.

    The copula is uniform within the cell of scores that each row owns. The rows form a
    tree, in which a node at depth i is a group of rows that agree up to column i. NumPy
    sorts complex numbers by their real and then their imaginary parts, so one search
    for `parent + 1j * value` finds a child of any parent.

    Attributes:
        marginals: The distribution of each column.
        digest: A number that any row's place or probability changes, but not the order.
    """

    least_mass = 1e-12

    def __init__(self, points: Array, masses: Array) -> None:
        points = points[masses > 0]
        masses = masses[masses > 0] / masses.sum()
        self.dim = points.shape[1]
        self.stored = "checkerboard", points, masses
        self.marginals = []
        self._levels = []
        groups = np.zeros(len(points), int)
        for x in points.T:
            values, codes = np.unique(x, return_inverse=True)
            self.marginals.append(Discrete(Atoms(values, np.bincount(codes, masses))))
            keys, rows, nodes = np.unique(groups + 1j * codes, True, True)
            parents = groups[rows]
            shares = np.bincount(nodes, masses) / np.bincount(groups, masses)[parents]
            siblings = np.split(shares, np.flatnonzero(np.diff(parents)) + 1)
            starts = np.hstack([np.r_[0, part[:-1].cumsum()] for part in siblings])
            self._levels.append((keys, codes[rows], starts, shares))
            groups = nodes
        scaled = points[rows] / [m.spread for m in self.marginals]
        waves = np.sin(1 + scaled @ np.sqrt(2 + np.arange(self.dim)))
        self.digest = waves @ np.log(np.bincount(groups, masses))

    def correlate(self, E: Array) -> Array:
        """Give each later column the score that halves its value's cell."""
        Z = E.copy()
        nodes = np.searchsorted(self.marginals[0].edges[1:-1], E[:, 0])
        for i in range(1, E.shape[1]):
            keys, codes, starts, _ = self._levels[i]
            m = self.marginals[i]
            places = keys.real + 1j * starts
            nodes = np.searchsorted(places, nodes + 1j * ndtr(E[:, i]), "right") - 1
            Z[:, i] = m.to_normal(m.values)[codes[nodes]]
        return Z

    @np.errstate(divide="ignore")
    def _descend(self, Z: Array) -> tuple[Array, Array]:
        """Return the independent coordinates and the log density at the scores `Z`.

        A value that its group lacks has a density of 0, and counts as a neighbour.
        """
        E = Z.copy()
        density = np.ones(len(Z))
        nodes = np.zeros(len(Z), int)
        for i, z in enumerate(Z.T):
            keys, codes, starts, shares = self._levels[i]
            m = self.marginals[i]
            k = np.searchsorted(m.edges[1:-1], z)
            nearest = np.searchsorted(keys, nodes + 1j * k, "right") - 1
            nodes = np.maximum(nearest, np.searchsorted(keys, nodes))
            lacking = np.sign(k - codes[nodes])
            part = mass(m.edges[k], z) / m.masses[k] + lacking
            u = starts[nodes] + shares[nodes] * part.clip(0, 1)
            E[:, i] = ndtri(u.clip(1e-16, 1 - 1e-16)) if i else z
            density *= (lacking == 0) * shares[nodes] / m.masses[k]
        return E, np.log(density)

    def whiten(self, Z: Array) -> Array:
        return self._descend(Z)[0]

    def log_density(self, Z: Array) -> Array:
        return self._descend(Z)[1]


Block = StudentCopula | TabulatedCopula | CheckerboardCopula
