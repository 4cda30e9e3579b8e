"""Leave-one-out predictions of an exact GP that is not on the fast path."""

from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP

from botorch_glw.posteriors._base import LeaveOneOut, stable_root
from botorch_glw.posteriors._reading import as_numpy, read_outcome


@torch.no_grad()
def dense_leave_one_out(model: Any) -> LeaveOneOut | None:
    """Beneath the warp, from the model's own kernel. None for any other model."""
    outcome = read_outcome(model)
    if (
        not isinstance(model, SingleTaskGP)
        or model.train_targets.ndim != 1
        or not outcome
    ):
        return None
    X = model.train_inputs[0]
    prior = model.likelihood(model.forward(X), X)
    targets = model.train_targets.cpu().double()
    precision = torch.cholesky_inverse(stable_root(prior.covariance_matrix.to(targets)))
    errors = precision @ (targets - prior.mean.to(targets)) / precision.diagonal()
    offset, scale, _ = outcome
    values = offset + scale * as_numpy(targets)
    std = scale * as_numpy(precision.diagonal().rsqrt())
    mean = values - scale * as_numpy(errors)
    taken = np.ones(len(values), bool)
    return LeaveOneOut(values, mean, std, taken, ~taken)
