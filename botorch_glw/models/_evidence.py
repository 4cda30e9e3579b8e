"""The score of one hypothesis, in units that all share."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.models._additive_likelihood import AdditiveLikelihood
from botorch_glw.models._hypothesis import Fit, Hypothesis
from botorch_glw.models._marginal_likelihood import NUGGET, MarginalLikelihood, Optimum
from botorch_glw.models._runs import Runs
from botorch_glw.posteriors.exact._trend import terms

KERNELS = (math.inf, 2.5, 1.5)
# Data is rounded to this, far below the nugget's noise, before the search. The same
# response in other units then gives the very same hyperparameters.
GRID = 2.0**-22
_SLOPE_STD = 10.0  # The prior of a trend across the box, in the data's deviations.
_EXACT = 2.0**-36  # A trend's residuals are rounded to this share of the data's spread.
_FLOAT = 2.0**-50  # Of the largest value, what the arithmetic leaves of a residual.


def _resolution(values: Array) -> float:
    """What is left of standardized values after a trend, at least.

    Where a few huge values make the deviation, the others keep their own digits.
    """
    spread = 16 * np.median(abs(values - np.median(values)))
    least = max(_EXACT * min(spread or 1.0, 1.0), _FLOAT * abs(values).max())
    return 2.0 ** math.ceil(math.log2(least))


class Evidence:
    """Fits hypotheses to runs that are all taken at their value."""

    def __init__(self, runs: Runs) -> None:
        self.runs = runs
        self._geometry: tuple[Any, Array, MarginalLikelihood] | None = None

    def _for(self, hypothesis: Hypothesis) -> tuple[Array, MarginalLikelihood]:
        key = hypothesis.inputs, hypothesis.additive
        if self._geometry is None or self._geometry[0] != key:
            U = hypothesis.inputs(self.runs.X)
            kind = AdditiveLikelihood if hypothesis.additive else MarginalLikelihood
            self._geometry = key, U, kind(U, self.runs.y, 0.0)
        return self._geometry[1:]

    def fit(
        self,
        hypothesis: Hypothesis,
        nu: float,
        warm: Array | None,
        effort: Literal["fixed", "starts", "best"],
        to_beat: float = math.inf,
    ) -> Fit:
        """The hypothesis at `warm` ("fixed"), at a few "starts", or at its "best".

        The last is not pursued if it cannot reach the score `to_beat`.
        """
        (U, likelihood), warp = self._for(hypothesis), hypothesis.warp
        (n, dim), free, noise = U.shape, hypothesis.trend, self.runs.noise
        u, slope = warp.inverse(self.runs.y), warp.slope(self.runs.y)
        centre, scale, trend = u.mean(), u.std(ddof=1), free is not None
        pooling = np.eye(dim) if free == dim else np.ones((dim, free or 0))
        values, basis = (u - centre) / scale, np.c_[np.ones(n), terms(U, pooling)]
        size, line, step = 1.0, np.zeros(basis.shape[1]), _EXACT
        if trend:  # Taken out first, so that the residuals keep their digits.
            line = np.linalg.lstsq(basis, values, rcond=1e-12)[0]
            step = _resolution(values)
            values = np.round((values - basis @ line) / step) * step
            size = 2.0 ** math.ceil(math.log2(max(values.std(), step)))
        if isinstance(noise, np.ndarray):
            noise = noise / (slope * scale) ** 2
            size = max(size, min(float(np.median(noise)) ** 0.5, 1.0))
            noise = noise / size**2
        values = np.round(values / size / GRID) * GRID
        slope_std = _SLOPE_STD / size if trend and size > 4 * step else None
        likelihood = likelihood.of(values, noise, slope_std, basis[:, 1:])
        units = n * math.log(max(size, 4 * step) * scale) + np.log(slope).sum()
        added = units + hypothesis.penalty(n)
        if size <= 4 * step:  # Only rounding is left, which no other fit may beat.
            theta, size = likelihood.start(1.5, None, (0.0,)).theta, 4 * step
            best = Optimum(-5.0 * n, 1.5, theta, 0.0, 1.0, NUGGET, 0 * line[1:])
        elif effort == "best":
            found = likelihood.maximize(nu, warm, to_beat - added)
            best = found or likelihood.start(nu, warm, (-2.0,))
        else:
            best = likelihood.start(nu, warm, (-0.7, 0.7) if effort == "starts" else ())
        factors = line[1:] + size * (0.0 if best.slopes is None else best.slopes)
        best = dataclasses.replace(
            best,
            mean=line[0] + size * best.mean,
            variance=size**2 * best.variance,
            noise=size**2 * best.noise,
            slopes=factors[:dim] if trend else None,
            curvatures=pooling @ factors[dim:] if free else None,
        )
        return Fit(best.cost + added, hypothesis, best, centre, scale)

    def race(
        self,
        hypotheses: list[Hypothesis],
        warm: dict[float, Array],
        first: object = None,
    ) -> list[Fit]:
        """Each one's best with each kernel. `first` is the likely winning pair.

        Raises:
            LinAlgError: If no covariance can be factorized.
        """
        pairs = [(h, nu) for h in dict.fromkeys(hypotheses) for nu in KERNELS]
        found: dict[object, Fit] = {}
        for h, nu in sorted(pairs, key=lambda pair: pair != first):
            # Only a start from an earlier optimum shows early where it will end.
            scores = [fit.score for fit in found.values() if nu in warm]
            found[h, nu] = self.fit(
                h, nu, warm.get(nu), "best", min(scores, default=math.inf)
            )
        if not min(fit.score for fit in found.values()) < 1e9:
            raise np.linalg.LinAlgError("no kernel gave an invertible covariance")
        return [found[pair] for pair in pairs]

    def moved(self, fit: Fit, **changes: Any) -> Fit:
        """Another hypothesis at the fit's hyperparameters."""
        old, new = fit.hypothesis, fit.hypothesis.but(**changes)
        theta = fit.best.theta.copy()
        if new.inputs is not old.inputs:  # Each length keeps its share of the spread.
            before, after = (
                h.inputs(self.runs.X).std(axis=0) + 1e-300 for h in (old, new)
            )
            theta[: len(before)] += np.log(after / before)
        return self.fit(new, fit.best.nu, theta, "fixed")
