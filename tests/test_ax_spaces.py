"""Ax's other kinds of parameter, and several metrics."""

import json
import pickle

import pytest
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig as Choice
from ax.api.configs import RangeParameterConfig as Range
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from botorch.acquisition.objective import LinearMCObjective
from scipy import stats

import botorch_glw as glw
from botorch_glw.ax import generation_strategy

pytestmark = [
    pytest.mark.filterwarnings("ignore"),  # Ax's own.
    pytest.mark.usefixtures("cheap_surrogate"),
]
LOAD = Range("load", (-4, 4), "float")
GAUGES = stats.rv_discrete(values=([0.1, 0.25, 0.7], [0.5, 0.3, 0.2]))
WOODS = glw.distribution("categorical", shares={"oak": 0.4, "elm": 0.6})


def client_of(parameters, p_x, goal="u", **options):
    client = Client(random_seed=0)
    client.configure_experiment(parameters)
    client.configure_optimization(objective=goal)
    client.set_generation_strategy(generation_strategy(p_x, **options))
    return client


def test_integers_choices_and_fixed_values_are_proposed_and_saved(tmp_path):
    parameters = [
        LOAD,
        Range("trucks", (1, 6), "int"),
        Choice("gauge", [0.1, 0.25, 0.7, 1.0], "float", is_ordered=True),
        Choice("span", [40], "int"),
        Choice("solver", ["implicit"], "str"),
    ]
    p_x = {
        "load": stats.norm(),
        "trucks": stats.poisson(2),
        "gauge": GAUGES,
        "span": 40,
    }
    client, points = client_of(parameters, p_x), []
    for count in (10, 2):
        for index, x in client.get_next_trials(count).items():
            client.complete_trial(index, {"u": x["load"] + x["trucks"] * x["gauge"]})
            points.append(x)
    fixed = {"trucks": 6, "solver": "implicit"}
    points += client.get_next_trials(1, fixed_parameters=fixed).values()
    assert points[-1]["trucks"] == 6 and len(points) == 13
    assert {x["gauge"] for x in points} == {0.1, 0.25, 0.7}
    assert {x["trucks"] for x in points} <= set(range(1, 7))
    assert {(type(x["trucks"]), x["span"], x["solver"]) for x in points} == {
        (int, 40, "implicit")
    }
    with pytest.raises(glw.InputError, match="'gauge'.*a value that `p_x` can take"):
        client.get_next_trials(1, fixed_parameters={"gauge": 0.3})
    client.save_to_json_file(tmp_path / "ax.json")
    loaded = Client.load_from_json_file(tmp_path / "ax.json")
    assert loaded.get_next_trials(1) == client.get_next_trials(1)


@pytest.mark.parametrize(
    ("parameter", "entry", "cause"),
    [
        (Range("n", (0, 5), "int"), stats.norm(2), "`n` is Range.*INT.*discrete"),
        (Choice("n", [1.0, 2], "float", is_ordered=True), stats.norm(2), "discrete"),
        (Range("n", (0, 5), "float"), WOODS, "`n`.*words"),
        (Choice("n", ["oak", "ash"], "str", is_ordered=False), WOODS, "can be 'elm'"),
        (Range("n", (0, 5), "int"), GAUGES, "can be 0.1"),
        (Range("n", (0, 5), "float"), 7.0, "'n'"),
        (Choice("n", [0.1, 0.25], "float", is_ordered=True), GAUGES, "can be 0.7"),
        (Choice("n", [3.0], "float"), 4.0, "can be 4.*value=3.0"),
        (Choice("n", ["oak", "elm"], "str", is_ordered=False), GAUGES, "`n`.*words"),
    ],
)
def test_a_distribution_that_does_not_fit_its_parameter_is_refused(
    parameter, entry, cause
):
    client = client_of([LOAD, parameter], {"load": stats.norm(), "n": entry})
    with pytest.raises(glw.InputError, match=cause):
        client.get_next_trials(1)


@pytest.mark.parametrize(
    "entry",
    [
        stats.binom(5, 0.3, loc=2),
        GAUGES(loc=1),
        torch.distributions.Categorical(torch.tensor([0.2, 0.8])),
        torch.distributions.Poisson(3.0),
    ],
)
def test_a_discrete_distribution_is_saved(entry):
    text = json.dumps(object_to_json(generation_strategy({"n": entry})))
    p_x = object_from_json(json.loads(text)).current_node.arguments["p_x"]
    ours, theirs = (
        glw.CandidateSet.from_distribution([m], n=64) for m in (entry, p_x["n"])
    )
    torch.testing.assert_close(theirs.weights, ours.weights)
    assert torch.equal(theirs.X, ours.X)


def test_a_choice_of_words_is_a_category_and_is_saved(tmp_path):
    wood = Choice("wood", ["elm", "ash", "oak"], "str", is_ordered=False)
    p_x = {
        "load": glw.distribution("gumbel", mean=0, std=1, high=2),
        "wood": glw.distribution("categorical", shares={"oak": 0.4, "elm": 0.6}),
    }
    client = client_of([LOAD, wood], p_x)
    trials = client.get_next_trials(8)
    for index, x in trials.items():
        client.complete_trial(index, {"u": x["load"] + (x["wood"] == "oak")})
    assert {x["wood"] for x in trials.values()} == {"oak", "elm"}
    assert max(x["load"] for x in trials.values()) <= 2
    assert client.get_next_trials(1, {"wood": "elm"})[8]["wood"] == "elm"
    client.save_to_json_file(tmp_path / "ax.json")
    loaded = Client.load_from_json_file(tmp_path / "ax.json")
    assert loaded.get_next_trials(1) == client.get_next_trials(1)


def largest(Y):
    return Y.amax(-1)


@pytest.mark.parametrize(
    ("goal", "options", "objective"),
    [
        ("u, -v", {}, None),
        ("u - 2 * v", {}, LinearMCObjective(torch.tensor([1.0, -2.0]).double())),
        ("v, u", {"outputs": ["u", "v"], "objective": largest}, largest),
    ],
)
def test_several_metrics_get_the_points_of_a_study(goal, options, objective):
    p_x = {"load": stats.norm()}
    client = client_of([LOAD], p_x, goal, **options)
    study = glw.Study(p_x, [[-4], [4]], outputs=["u", "v"], objective=objective)
    for index, x in client.get_next_trials(5).items():
        data = {"u": abs(x["load"] - 1), "v": x["load"] ** 3}
        client.complete_trial(index, data if index else {"u": data["u"]})
        study.tell(x, data if index else data | {"v": None})
    assert list(client.get_next_trials(1)[5].values()) == study.ask()[0].tolist()


def test_metrics_that_cannot_be_served_are_refused():
    p_x = {"load": stats.norm()}
    with pytest.raises(glw.InputError, match="`objective` needs `outputs`"):
        generation_strategy(p_x, objective=largest)
    with pytest.raises(glw.InputError, match=r"`outputs` has \['w'\]"):
        client_of([LOAD], p_x, outputs=["u", "w"]).get_next_trials(1)
    with pytest.raises(glw.InputError, match="a sum among several"):
        client_of([LOAD], p_x, "u + v, w").get_next_trials(1)
    client = client_of([LOAD], p_x)
    client.configure_optimization(objective="u", outcome_constraints=["v <= 1"])
    with pytest.raises(glw.InputError, match="outcome constraint"):
        client.get_next_trials(1)


@pytest.mark.parametrize(
    ("depth", "options", "name"),
    [
        (lambda load: stats.norm(load), {}, r"p_x\['depth'\]"),
        (stats.norm(), {"outputs": ["u"], "objective": largest}, "objective"),
    ],
)
def test_a_function_works_but_is_refused_before_the_last_snapshot_is_touched(
    depth, options, name, tmp_path
):
    path, p_x = tmp_path / "ax.json", {"load": stats.norm(), "depth": depth}
    path.write_text("the last snapshot")
    client = client_of([LOAD, Range("depth", (-5, 5), "float")], p_x, **options)
    assert len(client.get_next_trials(2)) == 2
    with pytest.raises(glw.InputError, match=f"`{name}` cannot be saved.*function"):
        client.save_to_json_file(path)
    assert path.read_text() == "the last snapshot"


def test_zero_is_one_of_the_steps_that_ax_rounds():
    steps = stats.rv_discrete(values=([-0.2, 0.0, 0.3], [0.3, 0.4, 0.3]))
    offset = Range("offset", (-0.3, 0.3), "float", step_size=0.1)
    client = client_of([LOAD, offset], {"load": stats.norm(), "offset": steps})
    found = {x["offset"] for x in client.get_next_trials(6).values()}
    assert sorted(found) == pytest.approx([-0.2, 0, 0.3])
    for value in found:
        (x,) = client.get_next_trials(1, {"offset": value}).values()
        assert x["offset"] == value


def test_a_focus_concerns_a_minimized_sum_itself():
    options = {
        "p_x": {"load": stats.norm()},
        "focus": glw.Focus("upper", threshold=6.0),
        "search": False,  # So that the first pick is at the limit.
    }
    picks = []
    for goal in ("u + 2 * v", "-u - 2 * v"):
        client = client_of([LOAD], goal=goal, **options)
        for index, x in client.get_next_trials(5).items():
            client.complete_trial(index, {"u": x["load"], "v": x["load"]})
        picks.append(client.get_next_trials(1)[5]["load"])
    assert picks[0] == picks[1] > 0
    with pytest.raises(glw.InputError, match="`focus` could concern"):
        client_of([LOAD], goal="-(u - v)", **options).get_next_trials(1)


def test_a_pickled_client_keeps_what_scipy_and_torch_drop():
    td = torch.distributions
    logit = td.TransformedDistribution(td.Uniform(0.1, 0.9), td.SigmoidTransform().inv)
    p_x = {"load": stats.Normal(mu=2, sigma=0.1) + 1, "depth": logit}
    client = client_of([LOAD, Range("depth", (-5, 5), "float")], p_x)
    copy = pickle.loads(pickle.dumps(client))
    assert copy.get_next_trials(3) == client.get_next_trials(3)


def test_too_many_inputs_are_refused_before_any_trial():
    with pytest.raises(glw.InputError, match="501 inputs"):
        generation_strategy({f"x{i}": stats.norm() for i in range(501)})


def test_a_field_and_a_series_are_refused_by_name():
    field = glw.RandomField([0, 1], stats.norm(), correlation="exponential", length=1)
    for p_x, outputs in (
        ({"k": field}, None),
        ({"x": stats.norm()}, [glw.Series("y", [0, 1], "max")]),
    ):
        with pytest.raises(glw.InputError, match="RandomField or a Series"):
            generation_strategy(p_x, outputs=outputs)
