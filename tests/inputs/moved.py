"""Problems whose box or quantiles commit 0135dfc had otherwise: `p_x` and `bounds`."""

import math

from scipy import stats
from torch import distributions as td

LOAD = td.TransformedDistribution(td.Gumbel(50.0, 8.0), td.AffineTransform(0, 1e3))
LOGISTIC = td.TransformedDistribution(td.Uniform(0.0, 1.0), td.SigmoidTransform().inv)
PROBLEMS = {
    "clamped": ([LOAD, td.Gumbel(1.0, 2.0), stats.lognorm(0.3)], None),
    "clamped_in_a_box": ([LOAD], [[3e4], [1.5e5]]),
    "turn": ([stats.vonmises(2.0, loc=1.0)], [[0], [2 * math.pi]]),
    "wrapped": ([stats.wrapcauchy(0.4, loc=1.0)], [[0], [2 * math.pi]]),
    "tail": ([stats.geninvgauss(2.3, 1.5), stats.vonmises(30.0)], None),
}
