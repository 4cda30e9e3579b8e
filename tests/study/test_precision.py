import numpy as np
import pytest
from scipy.stats import norm

import botorch_glw as glw
from tests.helpers import P_X, through_a_pickle, wavy

CANDIDATES = glw.CandidateSet.from_distribution(P_X, n=2048)
FOCUS = glw.Focus("upper", threshold=4.0)


def curved(x):
    """Beyond 4 exactly where a standard normal is."""
    z = x.sum() / 2**0.5
    return z + 0.2 * (z - 4) * x[0, 0].sin()


def test_it_stops_at_its_precision_shows_it_and_stays_stopped(tmp_path, capsys):
    study = glw.Study(CANDIDATES, path=tmp_path / "a.db", focus=FOCUS)
    study.run(curved, 60, precision=0.1)
    event, runs = study.response().event(4.0, "upper"), len(study.X)
    assert runs < 60 and event.probability.item() == pytest.approx(norm.sf(4), rel=0.1)
    assert all(abs(end / event.probability - 1) <= 0.1 for end in event.interval)
    shown = capsys.readouterr().err
    assert f"P(y>4)={event.probability:.3g} [" in shown and shown.count("\r") < 5

    again = glw.Study(CANDIDATES, path=tmp_path / "a.db", focus=FOCUS)
    again.run(curved, 60, precision=0.1, progress=False)
    assert len(again.X) == runs
    other = glw.Study(CANDIDATES, path=tmp_path / "a.db", focus=glw.Focus("lower"))
    assert curved(through_a_pickle(other).ask(2)[:1]) < 4


def test_a_level_for_a_probability():
    study = glw.Study(CANDIDATES, focus=glw.Focus("upper", probability=norm.sf(4)))
    study.run(curved, 60, precision=0.2, progress=False)
    assert len(study.X) < 40
    assert study.response().quantile(norm.cdf(4)).item() == pytest.approx(4, abs=0.04)


@pytest.mark.parametrize(
    ("threshold", "budget", "cause"),
    [
        (3.0, 9, "too wide|90% interval"),
        (1e6, 9, "no point or run goes past"),
        (3.0, 3, "too few"),
    ],
)
def test_a_budget_that_ends_first_says_why(threshold, budget, cause):
    study = glw.Study(CANDIDATES, focus=glw.Focus("upper", threshold=threshold))
    with pytest.warns(
        glw.SurrogateWarning, match=f"before `precision=0.01`.*({cause})"
    ):
        study.run(wavy, budget, precision=0.01, progress=False)
    assert len(study.X) == budget


def test_what_cannot_work_is_refused_before_any_run():
    for focus, precision, cause in [
        (None, 0.1, "needs a `focus`"),
        (glw.Focus("upper"), 0.1, "`threshold` or a `probability`"),
        (FOCUS, 10, "is a fraction"),
    ]:
        with pytest.raises(glw.InputError, match=cause):
            glw.Study(CANDIDATES, focus=focus).run(wavy, 9, precision=precision)
    for options, cause in [
        ({"focus": glw.Focus("upper", probability=1e-15)}, "least that can be"),
        ({"focus": FOCUS, "outputs": ["a", "b"]}, "no `objective`"),
        (
            {"focus": FOCUS, "acquisition": glw.LikelihoodWeighted},
            "does not take `focus=`",
        ),
    ]:
        with pytest.raises(glw.InputError, match=cause):
            glw.Study(CANDIDATES, **options)


def test_it_stops_in_many_dimensions_too():
    candidates = glw.CandidateSet.from_distribution([norm()] * 12, n=2048)
    study = glw.Study(candidates, focus=glw.Focus("upper", threshold=12.0))
    study.tell(X := study.ask(40), X.sum(dim=1))
    study.run(lambda x: x.sum(), 50, precision=0.1, search=False, progress=False)
    assert len(study.X) < 50


def test_without_a_search_a_handful_of_runs_is_not_enough():
    study = glw.Study(CANDIDATES, focus=glw.Focus("upper", threshold=3.0))
    study.run(lambda x: x.sum(), 30, precision=0.1, search=False, progress=False)
    assert len(study.X) == 20


@pytest.mark.filterwarnings("ignore:The search for missed modes is not finished")
@pytest.mark.parametrize(("threshold", "search"), [(3.0, True), (5.5, None)])
def test_without_a_precision_it_neither_stops_nor_minds_the_box(threshold, search):
    study = glw.Study(CANDIDATES, focus=glw.Focus("upper", threshold=threshold))
    study.tell(X := study.ask(19), X[:, 0])
    study.run(lambda x: x[0, 0], 26, search=search)
    assert len(study.X) == 26


def test_a_precision_that_is_out_of_reach_does_not_spend_the_budget():
    few = glw.CandidateSet.from_samples(np.random.default_rng(0).normal(size=(3000, 2)))
    study = glw.Study(few, focus=glw.Focus("upper", threshold=2.3))
    with pytest.warns(glw.SurrogateWarning, match="No number of runs.*p_x alone"):
        study.run(lambda x: x[0, 0], 100, precision=0.1, progress=False)
    assert len(study.X) < 30


def test_it_does_not_give_up_on_an_event_that_the_surrogate_does_not_see():
    study = glw.Study(CANDIDATES, focus=glw.Focus("upper", threshold=1e6))
    with pytest.warns(glw.SurrogateWarning, match="The budget ran out"):
        study.run(lambda x: x[0, 0], 30, precision=0.1, progress=False)
    assert len(study.X) == 30


def test_a_run_stops_on_the_very_design_that_the_study_then_gives():
    focus = glw.Focus(
        "lower", threshold=0.0, probability=1e-3, cost=lambda x: x["size"]
    )
    study = glw.Study({"size": glw.Range(2, 8), "a": norm(), "b": norm()}, focus=focus)
    study.run(lambda x: x["size"] - x["a"] - x["b"], 60, precision=0.1, progress=False)
    design, stopped = study.design(), study.store.get("answer")
    assert len(study.X) < 60 and not design.event.warnings
    assert stopped["at"] == design.values
    assert stopped["probability"] == pytest.approx(float(design.event.probability))
