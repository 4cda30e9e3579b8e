"""The private names in pickles of format 1, which named the files of that release.

Nothing is ever added here: see `_pickles`.
"""

import importlib
import sys
from types import ModuleType, SimpleNamespace

from torch.nn import Identity

from botorch_glw import _pickles as kept
from botorch_glw.inputs._copula import GaussianCopula
from botorch_glw.posteriors._cache import PosteriorCache

_MOVED = {
    "models._belief.ExactBelief": kept.ExactPosterior,
    "models._cache.PosteriorCache": PosteriorCache,
    "models._chunked.ChunkedBelief": kept.ChunkedPosterior,
    "models._factor.Factor": kept.Factor,
    "models._fit._Record": kept.FitRecord,
    "models._reading._identity": Identity(),
    "response._intervals.Doubt": SimpleNamespace,  # Read and dropped.
    "sampling._copula.GaussianCopula": GaussianCopula,
    "sampling._input_density.EstimatedDensity": kept.EstimatedDensity,
    "sampling._input_density.KnownDensity": kept.KnownDensity,
    "sampling._marginals.Marginal": kept.Marginal,
    "sampling._marginals._FromTorch": kept.FromTorch,
}


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


for _path, _target in _MOVED.items():
    _home, _name = f"botorch_glw.{_path}".rsplit(".", 1)
    setattr(_module(_home), _name, _target)
