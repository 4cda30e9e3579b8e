"""The names that a pickle may hold, all of which are kept for good.

A pickle names a class by its `__module__`. Public classes and functions are given their
public module, and the private classes in `KEPT` this one, so any of them may move. A
class that changes its attributes reads the old ones in its `__setstate__`.
"""

import sys

from botorch_glw.inputs._blocks import StudentCopula, TabulatedCopula
from botorch_glw.inputs._conditional import Conditional
from botorch_glw.inputs._density import EstimatedDensity, KnownDensity
from botorch_glw.inputs._discrete import Discrete
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs._marginals import Marginal
from botorch_glw.inputs._torch import FromTorch
from botorch_glw.models._difference import Level
from botorch_glw.models._fidelity import LevelsRecord
from botorch_glw.models._fit import FitRecord
from botorch_glw.models._input_maps import InputMap
from botorch_glw.models._likelihood import Optimum
from botorch_glw.models._selection import Hyperparameters, ScatterFit
from botorch_glw.posteriors._chunked import ChunkedPosterior
from botorch_glw.posteriors._exact import ExactPosterior
from botorch_glw.posteriors._factor import Factor
from botorch_glw.posteriors._level_parts import LevelKernel, LevelLikelihood, LevelMean
from botorch_glw.posteriors._levels import LevelsPosterior
from botorch_glw.posteriors._link import Link
from botorch_glw.posteriors._linked import LinkedPosterior
from botorch_glw.posteriors._objective import ObjectivePosterior
from botorch_glw.posteriors._parts import (
    InputScales,
    ResponsePosterior,
    ResponseScale,
    ScatterLikelihood,
    SiteLikelihood,
)
from botorch_glw.posteriors._scatter import NoiseScale, ScatterPosterior
from botorch_glw.posteriors._trend import QuadraticMean
from botorch_glw.response._estimate import Estimate
from botorch_glw.response._surrogate import SurrogateResponse
from botorch_glw.sampling._mixture import BoxedInputs
from botorch_glw.sampling._quadrature import Quadrature
from botorch_glw.sampling._scatter import ScatterInputs, ScatterQuadrature

KEPT = (
    ResponsePosterior,
    InputMap,
    InputScales,
    Link,
    LinkedPosterior,
    ObjectivePosterior,
    ResponseScale,
    NoiseScale,
    ScatterFit,
    ScatterInputs,
    ScatterLikelihood,
    ScatterPosterior,
    ScatterQuadrature,
    SiteLikelihood,
    QuadraticMean,
    BoxedInputs,
    ChunkedPosterior,
    Estimate,
    EstimatedDensity,
    ExactPosterior,
    Factor,
    FitRecord,
    FromTorch,
    Hyperparameters,
    JointDistribution,
    KnownDensity,
    Marginal,
    Optimum,
    Quadrature,
    SurrogateResponse,
    Conditional,
    Discrete,
    StudentCopula,
    TabulatedCopula,
    Level,
    LevelKernel,
    LevelLikelihood,
    LevelMean,
    LevelsPosterior,
    LevelsRecord,
)

for _kind in KEPT:
    _kind.__module__ = __name__


def publish(module: str) -> None:
    """Make `module` the home of every name in its `__all__`."""
    namespace = vars(sys.modules[module])
    for name in namespace["__all__"]:
        namespace[name].__module__ = module
