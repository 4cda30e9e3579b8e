"""The core of a `PosteriorCache`: reading any model, and its moments."""

import copy
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models.model import Model, ModelList

from botorch_glw._checks import Array
from botorch_glw._compute.threads import fork_safe, serial_torch
from botorch_glw._exceptions import InputError, UnsupportedModelError
from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._chunked import ChunkedPosterior
from botorch_glw.posteriors._objective import (
    ObjectivePosterior,
    check_objective,
    first_output,
)
from botorch_glw.posteriors._reading import (
    check_model,
    is_stochastic,
    outputs_of,
    read_warp,
    snapshot_of,
    training_inputs,
)
from botorch_glw.posteriors._scatter import NoiseScale, ScatterPosterior
from botorch_glw.posteriors._warp import IDENTITY, Warp
from botorch_glw.posteriors._warped import WarpedPosterior, split
from botorch_glw.posteriors.exact._factor import Factor
from botorch_glw.posteriors.exact._fast_path import read_exact, read_scatter
from botorch_glw.posteriors.exact._levels import read_levels
from botorch_glw.posteriors.exact._posterior import ExactPosterior
from botorch_glw.posteriors.exact._rows import Rows
from botorch_glw.sampling._quadrature import Quadrature


class RowStore:
    """Gives any posterior's moments at the points of `quadrature`, keeping what it can.

    Attributes:
        quadrature: The points.
        max_bytes: The limit on the stored rows, which may be raised at any time.
        rows: Those of the fast path.
    """

    def __init__(self, quadrature: Quadrature, max_bytes: int) -> None:
        self.quadrature, self.max_bytes = quadrature, max_bytes
        self.rows, self._lock = Rows(quadrature.X), threading.RLock()
        self._outputs: dict[int, RowStore] = {}
        self._scatter_factor: Factor | None = None
        self._last_read: ExactPosterior | None = None

    def output(self, index: int, count: int) -> "RowStore":
        """The store of one of `count` outputs, which share the budget."""
        with self._lock:
            if index not in self._outputs:
                self._outputs[index] = RowStore(self.quadrature, 0)
            store = self._outputs[index]
            store.max_bytes = self.max_bytes // count
            return store

    def read(
        self,
        model: Model,
        transform: PosteriorTransform | None,
        objective: Callable[..., Any] | None = None,
    ) -> ScalarPosterior:
        """The posterior of the model's response, on the fast path if it can be."""
        check_model(model, transform, self.quadrature.dim, objective is not None)
        check_objective(objective)
        if objective is not None and transform is not None:
            raise InputError("Give `objective` or `posterior_transform`, not both.")
        if objective is not None:
            return self._read_outputs(outputs_of(model), objective, split)
        if (
            isinstance(model, ModelList)
            and type(transform) is ScalarizedPosteriorTransform
        ):
            weights: Any = transform.weights
            if len(weights) == len(model.models) == model.num_outputs:
                total = copy.deepcopy(transform).to("cpu", torch.double).evaluate
                return self._read_outputs(
                    outputs_of(model), total, lambda p: (p, IDENTITY)
                )
        return self._read_one(model, transform)

    def read_response(
        self,
        model: Model,
        transform: PosteriorTransform | None,
        objective: Callable[..., Any] | None,
        observation_noise: Any = None,
    ) -> ScalarPosterior:
        """`read`, or `read_with_scatter` if the scatter is part of the response."""
        combined = transform is not None or objective is not None
        if includes_scatter(model, observation_noise, combined):
            return self.read_with_scatter(model)
        return self.read(model, transform, objective)

    def read_with_scatter(self, model: Model) -> ScalarPosterior:
        """The posterior of a model's observations, scatter included."""
        if (
            model.num_outputs > 1
        ):  # Not one response, but the adaptive acquisition's outputs.
            check_model(model, None, self.quadrature.dim, several=True)
            if not isinstance(model, ModelList):
                raise InputError(
                    "`observation_noise` needs one model for each output, in a "
                    "`ModelListGP`."
                )
            members = [member for member, _ in outputs_of(model)]
            parts = (
                split(self.output(i, len(members)).read_with_scatter(m))
                for i, m in enumerate(members)
            )
            return ObjectivePosterior(tuple(parts), first_output, ())
        mean, warp = split(self.read(model, None))
        if is_stochastic(model) and isinstance(mean, ExactPosterior):
            latent = read_scatter(model, mean, self._scatter_factor)
            self._scatter_factor = getattr(latent.log_std, "factor", None)
        else:
            latent = ScatterPosterior(
                mean, NoiseScale(mean), np.zeros(2), np.zeros((2, 2))
            )
        return latent if warp == IDENTITY else WarpedPosterior(latent, warp)

    def scatter_moments(
        self, posterior: ScatterPosterior
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The `moments` of its mean, and of its log deviation."""
        return self.moments(posterior.mean), self.output(-1, 2).moments(
            posterior.log_std
        )

    def _read_outputs(
        self,
        outputs: list[tuple[Model, PosteriorTransform | None]],
        objective: Callable[..., Any],
        as_part: Callable[[ScalarPosterior], tuple[ScalarPosterior, Warp]],
    ) -> ObjectivePosterior:
        stores = (self.output(i, len(outputs)) for i in range(len(outputs)))
        parts = (
            store.read(*output) for store, output in zip(stores, outputs, strict=True)
        )
        samples = (training_inputs(model, self.quadrature.dim) for model, _ in outputs)
        return ObjectivePosterior(tuple(map(as_part, parts)), objective, tuple(samples))

    def _read_one(
        self, model: Model, transform: PosteriorTransform | None
    ) -> ScalarPosterior:
        bounds = self.quadrature.bounds
        found = read_exact(
            model, transform, reuse=snapshot_of(model) or self._last_read
        )
        if found is not None:
            self._last_read, warp = found
            latent: ScalarPosterior = found[0]
        elif transform is None and (
            levels := fork_safe(
                lambda: read_levels(
                    model, self.quadrature.fixed.get(self.quadrature.dim - 1)
                )
            )
        ):
            latent, warp = levels
        else:
            warp = (read_warp(model) if transform is None else None) or IDENTITY
            latent = fork_safe(
                lambda: ChunkedPosterior(model, transform, bounds, warp != IDENTITY)
            )
        return latent if warp == IDENTITY else WarpedPosterior(latent, warp)

    def moments(self, posterior: ScalarPosterior) -> tuple[Array, Array]:
        """The moments as arrays that are shared, and so must not be written to."""
        if isinstance(posterior, ObjectivePosterior):
            count = len(posterior.parts)
            own = [
                self.output(i, count).moments(p)
                for i, (p, _) in enumerate(posterior.parts)
            ]
            return fork_safe(lambda: posterior.combined(self.quadrature.X, own))
        if isinstance(posterior, ScatterPosterior):
            return self.moments(posterior.mean)
        if isinstance(posterior, WarpedPosterior):
            return posterior.warp.moments(*self.moments(posterior.latent))
        if isinstance(posterior, ExactPosterior):
            return self.rows.moments(posterior, self.max_bytes)
        X = self.quadrature.X
        return require_finite_moments(*fork_safe(lambda: posterior.bulk_moments(X)))


def threads_for(posterior: ScalarPosterior) -> AbstractContextManager[None]:
    """Give the cores to the compiled loops if they do its work, and else to torch."""
    latent = split(posterior)[0]
    if isinstance(latent, ObjectivePosterior):
        latent = latent.parts[0][0]
    elif isinstance(latent, ScatterPosterior):
        latent = latent.mean
    return serial_torch() if isinstance(latent, ExactPosterior) else nullcontext()


def require_finite_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Refuse a posterior with NaN or infinity, which would win any `argmax`."""
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        raise UnsupportedModelError(
            "`model` gives a mean or variance that is NaN or infinite within the "
            "candidates' box. Check its data and transforms, or narrow `bounds`."
        )
    return mean, variance


def includes_scatter(model: Model, observation_noise: Any, combined: bool) -> bool:
    """Read the argument `observation_noise`, for outputs that may be `combined`."""
    if observation_noise is not None and not isinstance(observation_noise, bool):
        raise InputError(
            "`observation_noise` must be True, False or None, not "
            f"{observation_noise!r:.60}."
        )
    included = is_stochastic(model) if observation_noise is None else observation_noise
    if included and combined:
        raise scatter_of_objective()
    return included


def scatter_of_objective() -> InputError:
    """The refusal of a pair that cannot work."""
    return InputError(
        "The scatter of `stochastic=True` or `observation_noise=True` cannot pass "
        "through an `objective` or a `posterior_transform`, as the outputs' scatters "
        "may be correlated. Let the simulator return that response as an output of its "
        "own."
    )
