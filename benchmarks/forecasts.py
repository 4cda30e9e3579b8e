"""Does the likelihood weight help small networks to forecast a chaotic burst?

The system is Roessler's, with a = b = 0.1 and c = 14. The forecast is the highest z
from 2 to 4 time units ahead, which is below 0.1 for half of the states and reaches 36.
Five networks of two layers of 24 units are trained by Adam. Of 2,048 states, 16 are
labelled at random and then 48 in batches of 8. The weighted loss multiplies each
squared error by p_x / p_y. The scores are on 8,192 unseen states, and the density's
has a bandwidth of 1.
"""

import csv
import functools
import itertools

import numpy as np
import torch
from botorch.models.ensemble import EnsembleModel

import botorch_glw as glw
from benchmarks import common

SEEDS = range(100, 110)  # None was used in development.
POOL, FIRST, BATCH, BUDGET = 2048, 16, 8, 64
STEP, BANDWIDTH = 0.04, 1.0
# Which states are labelled, and whether the loss is weighted.
METHODS = [
    ("random", False),
    ("variance", False),
    ("lw", False),
    ("lw", True),
    ("glw 3 1", False),
    ("glw 3 1", True),
    ("glw 3 1.4", False),
]
SCORES = ["density error", "error on the top 1%", "error on all"]


def advance(states, steps):
    """Yield the states of Rössler's system, by RK4. Its z is quiet between bursts."""

    def rate(s):
        x, y, z = s
        return np.array([-y - z, x + 0.1 * y, 0.1 + z * (x - 14)])

    s = states.T
    for _ in range(steps):
        a = rate(s)
        b = rate(s + STEP / 2 * a)
        c = rate(s + STEP / 2 * b)
        s = s + STEP / 6 * (a + 2 * b + 2 * c + rate(s + STEP * c))
        yield s.T


def attractor(n, seed):
    """`n` states, each at the end of its own long trajectory."""
    starts = np.random.default_rng(seed).uniform([-15, -15, 0], [15, 15, 0.1], (n, 3))
    last = next(itertools.islice(advance(starts, 2500), 2499, None))
    return torch.from_numpy(last.copy())


def next_burst(X):
    """The highest z from 2 to 4 time units ahead. A turn takes about 6."""
    heights = [s[:, 2] for s in advance(X.numpy(), 100)]
    return torch.from_numpy(np.max(heights[49:], axis=0))


class Networks(EnsembleModel):
    """Five networks of two hidden layers, trained side by side."""

    _num_outputs = 1

    def __init__(self, seed):
        super().__init__()
        random, sizes = torch.Generator().manual_seed(seed), (3, 24, 24, 1)
        self.layers = torch.nn.ParameterList(  # The last row of each is its bias.
            torch.randn(5, a + 1, b, generator=random) / a**0.5
            for a, b in itertools.pairwise(sizes)
        )

    def forward(self, X):
        h = (X.reshape(-1, 3).float() / 10).expand(5, -1, -1)
        for i, layer in enumerate(self.layers):
            h = torch.baddbmm(layer[:, -1:], h.tanh() if i else h, layer[:, :-1])
        return 10 * h.reshape(5, *X.shape[:-1], 1).movedim(0, -3)

    def fit(self, X, y, weights, steps):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.01, fused=True)
        for _ in range(steps):
            optimizer.zero_grad()
            ((self(X)[..., 0] - y).square() @ weights).sum().backward()
            optimizer.step()

    @torch.no_grad()
    def predict(self, X):
        return self(X).mean(dim=0)[:, 0].double()


class Variance(glw.PointwiseAcquisitionFunction):
    """The unweighted baseline."""

    def score(self, mean, variance, log_density):
        return variance


def acquisition(rule, model, pool):
    name, *numbers = rule.split()
    kinds = {
        "variance": Variance,
        "lw": glw.LikelihoodWeighted,
        "glw": glw.GeneralizedLikelihoodWeighted,
    }
    return kinds[name](model, pool, *map(float, numbers), bandwidth=BANDWIDTH)


def distribution(values):
    ones = torch.ones(len(values))
    return glw.ResponseDistribution(values, ones, bandwidth=BANDWIDTH)


def loss_weights(model, pool, rows, y):
    """p_x / p_y at the labelled states, with p_y from the forecasts and the labels."""
    values = model.predict(pool.X).index_put((rows,), y)
    return (pool.log_density[rows] - distribution(values).log_pdf(y)).softmax(dim=0)


def train(pool, rule, weighted, seed, budget, steps):
    """The ensemble, once `budget` states of the pool are labelled."""
    model = Networks(seed)
    rows = torch.arange(budget if rule == "random" else FIRST)  # Its order is random.
    for size in range(FIRST, budget + 1, BATCH):
        if size > len(rows):
            acqf = acquisition(rule, model, pool)
            new, _ = glw.optimize_acqf_mcdo(acqf, BATCH, X_avoid=pool.X[rows])
            rows = torch.cat([rows, (new[:, None] == pool.X).all(2).nonzero()[:, 1]])
        X = pool.X[rows[:size]]
        y, weights = next_burst(X), torch.full((size,), 1 / size).double()
        if weighted and size > FIRST:
            weights = loss_weights(model, pool, rows, y)
        model.fit(X, y, weights, steps * (4 if size == budget else 1))
    return model


@functools.cache
def unseen(n):
    X = attractor(n, 10**6)
    return X, next_burst(X)


def run(seed, methods=METHODS, size=POOL, budget=BUDGET, steps=150):
    """A row for each method, all on one pool."""
    pool, rows = glw.CandidateSet.from_samples(attractor(size, seed)), []
    X, y = unseen(4 * size)
    for rule, weighted in methods:
        forecast = train(pool, rule, weighted, seed, budget, steps).predict(X)
        squares = (forecast - y).square()
        scores = (
            glw.log_pdf_error(distribution(forecast), distribution(y)),
            squares[y > y.quantile(0.99)].mean().sqrt(),
            squares.mean().sqrt(),
        )
        loss = "weighted" if weighted else "plain"
        rows.append([rule, loss, seed, *(f"{score:.4g}" for score in scores)])
    return rows


def report(rows):
    scores = {
        key: np.array([row[3:] for row in rows if tuple(row[:2]) == key], dtype=float)
        for key in dict.fromkeys(tuple(row[:2]) for row in rows)
    }
    table = []
    for key, own in scores.items():
        wins = (own < scores["variance", "plain"]).sum(axis=0)
        cells = zip(np.median(own, axis=0), wins, strict=True)
        table.append([*key, *(f"{median:.3g} ({count})" for median, count in cells)])
    title = "Medians, and on how many seeds each beats the variance"
    common.print_table(title, ["Labels", "Loss", *SCORES], table)


def main():
    quick = common.parser(__doc__).parse_args().quick
    folder = common.output_folder(quick)
    if quick:
        rows = run(0, METHODS[1::4], 128, FIRST + BATCH, 10)
    else:
        rows = list(itertools.chain(*common.in_processes(run, SEEDS)))
    with (folder / "forecasts.csv").open("w") as file:
        header = ["labels", "loss", "seed", *SCORES]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    report(rows)


if __name__ == "__main__":
    main()
