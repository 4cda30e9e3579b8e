"""Ranges, fragility curves and designs, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import botorch_glw as glw
from tests.helpers import through_a_pickle

P_X = {"size": glw.Range(0, 8), "load": norm(), "strength": norm()}
EVENT = glw.Focus("lower", threshold=0.0)
UNSURE = pytest.mark.filterwarnings("ignore::botorch_glw.SurrogateWarning")


def margin(x):
    return x["size"] + 0.6 * x["strength"] - 0.8 * x["load"]


def size(values):
    return values["size"]


def goal(probability=1e-4, cost=size):
    return glw.Focus("lower", threshold=0.0, probability=probability, cost=cost)


def small(p_x=P_X, bounds=None, **options):
    return glw.Study(glw.CandidateSet.from_distribution(p_x, bounds, n=2048), **options)


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    study = small(focus=goal(), path=tmp_path_factory.mktemp("sized") / "study.db")
    study.run(margin, 60, precision=0.1, progress=False)
    return study


def test_a_design_stops_after_a_search_at_its_own_values(sized):
    design = through_a_pickle(sized.design())
    assert len(sized.X) < 30 and "found no more" in design.event.search
    assert 0.9e-4 < norm.sf(design.values["size"]) < 1e-4
    assert design.cost == design.values["size"] and design.event.interval[1] <= 1e-4
    assert str(design).startswith("design             size = 3.7")
    response = through_a_pickle(sized.response(at={"size": 2.0}))
    with pytest.warns(glw.SurrogateWarning, match="search for missed modes"):
        elsewhere = response.event(0.0, "lower")
    assert elsewhere.probability.item() == pytest.approx(norm.sf(2), rel=0.02)
    assert "not finished" in elsewhere.search


def test_a_design_is_verified_once_at_its_values(sized):
    values, found = sized.design().values, sized.verify(margin, 40, progress=False)
    assert found.agrees and found.at == values and "size = 3.7" in str(found)
    assert found.interval[0] < norm.sf(values["size"]) < found.interval[1]
    runs = len(sized.X)
    assert sized.verify(margin, 40, progress=False) == found and len(sized.X) == runs
    assert sized.verify(margin, 10, at={"size": 1}, progress=False).at == {"size": 1}


def test_a_range_is_part_of_a_files_problem(sized):
    uniform = P_X | {"size": glw.distribution("uniform", low=0, high=8)}
    with pytest.raises(glw.StudyError, match="its ranges are"):
        glw.Study(uniform, path=sized.path)
    assert len(through_a_pickle(sized).X) == len(sized.X)
    whole = sized.response(p_x=uniform).cdf(0.0).item()  # The curve under a hazard.
    assert whole == pytest.approx(norm.pdf(0) / 8, rel=0.02)


def test_a_curve_stops_when_all_of_it_is_known():
    def f(x):
        return margin(x) + 0.5 * np.sin(x["size"])

    study = small(focus=EVENT)
    study.run(f, 60, precision=0.1, search=False, progress=False)
    table = study.fragility("size", [0.0, 2, 4.7, 8])
    truth = norm.sf(table["size"] + 0.5 * np.sin(table["size"]))
    assert len(study.X) < 45 and list(table) == ["size", "probability", "low", "high"]
    np.testing.assert_allclose(table["probability"][:3], truth[:3], rtol=0.06)
    assert ((table["low"] < 1.02 * truth) & (truth < 1.02 * table["high"])).all()


def test_a_system_with_a_bounded_tolerance_is_sized_in_a_plain_loop():
    p_x = dict.fromkeys("ab", glw.Range(1, 7)) | {"x": lambda a: norm(a), "e": norm()}
    candidates = glw.CandidateSet.from_distribution(p_x, {"x": (-1, np.inf)}, n=2048)
    focus = goal(0.01, lambda v: v["a"] + 2 * v["b"])
    options = {"objective": lambda Y: Y.amin(dim=-1)}
    X = glw.initial_design(candidates, 14)
    for step in range(3):
        Y = torch.stack([X[:, 2], X[:, 1] - X[:, 3]], dim=1)
        model = glw.fit_surrogate(X, Y, candidates=candidates)
        if step < 2:
            acqf = glw.AdaptiveLikelihoodWeighted(
                model, candidates, focus=focus, **options
            )
            X = torch.cat([X, glw.optimize_acqf_mcdo(acqf)[0]])
    design = glw.find_design(model, candidates, focus, **options)

    def probability(a, b):
        return 1 - norm.cdf(a) / norm.cdf(a + 1) * norm.cdf(b)

    a, b = np.meshgrid(*[np.linspace(2, 4, 801)] * 2)
    assert probability(**design.values) < 0.01
    assert design.cost < 1.01 * (a + 2 * b)[probability(a, b) < 0.01].min()


def test_a_cost_that_spans_many_decades_is_still_least():
    p_x = dict.fromkeys("ab", glw.Range(1, 30)) | {"e": norm()}
    candidates = glw.CandidateSet.from_distribution(p_x, n=2048)
    X = glw.initial_design(candidates, 14)
    Y = X[:, 0] + 2 * X[:, 1] + X[:, 2] - 8
    model = glw.fit_surrogate(X, Y, candidates=candidates)
    focus = goal(1e-3, lambda v: v["a"] ** 2 * v["b"] ** 3 + v["a"] ** 4)
    least = ((7 + norm.isf(1e-3)) / 2) ** 3 + 1  # At the least value of a.
    assert least < glw.find_design(model, candidates, focus).cost < 1.02 * least


@UNSURE
def test_a_random_simulator_needs_no_random_input():
    rng = np.random.default_rng(0)
    study = small({"size": glw.Range(0, 4)}, focus=goal(0.05), stochastic=True)
    X = rng.uniform(0, 4, (200, 1))
    study.tell(X, X + rng.standard_normal((200, 1)))
    study.run(lambda x: x["size"] + rng.standard_normal(), 203, progress=False)
    _, p, low, high = study.fragility("size", [1.0]).iloc[0]
    assert low < norm.sf(1) < high < 3 * low
    assert 0.05 / 3 < norm.sf(study.design().values["size"]) < 0.05  # As wide as that.


@UNSURE
def test_a_doubtful_surrogate_gives_a_dearer_design_and_no_unsafe_one():
    study, rng = small(focus=goal(0.01), noise=0.3**2), np.random.default_rng(1)
    study.run(lambda x: margin(x) + rng.normal(0, 0.3), 14, progress=False)
    design = study.design()
    assert design.event.interval[1] <= 0.01 and design.event.probability < 0.008
    assert 2.33 < design.values["size"] < 3.3


def test_a_target_out_of_reach_gives_the_best_that_can_be_reached():
    study = small(P_X | {"size": glw.Range(0, 2)}, focus=goal())
    study.run(margin, 12, progress=False)
    with pytest.raises(glw.StudyError, match=r"best, size = 2, gives 0\.02.*Widen"):
        study.design()


def test_a_failing_region_is_weighed_at_the_values_asked_for():
    study = small()
    X = glw.initial_design(study.planner.candidates, 60)
    study.tell(X, X.sum(dim=1).where(X[:, 0] > 2, torch.nan))
    for value, share in ((0.1, "about (1|0.9)"), (7.9, r"about (0 |0\.00|\d.?\d?e)")):
        with pytest.warns(glw.FailureWarning, match=share):
            study.response(at={"size": value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: glw.Range(2, 2), "`low` of a Range must be below"),
        (lambda s: glw.Range(0, np.inf), "`high` must be one finite"),
        (lambda s: s.response(), "'size' is a Range.* `at="),
        (lambda s: s.response(at={"size": 9}), "`at` has 9 for 'size', outside"),
        (lambda s: s.response(at={"size": 1, "load": 0}), "has 'load', but those are"),
        (lambda s: s.response(at=3), "`at` must be a dict"),
        (lambda s: s.fragility("load"), "`name` must be that of a Range"),
        (lambda s: s.fragility("size", [-1]), "`values` has -1"),
        (lambda s: small().design(), "needs a `focus` with"),
        (lambda s: small({"e": norm()}, focus=goal()), "nothing to choose"),
        (lambda s: glw.Focus("upper", threshold=1, cost=size), "needs both"),
        (lambda s: small(focus=goal(cost=lambda v: v["load"])), "`cost` raised KeyE"),
        (lambda s: small(focus=goal(cost=lambda v: np.nan)), "`cost.* finite"),
        (lambda s: glw.GaussianCopula(P_X, 0.5 + np.eye(3) / 2), "not random"),
        (lambda s: glw.CandidateSet.from_points(np.eye(3), P_X), "is a Range"),
    ],
)
def test_what_cannot_work_is_refused_by_name(sized, call, message):
    with pytest.raises(glw.InputError, match=message):
        call(sized)


def test_a_design_does_not_stop_on_runs_that_never_reached_the_limit():
    def f(x):  # A plane, until it steepens just short of the limit.
        return (y := x["load"] - x["size"]) + 3 * max(y + 0.4, 0)

    p_x = {"size": glw.Range(5, 9), "load": norm(2, 1)}
    focus = glw.Focus(
        "upper", threshold=0.0, probability=1e-5, cost=lambda v: v["size"]
    )
    study = small(p_x, focus=focus)
    study.run(f, 40, precision=0.1, progress=False)
    assert 0.5e-5 < norm.sf(study.design().values["size"] - 2.3) < 1.05e-5
