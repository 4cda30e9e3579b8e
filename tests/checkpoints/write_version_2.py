"""Wrote `version_2/`, with the package as it was at commit 664a03c. Never rerun it.

`expected` holds what that release computed from the objects beside it.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RQKernel
from scipy import stats
from torch import distributions

import botorch_glw as glw
from botorch_glw import test_functions
from tests.checkpoints.problems import STUDIES, period, worst

warnings.simplefilter("ignore")
folder = Path(sys.argv[1])
folder.mkdir()

answers = {}
for name, (arguments, f, budget, level) in STUDIES.items():
    study = glw.Study(**arguments, path=folder / f"{name}.db")
    study.run(f, budget, progress=False)
    (folder / f"{name}.db.lock").unlink()
    answers[name] = {
        "X": study.X.tolist(),
        "Y": study.Y.tolist(),
        "messages": study.failure_messages,
        "exceedance": float(study.response().exceedance(level)),
    }
(folder / "answers.json").write_text(json.dumps(answers))

rng = np.random.default_rng(0)
copula = glw.GaussianCopula(
    {"a": stats.norm(), "b": stats.norm()}, [[1, 0.3], [0.3, 1]]
)
candidates = glw.CandidateSet.from_distribution(copula, n=512)
X = candidates.X[::13].clone()
total = X.sum(dim=1, keepdim=True)
smooth = total + 0.5 * X[:, :1].sin()
diverged = smooth.clone()
diverged[7] = 1e4
scattered = candidates.X[::4].clone()
levels = torch.cat([X, (torch.arange(len(X))[:, None] % 3 == 0).double()], dim=1)
wide = glw.CandidateSet.from_distribution([stats.norm()] * 21, n=256)
top = candidates.with_fixed_features({2: 1.0})


def fit(X, Y, candidates=candidates, **options):
    return glw.fit_surrogate(X, Y, candidates=candidates, **options)


models = {
    "plain": glw.fit_surrogate(X, smooth, candidates.bounds),
    "smooth": fit(X, smooth),
    "exponential": fit(X, smooth.exp()),
    "clipped": fit(X, smooth.clamp(min=0)),
    "jump": fit(X, total + 5 * (total > 1)),
    "outlier": fit(X, diverged),
    "variances": fit(X, smooth, noise=torch.linspace(1e-5, 1e-4, len(X))),
    "noisy": fit(X, smooth + 0.05 * torch.tensor(rng.normal(size=(40, 1))), noise=None),
    "random": fit(
        scattered,
        scattered.sum(dim=1) + 0.3 * torch.tensor(rng.normal(size=128)),
        stochastic=True,
    ),
    "outputs": fit(X, torch.cat([smooth, X[:, :1].exp()], dim=1)),
    "fidelities": fit(levels, smooth * (0.8 + 0.2 * levels[:, 2:]), fidelity=True),
    "quadratic": fit(wide.X[:80], wide.X[:80].square().sum(dim=1) / 20, wide),
    "stock": SingleTaskGP(
        X,
        smooth,
        covar_module=RQKernel(),
        input_transform=Normalize(2, bounds=candidates.bounds),
    ).eval(),
}
sets = dict.fromkeys(models, candidates) | {"fidelities": top, "quadratic": wide}
focus, cache = glw.Focus("upper", threshold=4.0), glw.PosteriorCache(candidates)
model, adaptive = models["smooth"], glw.AdaptiveLikelihoodWeighted
acquisitions = {
    kind.__name__: kind(model, candidates, cache=cache, X_pending=X[:1] + 0.3)
    for kind in (
        glw.LikelihoodWeighted,
        glw.GeneralizedLikelihoodWeighted,
        glw.LogGeneralizedLikelihoodWeighted,
        glw.IntegratedLikelihoodWeighted,
        glw.LikelihoodWeightedUpperConfidenceBound,
        adaptive,
    )
} | {
    "focus": adaptive(model, candidates, focus=focus),
    "objective": adaptive(models["outputs"], candidates, objective=worst, focus=focus),
    "random": adaptive(models["random"], candidates),
    "fidelities": glw.MultiFidelityLikelihoodWeighted(
        models["fidelities"], candidates, {0.0: 0.2, 1.0: 1.0}
    ),
}
from_model = glw.ResponseDistribution.from_model
responses = {
    name: from_model(own, sets[name], objective=worst if name == "outputs" else None)
    for name, own in models.items()
} | {
    "focus": from_model(model, candidates, focus=focus, bandwidth=0.2),
    "noise": from_model(models["noisy"], candidates, observation_noise=True),
    "values": glw.ResponseDistribution(candidates.X[:, 0], candidates.weights),
}
normal = distributions.Normal(torch.tensor(0.0, dtype=torch.double), 0.5)
inputs = {
    "height": stats.weibull_min(1.5, scale=2.8),
    "period": period,
    "count": stats.poisson(3),
    "depth": 2.0,
    "heading": stats.vonmises(2.0),
    "factor": distributions.TransformedDistribution(
        normal, distributions.ExpTransform()
    ),
}
study = glw.Study(candidates, focus=focus)
study.tell(X, [*smooth[:-1, 0].tolist(), None], torch.full((len(X),), torch.nan))
study.ask()
posterior = models["exponential"].posterior(X[:3] + 0.1)
checkpoint = {
    "copula": copula,
    "candidates": sets,
    "kinds": glw.CandidateSet.from_distribution(inputs, {"height": (0, 9)}, n=128),
    "grid": glw.CandidateSet.from_points(X, copula),
    "samples": glw.CandidateSet.from_samples(X),
    "cache": cache,
    "models": models,
    "state_dicts": {name: own.state_dict() for name, own in models.items()},
    "posterior": posterior,
    "acquisitions": acquisitions,
    "responses": responses,
    "event": responses["focus"].event(4.0, "upper"),
    "study": study,
    "problems": [getattr(test_functions, name)() for name in ("Borehole", "ShipRoll")],
    "names": [getattr(glw, name) for name in glw.__all__],
}
checkpoint["expected"] = {
    "means": {n: m.posterior(sets[n].X[:64]).mean.detach() for n, m in models.items()},
    "posterior": posterior.mean.detach(),
    "picks": {n: glw.optimize_acqf_mcdo(a)[0] for n, a in acquisitions.items()},
    "exceedance": {n: r.exceedance([1.5, 2.5]) for n, r in responses.items()},
    "study": study.response().exceedance(4.0),
    "text": str(checkpoint["event"]),
}
for own in models.values():  # GPyTorch's caches are large, and no part of a model.
    own.train()
    own.eval()
torch.save(checkpoint, folder / "objects.pt")
