"""Generalized likelihood-weighted sampling of rare events, for BoTorch."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from botorch_glw._api import *  # noqa: F403

__all__ = [
    "AdaptiveLikelihoodWeighted",
    "CandidateSet",
    "Censored",
    "Design",
    "Event",
    "FailureWarning",
    "FitWarning",
    "Focus",
    "GaussianCopula",
    "GeneralizedLikelihoodWeighted",
    "InputError",
    "IntegratedLikelihoodWeighted",
    "LikelihoodWeighted",
    "LikelihoodWeightedUpperConfidenceBound",
    "LogGeneralizedLikelihoodWeighted",
    "ModeSearch",
    "MultiFidelityLikelihoodWeighted",
    "Observed",
    "PointwiseAcquisitionFunction",
    "PosteriorCache",
    "Program",
    "RandomField",
    "Range",
    "ResolutionWarning",
    "ResponseDistribution",
    "Series",
    "StoppingRule",
    "StorageError",
    "Study",
    "StudyError",
    "SurrogateWarning",
    "UnsupportedModelError",
    "Verification",
    "avoid_failures",
    "distribution",
    "find_design",
    "fit_surrogate",
    "fragility_curve",
    "initial_design",
    "load",
    "log_pdf_error",
    "optimize_acqf_mcdo",
]


def __getattr__(name: str) -> _typing.Any:
    """Import on first use, as torch takes seconds that a command may not need."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    api = vars(_importlib.import_module("botorch_glw._api"))
    globals().update({public: api[public] for public in __all__})
    return api[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
