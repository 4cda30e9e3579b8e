"""A GLW step with its model update, beside that of the authors' GPextreme.

Give the folder of a clone of umbrellagong/GPextreme, and install what it imports.
"""

import argparse
import functools
import importlib
import itertools
import sys

import numpy as np
from scipy.interpolate import InterpolatedUnivariateSpline

from benchmarks import common, speed_steps

SIZE, SIZES = 200_000, (100, 400, 1000)


def their_step(size, n, pause):
    """Three densities, the pick, `predict_grids_fast` and `fit_keep`."""
    gpr, utility, kernels = map(
        importlib.import_module,
        (
            "gpextreme.core.gpr",
            "gpextreme.core.utility",
            "sklearn.gaussian_process.kernels",
        ),
    )
    candidates = speed_steps.candidate_set(size)
    grid, weights = candidates.X.numpy(), candidates.weights.numpy()
    X, Y = (column.numpy() for column in speed_steps.data())
    y, first = Y[:, 0], n - 7
    gp = gpr.GaussianProcessRegressor(kernels.RBF(0.7, "fixed"), alpha=1e-8)
    gp.fit(X[:first], y[:first])
    cache = np.zeros((n + 8, len(grid)))
    cache[:first] = gp.kernel_(X[:first], grid)
    mean, variance = gp.alpha_ @ cache[:first], np.full(len(grid), 0.1)

    def step(k):
        std, total = np.sqrt(variance.clip(1e-10)), 0.0
        for values in (mean, mean + 3 * std, mean - 3 * std):
            levels, pdf = utility.custom_KDE(values, weights, 0.1).evaluate()
            total += weights / InterpolatedUnivariateSpline(levels, pdf)(values).clip(
                1e-16
            )
        (variance * total).argmax()
        gp.predict_grids_fast(X[k], y[k], grid, cache, mean, variance)
        gp.fit_keep(X[: k + 1], y[: k + 1])

    calls = (functools.partial(step, k) for k in range(first, n + 8))
    return speed_steps.median_time(speed_steps.paused(calls, pause))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    sys.path.insert(0, parser.parse_args().folder)
    pauses = 0.0, speed_steps.QUICK_SOLVER
    for kernel, pause in itertools.product(("rbf", "matern"), pauses):
        unit = functools.partial(their_step, pause=pause)
        times = speed_steps.loop_times(kernel, "glw 3 1", SIZE, SIZES, 60, unit, pause)
        rows = [
            [t["n"], 1e3 * t["step"], 1e3 * t["pass"], t["pass"] / t["step"]]
            for t in times
        ]
        title = f"In ms, on a draw of the {kernel} kernel, with runs of {pause:g} s"
        common.print_table(title, ["n", "A step", "Theirs", "Ratio"], rows)


if __name__ == "__main__":
    main()
