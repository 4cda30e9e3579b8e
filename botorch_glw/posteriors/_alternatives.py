"""The hypotheses that the data allow beside the best, and how they differ from it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.posteriors._warp import Warp


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Each is taken as the best one's posterior, moved to its own mean.

    Attributes:
        weights: Their posterior probabilities. The best has the rest.
        members: The `ExactPosterior` of each, and its warp.
        warp: That of the best, on whose scale they are compared.
        reach: The largest difference that counts.
    """

    weights: Array
    members: tuple[tuple[Any, Warp], ...]
    warp: Warp
    reach: float

    def gaps(self, X: Array, mean: Array) -> Array:
        """`k x n`: each one's mean at `X`, less the `mean` of the best."""
        means = [_across(own.bulk_mean(X), w, self.warp) for own, w in self.members]
        return (np.array(means) - mean).clip(-self.reach, self.reach)

    def variance(self, X: Array, mean: Array) -> Array:
        """The mean square of those."""
        return np.einsum("k,kn", self.weights, self.gaps(X, mean) ** 2)

    def with_pending(self, X: Array, mean: Array) -> "Alternatives":
        """Once all have seen `X` at the best one's `mean`, and so agree there."""
        members = tuple(
            (own.with_pending(X, values=_across(mean, self.warp, warp)), warp)
            for own, warp in self.members
        )
        return dataclasses.replace(self, members=members)


def _across(u: Array, source: Warp, target: Warp) -> Array:
    """The latent values under `target` of those under `source`."""
    return u if source == target else target.inverse(source.uncensored(u))
