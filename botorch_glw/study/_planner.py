"""One step of the standard loop, for callers that keep the data themselves."""

import threading
from collections.abc import Callable

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP

from botorch_glw._checks import Array, as_number, as_tensor
from botorch_glw._exceptions import InputError
from botorch_glw._facade import core_of, wrap
from botorch_glw.acquisition._adaptive import AdaptiveLikelihoodWeighted
from botorch_glw.models._fit import fit_surrogate
from botorch_glw.optim._mcdo import optimize_acqf_mcdo
from botorch_glw.posteriors._cache import PosteriorCache
from botorch_glw.response._distribution import ResponseDistribution, estimate_of
from botorch_glw.sampling._candidates import CandidateSet
from botorch_glw.sampling._design import initial_design, initial_size
from botorch_glw.study._failures import safe_candidates


class Planner:
    """Turns the evaluations so far into a model and the next points."""

    def __init__(
        self,
        candidates: CandidateSet,
        seed: int,
        acquisition: Callable[..., AcquisitionFunction] | None,
        noise: float | None,
    ) -> None:
        if acquisition is not None and (
            not callable(acquisition) or isinstance(acquisition, AcquisitionFunction)
        ):
            raise InputError(
                "`acquisition` must be a class like `GeneralizedLikelihoodWeighted`, "
                f"or a `functools.partial` of one, not a {type(acquisition).__name__}."
            )
        self.candidates, self._seed = candidates, seed
        self._acquisition = acquisition or AdaptiveLikelihoodWeighted
        self._noise = None if noise is None else as_number(noise, "noise")
        self._cache, self._lock = PosteriorCache(candidates), threading.RLock()
        self._fitted: tuple[Array, SingleTaskGP] | None = None

    def fit(self, X: Array, Y: Array) -> SingleTaskGP:
        """The surrogate of the `n x d` inputs and `n x 1` responses."""
        with self._lock:
            data, (seen, model) = np.hstack([X, Y]), self._fitted or (np.empty(0), None)
            if model is None or not np.array_equal(seen, data):
                model = fit_surrogate(
                    X, Y, previous=model, noise=self._noise, candidates=self.candidates
                )
                self._fitted = data, model
            return model

    def response(self, X: Array, Y: Array) -> ResponseDistribution:
        """The response distribution of that surrogate."""
        model = self.fit(X, Y)
        return ResponseDistribution.from_model(
            model, self.candidates, cache=self._cache
        )

    def uncertainty(self, X: Array, Y: Array) -> float:
        """The `uncertainty` of that distribution, for a progress report."""
        model, store = self.fit(X, Y), core_of(self._cache)
        quiet = estimate_of(model, store.read(model, None), store.rule, store, None)
        return float(wrap(ResponseDistribution, quiet).uncertainty())

    def propose(
        self, q: int, X: Array, Y: Array, failed: Array, pending: Array, skip: int = 0
    ) -> Array:
        """The next `q x d` points, given the successes, failures and pending points.

        `skip` counts other points of the first design that have been used.
        """
        if q > len(self.candidates):
            raise InputError(
                f"`q` is {q}, more than the {len(self.candidates)} candidates."
            )
        if len(X) < initial_size(X.shape[1]):
            taken = skip + len(X) + len(failed) + len(pending)
            return initial_design(core_of(self.candidates), taken + q, self._seed)[
                taken:
            ]
        candidates, cache = self.candidates, self._cache
        if len(failed):
            candidates = safe_candidates(candidates, X, failed)
            cache = PosteriorCache(candidates)
        acqf = self._acquisition(
            self.fit(X, Y), candidates, cache=cache, X_pending=as_tensor(pending)
        )
        return optimize_acqf_mcdo(acqf, q, candidates=candidates, X_avoid=failed)[
            0
        ].numpy()
