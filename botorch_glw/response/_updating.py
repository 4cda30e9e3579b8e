"""The distribution of the inputs given what was observed, by Bayes' rule.

A precise measurement confines the inputs to a thin slab, which few points of p_x hit.
So a normal law is first fitted to the updated distribution in standard normal space, by
the cross-entropy method with a tempered likelihood. In that law's own coordinates the
updated distribution is again nearly standard normal. The sampler, the picks and the
design point work there as usual, and each point's weight makes up the exact difference.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from botorch_glw._arrays import as_numpy, thin
from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw.gp._prediction import Prediction
from botorch_glw.gp._predictor import Output, Predictor
from botorch_glw.gp._process import Parameter
from botorch_glw.inputs._boxed import BoxedInputs
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._copula import as_joint
from botorch_glw.inputs._normals import log_normal, normalized, probe, sobol

_SIZE = 2**14  # Of the updated candidates, and at most of a step of the fit.
_POWERS = np.geomspace(
    1, 1e-32, 81
)  # Of the likelihood, from which each step takes one.
_MARGIN = 1.15  # The fitted law is so much wider, as the updated one may be skewed.
_NODES = 256
_UNLIKELY = 1e-7  # Observations that the model gives less often than this are refused.


class Likelihood:
    """The likelihood of the candidates' observations, as a surrogate has it.

    Attributes:
        names: The names of the model's outputs.
        predictor: Its response is the log likelihood.
        doubts: The surrogate's deviation for each observed output, which is added to
            the measurement's own. A rough surrogate so cannot confine the inputs
            wrongly.
        is_plain: Whether there is no function, whose likelihood has an unknown height.
        misfit: The squared distance, in deviations, between the model and the observed.
    """

    misfit = 0.0

    def __init__(
        self, candidates: CandidateSet, predictor: Predictor, width: int = 0
    ) -> None:
        self._candidates = candidates
        self.observed = observed = candidates.observed
        width = width or len(predictor.outputs) - abs(predictor.sign)
        self.names = (
            observed.outputs or ["y"] * (width == 1) or [f"y{j}" for j in range(width)]
        )
        if len(self.names) != width:
            raise InputError(
                f"`outputs` must name each of the model's {width} outputs."
            )
        observed.check([*candidates.numbers, *self.names])
        pairs = zip(self.names, predictor.outputs, strict=False)
        self._outputs = {name: own for name, own in pairs if observed.uses(name)}
        if self._outputs and predictor.scores:
            raise InputError(
                "With a random simulator, only an input can be `Observed`."
            )
        outputs = *self._outputs.values(), Output((Parameter(candidates.box),))
        self.predictor = Predictor(outputs, predictor.dim, self._of_tensors)
        self.doubts: dict[str, float] = {}
        self.is_plain = not any(map(callable, observed.entries))

    def _of_tensors(self, Y: Tensor, X: Tensor) -> Tensor:
        outputs = dict(zip(self._outputs, as_numpy(Y).T, strict=False))
        return torch.tensor(self.of(as_numpy(X), outputs))

    def of(self, X: Array, outputs: dict[str, Array]) -> Array:
        """Return the log likelihood of `n x d` inputs with these outputs."""
        values = self._candidates.values_at(X) | outputs
        return self.observed.log_likelihood(values, self.doubts)

    def set_doubts(self, X: Array, weights: Array) -> None:
        """Take the surrogate's usual deviations among weighted points as `doubts`."""
        X = X[thin(weights, 64)[0]]
        for name, output in self._outputs.items():
            own = Prediction.of(Predictor((output,), X.shape[1]), X, X[:, 0])
            self.doubts[name] = np.median(np.hypot.reduce(own.calibrated().slopes()))

    @property
    def is_unlikely(self) -> bool:
        """Whether the model can hardly have produced what was observed."""
        return self.misfit > stats.chi2.isf(_UNLIKELY, len(self.observed.entries))

    def effect(self, points: Prediction, inside: Array) -> tuple[Array, Array, float]:
        """Return how errors in the observed outputs move an event's log probability.

        It moves by the mean change of the log likelihood in the event, less that
        overall.

        Args:
            points: Weighted points of the updated distribution.
            inside: Which of them are in the event.

        Returns:
            Some nodes, the `m x k` weights of each process's values there, and the
            deviation of the log probability.
        """
        parts = []
        for sign, weights in ((1, points.weights * inside), (-1, points.weights)):
            rows, factors = thin(weights, _NODES)
            own = weights[rows] * factors
            parts.append((points.inputs[rows], sign * own / own.sum()))
        X, weights = map(np.concatenate, zip(*parts, strict=True))
        nodes = Prediction.of(self.predictor, X, weights)
        loadings = weights * nodes.calibrated().slopes(0.5).clip(-5, 5) / nodes.stds
        pairs = zip(self.predictor.members, loadings, strict=True)
        variance = sum(v @ own.covariance_with(X)(X) @ v for own, v in pairs if v.any())
        return X, loadings, max(variance, 0.0) ** 0.5


class UpdatedInputs(BoxedInputs):
    """The sampler of the updated distribution, in the coordinates of its normal law.

    Args:
        prior: The sampler of p_x.
        likelihood: The likelihood. Its `doubts` and its `misfit` are set here.
        complete: Makes the surrogate's inputs of the prior's.

    Attributes:
        centre: The law's mean in the prior's standard normal space.
        root: The symmetric root of its covariance, which keeps each axis near its
            input.
    """

    def __init__(
        self,
        prior: BoxedInputs,
        likelihood: Likelihood,
        complete: Callable[[Array], Array],
    ) -> None:
        dim = prior.joint.dim
        super().__init__(as_joint([stats.norm()] * dim), None, 1e-17)
        self.asked = prior.asked
        self._prior = prior
        self._likelihood = likelihood
        self._complete = complete
        self.centre = np.zeros(dim)
        self.root = np.eye(dim)
        size = min(max(128 * dim, 2048), _SIZE)
        powers = [0.0, 0.0]
        likelihood.set_doubts(self._moved(probe(64, dim))[1], np.ones(64))
        while len(powers) < 40 and (powers[-1] > 1.1 * powers[-2] or len(powers) < 5):
            E, X, ratios = self._moved(special.ndtri(sobol(size, dim, len(powers))))
            logs = likelihood.predictor.median(X)
            for power in _POWERS:
                weights = normalized(ratios + power * (logs - logs.max()))
                if (count := 1 / (weights @ weights)) > size / 10:
                    break
            powers.append(power)
            likelihood.set_doubts(X, weights)
            self.centre = weights @ E
            gaps = E - self.centre
            variances, axes = np.linalg.eigh(weights * gaps.T @ gaps)
            # A deviation that differs from 1 only by the sample's noise is left at 1.
            stds = variances.clip(1e-20) ** 0.5
            stds = np.where(abs(stds - 1) < 1.3 * (dim / count) ** 0.5, 1.0, stds)
            self.root = axes * np.minimum(_MARGIN * stds, stds.clip(1)) @ axes.T
        best = logs.max() * (likelihood.is_plain or logs.max() < -1e29)
        likelihood.misfit = self.centre @ self.centre - 2 * best

    def _moved(self, e: Array) -> tuple[Array, Array, Array]:
        """Return the prior's coordinates, the inputs and the prior's log weights."""
        E = self.centre + e @ self.root
        ratios = log_normal(E) - log_normal(e) - 1e31 * ~self._prior.contains(E)
        return E, self._complete(self._prior.to_inputs(E.clip(-9, 9))), ratios

    def oversample(self, E: Array) -> tuple[Array, Array]:
        moved, X, ratios = self._moved(E)
        return moved, ratios + self._likelihood.predictor.median(X)

    def to_inputs(self, E: Array) -> Array:
        return self._prior.to_inputs(E.clip(-9, 9))


class _UpdatedSet(CandidateSet):
    """Candidates whose standard normal space is that of their `UpdatedInputs`."""

    inputs: Any

    def to_standard(self, X: Array) -> Array:
        E = super().to_standard(X)
        gaps = E[:, self.free] - self.inputs.centre
        E[:, self.free] = np.linalg.solve(self.inputs.root, gaps.T).T
        return E

    def from_standard(self, E: Array) -> Array:
        moved = self.inputs.centre + E[:, self.free] @ self.inputs.root
        return super().from_standard(self.insert_fixed(moved.clip(-9, 9)))


def updated(candidates: CandidateSet, predictor: Predictor) -> tuple[CandidateSet, Any]:
    """Return candidates of the updated distribution, and the `Likelihood` or None."""
    if not candidates.observed or candidates.fields:
        return candidates, None
    likelihood = Likelihood(candidates, predictor)
    own = candidates.replace(observed=None)
    if own.inputs is None:
        likelihood.set_doubts(own.points, own.masses)
        logs = likelihood.predictor.median(own.points)
        likelihood.misfit = -2 * logs.max() * likelihood.is_plain
        return own.replace(
            masses=normalized(np.log(own.masses + 1e-300) + logs)
        ), likelihood
    inputs = UpdatedInputs(own.inputs, likelihood, own.insert_fixed)
    E = inputs.draw(_SIZE, 0)
    moved, logs = inputs.oversample(E)
    logs += log_normal(E) - inputs.log_proposal(E)
    found = _UpdatedSet._weighted(
        inputs.to_inputs(moved), own.inputs.bounds, own.density, logs, None, {}
    )
    found = found.with_fixed_features(own.fixed)
    return found.replace(
        inputs=inputs, names=own.names, labels=own.labels, failing=own.failing
    ), likelihood


def refuse_unlikely_inputs(candidates: CandidateSet) -> None:
    """Refuse a measurement that its input's law rules out, before it has cost a run."""
    for own in getattr(candidates.observed, "entries", ()):
        if getattr(own, "name", None) in candidates.numbers and candidates.inputs:
            nothing = Predictor((Output((Parameter(candidates.box),)),), candidates.dim)
            if updated(candidates.with_observed(own), nothing)[1].is_unlikely:
                raise InputError(
                    f"The law of {own.name!r} can hardly have produced {own}. Are both "
                    "in the same units?"
                )
