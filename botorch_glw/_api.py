"""The public names, which `botorch_glw` imports when the first of them is used."""

from botorch_glw._exceptions import (
    FailureWarning,
    FitWarning,
    InputError,
    ResolutionWarning,
    StorageError,
    StudyError,
    SurrogateWarning,
    UnsupportedModelError,
)
from botorch_glw._load import load
from botorch_glw.acquisition._adaptive import AdaptiveLikelihoodWeighted
from botorch_glw.acquisition._base import PointwiseAcquisitionFunction
from botorch_glw.acquisition._likelihood_weighted import (
    GeneralizedLikelihoodWeighted,
    IntegratedLikelihoodWeighted,
    LikelihoodWeighted,
    LikelihoodWeightedUpperConfidenceBound,
    LogGeneralizedLikelihoodWeighted,
)
from botorch_glw.acquisition._mcdo import optimize_acqf_mcdo
from botorch_glw.acquisition._multi_fidelity import MultiFidelityLikelihoodWeighted
from botorch_glw.design._design import Design, find_design, fragility_curve
from botorch_glw.gp._cache import PosteriorCache
from botorch_glw.inputs._candidates import CandidateSet
from botorch_glw.inputs._copula import GaussianCopula
from botorch_glw.inputs._distribution import distribution
from botorch_glw.inputs._fields import RandomField
from botorch_glw.inputs._observed import Observed
from botorch_glw.inputs._ranges import Range
from botorch_glw.loop._design import initial_design
from botorch_glw.loop._failures import avoid_failures
from botorch_glw.loop._stopping import StoppingRule
from botorch_glw.models._series import Series
from botorch_glw.models._surrogate import fit_surrogate
from botorch_glw.programs._program import Program
from botorch_glw.response._distribution import ResponseDistribution, log_pdf_error
from botorch_glw.response._event import Event
from botorch_glw.response._focus import Censored, Focus
from botorch_glw.response._search import ModeSearch
from botorch_glw.response._verification import Verification
from botorch_glw.study._study import Study
