"""A surrogate's response, at the candidates and on a sample fit for its tails."""

import functools
from dataclasses import dataclass

import numpy as np

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe
from botorch_glw.models._belief import Belief
from botorch_glw.models._cache import require_finite_moments
from botorch_glw.response._intervals import Doubt
from botorch_glw.sampling._adapted import adapted_sample
from botorch_glw.sampling._candidates import CandidateSet


@dataclass(frozen=True)
class SurrogateResponse:
    """What a `ResponseDistribution` keeps of a model.

    Attributes:
        belief: Its posterior.
        candidates: The quadrature rule of the density.
        mean: The posterior mean at the candidates.
        variance: The posterior variance there.
        samples: Its training inputs, if it keeps them.
    """

    belief: Belief
    candidates: CandidateSet
    mean: Array
    variance: Array
    samples: Array

    def moments(self, X: Array) -> tuple[Array, Array]:
        """The posterior moments at any points."""
        return require_finite_moments(*fork_safe(lambda: self.belief.bulk_moments(X)))

    @functools.cached_property
    def doubt(self) -> Doubt:
        """The posterior on the best quadrature rule that the candidates allow."""
        candidates, mean, variance = self.candidates, self.mean, self.variance
        X, weights = candidates.X.numpy(), candidates.weights.numpy()
        if candidates._inputs is not None:
            X, weights, mean, variance = adapted_sample(
                candidates._inputs, lambda X: self.moments(candidates._with_fixed(X))
            )
            X = candidates._with_fixed(X)
        return Doubt(self.belief, X, weights, mean, np.sqrt(variance))

    @property
    def truncation(self) -> float:
        """The input probability that the box cuts off."""
        inputs = self.candidates._inputs
        return 0.0 if inputs is None else inputs.truncation
