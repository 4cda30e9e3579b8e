"""Tables are read by their labels wherever a loop takes them."""

import pandas as pd
import torch
from scipy.stats import norm

import botorch_glw as glw
from tests.helpers import design, wavy

CANDIDATES = glw.CandidateSet.from_distribution({"a": norm(), "b": norm()}, n=256)
X = design(12)
TABLE = pd.DataFrame({"b": X[:, 1], "a": X[:, 0]}, index=range(100, 112))


def test_a_fit_and_an_acquisition_read_columns_and_rows_by_label():
    y = pd.Series(wavy(X)[:, 0], TABLE.index)
    plain = glw.fit_surrogate(X, wavy(X), candidates=CANDIDATES)
    model = glw.fit_surrogate(TABLE, y[::-1], candidates=CANDIDATES)
    assert torch.equal(model.train_targets, plain.train_targets)
    assert torch.equal(model.train_inputs[0], plain.train_inputs[0])
    acqf = glw.LikelihoodWeighted(model, CANDIDATES, X_pending=TABLE[:2] + 1)
    assert torch.equal(acqf.X_pending, X[:2] + 1)
    assert torch.equal(acqf(TABLE + 0.5), acqf(X[:, None] + 0.5))


def test_weights_are_paired_with_values_by_label():
    values, weights = pd.Series({"p": 1.0, "q": 2.0}), pd.Series({"q": 0.1, "p": 0.9})
    assert glw.ResponseDistribution(values, weights).quantile(0.5) == 1.0
