"""The region in which runs give no usable result, as a GP that is positive there."""

import dataclasses

import numpy as np

from botorch_glw._checks import Array
from botorch_glw.gp._predictor import Observations, Output
from botorch_glw.gp._warps import SIGNS
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.models._fit import evidence
from botorch_glw.models._input_maps import InputMaps
from botorch_glw.models._observations import Runs
from botorch_glw.models._structures import best_single


def classifier(candidates: CandidateSet, outside: Array, inside: Array) -> Output:
    """Return the output of a region, given some points outside it and some inside.

    It is the model that also finds the surface across which a response jumps.
    """
    X = np.vstack([outside, inside])
    y = np.repeat([0.0, 1], [len(outside), len(inside)])
    maps = InputMaps(X, candidates.box, candidates, np.empty(0))
    runs = Runs(X, y, 0 * y, 0 * y, y < 0, maps, limits=SIGNS).enough()
    gp = evidence(fit := best_single(runs, None), runs)[0]
    prior = gp.prior.but(offset=fit.centre, scale=fit.scale)
    none = np.zeros(len(outside))
    known = Observations(outside, none, none)
    return Output((dataclasses.replace(gp, prior=prior),), runs=known)


def crashes_of(candidates: CandidateSet) -> Output | None:
    """Return the output of the region where runs crash, if that may be the event."""
    region = candidates.failing
    if region and region.meaning != "extrapolate":
        return classifier(candidates, region.succeeded, region.failed)
    return None
