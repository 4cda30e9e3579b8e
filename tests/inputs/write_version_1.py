"""Wrote `version_1/`, with the package as it was at commit 0135dfc. Never rerun it."""

import functools
import pickle
from pathlib import Path

from moved import LOAD, PROBLEMS
from scipy import stats
from torch import distributions as td

import botorch_glw as glw

folder = Path(__file__).with_name("version_1")
folder.mkdir()
# A study's file does not depend on the number of candidates, which were slow to draw.
few = functools.partial(glw.CandidateSet.from_distribution, n=64)
glw.CandidateSet.from_distribution = few
for name, (p_x, bounds) in PROBLEMS.items():
    study = glw.Study(p_x, bounds, path=folder / f"{name}.db")
    X = study.ask(2)
    study.tell(X, X.sum(dim=1))

saved = {
    "copula": glw.GaussianCopula([LOAD, stats.vonmises(2.0, 1.0)], [[1, 0], [0, 1]]),
    "turn": few(*PROBLEMS["turn"]),
}
(folder / "marginals.pickle").write_bytes(pickle.dumps(saved))
# torch's pickle of an inverse transform leaves out what it is the inverse of.
logit = td.TransformedDistribution(td.Uniform(0.1, 0.9), td.SigmoidTransform().inv)
(folder / "broken.pickle").write_bytes(pickle.dumps(few([logit])))
