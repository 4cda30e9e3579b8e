"""One Gaussian surrogate at the candidates, as the adaptive rules see it."""

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.posteriors._base import LeaveOneOut, ScalarPosterior
from botorch_glw.posteriors._calibration import variance_factors
from botorch_glw.posteriors._exact import ExactPosterior
from botorch_glw.posteriors._link import Link, Values, ndtr
from botorch_glw.posteriors._row_store import RowStore


class Surrogate:
    """The Gaussian `posterior` beneath `link`, with its moments at the store's points.

    Attributes:
        checked: Its cross-validation, if it is on the fast path.
        factors: By how much its variance should be multiplied, judged from that.
        doubt: The variance times the factors.
    """

    def __init__(self, posterior: ScalarPosterior, link: Link, store: RowStore) -> None:
        self.posterior, self.link, self.store, self.rule = (
            posterior,
            link,
            store,
            store.rule,
        )
        self.mean, self.variance = store.moments(posterior)
        self.checked: LeaveOneOut | None = None
        if isinstance(posterior, ExactPosterior):
            self.checked = posterior.leave_one_out()
        self.factors = variance_factors(posterior, self.checked, store, self.variance)
        self.doubt: Array = np.maximum(self.factors * self.variance, 1e-200)

    def informative(self, mean: Values, variance: Values) -> Values:
        """What a run is worth beside one that gives the GP's value.

        A clipped result tells only on which side it fell, which is little if that was
        nearly certain.
        """
        if not self.link.clipped:
            return 1 + 0 * mean
        first, last = np.clip(self.link.span(), -1e150, 1e150).tolist()
        std = variance.clip(1e-200) ** 0.5
        below, above = (
            ndtr((gap / std).clip(-30, 30)) for gap in (first - mean, mean - last)
        )
        sides = below * (1 - below) + above * (1 - above)
        return (1 - below - above).clip(0) + 2 * sides + 1e-100
