"""Input distributions and candidate sets, as old pickles hold them."""

from typing import Any

from botorch_glw.inputs._blocks import StudentCopula, TabulatedCopula
from botorch_glw.inputs._conditional import Conditional
from botorch_glw.inputs._density import EstimatedDensity, KnownDensity
from botorch_glw.inputs._joint import JointDistribution
from botorch_glw.inputs.univariate._discrete import Discrete
from botorch_glw.inputs.univariate._marginals import Marginal
from botorch_glw.inputs.univariate._torch import FromTorch
from botorch_glw.sampling._mixture import BoxedInputs
from botorch_glw.sampling._quadrature import Quadrature

_KINDS = (
    *(StudentCopula, TabulatedCopula, Conditional, EstimatedDensity, KnownDensity),
    *(Discrete, JointDistribution, Marginal, FromTorch, BoxedInputs, Quadrature),
)
for _kind in _KINDS:
    _kind.__module__ = "botorch_glw._pickles"

NAMES: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}
NAMES["_FromTorch"] = FromTorch
