"""Wrote `version_1.pt`, with the package as it was at commit 0135dfc. Never rerun it.

`expected` holds what that release computed from the objects beside it.
"""

import sys

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RQKernel
from scipy import stats
from torch import distributions

import botorch_glw as glw
from botorch_glw.test_functions import Logistic

ACQUISITIONS = (
    glw.LikelihoodWeighted,
    glw.GeneralizedLikelihoodWeighted,
    glw.LogGeneralizedLikelihoodWeighted,
    glw.IntegratedLikelihoodWeighted,
    glw.AdaptiveLikelihoodWeighted,
)

normal = distributions.Normal(torch.tensor(0.0, dtype=torch.double), 0.5)
copula = glw.GaussianCopula(
    [
        stats.norm(1, 2),
        distributions.TransformedDistribution(normal, distributions.ExpTransform()),
    ],
    [[1, 0.4], [0.4, 1]],
)
candidates = glw.CandidateSet.from_distribution(copula, n=256)
samples = glw.CandidateSet.from_samples(candidates.X[:64])
X, bounds = candidates.X[::10].clone(), candidates.bounds
Y = torch.sin(X[:, :1] / 2) + X[:, 1:].log()
model = glw.fit_surrogate(X, Y, bounds)
plain = SingleTaskGP(X, Y).eval()
chunked = SingleTaskGP(
    X, Y, covar_module=RQKernel(), input_transform=Normalize(2, bounds=bounds)
).eval()
cache = glw.PosteriorCache(candidates, max_bytes=2**20)
acquisitions = [
    kind(model, candidates, cache=cache, X_pending=X[:1] + 0.3) for kind in ACQUISITIONS
]
responses = {
    "fresh": glw.ResponseDistribution.from_model(model, candidates),
    "queried": glw.ResponseDistribution.from_model(model, samples),
    "plain": glw.ResponseDistribution.from_model(plain, samples),
    "chunked": glw.ResponseDistribution.from_model(chunked, samples),
    "values": glw.ResponseDistribution(candidates.X[:, 0], candidates.weights),
}
twins = responses | {"fresh": glw.ResponseDistribution.from_model(model, candidates)}
expected = {
    "moments": cache.moments(model),
    "picks": [glw.optimize_acqf_mcdo(acqf) for acqf in acquisitions],
    "exceedance": {name: r.exceedance(0.2) for name, r in twins.items()},
    "pdf": {name: r.pdf(0.2) for name, r in twins.items()},
}
checkpoint = {
    "X": X,
    "Y": Y,
    "model": model,
    "state_dict": model.state_dict(),
    "noisy model": glw.fit_surrogate(X, Y, bounds, noise=1e-3),
    "copula": copula,
    "candidates": candidates,
    "samples": samples,
    "fixed": candidates.with_fixed_features({0: 1.0}),
    "cache": cache,
    "acquisitions": acquisitions,
    "responses": responses,
    "problem": Logistic(),
    "names": [getattr(glw, name) for name in glw.__all__],
    "expected": expected,
}
torch.save(checkpoint, sys.argv[1])
