"""The one search that fits a surrogate.

Each part is a function `(runs, earlier, search) -> Fit`. Where the runs show nothing of
its kind, it returns `search(runs)`, which is the best fit of the parts after it.
Otherwise it calls that on the runs as it would have them, adds what it knows, and
returns whatever has the least score. To add a hypothesis, add its part to `PARTS`.
"""

from botorch_glw._compute.threads import serial_blas
from botorch_glw.models._hypothesis import Fit
from botorch_glw.models._runs import Runs
from botorch_glw.models._transforms import best_transforms
from botorch_glw.models.parts._additive import with_main_effects
from botorch_glw.models.parts._categories import with_categories
from botorch_glw.models.parts._censoring import with_censoring
from botorch_glw.models.parts._jumps import with_jump
from botorch_glw.models.parts._lattice import with_lattice
from botorch_glw.models.parts._lengths import with_other_lengths
from botorch_glw.models.parts._levels import with_levels
from botorch_glw.models.parts._modes import with_modes
from botorch_glw.models.parts._outliers import with_outliers
from botorch_glw.models.parts._projection import with_projection
from botorch_glw.models.parts._rounding import with_rounding
from botorch_glw.models.parts._scatter import with_scatter

PARTS = (
    with_levels,
    with_scatter,
    with_rounding,
    with_lattice,
    with_jump,
    with_modes,
    with_censoring,
    with_outliers,
    with_other_lengths,
    with_main_effects,
    with_projection,
    with_categories,
)


def search(runs: Runs, earlier: Fit | None, first: int = 0) -> Fit:
    """The best fit with the parts from the `first` on.

    Raises:
        LinAlgError: If no covariance can be factorized.
    """
    with serial_blas():
        if first == len(PARTS) or (runs.p_x is None and runs.fidelities is None):
            return best_transforms(runs, earlier)
        return PARTS[first](runs, earlier, lambda own: search(own, earlier, first + 1))
