"""The examples' probabilities by line sampling of the solver, with no surrogate.

    python examples/reference.py cell 100
    python examples/reference.py column 50
    python examples/reference.py footing 100

In normal scores, each line runs from a random point along the direction of one mode. If
it fails from the distance t on, it holds the probability Phi(-t), and the mean over
lines is unbiased for any direction. With several modes, each counts only the points
that lie further along its own direction than along another's.

A random field is built here from the eigenvectors of its correlation matrix, and not by
the package, so the reference checks that too.
"""

import contextlib
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from botorch_glw import Censored, Program, distribution

# Each file, and for each mode a point on its side, from which to take a gradient.
EXAMPLES = {
    "cell": ("memory_cell/cell.toml", [[1, -1, 0, 0, 0, 0], [-1, 1, 0, 0, 0, 0]]),
    "column": ("column/column.toml", [[3.5, 0.6, -1.4, -0.8, 0]]),
    "footing": ("footing/footing.toml", [[2.6, *[-0.3] * 65]]),
}
DESCRIPTIONS = "unit", "about", "characteristic"
NEAR, FAR = 2.0, 6.0  # Every line must be safe at the first, and may end at the second.


class Margin:
    """The relative distance from the limit, at normal scores. Below 0 it fails."""

    def __init__(self, path: Path, folder: str) -> None:
        file = tomllib.loads(path.read_text())
        (self.output,) = file["outputs"].values()
        self.sign = 1 if "fails_above" in self.output else -1
        self.limit = self.output.pop("fails_above" if self.sign > 0 else "fails_below")
        self.inputs, self.runs, options = file["inputs"], 0, file["simulator"]
        for entry in (self.output, *self.inputs.values()):
            for key in DESCRIPTIONS if isinstance(entry, dict) else ():
                entry.pop(key, None)
        self.laws, self.roots = {}, {}
        for name, entry in list(self.inputs.items()):
            if isinstance(entry, dict):
                self.roots[name] = self.root_of(name, entry, path.parent)
                self.laws[name] = distribution(**entry)
        if "censored" in options:
            options["censored"]["tail"] = "upper" if self.sign > 0 else "lower"
        with contextlib.chdir(path.parent):
            self.program = Program(outputs=file["outputs"], folder=folder, **options)

    def root_of(self, name: str, entry: dict, home: Path) -> np.ndarray:
        """The symmetric root of an input's correlation. It takes a field's keys out."""
        if "points" not in entry:
            return np.ones(1)
        assert entry.pop("correlation") == "exponential"
        points = np.loadtxt(home / entry.pop("points"), delimiter=",", skiprows=1)
        self.inputs[f"{name}.at"] = points
        scaled = points / entry.pop("length")
        values, vectors = np.linalg.eigh(np.exp(-cdist(scaled, scaled)))
        return vectors * values**0.5 @ vectors.T

    def __call__(self, z: np.ndarray) -> float:
        self.runs += 1
        x = {}
        for name, root in self.roots.items():
            own, z = np.split(z, [len(root)])
            x[name] = self.laws[name].isf(stats.norm.sf(root @ own))
        (y,) = self.program(self.inputs | x).values()
        return -1.0 if isinstance(y, Censored) else self.sign * (1 - y / self.limit)


def direction(margin: Margin, z: np.ndarray) -> np.ndarray:
    slopes = margin(z) - np.array([margin(z + 0.1 * e) for e in np.eye(len(z))])
    return slopes / np.linalg.norm(slopes)


def along_a_line(margin: Margin, z: np.ndarray, own: np.ndarray, others: list) -> float:
    """The probability of failure on the line through `z`, in the mode's own part."""
    z = z - (z @ own) * own
    start = max([-np.inf, *(z @ other / (1 - own @ other) for other in others)])
    known: dict[float, float] = {}

    def at(t: float) -> float:
        if t not in known:
            known[t] = margin(z + t * own)
        return known[t]

    near = max(start, NEAR)
    if at(near) <= 0:
        assert near == start, "The line fails too near the origin."
        return stats.norm.sf(start)
    if at(FAR) > 0:
        return 0.0
    return stats.norm.sf(optimize.brentq(at, near, FAR, xtol=0.004))


def reference(name: str, lines: int) -> tuple[float, float, int]:
    """The probability, its standard error, and the number of runs."""
    path, points = EXAMPLES[name]
    with tempfile.TemporaryDirectory() as folder:
        margin = Margin(Path(__file__).parent / path, folder)
        modes = [direction(margin, np.array(point, float)) for point in points]
        found = np.zeros(lines)
        generator = np.random.default_rng(0)
        for k, own in enumerate(modes):
            Z = generator.standard_normal((lines, len(own)))
            others = modes[:k] + modes[k + 1 :]
            found += [along_a_line(margin, z, own, others) for z in Z]
    return found.mean(), stats.sem(found), margin.runs


if __name__ == "__main__":
    p, error, runs = reference(sys.argv[1], int(sys.argv[2]))
    print(f"{p:.3e}, with a standard error of {error / p:.1%}, from {runs} runs")
