"""A sum with a term whose tail is heavy enough to dwarf the others' digits."""

import numpy as np
import pytest
from scipy import stats

import botorch_glw as glw


def below(law, level):
    """P(a draw of `law` + a standard normal <= level), by quadrature."""
    z = np.linspace(-9, 9, 4001)
    return np.average(law.cdf(level - z), weights=stats.norm.pdf(z))


@pytest.mark.parametrize("law", [stats.lognorm(5), stats.pareto(0.7)])
def test_the_light_tail_keeps_its_digits(law):
    candidates = glw.CandidateSet.from_distribution([law, stats.norm()], n=1024)
    X = glw.initial_design(candidates, 30)
    X[0, 0] = 1e12
    model = glw.fit_surrogate(X, X.sum(dim=1), candidates=candidates)
    found = glw.ResponseDistribution.from_model(model, candidates).cdf(-2.0)
    assert float(found) == pytest.approx(below(law, -2.0), rel=0.03)


def test_runs_at_the_limit_vouch_for_all_of_a_heavy_tail():
    law = stats.lognorm(3)
    focus = glw.Focus("upper", threshold=law.isf(1e-4))
    study = glw.Study([law, stats.norm()], focus=focus)
    study.run(lambda x: x.sum(), 14, progress=False)
    event = study.response().event(focus.threshold, "upper")
    assert float(event.probability) == pytest.approx(1e-4, rel=0.03)
    assert not event.warnings
