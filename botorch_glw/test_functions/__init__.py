"""Test problems. Each is a BoTorch `BaseTestProblem` with `bounds` and `p_x`."""

from botorch_glw import _pickles
from botorch_glw.test_functions._borehole import Borehole
from botorch_glw.test_functions._gaussian_process_draw import GaussianProcessDraw
from botorch_glw.test_functions._logistic import Logistic
from botorch_glw.test_functions._oscillator import Oscillator
from botorch_glw.test_functions._pandemic import Pandemic
from botorch_glw.test_functions._ship_roll import ShipRoll

__all__ = [
    "Borehole",
    "GaussianProcessDraw",
    "Logistic",
    "Oscillator",
    "Pandemic",
    "ShipRoll",
]

_pickles.publish(__name__, globals())
