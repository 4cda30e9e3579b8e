"""A hand-written loop does what a study does."""

import pytest
import torch
from scipy.stats import norm

import botorch_glw as glw
from tests.helpers import P_X, design, small_candidates, through_a_pickle, wavy

FOCUS = glw.Focus("upper", threshold=4.0)


def fragile(X):
    """Beyond 4 exactly where a standard normal is, and NaN on part of the safe side."""
    z = X.sum(dim=1) / 2**0.5
    return (z + 0.2 * (z - 4) * X[:, 0].sin()).where(X[:, 0] > -1.5, torch.nan)


@pytest.mark.filterwarnings("ignore::botorch_glw.FailureWarning")
def test_it_chooses_stops_and_answers_as_a_study_does():
    candidates = glw.CandidateSet.from_distribution(P_X, n=4096)
    study = glw.Study(candidates, focus=FOCUS, failed_runs="extrapolate")
    study.run(fragile, 120, precision=0.1, progress=False)

    cache, model, runs = glw.PosteriorCache(candidates), None, 6
    rule = glw.StoppingRule(candidates, FOCUS, cache=cache, failed_runs="extrapolate")
    stop = through_a_pickle(rule)
    while fragile(points := glw.initial_design(candidates, runs)).isfinite().sum() < 6:
        runs += 1
    while len(points) < 120:
        good = fragile(points).isfinite()
        X, failed = points[good], points[~good]
        model = glw.fit_surrogate(X, fragile(X), candidates=candidates, previous=model)
        if stop(model, failed):
            break
        if stop.search:
            points = torch.cat([points, stop.search.ask()])
            continue
        safe = glw.avoid_failures(candidates, X, failed, "extrapolate")
        acqf = glw.AdaptiveLikelihoodWeighted(model, safe, cache=cache, focus=FOCUS)
        points = torch.cat([points, glw.optimize_acqf_mcdo(acqf, X_avoid=failed)[0]])

    assert len(failed) and len(points) < 120 and torch.equal(X, study.X)
    response = glw.ResponseDistribution.from_model(model, candidates, focus=FOCUS)
    found = response.exceedance(4.0)
    assert found == study.response().exceedance(4.0)
    assert found.item() == pytest.approx(norm.sf(4), rel=0.05)


def test_a_failure_costs_neither_the_points_near_a_limit_nor_the_cache(rows_computed):
    candidates = glw.CandidateSet.from_distribution(P_X, n=256)
    cache, X = glw.PosteriorCache(candidates), design(20)
    model = glw.fit_surrogate(X, wavy(X), candidates=candidates)
    cache.moments(model)
    safe = through_a_pickle(glw.avoid_failures(candidates, X, [[-3.0, 0.0]]))
    focus = glw.Focus("upper", threshold=4.5)
    rows_computed.clear()
    glw.optimize_acqf_mcdo(glw.LikelihoodWeighted(model, safe, cache=cache))
    assert not sum(rows_computed)
    acqf = glw.AdaptiveLikelihoodWeighted(model, safe, cache=cache, focus=focus)
    x = glw.optimize_acqf_mcdo(acqf)[0]
    assert not (x == candidates.X).all(dim=1).any()


@pytest.mark.parametrize(
    "kind", [glw.LikelihoodWeighted, glw.AdaptiveLikelihoodWeighted]
)
def test_no_pick_lies_beside_a_failure(kind):
    candidates, X = small_candidates(), design(12)
    model = glw.fit_surrogate(X, wavy(X), candidates=candidates)
    failed = glw.optimize_acqf_mcdo(kind(model, candidates))[0] + 0.01
    safe = glw.avoid_failures(candidates, X, failed)
    picks = glw.optimize_acqf_mcdo(kind(model, safe), 4)[0]
    assert (torch.cdist(picks, failed)[:, 0] > torch.cdist(picks, X).amin(1)).all()
    assert glw.avoid_failures(candidates, X, []) is candidates


def test_wrong_arguments_are_named():
    candidates = small_candidates()
    for call, cause in [
        (lambda: glw.initial_design(P_X), "`candidates`"),
        (lambda: glw.initial_design(candidates, 0), "`n`"),
        (lambda: glw.avoid_failures(candidates, design(3), [[1.0]]), "`failed`"),
        (lambda: glw.StoppingRule(candidates, glw.Focus("upper")), "`threshold`"),
        (lambda: glw.StoppingRule(candidates, FOCUS, 10), "is a fraction"),
        (lambda: glw.StoppingRule(candidates, FOCUS)(None), "`model`"),
    ]:
        with pytest.raises(glw.InputError, match=cause):
            call()
