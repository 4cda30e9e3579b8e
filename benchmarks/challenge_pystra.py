"""PySTRA's active learning on the challenge, with up to twice the budget.

It needs Python 3.12, so give it an environment of its own:

    pip install pystra==2.0.0 scikit-learn openturns tqdm
    pip install --no-deps otbenchmark==0.2.1
"""

import csv
import warnings

import numpy as np
import pystra
from pystra.active_learning import ActiveLearning, SubsetSimulationEstimator

from benchmarks import common
from benchmarks.challenge_problems import SEEDS, problems


def run(name, seed):
    """PySTRA works in the standard normal space, so the problem is given in that."""
    problem, model = problems()[name], pystra.StochasticModel()
    dim = problem.p_x.getDimension()
    to_inputs = problem.p_x.getInverseIsoProbabilisticTransformation()
    for i in range(dim):
        model.add_variable(pystra.Normal(f"z{i}", 0, 1))

    def margin(**scores):
        Z = np.column_stack([np.atleast_1d(scores[f"z{i}"]) for i in range(dim)])
        return np.ravel(problem.g(to_inputs(Z))) - problem.threshold

    first = max(30, 5 * dim)  # Its default.
    analysis = ActiveLearning(
        model,
        pystra.LimitState(margin),
        estimator=SubsetSimulationEstimator(),
        max_iterations=2 * problem.budget - first,
        rng=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        result = analysis.run()
    ratio = result.failure_probability / problem.probability
    return [
        name,
        seed,
        result.n_limit_state_evaluations,
        f"{ratio:.4g}",
        int(result.converged),
    ]


def main():
    with (common.RESULTS / "challenge_pystra.csv").open("w", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", "seed", "runs", "estimate", "stopped"])
        for name, problem in problems().items():
            if problem.p_x.getDimension() <= 20:
                writer.writerow(run(name, SEEDS[0]))


if __name__ == "__main__":
    main()
