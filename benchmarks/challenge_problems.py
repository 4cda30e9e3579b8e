"""TNO's black-box reliability challenge, as the package otbenchmark 0.2.1 ships it.

This file needs neither torch nor botorch-glw, so that the peer can import it too.
"""

import functools
from typing import Any, NamedTuple

import openturns as ot

# Where the shipped probability is rough.
REFERENCES = {
    "RP38": 8.067e-3,
    "RP54": 9.906e-4,
    "RP57": 2.823e-2,
    "RP60": 4.484e-2,
    "RP63": 3.769e-4,
    "RP77": 2.691e-7,
    "RP89": 5.470e-3,
    "RP107": 2.8665e-7,
    "RP111": 8.035e-7,
}
SEEDS = (100, 101)


class Problem(NamedTuple):
    """Failure is `g` below `threshold`. `g` maps `n x d` points to `n x 1`."""

    p_x: Any
    g: Any
    threshold: float
    probability: float

    @property
    def budget(self):
        dim = self.p_x.getDimension()
        return 50 if dim <= 3 else 75 if dim <= 10 else 100 if dim <= 20 else 300


def _rp77(x):
    return [x[0] - x[1] - x[2] if x[2] <= 5 else x[2] - x[1]]


def _rp110(x):
    first = 0.85 - 0.1 * x[0] if x[0] <= 3.5 else 4 - x[0]
    return [min(first, 2.3 - x[1] if x[1] <= 2 else 0.5 - 0.1 * x[1])]


@functools.cache
def problems():
    """Every problem, by name."""
    ot.ComposedDistribution = ot.JointDistribution  # Its name in older releases.
    symbolic = ot.SymbolicFunction

    def function(inputs, *rest):  # OpenTURNS 1.28 cannot parse the two with an "if".
        if str(rest[-1]).startswith("if (x"):
            return ot.PythonFunction(
                len(inputs), 1, _rp77 if len(inputs) == 3 else _rp110
            )
        return symbolic(inputs, *rest)

    import otbenchmark

    ot.SymbolicFunction = function
    try:
        shipped = otbenchmark.ReliabilityBenchmarkProblemList()
    finally:
        ot.SymbolicFunction = symbolic
    found = {}
    for problem in shipped:
        name, event = problem.getName(), problem.getEvent()
        p_x = event.getAntecedent().getDistribution()
        probability = REFERENCES.get(name, problem.getProbability())
        found[name] = Problem(
            p_x, event.getFunction(), event.getThreshold(), probability
        )
    return found
