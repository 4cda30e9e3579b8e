"""Probabilities given observations, against closed forms."""

import math
import pickle
import resource
import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import norm

import botorch_glw as glw
from botorch_glw import Observed
from botorch_glw.study.storage import REVISIONS
from tests.study.running import forked

P_X = {"a": norm(), "b": norm(), "c": norm()}
OUTPUTS = ["y", "gauge"]
FOCUS = glw.Focus("upper", threshold=6.0)
GAUGE = [Observed("gauge", 2.0, std=0.1)]
# Given the gauge, y is normal.
MEAN, STD = 2 * 2 / 2.01, math.sqrt(3 - 4 / 2.01)


def f(x):
    return {"y": x["a"] + x["b"] + x["c"], "gauge": x["a"] + x["b"]}


def first(Y):
    return Y[..., 0]


def right(response, threshold, truth):
    low, high = response.exceedance_interval(threshold)
    assert response.exceedance(threshold) == pytest.approx(truth, rel=0.08)
    assert low / 1.03 < truth < high * 1.03


@pytest.fixture(scope="module")
def study():
    own = glw.Study(P_X, outputs=OUTPUTS, objective=first, focus=FOCUS, observed=GAUGE)
    own.run(f, 60, precision=0.1, progress=False)
    return own


def test_a_study_stops_at_the_updated_answer_and_its_runs_are_there(study):
    assert len(study.X) < 60
    event = study.response().event(6.0, "upper")
    assert event.probability == pytest.approx(norm.sf(6, MEAN, STD), rel=0.08)
    np.testing.assert_allclose(event.design_point, [1, 1, 4], 0, 0.1)
    assert event.importance[2] > 0.9
    chosen = study.table(details=True).query("reason in ('limit', 'observed')")
    assert abs(chosen["gauge"] - 2).median() < 0.4


def test_other_observations_need_no_run(study):
    right(study.response(observed=[]), 6.0, norm.sf(6, 0, 3**0.5))
    sharp = [Observed("a", -3.0, std=0.001), Observed("gauge", -2.0, std=0.001)]
    right(study.response("y", observed=sharp), 2.0, norm.sf(4))
    tested = [Observed("gauge", above=1.0, below=2.0)]
    truth = norm(0, 2**0.5).expect(
        lambda s: norm.sf(5 - s), lb=1, ub=2, conditional=True
    )
    right(study.response(observed=tested), 5.0, truth)


def test_a_users_likelihood_gives_the_same_answer(study):
    def gauge(values):
        return norm.logpdf(values["gauge"], 2.0, 0.1) - 500

    right(study.response(observed=[gauge]), 6.0, norm.sf(6, MEAN, STD))


def test_the_inputs_are_given_before_and_after(study):
    response = pickle.loads(pickle.dumps(study.response()))
    table = response.inputs()
    std = math.sqrt(1 - 1 / 2.01)
    expected = [MEAN / 2, std, MEAN / 2 - 1.645 * std, MEAN / 2 + 1.645 * std]
    assert list(table) == ["mean", "std", "low", "high"]
    np.testing.assert_allclose(table.loc["a"], expected, 0, 0.03)
    np.testing.assert_allclose(table.loc["c"], [0, 1, -1.645, 1.645], 0, 0.04)
    assert len(response.plot_inputs().containers) == 2
    with pytest.raises(glw.InputError, match="independent inputs"):
        response.sobol()


def test_a_verification_is_of_the_updated_probability(study):
    own = pickle.loads(pickle.dumps(study))
    found = own.verify(f, 100, progress=False)
    assert found.agrees
    assert found.interval[0] / 1.1 < norm.sf(6, MEAN, STD) < 1.1 * found.interval[1]


def test_a_hand_written_loop_takes_observations(study):
    candidates = glw.CandidateSet.from_distribution(P_X, n=4096)
    model = glw.fit_surrogate(study.X, study.Y, candidates=candidates)
    given = {"objective": first, "observed": GAUGE, "outputs": OUTPUTS}
    acqf = glw.AdaptiveLikelihoodWeighted(model, candidates, focus=FOCUS, **given)
    assert glw.optimize_acqf_mcdo(acqf)[0].shape == (1, 3)
    response = glw.ResponseDistribution.from_model(model, candidates, **given)
    right(response, 6.0, norm.sf(6, MEAN, STD))
    draws = np.random.default_rng(0).standard_normal((100_000, 3))
    measured = glw.CandidateSet.from_samples(dict(zip(P_X, draws.T, strict=True)))
    response = glw.ResponseDistribution.from_model(model, measured, **given)
    assert response.cdf(MEAN + STD) == pytest.approx(norm.cdf(1), abs=0.02)


def test_the_doubt_about_an_observed_output_is_in_the_interval_and_draws_runs():
    def rough(x):
        return {
            "y": x["a"] + x["b"] + x["c"],
            "gauge": math.sin(2 * x["a"]) + x["a"] + x["b"],
        }

    def width(observed):
        with warnings.catch_warnings(action="ignore"):
            low, high = own.response(observed=observed).exceedance_interval(6.0)
        return high / low

    options = {"objective": first, "focus": FOCUS, "observed": GAUGE, "search": False}
    own = glw.Study(P_X, outputs=OUTPUTS, **options)
    own.run(rough, 12, progress=False)
    before = width(None)
    assert before > 1.3 * width(
        [Observed("a", 1.0, std=0.1), Observed("b", 1.0, std=0.1)]
    )
    own.run(rough, 36, progress=False)
    assert "observed" in set(own.table(details=True)["reason"]) and width(None) < before
    a, b = np.meshgrid(*[np.linspace(-6, 6, 1201)] * 2)
    weights = norm.pdf(a) * norm.pdf(b) * norm.pdf(np.sin(2 * a) + a + b, 2, 0.1)
    right(own.response(), 6.0, (weights * norm.sf(6 - a - b)).sum() / weights.sum())


def test_a_design_and_a_fragility_curve_are_updated():
    p_x = {"size": glw.Range(2, 8), "a": norm(), "b": norm()}
    focus = glw.Focus(
        "lower", threshold=0.0, probability=1e-4, cost=lambda x: x["size"]
    )
    own = glw.Study(
        p_x, focus=focus, observed=[Observed("a", 1.0, std=0.5)], search=False
    )
    own.run(lambda x: x["size"] - x["a"] - x["b"], 20, progress=False)
    law = norm(0.8, 1.2**0.5)
    assert own.design().values["size"] == pytest.approx(law.isf(1e-4), rel=0.01)
    table = own.fragility("size", [4.0, 5.0])
    np.testing.assert_allclose(table["probability"], law.sf([4, 5]), 0.08)


def test_a_field_is_updated_by_a_measured_output():
    s = np.linspace(0, 1, 50)
    field = glw.RandomField(s, norm(), correlation="exponential", length=0.3)
    W = np.array([1 + 0 * s, s]) / 50
    (yy, yg), (_, gg) = W @ np.exp(-abs(s[:, None] - s) / 0.3) @ W.T
    law = norm(yg / (gg + 0.01) * 0.3, (yy - yg**2 / (gg + 0.01)) ** 0.5)
    options = {"objective": first, "focus": glw.Focus("upper", threshold=law.isf(1e-3))}
    observed = [Observed("gauge", 0.3, std=0.1)]
    own = glw.Study({"k": field}, outputs=OUTPUTS, observed=observed, **options)
    own.run(lambda x: W @ x["k"], 40, progress=False)
    event = own.response().event(law.isf(1e-3), "upper")
    assert event.probability == pytest.approx(1e-3, rel=0.2)
    assert event.interval[0] / 1.05 < 1e-3 < event.interval[1] * 1.05
    assert W[1] @ event.design_values["k"] == pytest.approx(0.45, abs=0.15)
    with pytest.raises(glw.InputError, match="can hardly"):
        own.response(observed=[Observed("gauge", 9.0, std=0.1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Observed("a", 1.0), "`value` and its `std`"),
        (lambda: Observed("a"), "`value` and its `std`"),
        (lambda: Observed("a", 1.0, std=0.0), "`std` must be a positive"),
        (lambda: Observed("a", math.nan, std=1), "`value` must be one finite"),
        (lambda: Observed("a", 1.0, std=1, above=0), "or else"),
        (lambda: Observed("a", above=2, below=1), "`above` the lower"),
        (lambda: Observed("gage", 1.0, std=1), "'gage'.* Did you mean 'gauge'"),
        (lambda: Observed("gauge", 50.0, std=0.1), "can hardly .* gauge"),
        (lambda: Observed("a", above=20.0), "can hardly"),
        (lambda: lambda values: values["depth"], "KeyError"),
        (lambda: lambda values: values["a"] * math.nan, "NaN"),
        (lambda: lambda values: values["a"] - math.inf, "can hardly"),
        (lambda: {"a": 1.0}, "`observed` takes"),
    ],
)
def test_a_bad_observation_is_refused(study, make, message):
    with pytest.raises(glw.InputError, match=message):
        study.response(observed=[make()])


@pytest.mark.parametrize(
    "observed", [Observed("a", 90.0, std=1), Observed("d", above=0)]
)
def test_a_study_refuses_a_bad_observation_of_an_input_before_any_run(
    observed, tmp_path
):
    with pytest.raises(glw.InputError, match=f"'{observed.name}'"):
        glw.Study(P_X, observed=[observed], path=tmp_path / "s.db")
    assert not list(tmp_path.iterdir())


DATA = np.array([31.2, 35.8, 29.9, 33.1, 36.4])


@pytest.mark.parametrize("law", ["normal", "lognormal"])
def test_the_law_of_test_results_is_students(law):
    u = np.log(DATA) if law == "lognormal" else DATA
    p = np.array([1e-6, 0.05, 0.5, 0.999])
    expected = stats.t(4, u.mean(), u.std(ddof=1) * 1.2**0.5).ppf(p)
    found = pickle.loads(pickle.dumps(glw.distribution(law, data=DATA))).ppf(p)
    np.testing.assert_allclose(np.log(found) if law == "lognormal" else found, expected)


@pytest.mark.parametrize(
    ("law", "source"),
    [("gumbel", stats.gumbel_r(9, 2)), ("weibull", stats.weibull_min(8))],
)
def test_one_more_result_is_uniform_under_the_law_of_the_earlier_ones(law, source):
    """The invariant prior makes that exact, whatever the true parameters are."""
    draws = source.rvs((1000, 5), random_state=0)
    ranks = [glw.distribution(law, data=row[:4]).cdf(row[4]) for row in draws]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    own, p = glw.distribution(law, data=draws[0]), np.array([1e-6, 0.05, 0.6])
    np.testing.assert_allclose([own.cdf(own.ppf(p)), own.sf(own.isf(p))], [p, p], 1e-4)


@pytest.mark.parametrize("law", ["normal", "lognormal", "gumbel", "weibull"])
@pytest.mark.parametrize("count", [3, 5])
def test_a_study_takes_a_law_of_test_results(law, count):
    strength = glw.distribution(law, data=DATA[:count])
    p_x = {"strength": strength, "load": norm(18, 1)}
    truth = norm(18, 1).expect(strength.cdf, lb=10, ub=26)
    own = glw.Study(p_x, focus=glw.Focus("lower", threshold=0.0), search=False)
    own.run(lambda x: x["strength"] - x["load"], 20, progress=False)
    assert own.response().cdf(0.0) == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize(
    ("law", "given"),
    [
        ("normal", {"data": [1, 2]}),
        ("normal", {"data": [1, 1, 1]}),
        ("normal", {"data": [1, 2, math.nan]}),
        ("weibull", {"data": [1, 2, -3]}),
        ("gamma", {"data": DATA}),
        ("normal", {"data": DATA, "mean": 3}),
    ],
)
def test_bad_test_results_are_refused(law, given):
    with pytest.raises(glw.InputError, match="data"):
        glw.distribution(law, **given)


@pytest.fixture
def stored(tmp_path):
    def opened(p_x=P_X, outputs=("y",), **options):
        given = {"focus": FOCUS, "search": False, "path": tmp_path / "s.db"} | options
        return glw.Study(p_x | {"k": 2.0} | p_x, outputs=outputs, **given)

    opened().run(f, 16, progress=False)
    return opened


def test_a_stored_study_keeps_its_runs_under_other_laws(stored):
    X = (own := stored()).X
    own.verify(f, 10, progress=False)
    wider = stored(P_X | {"a": norm(0.5, 1.2)})
    assert torch.equal(wider.X[:16], X) and wider.last_verification() is None
    right(wider.response(), 6.0, norm.sf(6, 0.5, 3.44**0.5))
    assert [
        r["results"] for r in stored(P_X | {"a": norm(0.5, 1.2)}).store.get(REVISIONS)
    ] == [26]
    for changed in ({"k": 3.0}, {"k": norm(2)}, {"a": 0.0}, {"d": norm()}):
        with pytest.raises(glw.StudyError, match="another problem"):
            stored(P_X | changed)
    assert len(stored().X) == 26


def test_an_added_output_has_gaps_that_mark_no_crash(stored, tmp_path):
    own = stored()
    own.tell([[5.0, 2, 2, 2]], [glw.Censored("upper", 7.0)])
    own.tell([[0.0, 0, 0, 2]], [0.25], Yvar=0.5)
    own.withdraw([[0.0, 0, 0, 2]], "wrong mesh")
    before = own.table()
    wider = stored(outputs=["gauge", "y"], objective=lambda Y: Y[..., 1])
    assert wider.table().drop(columns="gauge").equals(before)
    assert wider.table()["gauge"].isna().all()
    with closing(sqlite3.connect(tmp_path / "s.db")) as connection:
        variances = connection.execute("SELECT variance FROM evaluations").fetchall()
    assert variances[-1] == ("[null, 0.5]",)
    wider.run(f, 34, progress=False)
    right(wider.response(), 6.0, norm.sf(6, 0, 3**0.5))
    assert wider.response("gauge").quantile(0.9) == pytest.approx(
        norm.isf(0.1, 0, 2**0.5), 0.02
    )
    with pytest.raises(glw.StudyError, match="`outputs`"):
        stored()


def test_only_runs_that_were_asked_for_an_added_output_can_lack_it(tmp_path):
    def opened(*outputs):
        return glw.Study([norm()], path=tmp_path / "s.db", outputs=outputs)

    own = opened("u")
    late = own.ask()  # Its id is the first, and it ends last.
    own.tell([[-1.0], [0.1]], [1, 2])
    own = opened("u", "v")
    own.tell([[2.0]], [[3, 4]])
    own.withdraw([[-1.0]])
    own.tell(late, [[5, None]])
    assert own.records().results.gaps[:, 1].tolist() == [False, False, True]


def test_a_verification_does_not_outlive_an_added_output(stored):
    stored().verify(f, 4, progress=False)
    assert stored().last_verification()
    assert stored(outputs=["y", "gauge"], objective=first).last_verification() is None


def revise_on_a_full_disk(path):
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    for law, outputs in [(norm(), ["u", "v"]), (norm(1), ["u"])]:
        with pytest.raises(glw.StorageError, match="must be recorded"):
            glw.Study({"a": law}, path=path, outputs=outputs)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_file_that_cannot_be_written_is_not_revised(tmp_path):
    path = tmp_path / "s.db"
    glw.Study({"a": norm()}, path=path, outputs=["u"]).tell([[0.5]], [2])
    with forked(1) as pool:
        pool.submit(revise_on_a_full_disk, path).result()
    own = glw.Study({"a": norm()}, path=path, outputs=["u"])
    assert own.Y.tolist() == [[2]] and not own.store.get(REVISIONS)


def test_the_history_is_of_the_updated_probability():
    observed = [Observed("a", 1.0, std=0.5)]
    own = glw.Study(P_X, focus=FOCUS, observed=observed, search=False)
    own.run(lambda x: x["a"] + x["b"] + x["c"], 10, progress=False)
    history = own.history()
    np.testing.assert_allclose(history["probability"], norm.sf(6, 0.8, 2.2**0.5), 0.25)
    assert history["probability"].iloc[-1] == own.response().exceedance(6.0)
