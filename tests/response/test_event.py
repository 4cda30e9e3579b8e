import numpy as np
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import ModelList
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from scipy.stats import multivariate_normal, norm

import botorch_glw as glw
from tests.helpers import design, small_candidates, through_a_pickle, unrefined, wavy


def exact(function, candidates):
    model = GenericDeterministicModel(lambda X: function(X)[..., None])
    return glw.ResponseDistribution.from_model(model, candidates)


def refined(p_x):
    return glw.CandidateSet.from_distribution(p_x, n=256)


@pytest.fixture(scope="module")
def margin():
    """Resistance less load, of correlated lognormals: a plane in the standard space."""
    marginals = {
        "r<$1$": stats.lognorm(0.2, scale=300),
        "s": stats.lognorm(0.3, scale=100),
    }
    copula = glw.GaussianCopula(marginals, [[1, 0.4], [0.4, 1]])
    return exact(lambda X: X[..., 0] / X[..., 1], refined(copula))


@pytest.mark.parametrize("tail", ["lower", "upper"])
@pytest.mark.parametrize("ratio", [1.0, 2.2, 3.0, 9.0])
def test_a_plane_gives_forms_figures_at_any_probability(margin, ratio, tail):
    slopes = np.array([0.2 - 0.3 * 0.4, -0.3 * (1 - 0.4**2) ** 0.5])
    size = np.linalg.norm(slopes)
    beta, event = np.log(3 / ratio) / size, margin.event(ratio, tail)
    z = -beta * slopes / size
    point = np.exp([0.2 * z[0], 0.3 * (0.4 * z[0] + (1 - 0.4**2) ** 0.5 * z[1])]) * [
        300,
        100,
    ]
    beta *= 1 if tail == "lower" else -1
    assert event.probability.item() == pytest.approx(norm.sf(beta), rel=0.01)
    assert event.reliability_index.item() == pytest.approx(beta, abs=0.005)
    np.testing.assert_allclose(event.design_point, point, rtol=1e-3)
    np.testing.assert_allclose(event.importance, (slopes / size) ** 2, atol=0.015)
    interval = margin.cdf_interval if tail == "lower" else margin.exceedance_interval
    assert event.interval == interval(ratio)


def test_it_prints_and_draws_with_names_as_text(margin):
    event = through_a_pickle(margin.event(1.0, "lower", level=0.95))
    rows = [line.split("  ")[0] for line in str(event).splitlines()]
    assert rows == [
        "event",
        "probability",
        "95% interval",
        "reliability index",
        "runs",
        "",
        "input",
        "r<$1$",
        "s",
    ]
    ax = event.plot_importance()
    assert [bar.get_width() for bar in ax.patches] == sorted(event.importance.tolist())
    assert not any(label.get_parse_math() for label in ax.get_yticklabels())
    ax = margin.plot_samples(inputs=("s", "r<$1$"), event=event)
    np.testing.assert_allclose(ax.lines[-1].get_xydata()[0], event.design_point.flip(0))
    s, r = ax.collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(r[s > 50], s[s > 50], rtol=0.02)
    assert ax.get_xlabel() == "s" and not ax.yaxis.label.get_parse_math()
    pyplot.close("all")


def test_return_levels_have_the_quantiles_interval(margin):
    found = margin.return_level_interval([10, 1000], rate=4, level=0.8)
    torch.testing.assert_close(found, margin.quantile_interval([0.975, 0.99975], 0.8))


def test_opposite_modes_both_count_and_the_nearer_has_the_design_point():
    response = exact(
        lambda X: torch.maximum(abs(X[..., 0]) - 0.2, -X[..., 1]), refined([norm()] * 3)
    )
    event = response.event(3.5, "upper")
    np.testing.assert_allclose(event.design_point, [0, -3.5, 0], atol=1e-3)
    pulls = np.array([2 * 3.7 * norm.pdf(3.7), 3.5 * norm.pdf(3.5), 0])
    np.testing.assert_allclose(event.importance, pulls / pulls.sum(), atol=0.01)


@pytest.mark.parametrize("curvature", [0.1, -0.1, -0.4])
def test_a_parabola_has_its_design_points_in_closed_form(curvature):
    """The limit is y = 3 + c x^2. Below c = -1/6 its nearest point splits in two."""
    response = exact(
        lambda X: X[..., 1] - curvature * X[..., 0] ** 2, refined([norm()] * 2)
    )
    modes = response.event(3.0, "upper").modes.sort_values("x0")
    points = [[0, 3]]
    if curvature < -1 / 6:
        y = -1 / (2 * curvature)
        points = [[side * ((y - 3) / curvature) ** 0.5, y] for side in (-1, 1)]
    np.testing.assert_allclose(modes[["x0", "x1"]], points, atol=0.005)
    np.testing.assert_allclose(modes["share"], 1 / len(points), atol=0.02)


@pytest.mark.parametrize(
    ("threshold", "tail", "sign"),
    [(3, "upper", 1), (-3, "lower", -1), (-1, "upper", 1)],
)
def test_the_direction_of_a_plane_is_its_normal(threshold, tail, sign):
    alpha = torch.tensor([1.0, 2, -2, 4]).double() / 5
    event = exact(lambda X: X @ alpha, refined([norm()] * 4)).event(threshold, tail)
    np.testing.assert_allclose(event.direction, sign * alpha, atol=1e-3)


def test_modes_that_overlap_each_have_the_share_that_they_give_alone():
    A = torch.tensor([[1.0, 0.0], [0.6, 0.8]]).double()
    betas = torch.tensor([2.5, 2.8]).double()
    response = exact(lambda X: (X @ A.T - betas).amax(-1), refined([norm()] * 2))
    event = response.event(0.0, "upper")
    whole = 1 - multivariate_normal(cov=A @ A.T).cdf(betas)
    np.testing.assert_allclose(event.modes["share"], norm.sf(betas) / whole, atol=0.015)
    np.testing.assert_allclose(event.directions, A, atol=0.01)


def test_a_parallel_system_has_its_design_point_at_the_corner():
    response = exact(
        lambda X: torch.minimum(X[..., 0], X[..., 1] + 1), refined([norm()] * 3)
    )
    event = response.event(2.5, "upper")
    np.testing.assert_allclose(event.design_point, [2.5, 1.5, 0], atol=0.06)
    (index,) = event.modes["reliability_index"]
    assert index == pytest.approx(8.5**0.5, abs=0.002)


def test_a_response_of_whole_numbers_has_the_design_point_of_its_limit():
    alpha = torch.tensor([1.0, 2, -2, 4]).double() / 5
    event = exact(lambda X: (X @ alpha).round(), refined([norm()] * 4)).event(
        3.0, "upper"
    )
    np.testing.assert_allclose(event.design_point, 3.5 * alpha, atol=1e-3)
    np.testing.assert_allclose(event.importance, alpha**2, atol=0.015)


def test_discrete_and_constant_inputs():
    count = stats.poisson(3)
    response = exact(lambda X: X.sum(dim=-1), refined([count, 7.0, norm(0, 2)]))
    event, k = response.event(20.0, "upper"), np.arange(14)
    scores = norm.isf(count.sf(k) + count.pmf(k) / 2)
    best = k[np.argmin(scores**2 + ((13 - k) / 2) ** 2)]
    np.testing.assert_allclose(event.design_point, [best, 7, 13 - best], atol=1e-3)
    assert event.importance[1] == 0 and event.importance.min() >= 0


def test_measured_samples_have_a_design_point_on_the_limit():
    X = np.random.default_rng(0).normal(size=(40_000, 2))
    response = exact(
        lambda X: X @ torch.tensor([0.6, 0.8]).double(),
        glw.CandidateSet.from_samples(X),
    )
    event = response.event(2.3, "upper")
    np.testing.assert_allclose(event.design_point, [1.38, 1.84], atol=0.12)
    np.testing.assert_allclose(event.importance, [0.36, 0.64], atol=0.06)


def test_a_threshold_out_of_reach_says_so(margin):
    with pytest.warns(
        glw.ResolutionWarning, match="worth 0.0, and no point or run goes past"
    ):
        event = margin.event(-1.0, "lower")
    assert event.probability == 0 and event.design_point.isnan().all()
    with pytest.raises(glw.InputError, match="`tail`"):
        margin.event(1.0, "below")
    with pytest.raises(glw.InputError, match="`threshold`"):
        margin.event([1.0, 2.0], "lower")


def test_given_values_have_no_design_point():
    event = glw.ResponseDistribution(np.arange(1000), np.ones(1000)).event(
        899.5, "upper"
    )
    assert event.probability.item() == pytest.approx(0.1) and event.design_point is None
    assert len(str(event).splitlines()) == 5


def test_the_focus_is_drawn_unasked():
    X, candidates = design(40), unrefined(small_candidates(2048))
    model, focus = glw.fit_surrogate(X, wavy(X)), glw.Focus("upper", probability=0.01)
    ax = glw.ResponseDistribution.from_model(
        model, candidates, focus=focus
    ).plot_samples()
    assert ax.get_legend_handles_labels()[1] == ["limit", "design point"]
    pyplot.close("all")


def test_inputs_that_the_runs_do_not_cover_get_a_warning():
    X, near = design(12), small_candidates()
    model = glw.fit_surrogate(X, X[:, :1], candidates=near)  # Exact, so without doubt.
    moved = unrefined(
        glw.CandidateSet.from_distribution({"a": norm(), "b": norm(12, 1)}, n=2048)
    )
    with pytest.warns(glw.SurrogateWarning, match="input 'b' is far outside"):
        glw.ResponseDistribution.from_model(model, moved).exceedance(2.0)


@pytest.mark.parametrize("focus", [None, glw.Focus("lower", threshold=-3.0)])
def test_the_plots_show_the_tail_that_is_asked_for_or_focused_on(focus):
    candidates = glw.CandidateSet.from_distribution([norm()], n=256)
    model = glw.fit_surrogate(
        candidates.X[::32], candidates.X[::32], candidates=candidates
    )
    response = glw.ResponseDistribution.from_model(model, candidates, focus=focus)
    asked = {} if focus else {"tail": "lower"}
    ax = response.plot_exceedance(Figure().subplots(), level=0.9995, **asked)
    y, p = (a[:40] for a in ax.lines[0].get_data())
    np.testing.assert_allclose(p, norm.cdf(y), rtol=0.02)
    assert y.min() < -4 and "99.95% interval" in ax.get_legend_handles_labels()[1]
    period, y = (
        response.plot_return_level(Figure().subplots(), **asked).lines[0].get_data()
    )
    np.testing.assert_allclose(y[:40], norm.ppf(1 / period[:40]), atol=0.01)
    with pytest.raises(glw.InputError, match="`tail`"):
        response.plot_exceedance(tail="left")


def test_it_prints_its_warnings():
    candidates = glw.CandidateSet.from_distribution([norm()] * 2, n=256)
    X = candidates.X[::32]
    model = glw.fit_surrogate(X, (5 * X).sin().sum(dim=1), candidates=candidates)
    with pytest.warns(Warning) as caught:
        event = glw.ResponseDistribution.from_model(model, candidates).event(
            1.9, "upper"
        )
    assert event.warnings == [str(w.message) for w in caught] and event.runs == 8
    assert all(message in " ".join(str(event).split()) for message in event.warnings)


def test_a_design_point_at_the_edge_of_another_outputs_mode_is_kept():
    """The second plane's design point lies just behind the first plane."""
    axes = torch.tensor([[1.0, 0.0], [0.94, 0.3412]]).double()
    distances = torch.tensor([4.0, 4.3]).double()
    planes = (lambda X, k=k: X @ axes.T[:, [k]] - distances[k] for k in (0, 1))
    model = ModelList(*map(GenericDeterministicModel, planes))
    candidates = glw.CandidateSet.from_distribution([norm()] * 2, n=1024)
    response = glw.ResponseDistribution.from_model(
        model, candidates, objective=lambda Y: Y.amax(-1), precision=0.08
    )
    modes = response.event(0.0, "upper").modes
    np.testing.assert_allclose(modes["reliability_index"], distances, 0, 0.01)
