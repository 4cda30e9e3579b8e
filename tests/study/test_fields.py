"""Studies with random fields and series, against closed forms and brute force."""

import collections
import functools
import io
import math
import pickle
import shutil
import sqlite3
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.model import Model
from scipy import signal, stats

import botorch_glw as glw
from tests.study.running import FORK

S = np.linspace(0, 1, 200)
WEIGHT = np.sin(3 * S) / len(S)
C = np.exp(-abs(S[:, None] - S) / 0.05)
SOIL = {
    "soil": glw.RandomField(S, stats.norm(), correlation="exponential", length=0.05),
    "load": stats.norm(0, 0.1),
}
STD = math.sqrt(WEIGHT @ C @ WEIGHT + 0.01)
T = np.linspace(0, 30, 121)
NOISE = {"force": glw.RandomField(T, stats.norm(), correlation=np.eye(len(T)))}
IMPULSE = np.exp(-0.3 * T) * np.sin(2 * T)
SWAY = glw.Series("sway", T, worst="abs")


def settlement(x):
    return x["soil"] @ WEIGHT + x["load"]


def sway(x):
    return {"sway": signal.lfilter(IMPULSE, 1, x["force"])}


@functools.cache
def plain_sways():
    force = np.random.default_rng(0).standard_normal((200_000, len(T)))
    matrix = signal.lfilter(IMPULSE, 1, np.eye(len(T)))
    return np.maximum.accumulate(abs(force @ matrix), axis=1)


def holds(interval, truth, slack=1.04):
    return interval[0] / slack < truth < interval[1] * slack


@pytest.fixture(scope="module")
def soil():
    study = glw.Study(SOIL, focus=glw.Focus("upper", threshold=4.5 * STD))
    study.run(settlement, 40, progress=False)
    return study


@pytest.fixture(scope="module")
def shaken():
    study = glw.Study(NOISE, outputs=[SWAY], focus=glw.Focus("upper", threshold=6.5))
    study.run(sway, 26, progress=False)
    return study


def test_a_focus_on_a_probability_gets_the_level_of_one_in_a_million():
    study = glw.Study(SOIL, focus=glw.Focus("upper", probability=1e-6))
    study.run(settlement, 30, progress=False)
    level = float(study.response().quantile(1 - 1e-6))
    assert level == pytest.approx(stats.norm.isf(1e-6) * STD, rel=0.01)


def test_a_linear_functional_gets_its_probability_and_its_design_point(soil):
    event = soil.response().event(4.5 * STD, "upper")
    assert event.probability == pytest.approx(stats.norm.sf(4.5), rel=0.1)
    assert holds(event.interval, stats.norm.sf(4.5)) and not event.warnings
    assert event.names == ["soil", "load"] and event.runs == 40
    assert event.importance[1] == pytest.approx(0.01 / STD**2, abs=0.02)
    right = 4.5 * C @ WEIGHT / STD
    np.testing.assert_allclose(event.design_values["soil"], right, 0, 0.08)
    assert settlement(event.design_values) == pytest.approx(4.5 * STD, rel=0.02)
    assert event.direction[1] > 0 and "soil" in str(event)
    assert "No search for missed modes" in event.search
    assert len(event.plot_design_point("soil").lines[0].get_xdata()) == len(S)
    with pytest.raises(glw.InputError, match="one of the fields"):
        event.plot_design_point("load")


def test_a_field_has_one_row_of_sobol_indices_and_the_moments_are_right(soil):
    response = soil.response()
    table = response.sobol()
    assert list(table.index) == ["soil", "load"]
    assert table.loc["load", "total"] == pytest.approx(0.01 / STD**2, abs=0.03)
    mean, std, *_ = response.moments()["estimate"]
    assert abs(mean) < 0.05 * STD and std == pytest.approx(STD, rel=0.04)


def test_a_study_without_a_focus_gives_both_tails():
    study = glw.Study(SOIL, seed=1)
    study.run(settlement, 40, progress=False)
    p = np.array([1e-6, 1e-3, 0.5, 1 - 1e-3, 1 - 1e-6])
    found = study.response().quantile(p) / STD
    np.testing.assert_allclose(found, stats.norm.ppf(p), 0, 0.08)


def test_first_passage_agrees_with_brute_force(shaken):
    table = shaken.response().first_passage(6.5, "upper")
    right = (plain_sways() > 6.5).mean(axis=0)
    assert list(table) == ["time", "probability", "low", "high"]
    np.testing.assert_array_equal(table["time"], T)
    np.testing.assert_allclose(table["probability"][40::20], right[40::20], 0.2)
    assert (table.diff()[1:] >= 0).all(axis=None)
    assert (table["low"] <= table["probability"]).all()
    assert (table["probability"] <= table["high"]).all()
    event = shaken.response().event(6.5, "upper")
    assert table["probability"].iloc[-1] == pytest.approx(float(event.probability))
    assert holds(event.interval, right[-1], 1.1)
    assert abs(sway(event.design_values)["sway"]).max() == pytest.approx(6.5, rel=0.05)
    with pytest.raises(glw.InputError, match="only leaves"):
        shaken.response().first_passage(4.0, "lower")


def test_a_series_of_scalar_inputs_has_a_first_passage_too():
    t = np.linspace(0, 1, 21)
    wall = glw.Series("wall", t, worst="min")
    p_x = {"thickness": stats.norm(10, 1), "rate": stats.norm(6, 0.5)}
    study = glw.Study(p_x, outputs=[wall], focus=glw.Focus("lower", threshold=1.0))
    study.run(lambda x: x["thickness"] - x["rate"] * t, 24, progress=False)
    table = study.response().first_passage(1.0, "lower")
    right = stats.norm.cdf(1, 10 - 6 * t, np.hypot(1, t / 2))
    np.testing.assert_allclose(table["probability"][-4:], right[-4:], 0.2)
    assert study.response().plot_first_passage(1.0, "lower").get_yscale() == "log"


def test_what_the_surrogate_cannot_explain_is_in_the_answer_and_its_interval():
    def chaotic(x):
        return stats.norm.ppf(1e6 * abs(x["soil"][7]) % 1)

    study = glw.Study(SOIL)
    X = glw.initial_design(study.candidates, 300)
    study.tell(X, [chaotic(study.values(x)) for x in X])
    response = study.response()
    assert response.exceedance(1.0) == pytest.approx(stats.norm.sf(1), rel=0.25)
    with pytest.warns(glw.SurrogateWarning):
        assert holds(response.exceedance_interval(3.5), stats.norm.sf(3.5))


def test_a_collapse_counts_as_the_event_and_a_crash_widens_the_interval():
    def collapsing(x, result):
        return result if settlement(x) > 3 * STD else settlement(x)

    focus = glw.Focus("upper", threshold=10.0)
    study = glw.Study(SOIL, focus=focus)
    study.run(lambda x: collapsing(x, glw.Censored("upper")), 50, progress=False)
    with warnings.catch_warnings(action="ignore"):
        event = study.response().event(10.0, "upper")
    assert event.probability == pytest.approx(stats.norm.sf(3), rel=0.5)
    assert holds(event.interval, stats.norm.sf(3))
    crashing = glw.Study(SOIL, focus=focus)
    crashing.tell(study.X, study.Y.nan_to_num(posinf=math.nan))
    with pytest.warns(glw.FailureWarning), warnings.catch_warnings():
        warnings.simplefilter("ignore", (glw.SurrogateWarning, glw.ResolutionWarning))
        assert crashing.response().exceedance_interval(10.0)[1] > stats.norm.sf(3)


def test_precision_stops_and_a_verification_agrees():
    study = glw.Study(SOIL, focus=glw.Focus("upper", threshold=3 * STD), seed=2)
    study.run(settlement, 80, precision=0.1, progress=False)
    assert len(study.X) < 60
    found = study.verify(settlement, runs=150, progress=False)
    assert found.agrees and holds(found.interval, stats.norm.sf(3), 1.1)


def test_a_hand_written_loop_picks_the_studys_points(shaken):
    candidates = glw.CandidateSet.from_distribution(NOISE)
    X, model = glw.initial_design(candidates), None
    for _ in range(2):
        series = sway(candidates.values_at(X))["sway"]
        Y = abs(series).max(axis=1)
        given = {"candidates": candidates, "series": {SWAY: series}, "previous": model}
        model = glw.fit_surrogate(X, Y, **given)
        acqf = glw.AdaptiveLikelihoodWeighted(
            model, candidates, focus=shaken.options.focus
        )
        X = torch.cat([X, glw.optimize_acqf_mcdo(acqf)[0]])
    torch.testing.assert_close(X, shaken.X[:14])
    assert len(glw.optimize_acqf_mcdo(acqf, q=3)[0].unique(dim=0)) == 3
    asked = {"focus": shaken.options.focus, "search": True}
    assert (
        glw.ResponseDistribution.from_model(model, candidates, **asked).inputs().empty
    )
    paper = glw.GeneralizedLikelihoodWeighted(model, candidates)
    assert glw.optimize_acqf_mcdo(paper)[0].shape == (1, len(T))


def test_the_surrogate_is_a_botorch_model_that_can_be_saved(soil):
    model = soil.model
    X = soil.candidates.X[:6].view(2, 3, -1).clone().requires_grad_()
    posterior = model.posterior(X)
    right = settlement(soil.values(X.flatten(0, 1)))
    assert isinstance(model, Model) and posterior.rsample().shape == (1, 2, 3, 1)
    np.testing.assert_allclose(posterior.mean.detach().ravel(), right, 0, 0.03 * STD)
    posterior.mean.sum().backward()
    assert X.grad.abs().sum() > 0
    torch.save(model, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    loaded.load_state_dict(model.state_dict())
    assert torch.equal(loaded.posterior(X).mean, posterior.mean)
    more = model.condition_on_observations(X[0].detach(), torch.tensor(right[:3, None]))
    assert len(more.X) == 43 and len(model.X) == 40


def test_a_resumed_study_has_its_series_and_goes_on_alike(shaken, tmp_path):
    def opened(outputs=(SWAY,), p_x=NOISE):
        focus = shaken.options.focus
        return glw.Study(p_x, outputs=outputs, focus=focus, path=tmp_path / "s.db")

    with ProcessPoolExecutor(2, FORK) as pool, warnings.catch_warnings(action="ignore"):
        opened().run(sway, 12, executor=pool, progress=False)
    opened().run(sway, 14, progress=False)
    for study in (opened(), pickle.loads(pickle.dumps(shaken))):
        torch.testing.assert_close(study.X[:14], shaken.X[:14])
        right = sway(study.values(study.X))["sway"]
        np.testing.assert_allclose(study.series("sway"), right, 0, 1e-12)
        np.testing.assert_allclose(study.table()["sway"], abs(right).max(axis=1))
    for other in (
        glw.Series("sway", T, "max"),
        glw.Series("sway", 2 * T, "abs"),
        "sway",
    ):
        with pytest.raises(glw.StudyError, match="series"):
            opened([other])
    wider = {"force": glw.RandomField(T, stats.norm(0, 2), correlation=np.eye(len(T)))}
    with pytest.raises(glw.StudyError, match="fields"):
        opened(p_x=wider)


def test_series_are_told_in_any_form_and_a_wrong_length_loses_nothing():
    study = glw.Study(NOISE, outputs=[SWAY, "size"])
    X = study.ask(6)
    right = sway(study.values(X))["sway"]
    with pytest.raises(glw.InputError, match="has 121 `times`"):
        study.tell(X, {"sway": right[:, 1:], "size": np.ones(6)})
    with pytest.raises(glw.InputError, match="has 121 `times`"):
        study.run(lambda x: {"sway": T[1:], "size": 1}, 7, progress=False)
    assert (len(study.X), len(study.failed), len(study.pending)) == (0, 0, 7)
    study.tell(X[:2], {"sway": torch.tensor(right[:2]), "size": [1, 2]})
    study.tell(X[2:3], {"sway": right[2], "size": 3})
    gap = {"sway": np.append(right[4, 1:], np.nan), "size": 5}
    study.tell(X[3:], [(right[3], 4), gap, None])
    np.testing.assert_array_equal(study.series("sway")[:4], right[:4])
    assert study.Y[:, 1].tolist() == [1, 2, 3, 4, 5] and study.Y[4, 0].isnan()
    assert len(study.failed) == 1
    copy = glw.Study(NOISE, outputs=[SWAY, "size"])
    copy.tell(study.table())
    assert torch.equal(copy.X, study.X) and copy.series("sway").isnan().all()


PAIR = [glw.Series("u", [0, 1, 2], "max"), glw.Series("v", [0, 1, 2], "min")]
U, V = np.arange(9.0).reshape(3, 3), -np.arange(9.0).reshape(3, 3)
POINTS = [[0.1], [0.2], [0.3]]
Swapped = collections.namedtuple("Swapped", "v u")


@pytest.mark.parametrize(
    "Y",
    [
        np.stack([U, V], axis=1),
        torch.tensor(np.stack([U, V], axis=1), requires_grad=True),
        {"v": pd.DataFrame(V), "u": U.tolist()},
        list(map(Swapped, V, U)),
        [pd.DataFrame({"v": v, "u": u}) for u, v in zip(U, V, strict=True)],
    ],
    ids=["array", "tensor", "frame of series", "named tuples", "a frame for each"],
)
def test_series_keep_their_runs_and_their_names(Y):
    study = glw.Study([stats.norm()], outputs=PAIR)
    study.tell(POINTS, Y, Yvar=[[0.1, 0.2]] * 3)
    np.testing.assert_array_equal([study.series("u"), study.series("v")], [U, V])
    assert study.Y.tolist() == [[2, -2], [5, -5], [8, -8]]


@pytest.mark.parametrize(
    ("Y", "cause"),
    [
        (1.0, "shape 3 x 2"),
        ([[1.0, 2.0]] * 3, "'u' has 3 `times`"),
        ({"u": U}, "`Y` has no column 'v'"),
        ({"u": U, "v": V[:2]}, "shape 3 x 2"),
        (np.stack([U, V]), "shape 3 x 2"),
    ],
)
def test_what_is_not_a_series_for_each_run_is_refused(Y, cause):
    study = glw.Study([stats.norm()], outputs=PAIR)
    with pytest.raises(glw.InputError, match=cause):
        study.tell(POINTS, Y)
    assert not len(study.table())


def test_one_gap_or_collapse_stands_for_a_series_and_a_table_only_fills_gaps():
    study = glw.Study([stats.norm()], outputs=PAIR)
    study.tell(POINTS, [(U[0], math.inf), (glw.Censored("upper"), V[1]), math.nan])
    study.tell(study.table()[:1].assign(v=-4.0))
    assert study.Y.tolist() == [[2, -4], [math.inf, -5]] and len(study.failed) == 1
    np.testing.assert_array_equal(study.series("u"), [U[0], [np.nan] * 3])


def test_series_that_could_not_be_stored_can_be_told(tmp_path):
    study = glw.Study([stats.norm()], outputs=PAIR, path=tmp_path / "s.db")
    with pytest.raises(glw.StorageError) as caught:
        study.run(
            lambda x: (tmp_path / "s.db").unlink() or (U[1], V[1]), 1, progress=False
        )
    twin = glw.Study([stats.norm()], outputs=PAIR)
    twin.tell(caught.value.X, caught.value.Y)
    assert twin.series("v").tolist() == [V[1].tolist()]


def test_the_history_of_a_field_ends_on_its_answer():
    study = glw.Study(SOIL, focus=glw.Focus("upper", threshold=STD))
    study.tell(X := study.ask(16), settlement(study.values(X)))
    history = study.history()
    assert list(history["runs"]) == [14, 15, 16]
    with warnings.catch_warnings(action="ignore"):
        assert history["probability"].iloc[-1] == study.response().exceedance(STD)


def test_several_series_and_fields_make_a_system():
    p_x = {"force": NOISE["force"], "other": NOISE["force"]}
    outputs = [SWAY, glw.Series("second", T, "abs")]
    focus = glw.Focus("upper", threshold=6.5)
    study = glw.Study(p_x, outputs=outputs, objective=lambda Y: Y.amax(-1), focus=focus)

    def f(x):
        return sway(x) | {"second": sway({"force": x["other"]})["sway"]}

    study.run(f, 26, progress=False)
    one = (plain_sways()[:, -1] > 6.5).mean()
    assert study.response().exceedance(6.5) == pytest.approx(2 * one, rel=0.2)
    assert study.response("second").exceedance(6.5) == pytest.approx(one, rel=0.25)


@pytest.mark.parametrize(
    ("option", "message"), [({"search": True}, "`search`"), ({"noise": 0.1}, "`noise`")]
)
def test_options_that_cannot_serve_a_field_are_refused(option, message):
    with pytest.raises(glw.InputError, match=f"{message} cannot be combined"):
        glw.Study(SOIL, focus=glw.Focus("upper", threshold=1.0), **option)


def test_a_file_of_format_3_gains_the_column_for_series(tmp_path):
    def read(statement):
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute(statement).fetchall()

    path = shutil.copy(Path(__file__).with_name("version_3.db"), tmp_path)
    before = read("SELECT * FROM evaluations")
    assert read("PRAGMA user_version") == [(3,)]
    joint = glw.distribution("categorical", shares={"weld": 0.3, "bolt": 0.7})
    glw.Study(
        {"load": stats.norm(50, 8), "joint": joint}, path=path, outputs=["u", "v"]
    )
    assert read("PRAGMA user_version") == [(4,)]
    assert read("SELECT * FROM evaluations") == [(*row, None) for row in before]


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("constant", [False, True])
def test_a_few_or_constant_results_give_an_answer_that_warns(count, constant):
    study = glw.Study(NOISE, outputs=[SWAY])
    X = study.ask(count)
    study.tell(X, [(1 - constant) * sway(study.values(x))["sway"] for x in X])
    with pytest.warns((glw.SurrogateWarning, glw.ResolutionWarning)):
        event = study.response().event(7.0, "upper")
    assert event.warnings and 0 <= event.interval[0] <= event.interval[1] <= 1


def test_categories_counts_and_constants_serve_beside_a_field():
    kind = glw.distribution("categorical", shares={"soft": 0.3, "stiff": 0.7})
    p_x = {"soil": SOIL["soil"], "kind": kind, "piles": stats.bernoulli(0.5), "g": 2}

    def f(x):
        shift = 0.2 * (x["kind"] == "soft") - 0.05 * x["piles"] * x["g"]
        return {"y": x["soil"] @ WEIGHT + shift, "other": x["piles"]}

    options = {
        "objective": lambda Y: Y[..., 0],
        "focus": glw.Focus("upper", threshold=0.9),
    }
    study = glw.Study(p_x, outputs=["y", "other"], **options)
    study.run(f, 40, progress=False)
    event = study.response().event(0.9, "upper")
    each = stats.norm.sf(0.9, [0.2, 0.1, 0, -0.1], math.sqrt(STD**2 - 0.01))
    assert event.probability == pytest.approx(each @ [0.15, 0.15, 0.35, 0.35], rel=0.15)
    assert (event.design_values["kind"], event.design_values["g"]) == ("soft", 2)
    with pytest.raises(glw.InputError, match="needs an output that is a Series"):
        study.response().first_passage(0.9, "upper")
