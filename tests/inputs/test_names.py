import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import expon, norm

from botorch_glw import CandidateSet, GaussianCopula, InputError
from tests.helpers import through_a_pickle

NAMED = {"wind": expon(), "height": norm(3, 1)}
TABLE = {"wind": [0.5, 1.0, 4.0], "height": [2.0, 3.5, 3.0]}


@pytest.mark.parametrize("join", [lambda m: m, lambda m: GaussianCopula(m, np.eye(2))])
def test_a_dict_is_its_values_with_names(join):
    named = CandidateSet.from_distribution(join(NAMED), n=32)
    plain = CandidateSet.from_distribution(join(list(NAMED.values())), n=32)
    assert torch.equal(named.X, plain.X) and plain.names is None
    assert named.names == through_a_pickle(named).names == ["wind", "height"]


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_table_names_its_columns(kind):
    for c in (
        CandidateSet.from_samples(kind(TABLE)),
        CandidateSet.from_points(kind(TABLE), [expon(), norm(3, 1)]),
    ):
        assert c.names == ["wind", "height"] and c.X[2].tolist() == [4.0, 3.0]


def test_numbered_columns_are_no_names():
    assert CandidateSet.from_samples(pd.DataFrame(np.eye(3))).names is None


def test_points_are_matched_to_a_named_p_x():
    table = {"note": list("abc"), " Height": TABLE["height"], "wind": TABLE["wind"]}
    c = CandidateSet.from_points(pd.DataFrame(table), NAMED)
    assert c.names == ["wind", "height"] and c.X[2].tolist() == [4.0, 3.0]


def test_fixed_columns_get_names_of_their_own():
    c = CandidateSet.from_distribution({"x0": norm(), "b": norm()}, n=8)
    assert c.with_fixed_features({0: 1, -1: 2}).names == ["x0_", "x0", "b", "x3"]


@pytest.mark.parametrize(
    ("X", "p_x", "cause"),
    [
        (TABLE, {0: norm(), 1: norm()}, r"must be text, but they are \[0, 1\]"),
        (TABLE, {"wind": norm(), "height": norm(0, -1)}, r"p_x\['height'\]"),
        ({"wind": [1.0]}, NAMED, "has no column 'height'"),
        (TABLE | {"height": [1.0]}, NAMED, r"X\['height'\]` has shape \(1,\)"),
        (TABLE | {"height": [1, None, 2]}, NAMED, r"X\['height'\]` must be finite"),
    ],
)
def test_errors_name_the_input(X, p_x, cause):
    with pytest.raises(InputError, match=cause):
        CandidateSet.from_points(X, p_x)


def test_thousands_of_inputs_are_refused_unread():
    with pytest.raises(InputError, match="20,000 inputs"):
        CandidateSet.from_distribution([None] * 20_000)
    with pytest.raises(InputError, match="20,000 inputs"):
        CandidateSet.from_samples(np.eye(3, 20_000))
