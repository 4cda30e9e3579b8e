"""The transforms that the inputs may have, from which a fit chooses its features."""

import functools
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate

from botorch_glw._arrays import thin
from botorch_glw._checks import Array
from botorch_glw.gp._features import Features
from botorch_glw.inputs._candidates import CandidateSet

# Fidelities that are this close, relatively, differ by float32 rounding.
SAME_LEVEL = 2e-7
_SCORES = np.linspace(-8, 8, 161)
_MOST_VALUES = 16  # Of an input whose values may have no order.
_RIDGE = 0.05  # Inputs whose correlation has a smaller eigenvalue may be whitened.


class Transform(IntEnum):
    """What may be done to one input."""

    RAW = 0
    LOG = 1
    ASINH = 2  # Linear in the bulk, and logarithmic in long tails.
    SCORE = 3  # The normal score.
    UNORDERED = 4  # An indicator of each value.


class Choice(NamedTuple):
    """The transform of each input, and whether their correlation is then removed."""

    transforms: tuple[Transform, ...]
    whitened: bool = False


class InputMaps:
    """Builds the features of any `Choice`.

    With candidates, each feature has its median at 0 and a spread of about 1 under p_x.
    So the hyperparameters of one choice are a good start for another. Without
    candidates the box becomes the unit cube, and only a wide range of one sign may be
    taken in logarithms.

    Args:
        X: The `n x d` inputs of the runs.
        box: Their `2 x d` box.
        candidates: The candidates, if any were given.
        levels: The rising fidelities in one more column, each of which gets an
            indicator. There are none without that column.
    """

    def __init__(
        self, X: Array, box: Array, candidates: CandidateSet | None, levels: Array
    ) -> None:
        self.X = X
        self.box = box
        self.candidates = candidates
        self.levels = levels
        self.features = functools.cache(self._build)

    @functools.cached_property
    def _sample(self) -> tuple[Array, Array]:
        """The corners of the box and some points of p_x, with their weights."""
        if (own := self.candidates) is None:
            return self.box, np.ones(2)
        rows, factors = thin(own.masses, 1024)
        weights = np.r_[0, 0, own.masses[rows] * factors]
        return np.r_[self.box, own.points[rows]], weights

    def _quartiles(self, values: Array) -> Array:
        """Return the three quartiles of each column of values at the `_sample`."""
        return np.percentile(
            values, [25, 50, 75], 0, weights=self._sample[1], method="inverted_cdf"
        )

    @functools.cached_property
    def _options(self) -> list[dict[Transform, Array]]:
        """For each input, its possible transforms with the numbers that each needs."""
        own = self.candidates
        ends = np.sort(np.r_[self.X, self.box], axis=0)
        knots = None
        found = []
        if own and own.joint and not own.fixed:
            knots = own.joint.from_normal(np.outer(_SCORES, np.ones(own.dim)))
        for i, (first, median, third) in enumerate(self._quartiles(self._sample[0]).T):
            low, high = ends[[0, -1], i]
            near, far = sorted([abs(low), abs(high)])
            options: dict[Transform, Any] = {Transform.RAW: ()}
            found.append(options)
            # Over a narrow range a logarithm is all but linear.
            if (low > 0 or high < 0) and far > (1.5 if own else 20) * near:
                options[Transform.LOG] = 0, max(1e-7 * near, 1e-100 * far)
            if own is None:
                continue
            if low * high >= 0 and 30 * near < abs(median) < far / 4:
                options[Transform.ASINH] = 0, abs(median)
            elif 0 < 30 * (third - first) < high - low:
                options[Transform.ASINH] = median, third - first
            values = own.values(i)
            if values is not None and 2 < len(values) <= _MOST_VALUES:
                edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
                options[Transform.UNORDERED] = np.c_[edges[:-1], edges[1:]]
            elif knots is not None and _is_bent(knots[:, i]):
                options[Transform.SCORE] = knots[:, i]
        return found

    def allowed(self, i: int) -> list[Transform]:
        """Return the transforms that input `i` may have."""
        return list(self._options[i])

    @functools.cached_property
    def starts(self) -> list[Choice]:
        """The choices that treat all inputs alike, and any whitened forms of them."""
        raw, log, asinh, score, unordered = Transform
        rows = dict.fromkeys(
            tuple(next(t for t in (*order, raw) if t in own) for own in self._options)
            for order in ([], [log, asinh], [asinh, log], [score], [unordered, log])
        )
        whitened = [Choice(row, True) for row in rows if len(self._whitening(row))]
        return [*map(Choice, rows), *whitened]

    def _whitening(self, transforms: tuple[Transform, ...]) -> Array:
        """Return the map onto principal axes, which is empty unless it would help.

        It helps if the features are nearly collinear under p_x.
        """
        if not self.candidates or len(self.levels) or Transform.UNORDERED in transforms:
            return np.empty(0)
        points, weights = self._sample
        U = self.features(Choice(transforms))(points)
        covariance = np.atleast_2d(np.cov(U.T, aweights=weights))
        constant = np.diag(covariance.diagonal() == 0)
        variances, axes = np.linalg.eigh(covariance + constant)
        return axes / variances**0.5 if 1e-13 < variances[0] < _RIDGE else np.empty(0)

    def _build(self, choice: Choice) -> Features:
        """Return the features of a choice. `features` remembers them."""

        def having(*kinds: Transform) -> tuple[Array, list[Array]]:
            inputs = np.flatnonzero(np.isin(choice.transforms, kinds))
            return inputs, [self._options[i][choice.transforms[i]] for i in inputs]

        bent, bends = having(Transform.LOG, Transform.ASINH)
        scored, knots = having(Transform.SCORE)
        unordered, cells = having(Transform.UNORDERED)
        points = self._sample[0]
        levels = self.levels[:, None]
        if len(levels):
            unordered = np.append(unordered, points.shape[1])
            cells.append(levels + np.outer(SAME_LEVEL * abs(levels) + 1e-300, [-1, 1]))
            points = np.c_[points, levels[0].repeat(len(points))]
        indicated = unordered.repeat([len(each) for each in cells])
        dim = points.shape[1]
        eye = np.eye(dim + len(indicated))
        plain = Features(
            bent,
            np.reshape(bends, (-1, 2)).T,
            scored,
            np.array(knots),
            np.array([interpolate.CubicSpline(x, _SCORES).c for x in knots]),
            indicated,
            np.vstack([np.empty((0, 2)), *cells]).T,
            0.0,
            eye,
        )
        U = plain(points)
        first, offset, third = self._quartiles(U)
        if (
            (own := self.candidates)
            and own.inputs
            and dim == len(own.free)
            and np.isinf(own.inputs.asked).all()
        ):
            # The exact quartiles give like inputs the very same features.
            scores = np.outer([-0.6745, 0, 0.6745], np.ones(dim))
            first, offset, third = plain(own.inputs.joint.from_normal(scores))
        # A normal law's quartiles are 1.349 deviations apart.
        spread = (third - first) / (1.349 if self.candidates else 1.0)
        spread = np.where(spread > 0, spread, (U[1] - U[0]) / 4)
        offset[dim:] = 0.0
        spread[dim:] = 1.0
        spread[spread == 0] = 1.0
        matrix = np.delete(eye / spread, unordered, axis=1)
        if choice.whitened and len(axes := self._whitening(choice.transforms)):
            matrix = matrix @ axes
        return plain._replace(offset=offset, matrix=matrix)


def _is_bent(quantiles: Array) -> bool:
    """Return whether quantiles rise strictly, and are not those of a normal law."""
    steps = np.diff(quantiles)
    resolved = (steps > 1e-9 * abs(quantiles[1:]) + 1e-30 * steps.max()).all()
    return bool(resolved and np.ptp(steps) > 1e-3 * steps.max())
