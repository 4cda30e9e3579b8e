"""The transforms that the inputs may have, from which a fit chooses its features."""

import functools
from typing import Any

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

# The transform of each input: "raw", "log", "score" for its normal score, or
# "unordered" for an indicator of each of its values.
Choice = tuple[str, ...]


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
    def _quartiles(self) -> Array:
        """The `3 x d` quartiles of p_x, or of the two corners of the box."""
        if (own := self.candidates) is None:
            return self.box[[0, 0, 1]]
        if own.inputs and not own.fixed and np.isinf(own.inputs.asked).all():
            # The exact quartiles give like inputs the very same features.
            scores = np.outer([-0.6745, 0, 0.6745], np.ones(own.dim))
            return own.inputs.joint.from_normal(scores)
        rows, factors = thin(own.masses, 1024)
        weights = own.masses[rows] * factors
        return np.percentile(
            own.points[rows], [25, 50, 75], 0, weights=weights, method="inverted_cdf"
        )

    @functools.cached_property
    def options(self) -> list[dict[str, Any]]:
        """For each input, its possible transforms with the numbers that each needs."""
        own = self.candidates
        knots = None
        found = []
        if own and own.joint and not own.fixed:
            knots = own.joint.from_normal(np.outer(_SCORES, np.ones(own.dim)))
        for i, x in enumerate(np.vstack([self.X, self.box]).T):
            near, far = abs(x).min(), abs(x).max()
            options: dict[str, Any] = {"raw": None}
            # Over a narrow range a logarithm is all but linear.
            if (x.min() > 0 or x.max() < 0) and far > (1.5 if own else 20) * near:
                options["log"] = 0, max(1e-7 * near, 1e-100 * far)
            elif x.min() == 0 < 5 * self._quartiles[2, i] < far:  # A Weibull law, say.
                options["log"] = 0, 1e-5 * far
            values = own.values(i) if own else None
            if values is not None and 2 < len(values) <= _MOST_VALUES:
                edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]
                options["unordered"] = np.c_[edges[:-1], edges[1:]]
            elif knots is not None and _is_bent(knots[:, i]):
                options["score"] = interpolate.CubicSpline(knots[:, i], _SCORES)
            found.append(options)
        return found

    @functools.cached_property
    def starts(self) -> list[Choice]:
        """The distinct choices that treat all inputs alike. The first changes none."""
        choices = (
            tuple(
                next((kind for kind in order if kind in own), "raw")
                for own in self.options
            )
            for order in ([], ["log"], ["score"], ["unordered", "log"])
        )
        return list(dict.fromkeys(choices))

    def _build(self, choice: Choice) -> Features:
        """Return the features of a choice. `features` remembers them."""

        def having(kind: str) -> tuple[Array, list[Any]]:
            inputs = np.flatnonzero(np.array(choice) == kind)
            return inputs, [self.options[i][kind] for i in inputs]

        bent, bends = having("log")
        scored, splines = having("score")
        unordered, cells = having("unordered")
        points = np.vstack([self._quartiles, self.box])
        levels = self.levels[:, None]
        if len(levels):
            unordered = np.append(unordered, len(choice))
            cells.append(levels + np.outer(SAME_LEVEL * abs(levels) + 1e-300, [-1, 1]))
            points = np.c_[points, levels[0].repeat(len(points))]
        indicated = unordered.repeat([len(each) for each in cells])
        dim = points.shape[1]
        eye = np.eye(dim + len(indicated))
        plain = Features(
            bent,
            np.reshape(bends, (-1, 2)).T,
            scored,
            np.array([spline.x for spline in splines]),
            np.array([spline.c for spline in splines]),
            indicated,
            np.vstack([np.empty((0, 2)), *cells]).T,
            0.0,
            eye,
        )
        # Every transform rises, so the quartiles stay quartiles. A normal law's are
        # 1.349 deviations apart.
        first, offset, third, lower, upper = plain(points)
        spread = (third - first) / (1.349 if self.candidates else 1.0)
        spread = np.where(spread > 0, spread, (upper - lower) / 4)
        offset[dim:] = 0.0
        spread[dim:] = 1.0
        spread[spread == 0] = 1.0
        return plain.but(offset=offset, matrix=np.delete(eye / spread, unordered, 1))


def _is_bent(quantiles: Array) -> bool:
    """Return whether quantiles rise strictly, and are not those of a normal law."""
    steps = np.diff(quantiles)
    resolved = (steps > 1e-9 * abs(quantiles[1:]) + 1e-30 * steps.max()).all()
    return bool(resolved and np.ptp(steps) > 1e-3 * steps.max())
