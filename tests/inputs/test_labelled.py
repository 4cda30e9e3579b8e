"""Whatever has labels is read by them, or refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from botorch_glw import CandidateSet, GaussianCopula, InputError
from botorch_glw._checks import as_array
from botorch_glw.inputs._labelled import labelled_runs, paired

P_X = {"u": norm(), "v": norm(10, 1), "w": norm(20, 1)}
ROWS = [[0.0, 10.0, 20.0], [1.0, 11.0, 21.0]]
SHUFFLED = pd.DataFrame(ROWS, columns=list(P_X))[["w", "u", "v"]]
MATRIX = np.array([[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]])
CORRELATION = pd.DataFrame(MATRIX, list(P_X), list(P_X))


def two_rows(*rows):
    return SHUFFLED.set_axis(pd.MultiIndex.from_arrays(rows), axis=1)


TABLES = {
    "frame": SHUFFLED,
    "dict": SHUFFLED.to_dict("list"),
    "records": SHUFFLED.to_dict("records"),
    "series": [row for _, row in SHUFFLED.iterrows()],
    "structured": SHUFFLED.to_records(),
    "units below": two_rows(["w", "u", "v"], ["m", "u", "s"]),
    "a title above": two_rows(["site"] * 3, ["W ", "u", "v"]),
    "a numbered column too": SHUFFLED.join(pd.DataFrame([5, 6])),
    "named tuples": list(SHUFFLED.itertuples()),
    "another case beside it": SHUFFLED.assign(U=7.0),
    "as text": SHUFFLED.astype(str),
}


@pytest.mark.parametrize("form", TABLES)
def test_points_are_read_by_their_headers(form):
    assert CandidateSet.from_points(TABLES[form], P_X).X.tolist() == ROWS


def test_inputs_without_names_go_by_their_own_headers_or_else_by_position():
    read = (CandidateSet.from_distribution(list(P_X.values()), n=8)).read
    assert read(SHUFFLED.set_axis(["x2", "x0", "x1"], axis=1), "X").tolist() == ROWS
    assert read(SHUFFLED, "X").tolist() == SHUFFLED.to_numpy().tolist()
    rows = [SHUFFLED.iloc[0], SHUFFLED.iloc[1, ::-1]]
    assert read(rows, "X").tolist() == SHUFFLED.to_numpy().tolist()


@pytest.mark.parametrize("headers", [list("wuu"), list("abc"), ["w", "u", 0]])
def test_headers_that_do_not_tell_are_refused(headers):
    with pytest.raises(InputError, match="`X` has no column .*'v'"):
        CandidateSet.from_points(SHUFFLED.set_axis(headers, axis=1), P_X)


@pytest.mark.parametrize(
    "matrix",
    [
        CORRELATION.loc[list("wuv"), list("wuv")],
        CORRELATION.loc[list("vwu"), list("wuv")],
        CORRELATION.loc[list("wuv"), list("wuv")].reset_index(drop=True),
        CORRELATION.reindex(index=list("twuv"), columns=list("twuv")),
        pd.DataFrame(MATRIX),
        [row for _, row in CORRELATION.loc[list("wuv"), list("wuv")].iterrows()],
    ],
)
def test_a_correlation_matrix_is_read_by_name(matrix):
    c = CandidateSet.from_distribution(GaussianCopula(P_X, matrix), n=4096)
    np.testing.assert_allclose(np.cov(c.X.T, aweights=c.weights), MATRIX, atol=0.03)


def test_a_list_of_rows_in_another_order_than_their_columns_is_refused():
    rows = [row for _, row in CORRELATION.loc[list("vwu"), list("wuv")].iterrows()]
    with pytest.raises(InputError, match="Its diagonal must be 1"):
        GaussianCopula(P_X, rows)


def test_a_correlation_matrix_of_other_inputs_is_refused():
    with pytest.raises(InputError, match="`correlation` has no column 'v'"):
        GaussianCopula(P_X, CORRELATION.rename(columns={"v": "t"}))


@pytest.mark.parametrize(
    "box",
    [
        SHUFFLED,
        SHUFFLED.T.set_axis(["low", "high"], axis=1),
        [SHUFFLED.min(), SHUFFLED.max().sort_index()],
    ],
)
def test_bounds_are_read_by_name(box):
    assert CandidateSet.from_distribution(P_X, box, n=8).bounds.tolist() == ROWS


def test_a_column_for_each_end_is_not_taken_for_two_inputs():
    box = pd.DataFrame({"Low": [-3, -2], "high": [1, 2]})
    found = CandidateSet.from_distribution([norm(), norm()], box, n=8).bounds
    assert found.tolist() == [[-3, -2], [1, 2]]


def test_inputs_without_names_take_bounds_by_their_headers():
    c = CandidateSet.from_distribution([norm(), norm()], {"x1": (0, 1)}, n=8)
    assert c.bounds[:, 1].tolist() == [0, 1] and c.bounds[1, 0] > 5


@pytest.mark.parametrize(
    ("p_x", "box", "cause"),
    [
        (P_X, SHUFFLED[["w", "u"]], "has no column 'v'"),
        (P_X, SHUFFLED[["w", "u"]].T, "has no column 'v'"),
        ([norm(), norm()], pd.DataFrame({"x1": [0, 1]}), "must have shape 2 x 2"),
        (P_X, pd.Series(SHUFFLED.to_dict("list")), "must hold real numbers"),
    ],
)
def test_only_a_dict_of_bounds_may_leave_inputs_out_or_hold_pairs(p_x, box, cause):
    with pytest.raises(InputError, match=f"`bounds` {cause}"):
        CandidateSet.from_distribution(p_x, box, n=8)


def test_rows_are_paired_by_their_index():
    X = pd.DataFrame({"u": [3.0, 1.0, 2.0]}, index=[7, 5, 6])
    assert paired(X["u"].sort_values(), "Y", X).tolist() == [3, 1, 2]
    assert paired(pd.Series([3, 1, 2]), "Y", X).tolist() == [3, 1, 2]
    counted = X.reset_index(drop=True)
    for Y, rows in [(counted["u"], counted[::-1]), (X["u"].rename({7: 8}), X)]:
        with pytest.raises(InputError, match=r"`Y.loc\[X.index\]`"):
            paired(Y, "Y", rows)


def test_the_arguments_of_a_fit_follow_each_other():
    X = SHUFFLED.assign(level=[0, 1]).set_axis(["p", "q"]).iloc[:, ::-1]
    Y = pd.DataFrame({"sag": [2, 1], "tilt": [4, 3]}, index=["q", "p"])
    noise = Y[["tilt", "sag"]] / 10
    X, Y, noise, box = labelled_runs(X, Y, noise, SHUFFLED.T, tuple(P_X), True)
    assert X.tolist() == [[*ROWS[0], 0], [*ROWS[1], 1]] and box.tolist() == ROWS
    assert Y.values.tolist() == (10 * noise).values.tolist() == [[1, 3], [2, 4]]
    X, _, _, box = labelled_runs(SHUFFLED, [1, 2], 0, SHUFFLED[list(P_X)], None)
    assert X.tolist() == box.tolist() == SHUFFLED.values.tolist()


class Quantity(np.ndarray):
    """As the libraries of units call theirs."""


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (pd.to_timedelta(pd.Series(["2.5s"])), "durations"),
        (pd.DataFrame({"a": [1.0], "b": pd.to_timedelta(["2s"])}), "durations"),
        ([1.0, np.timedelta64(2, "ns")], "durations"),
        (datetime.timedelta(2), "durations"),
        (pd.to_datetime(["2020-01-01"], utc=True), "dates"),
        (pd.Series(["1_1", "12"]), "the text '1_1'"),
        (pd.Categorical(["1.10", "1.1"]), "the texts '1.1' and '1.10'"),
        ([np.ones(1).view(Quantity)], "a unit"),
    ],
)
def test_what_only_looks_like_numbers_is_refused(value, cause):
    with pytest.raises(InputError, match=f"`Y` must hold real numbers: .*{cause}"):
        as_array(value, "Y")


def test_measured_labels_that_differ_only_in_case_are_refused():
    frame = pd.DataFrame({"speed": range(4), "side": ["n", "N", "n ", "s"]})
    with pytest.raises(InputError, match="only in letter case"):
        CandidateSet.from_samples(frame)
    assert len(CandidateSet.from_samples(frame.astype({"side": "category"}))) == 4
