"""The model of several fidelities: the usual transforms, around the levels' kernel."""

import numpy as np
import torch
from botorch.models import SingleTaskGP

from botorch_glw.models._assembly import assemble
from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._marginal_likelihood import NUGGET, Optimum
from botorch_glw.models._runs import Runs
from botorch_glw.models.parts._levels import default_levels, kernel_of, latent, noise_of
from botorch_glw.posteriors._level_parts import LevelLikelihood, LevelMean


def assemble_levels(runs: Runs, column: np.ndarray, fit: Fit) -> SingleTaskGP:
    """The model in eval mode. `column` has each run's fidelity."""
    assert runs.fidelities is not None
    levels = list(fit.levels) or default_levels(runs)
    target, keys = levels[-1], torch.tensor(runs.fidelities)
    unused = Optimum(0.0, 2.5, np.zeros(runs.dim + 1), 0.0, 1.0, NUGGET)
    wide = fit.hypothesis.but(inputs=fit.hypothesis.inputs.widened())
    model = assemble(
        runs.but(X=np.c_[runs.X, column]),
        Fit(0.0, wide, unused, target.centre, target.scale),
    )
    means = [(level.centre - target.centre) / target.scale for level in levels]
    model.covar_module = kernel_of(levels, runs.fidelities, target.scale)
    model.mean_module = LevelMean(keys, torch.tensor(means, dtype=torch.double))
    noise = torch.from_numpy(
        noise_of(latent(runs, fit.hypothesis), levels, target.scale)
    )
    if isinstance(runs.noise, np.ndarray):
        model.likelihood.noise_covar.noise = noise
    else:  # Its `noise` is the target's.
        each = noise[np.unique(runs.level, return_index=True)[1]]
        model.likelihood = LevelLikelihood(keys.clone(), each / each[-1]).double()
        model.likelihood.noise = each[-1:]
        model.likelihood.requires_grad_(runs.noise is None)
    return model.eval()
