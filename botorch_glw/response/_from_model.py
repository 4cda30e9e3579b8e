"""A model's posterior, pushed through p_x."""

import numpy as np
from botorch.models.model import Model

from botorch_glw.posteriors._base import ScalarPosterior
from botorch_glw.posteriors._link import IDENTITY
from botorch_glw.posteriors._linked import split
from botorch_glw.posteriors._reading import (
    dtype_and_device,
    training_inputs,
)
from botorch_glw.posteriors._row_store import RowStore
from botorch_glw.posteriors._scatter import ScatterPosterior
from botorch_glw.response._estimate import Estimate
from botorch_glw.response._surrogate import SurrogateResponse
from botorch_glw.sampling._quadrature import Quadrature
from botorch_glw.sampling._scatter import ScatterQuadrature


def estimate_of(
    model: Model,
    posterior: ScalarPosterior,
    rule: Quadrature,
    store: RowStore,
    bandwidth: float | None,
) -> Estimate:
    """The core of `from_model`, given the model's posterior. It checks nothing."""
    (latent, link), device = split(posterior), dtype_and_device(model)[1]
    mean, variance = store.moments(latent)
    samples = training_inputs(model, rule.dim)
    if isinstance(latent, ScatterPosterior):
        rule = ScatterQuadrature.of(rule)
        copies = len(rule.X) // len(mean)
        first, second = (
            (np.tile(m, copies), np.tile(v, copies))
            for m, v in store.scatter_moments(latent)
        )
        mean, variance = latent.combined(rule.X[:, -1], first, second)
    source = SurrogateResponse(latent.snapshot(), rule, mean, variance, samples, link)
    values = mean if link == IDENTITY else link(mean)
    return Estimate(values, rule.weights, bandwidth, source, device)
