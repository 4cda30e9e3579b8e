import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom, norm, poisson

from botorch_glw import (
    CandidateSet,
    FailureWarning,
    GaussianCopula,
    InputError,
    ResolutionWarning,
    Study,
    StudyError,
)
from tests.helpers import through_a_pickle
from tests.study.running import counts, forked, run

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def period(height):
    return norm(height, 0.5)


SEA = {"height": norm(3, 1), "period": period, "depth": 40.0, "waves": poisson(3)}


def roll(x):
    assert (
        list(x) == list(SEA)
        and isinstance(x["height"], float)
        and type(x["waves"]) is int
    )
    return x["height"] + x["period"] + x["depth"] + x["waves"]


def test_every_kind_of_input_is_run_resumed_and_pickled(tmp_path):
    def opened(p_x=SEA):
        candidates = CandidateSet.from_distribution(p_x, n=1024)
        return Study(candidates, path=tmp_path / "s.db")

    with forked(2) as pool:
        run(opened(), roll, 4, executor=pool, workers=2, timeout=60)
    study = run(through_a_pickle(opened()), roll, 12)
    assert study.names == list(SEA) and counts(study) == (12, 0, 0)
    table = study.table()
    assert (table.depth == 40).all() and (table.waves % 1 == 0).all()
    torch.testing.assert_close(study.Y[:, 0], study.X.sum(dim=1))
    study.tell([[7.0, 7.0, 40, 3]], [None])
    assert study.ask()[0, 2] == 40
    with pytest.raises(StudyError, match="another problem"):
        opened(SEA | {"depth": 41.0})
    revised = opened(SEA | {"period": lambda height: norm(height, 0.6)})
    assert torch.equal(revised.X, study.X) and revised.store.get("revisions")


def test_a_run_ends_once_every_possible_point_has_been_tried():
    p_x = {"trucks": binom(3, 0.5), "ice": binom(1, 0.3)}
    study = Study(CandidateSet.from_distribution(p_x, n=256))
    run(study, lambda x: x["trucks"] + x["ice"], 20, workers=2)
    assert counts(study) == (8, 0, 0) and len(study.X.unique(dim=0)) == 8


def test_a_wrong_result_is_reported_with_the_names_of_its_point():
    with pytest.raises(InputError, match=r"no `outputs=`, but at \{'a': "):
        run(Study({"a": norm()}), lambda x: x)


def test_measured_samples_are_the_only_points_that_are_run(tmp_path):
    measured = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)))
    measured.columns = ["wind", "wave"]
    candidates, path = CandidateSet.from_samples(measured), tmp_path / "s.db"
    for budget in (4, 10):
        study = run(Study(candidates, path=path), lambda x: sum(x.values()), budget)
    assert len(study.table().merge(measured).drop_duplicates()) == 10
    share = (measured.sum(axis=1) > 2).mean()
    assert study.response().exceedance(2.0) == pytest.approx(share, rel=0.03)
    revised = Study(CandidateSet.from_samples(measured * 1.1), path=path)
    assert torch.equal(revised.X, study.X) and revised.store.get("revisions")
    with pytest.raises(InputError, match="`bounds` must be None"):
        Study(candidates, candidates.bounds)


@pytest.fixture(scope="module")
def linear():
    p_x = {"a": norm(), "b": norm(), "c": 1.0}
    study = Study(CandidateSet.from_distribution(p_x, n=1024))
    return run(study, lambda x: x["a"] + 2 * x["b"], 14)


def test_a_revised_distribution_is_matched_by_name(linear):
    model, p_x = linear.model, {"c": 1.0, "b": norm(0.5, 0.5), "a": norm(0, 1.2)}
    exact = norm(1, np.hypot(1.2, 1))
    response = linear.response(p_x=p_x)
    assert response.exceedance(exact.isf(1e-4)) == pytest.approx(1e-4, rel=0.05)
    assert linear.model is model
    cut = linear.response(p_x=p_x, bounds={"a": (-1, 0), "b": (0, 1)})
    assert response.pdf(3.0) > 0.05 and cut.pdf(3.0) < 1e-6


def test_a_revised_copula_keeps_its_correlations_in_another_order(linear):
    marginals = {"c": 1.0, "b": norm(0, 0.5), "a": norm()}
    copula = GaussianCopula(marginals, [[1, 0, 0], [0, 1, 0.8], [0, 0.8, 1]])
    density = linear.response(p_x=copula).pdf(0.0)
    assert density == pytest.approx(norm.pdf(0, 0, 3.6**0.5), rel=0.03)


def test_a_revised_distribution_that_the_runs_do_not_cover_is_not_answered_quietly(
    linear,
):
    p_x = {"a": norm(), "b": norm(), "c": 1.0}
    for options, cause in [
        ({"p_x": p_x | {"c": 2.0}}, "'c', which is the constant 1"),
        ({"p_x": p_x | {"d": 2.0}}, r"the study's inputs, \['a', 'b', 'c'\]"),
        ({"p_x": [norm()]}, "the study's inputs.*but has 1"),
        ({"bounds": {"a": (0, 1)}}, "revised `p_x`"),
    ]:
        with pytest.raises(InputError, match=cause):
            linear.response(**options)
    with pytest.warns(ResolutionWarning, match="0.16 of its probability.*'b'"):
        linear.response(p_x=p_x | {"b": norm(5, 1)})


def test_failures_are_weighed_by_the_revised_distribution():
    study = Study(CandidateSet.from_distribution([norm()], n=64))
    study.tell([[-2], [-1], [0], [1], [3]], [-2, -1, 0, 1, None])
    with pytest.warns(FailureWarning, match="about 0.5 of"):
        study.response(p_x=[norm(2, 0.5)])
