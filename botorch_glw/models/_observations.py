"""The runs of one fit, and the intervals that their results stand for.

A plain number is the narrowest interval. A censored result, one of many ties at an end
of the range, and a value on a lattice are wider ones, and an outlier is the widest.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_glw._arrays import Frozen, is_constant
from botorch_glw._checks import Array
from botorch_glw.gp._warps import IDENTITY, Step, Warp
from botorch_glw.models._input_maps import InputMaps
from botorch_glw.models._planes import off_plane

MOST_COMPARED = 512  # More runs than this choose among hypotheses by an even subset.
_LEAST_TIES = 3
# A lattice that is finer, over the range of the results, is lost in the nugget.
_FINEST = 1e-4
_ZERO_GAP = 6  # Results beneath a gap of this many decades may be rounding errors.


@dataclass(frozen=True, eq=False)
class Runs(Frozen):
    """Results, and what is known of each.

    Attributes:
        X: The `n x d` inputs.
        y: The results, which are infinite for a response beyond every threshold.
        sides: 1 or -1 where the response is only known to be above or below `y`, NaN
            for a result that is set aside, and otherwise 0.
        variances: The stated noise variances, which are 0 for exact results.
        new: Which runs the fit in use has not been checked against.
        maps: The transforms that the inputs may have.
        learns_noise: Whether the results have a noise of unknown size.
        limits: A warp that only clips and rounds, as the results show.
        others: Results of other runs, which the warp of a fit must hold too.
        simple: Whether only a joint kernel and a warp without a parameter may serve.
    """

    X: Array
    y: Array
    sides: Array
    variances: Array
    new: Array
    maps: InputMaps
    learns_noise: bool = False
    limits: Warp = IDENTITY
    others: Any = ()
    simple: bool = False

    def __len__(self) -> int:
        return len(self.y)

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return len(self.maps.box.T)

    @property
    def held(self) -> Array:
        """All the results that the warp of a fit must hold."""
        return np.append(self.y, self.others)

    @functools.cached_property
    def features(self) -> Any:
        """The function that applies some `Features` to the runs, and keeps the result.

        By default it applies those that transform no input.
        """
        X = self.X
        plain = self.maps.features(self.maps.starts[0])
        return functools.cache(lambda features=plain: features(X))

    @property
    def level(self) -> Array:
        """The index of each run's fidelity, which is 0 if there are no fidelities."""
        return self.maps.levels[1:].searchsorted(self.X[:, -1], "right")

    @property
    def exact(self) -> Array:
        """Which results give the response's value, if only up to rounding or noise."""
        return (
            (self.sides == 0) & (self.limits.low < self.y) & (self.y < self.limits.high)
        )

    @functools.cached_property
    def rounding(self) -> float:
        """The step to which the results are rounded, or 0.

        A sum of counts lies on a lattice too, but a plane fits it without any error.
        """
        step = self.limits.step
        exact = self.exact
        if step and exact.sum() > self.dim + 2:
            step *= (
                abs(off_plane(self.features(), self.y, exact)[exact]).max()
                > 1e-6 * step
            )
        return step

    @functools.cached_property
    def noise(self) -> Array:
        """The stated variances, plus the greatest square of any rounding error.

        Runs gather at a limit, where results are off by nearly half a step. With the
        usual twelfth of its square, the kernel would take those errors for a bend.
        """
        return self.variances + self.rounding**2 / 4

    def at(self, rows: Array) -> "Runs":
        """Return some of the runs."""
        names = "X", "y", "sides", "variances", "new"
        return self.but(**{name: getattr(self, name)[rows] for name in names})

    def enough(self) -> "Runs":
        """Return evenly spread runs, enough to choose a hypothesis at bounded cost."""
        count = min(len(self), max(MOST_COMPARED, 4 * self.dim))
        rows = np.linspace(0, len(self) - 1, count).round().astype(int)
        return self.at(rows).but(others=self.held)


def without_rounding_errors(runs: Runs) -> Runs:
    """Return the runs with 0 for the results that are 0 but for rounding.

    A logarithm would magnify their digits. They lie beneath a wide gap among the sizes
    of the results. A few results above a gap are outliers, and equal ones are a
    simulator's error code. A response that really spans many decades has no such gap,
    or else a trend that leads across it.
    """
    own = runs.at((runs.y != 0) & (runs.sides == 0))
    logs = np.log10(abs(own.y))
    ordered = np.sort(logs)[: -max(3, len(own) // 4)]
    gaps = ordered[:-1][np.diff(ordered) > _ZERO_GAP]
    tiny = logs <= gaps.max(initial=-np.inf)
    if (
        not tiny.any()
        or is_constant(logs[~tiny])
        or np.median(off_plane(own.features(), logs, ~tiny)[tiny]) > -_ZERO_GAP / 2
    ):
        return runs
    return runs.but(y=np.where(abs(runs.y) <= abs(own.y[tiny]).max(), 0.0, runs.y))


def distinct_results(runs: Runs) -> tuple[Array, Array]:
    """Return the rising values of the results, and how many inputs gave each."""
    known = np.c_[runs.X, runs.y][runs.sides == 0]
    return np.unique(np.unique(known, axis=0)[:, -1], return_counts=True)


def _lattice_step(values: Array, finest: float = _FINEST) -> float:
    """Return the coarsest step between three or more rising values, or 0 for none."""
    if len(values) < 3:
        return 0.0
    gap = np.diff(values).min()
    spans = values - values[0]
    steps = np.append(
        gap / np.arange(1, 5), 10 ** (np.log10(1.001 * gap) // 1 - np.arange(2))
    )
    for step in sorted(steps[steps > finest * spans[-1]], reverse=True):
        if abs(spans / step - np.round(spans / step)).max() < 1e-5:
            return float(f"{step:.10g}")
    return 0.0


def with_limits(runs: Runs) -> Runs:
    """Return the runs with the clipping and the rounding that their results show."""
    values, counts = distinct_results(runs)
    tied = counts.max(initial=0) >= _LEAST_TIES and len(values) > 1
    if tied and len(values) == 2 and counts.min() > 1 and not runs.sides.any():
        return runs.but(limits=Step(low=values[0], high=values[1]))
    step = _lattice_step(values)
    low = -math.inf
    high = math.inf
    if tied and not step and (fine := _lattice_step(values, 1e-10)):
        # A response that levels off ties in its last printed digit, and is not clipped.
        gaps = abs(values - values[counts.argmax()])
        if np.sort(gaps)[1] < 100 * fine:
            step = fine
            tied = False
    if tied:  # Ties inside the range too mean a rounded response, or a symmetry.
        ends = counts[[0, -1]] >= max(_LEAST_TIES, 3 * counts[1:-1].max(initial=0))
        low, high = np.where(ends, values[[0, -1]], [low, high]).tolist()
    origin = float(f"{round(values[0] / step % 1, 6) % 1 * step:.10g}") if step else 0.0
    return runs.but(limits=Warp(low=low, high=high, step=step, origin=origin))
