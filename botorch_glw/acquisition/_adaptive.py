"""The acquisition with nothing to tune: which rule serves which output."""

from collections.abc import Callable

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from botorch_glw._checks import Array, TensorLike
from botorch_glw.acquisition._base import CandidateAcquisition
from botorch_glw.acquisition._density_error import density_error
from botorch_glw.acquisition._exploration import exploration
from botorch_glw.acquisition._scores import Scores
from botorch_glw.acquisition._surrogate import Surrogate
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._cache import PosteriorCache
from botorch_glw.posteriors._linked import split
from botorch_glw.posteriors._objective import ObjectivePosterior
from botorch_glw.posteriors._reading import fingerprint
from botorch_glw.sampling._candidates import CandidateSet


def _first_output(Y: Tensor) -> Tensor:
    return Y[..., 0]


class AdaptiveLikelihoodWeighted(CandidateAcquisition):
    """An acquisition with nothing to tune: the expected fall in the log-density error.

    It draws functions from the posterior, takes the density of each, and asks at which
    x the response would explain most of their disagreement. It depends on the model and
    the candidates alone, so it is reproducible. Its rule may improve between releases.

    It maps `batch_shape x 1 x d` points to `batch_shape` values, and is differentiable.
    `optimize_acqf_mcdo` chooses from a shortlist of the candidates.

    Args:
        model: A fitted BoTorch model.
        candidates: The candidates, which carry `p_x`.
        cache: A cache of the same candidates, kept from step to step.
        bandwidth: Of the response density, as in `LikelihoodWeighted`.
        posterior_transform: Makes one response of several outputs, linearly.
        X_pending: `m x d` points whose evaluation has begun.
        objective: Makes one response of several outputs, as in
            `ResponseDistribution.from_model`. With neither, they are served in turn.

    Example:
        >>> acqf = AdaptiveLikelihoodWeighted(model, candidates)
        >>> x, value = optimize_acqf_mcdo(acqf)
    """

    _takes_several_outputs = True

    def __init__(
        self,
        model: Model,
        candidates: CandidateSet,
        *,
        cache: PosteriorCache | None = None,
        bandwidth: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: TensorLike | None = None,
        objective: Callable[..., Tensor] | None = None,
    ) -> None:
        # In a list: a module cannot be assigned before `Module.__init__`.
        self._objectives = [] if objective is None else [objective]
        super().__init__(
            model,
            candidates,
            cache=cache,
            bandwidth=bandwidth,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"_objectives": []} | state)  # Format 1 has none.

    @property
    def _in_turn(self) -> bool:
        combined = self._objectives or self.posterior_transform is not None
        return self.model.num_outputs > 1 and not combined

    def _read(self) -> ScalarPosterior:
        objective = (
            _first_output if self._in_turn else next(iter(self._objectives), None)
        )
        return self._store.read(self.model, self.posterior_transform, objective)

    def _model_key(self) -> object:
        modules = [fingerprint(o) for o in self._objectives if isinstance(o, Module)]
        return super()._model_key(), modules

    def _build(
        self, posterior: ScalarPosterior, mean: Array, variance: Array
    ) -> Scores:
        turn, outputs = posterior.size, [(*split(posterior), self._store)]
        whole = outputs[0]
        if isinstance(posterior, ObjectivePosterior):
            count = len(posterior.parts)
            outputs = [
                (*part, self._store.output(i, count))
                for i, part in enumerate(posterior.parts)
            ]
            if self._in_turn:
                whole, turn = outputs[turn % count], turn // count
                outputs = [whole]
        surrogate = Surrogate(*whole)
        each = [
            surrogate if output is whole else Surrogate(*output) for output in outputs
        ]
        return exploration(each, turn) or density_error(
            surrogate, self._bandwidth, surrogate.link.span()
        )
