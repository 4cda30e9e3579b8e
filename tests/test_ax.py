import pytest
import torch
from ax.adapter.registry import Generators
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from scipy.stats import lognorm, norm

import botorch_glw as glw
from botorch_glw.ax import generation_strategy
from tests.helpers import design

P_X = {"load": lognorm(0.3, scale=1000), "depth": norm(50, 5)}
BOX = torch.tensor([[200.0, 25.0], [5000.0, 75.0]], dtype=torch.double)
pytestmark = pytest.mark.filterwarnings("ignore")  # Ax's own.


def stress(load, depth):
    return load / depth**2


def client_with(strategy, **load_options):
    client = Client(random_seed=0)
    client.configure_experiment(
        parameters=[
            RangeParameterConfig("load", (200, 5000), "float", **load_options),
            RangeParameterConfig("depth", (25, 75), "float"),
        ]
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


def modular_client(acquisition, box=BOX):
    candidates = glw.CandidateSet.from_distribution(list(P_X.values()), box, n=512)
    options = {
        "botorch_acqf_class": acquisition,
        "botorch_acqf_options": {"candidates": candidates},
        "transforms": [StandardizeY],
    }
    small = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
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
