import functools
import json
import pickle

import numpy as np
import pytest
import torch
from ax.adapter.registry import Generators
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from scipy import stats
from scipy.stats import lognorm, norm

import botorch_glw as glw
from botorch_glw.ax import generation_strategy
from tests.helpers import design

P_X = {"load": lognorm(0.3, scale=1000), "depth": norm(50, 5)}
BOX = torch.tensor([[200.0, 25.0], [5000.0, 75.0]], dtype=torch.double)
pytestmark = [
    pytest.mark.filterwarnings("ignore"),  # Ax's own.
    pytest.mark.usefixtures("cheap_surrogate"),
]


full_surrogate = pytest.mark.parametrize("cheap_surrogate", [None], ids=["full"])


def stress(load, depth):
    return load / depth**2


def client_with(strategy, storage=None, **load_options):
    client = Client(storage, random_seed=0)
    client.configure_experiment(
        name="beam",
        parameters=[
            RangeParameterConfig("load", (200, 5000), "float", **load_options),
            RangeParameterConfig("depth", (25, 75), "float"),
        ],
    )
    client.configure_optimization(objective="-stress")
    client.set_generation_strategy(strategy)
    return client


def test_the_strategy_picks_a_studys_points_in_the_users_units():
    client = client_with(generation_strategy(P_X), scaling="log")
    study = glw.Study(list(P_X.values()), BOX)
    for step in range(6):
        trials = client.get_next_trials(max_trials=2)
        X = study.ask(2)
        assert [[p["load"], p["depth"]] for p in trials.values()] == X.tolist()
        for (index, parameters), x in zip(trials.items(), X, strict=True):
            if step == 4 and index % 2:
                client.mark_trial_failed(index)
                study.tell(x[None], [torch.nan])
            else:
                client.complete_trial(index, raw_data={"stress": stress(**parameters)})
                study.tell(x[None], [stress(**parameters)])


def test_parameters_that_p_x_lacks_are_refused():
    client = client_with(generation_strategy({"load": P_X["load"]}))
    with pytest.raises(glw.InputError, match="`p_x` has the inputs"):
        client.get_next_trials(1)


def complete(client, count, unit=1.0):
    for index, x in client.get_next_trials(count).items():
        client.complete_trial(index, {"stress": unit * stress(**x)})
    return client


def started(**options):
    options.setdefault("acquisition", glw.GeneralizedLikelihoodWeighted)
    return complete(client_with(generation_strategy(P_X, **options)), 6)


def next_point(client, **options):
    (x,) = client.get_next_trials(1, **options).values()
    return [x["load"], x["depth"]]


def reloaded(client, folder):
    client.save_to_json_file(folder / "ax.json")
    return Client.load_from_json_file(folder / "ax.json")


def test_a_loaded_client_goes_on_as_the_one_that_was_saved(tmp_path):
    options = {
        "correlation": torch.tensor([[1.0, 0.6], [0.6, 1.0]]),
        "acquisition": functools.partial(glw.GeneralizedLikelihoodWeighted, t=0.5),
        "noise": 1e-6,
        "seed": 4,
    }
    client = complete(started(**options), 5)
    complete(client, 1)  # One more result would not have caused a new fit.
    loaded = reloaded(client, tmp_path)
    assert loaded.get_next_trials(2) == client.get_next_trials(2)


def test_a_snapshot_keeps_small_responses(tmp_path):
    client = complete(client_with(generation_strategy(P_X)), 3, unit=1e-11)
    before, after = (c.summarize().stress for c in (client, reloaded(client, tmp_path)))
    np.testing.assert_allclose(after, before, rtol=1e-14)


def test_a_database_keeps_the_strategy_and_small_responses(tmp_path):
    pytest.importorskip("sqlalchemy")
    from ax.storage.sqa_store import db

    storage = StorageConfig(url=f"sqlite:///{tmp_path}/ax.db")
    db.init_engine_and_session_factory(url=storage.url, force_init=True)
    db.create_all_tables(db.get_engine())
    client = client_with(generation_strategy(P_X), storage)
    for _ in range(2):
        complete(client, 4, unit=1e-11)
    loaded = Client.load_from_database("beam", storage)
    np.testing.assert_allclose(loaded.summarize().stress, client.summarize().stress)
    assert next_point(loaded) == next_point(reloaded(client, tmp_path))


D = torch.distributions
HISTOGRAM = stats.rv_histogram(([1, 5, 2], [0.0, 1.0, 3.0, 7.0]), density=False)
SAVED = {
    "frozen": stats.truncnorm(-1, np.inf, loc=np.float32(3), scale=2),
    "unfrozen": stats.gumbel_r,
    "histogram": HISTOGRAM,
    "shifted histogram": HISTOGRAM(loc=2),
    "variable": stats.truncate(2 * stats.Normal() + 1, lb=0),
    "mixture": stats.Mixture(
        [stats.Logistic(), stats.Uniform(a=1, b=4)], weights=[0.3, 0.7]
    ),
    "torch": D.Weibull(2.1, 1.3),
    "transformed": D.TransformedDistribution(
        D.Normal(0.1, 0.3), [D.ExpTransform(), D.AffineTransform(1.0, 2.0)]
    ),
}


@pytest.mark.parametrize("kind", SAVED)
def test_each_kind_of_marginal_is_saved_as_strict_json(kind):
    strategy = generation_strategy({"z": SAVED[kind], "a": norm()})
    text = json.dumps(object_to_json(strategy), allow_nan=False, sort_keys=True)
    p_x = object_from_json(json.loads(text)).current_node.arguments["p_x"]
    assert list(p_x) == ["z", "a"]
    ours, theirs = (
        glw.CandidateSet.from_distribution([m], n=16) for m in (SAVED[kind], p_x["z"])
    )
    torch.testing.assert_close(theirs.X, ours.X)


class Namesake(type(norm)):
    pass


def with_patched_methods():
    law = type(stats.pearson3)(name="pearson3")(0.5)
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf"):
        setattr(law.dist, f"_{name}", lambda x, skew, name=name: getattr(norm, name)(x))
    return law


@pytest.mark.parametrize(
    ("load", "acquisition", "name"),
    [
        (Namesake(name="norm")(1000, 100), None, "p_x"),
        (with_patched_methods(), None, "p_x"),
        (stats.exp(stats.Normal()), None, "p_x"),
        (norm(), lambda *args, **kwargs: None, "acquisition"),
    ],
)
def test_code_is_refused_before_the_last_snapshot_is_touched(
    load, acquisition, name, tmp_path
):
    path = tmp_path / "ax.json"
    path.write_text("the last snapshot")
    strategy = generation_strategy(P_X | {"load": load}, acquisition=acquisition)
    with pytest.raises(glw.InputError, match=f"`{name}.*cannot be saved"):
        client_with(strategy).save_to_json_file(filepath=path)
    assert path.read_text() == "the last snapshot"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "Upgrade"),
        ("scipy.lognorm", "scipy.describe", "describe is not known"),
        ("scipy.lognorm", "glw.Program", "Program is not known"),
    ],
)
def test_a_snapshot_that_this_release_cannot_read_says_so(old, new, cause):
    text = json.dumps(object_to_json(generation_strategy(P_X)))
    with pytest.raises(glw.InputError, match=cause):
        object_from_json(json.loads(text.replace(old, new)))


def test_a_used_strategy_can_be_cloned_and_pickled():
    strategy = generation_strategy(P_X, seed=2)
    first = next_point(client_with(strategy))
    saved = pickle.dumps(strategy.clone_reset())
    assert b"botorch_glw.ax._" not in saved
    for twin in (strategy.clone_reset(), pickle.loads(saved)):
        assert next_point(client_with(twin)) == first


def report_part(client, index):
    client.attach_data(index, {"stress": 1e6}, progression=1)


def stop_early(client, index):
    report_part(client, index)
    client.mark_trial_early_stopped(index)


def abandon(client, index):
    report_part(client, index)
    client.mark_trial_abandoned(index)


@pytest.mark.parametrize("interrupt", [report_part, stop_early, abandon])
def test_part_of_a_run_is_neither_a_result_nor_proposed_again(interrupt):
    client = started()
    first, second = started().get_next_trials(2).values()
    assert client.get_next_trials(1) == {6: first}
    interrupt(client, 6)
    assert client.get_next_trials(1) == {7: second}


def test_each_trial_counts_once_in_the_first_design_whatever_its_metrics():
    client = client_with(generation_strategy(P_X))
    client.configure_tracking_metrics(["cost"])
    points = []
    for index, data in enumerate([{"stress": 1.0}, {"cost": 1.0}, {"stress": np.nan}]):
        points.append(next_point(client))
        client.complete_trial(index, data)
    experiment = client._experiment
    stale = experiment.new_trial(
        client._generation_strategy.gen_single_trial(experiment)
    )
    points += [list(stale.mark_stale().arm.parameters.values()), next_point(client)]
    assert points == glw.Study(list(P_X.values()), BOX).ask(5).tolist()


@full_surrogate
def test_a_fixed_parameter_gets_the_best_point_on_its_line():
    client, fixed = started(), {"depth": 42.0}
    table = client.summarize()
    candidates = glw.CandidateSet.from_distribution(P_X, BOX)
    model = glw.fit_surrogate(table[list(P_X)], table.stress, candidates=candidates)
    acqf = glw.GeneralizedLikelihoodWeighted(model, candidates)
    line = torch.tensor([[[load, 42.0]] for load in range(200, 5000, 10)])
    first, second = client.get_next_trials(2, fixed_parameters=fixed).values()
    assert first["depth"] == second["depth"] == 42.0 and first != second
    assert acqf([[list(first.values())]]) > 0.98 * acqf(line).max()
    client.mark_trial_failed(6)
    load, depth = next_point(client, fixed_parameters=fixed)
    assert depth == 42.0 and abs(load - first["load"]) > 50
    assert next_point(client)[1] != 42.0


def test_fixed_parameters_hold_from_the_first_trial_and_are_checked():
    client = client_with(generation_strategy(P_X))
    assert next_point(client, fixed_parameters={"load": 900})[0] == 900.0
    assert next_point(client, fixed_parameters={"depth": 30, "load": 300}) == [300, 30]
    for fixed, cause in [({"width": 1.0}, "'width'"), ({"depth": 80}, r"\[25, 75\]")]:
        with pytest.raises(glw.InputError, match=f"`fixed_parameters.*{cause}"):
            next_point(client, fixed_parameters=fixed)


def modular_client(acquisition, box=BOX):
    candidates = glw.CandidateSet.from_distribution(list(P_X.values()), box, n=128)
    options = {
        "botorch_acqf_class": acquisition,
        "botorch_acqf_options": {"candidates": candidates},
        "transforms": [StandardizeY],
    }
    small = {
        "optimizer_kwargs": {
            "num_restarts": 1,
            "raw_samples": 16,
            "options": {"maxiter": 3},
        }
    }
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR, options, {"model_gen_options": small}
    )
    client = client_with(GenerationStrategy(nodes=[GenerationNode("tails", [spec])]))
    for load, depth in design(8, bounds=BOX).tolist():
        index = client.attach_trial({"load": load, "depth": depth})
        client.complete_trial(index, raw_data={"stress": stress(load, depth)})
    return client


@pytest.mark.parametrize(
    "acquisition",
    [
        glw.LikelihoodWeighted,
        glw.GeneralizedLikelihoodWeighted,
        glw.LogGeneralizedLikelihoodWeighted,
        glw.IntegratedLikelihoodWeighted,
        glw.AdaptiveLikelihoodWeighted,
    ],
)
def test_axs_own_generator_builds_each_acquisition(acquisition):
    client = modular_client(acquisition)
    (first,), (second,) = (client.get_next_trials(1).values() for _ in range(2))
    assert first != second
    built = client._generation_strategy.adapter.generator._acquisition.acqf
    assert type(built) is acquisition
    assert built.X_pending.tolist() == [[first["load"], first["depth"]]]


def test_candidates_in_other_units_than_axs_model_are_refused():
    client = modular_client(glw.LikelihoodWeighted, box=BOX * 2)
    with pytest.raises(glw.InputError, match="same bounds"):
        client.get_next_trials(1)


def test_axs_own_generator_cannot_be_saved_and_leaves_the_file_alone(tmp_path):
    (tmp_path / "ax.json").write_text("the last snapshot")
    with pytest.raises(ValueError, match="registry"):
        reloaded(modular_client(glw.LikelihoodWeighted), tmp_path)
    assert (tmp_path / "ax.json").read_text() == "the last snapshot"


@full_surrogate
def test_a_focus_is_followed_and_saved(tmp_path):
    focus = glw.Focus("upper", threshold=1.2)
    client = started(focus=focus, acquisition=None, search=False)
    complete(client, 4)
    loaded = reloaded(client, tmp_path)
    assert loaded._generation_strategy.current_node.arguments["focus"] == focus
    point = next_point(loaded)
    assert point == next_point(client) and stress(*point) == pytest.approx(1.2, rel=0.1)


@full_surrogate
def test_a_loaded_client_goes_on_with_the_search_for_modes(tmp_path):
    """The results are whole, since Ax's reader may change the last digit of others.

    Unlike a candidate, a point of the search moves with that digit.
    """
    focus = glw.Focus("upper", threshold=1.2e6)
    client = client_with(generation_strategy(P_X, focus=focus))
    for count in (6, 4):
        for index, x in client.get_next_trials(count).items():
            client.complete_trial(index, {"stress": round(1e6 * stress(**x), 0)})
    point = next_point(reloaded(client, tmp_path))
    assert point == next_point(client)
    planner = client._generation_strategy.current_node._own.planner
    assert point not in planner.candidates.points.tolist()


def test_a_sem_is_the_results_noise_and_stochastic_is_saved(tmp_path):
    client = client_with(generation_strategy(P_X))
    for index, x in client.get_next_trials(6).items():
        client.complete_trial(index, {"stress": (stress(**x), 0.01 * (1 + index))})
    next_point(client)
    own = client._generation_strategy.current_node._own
    model = own.planner.fit(own.trials.results)
    assert own.trials.results.Yvar[:, 0] == pytest.approx((0.01 * np.arange(1, 7)) ** 2)
    assert type(model.likelihood).__name__ == "FixedNoiseGaussianLikelihood"
    client = started(stochastic=True, acquisition=None)
    assert next_point(reloaded(client, tmp_path)) == next_point(client)
