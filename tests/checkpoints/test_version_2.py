"""What commit 664a03c stored loads, and gives the answers that it gave then."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import botorch_glw as glw
from tests.checkpoints.problems import STUDIES
from tests.helpers import through_a_pickle

FOLDER = Path(__file__).with_name("version_2")
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")


@pytest.fixture(scope="module", params=["as written", "saved again"])
def saved(request):
    found = torch.load(FOLDER / "objects.pt", weights_only=False)
    return found if request.param == "as written" else through_a_pickle(found)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_file_opens_whole_and_goes_on(name, tmp_path):
    arguments, f, budget, level = STUDIES[name]
    expected = json.loads((FOLDER / "answers.json").read_text())[name]
    study = glw.Study(**arguments, path=shutil.copy(FOLDER / f"{name}.db", tmp_path))
    assert (study.X.tolist(), study.Y.tolist()) == (expected["X"], expected["Y"])
    assert study.failure_messages == expected["messages"]
    found = study.response().exceedance(level).item()
    assert found == pytest.approx(expected["exceedance"], rel=0.05)
    study.run(f, budget + 1, progress=False)
    assert len(study.X) + len(study.failed) == budget + 1


def test_the_models_and_their_state_dicts_give_the_same_means(saved):
    for name, model in saved["models"].items():
        model.load_state_dict(saved["state_dicts"][name])
        found = model.posterior(saved["candidates"][name].X[:64]).mean
        torch.testing.assert_close(found, saved["expected"]["means"][name])
    torch.testing.assert_close(saved["posterior"].mean, saved["expected"]["posterior"])


def test_a_fit_goes_on_from_a_stored_model(saved):
    model, candidates = saved["models"]["exponential"], saved["candidates"]["plain"]
    X = torch.cat([candidates.X[::13], candidates.X[1:2]])
    Y = (X.sum(dim=1) + 0.5 * X[:, 0].sin()).exp()
    later = glw.fit_surrogate(X, Y, candidates=candidates, previous=model)
    lengths = (m.covar_module.base_kernel.lengthscale for m in (model, later))
    assert torch.equal(*lengths)


def test_the_acquisitions_pick_as_they_did(saved):
    for name, acqf in saved["acquisitions"].items():
        found = glw.optimize_acqf_mcdo(acqf)[0]
        then = saved["expected"]["picks"][name]
        torch.testing.assert_close(found, then, msg=name)


def test_the_responses_answer_as_they_did(saved, request):
    again = "again" in request.node.name  # Each takes seconds, and a hundred megabytes.
    for name in ("values", "noise") if again else list(saved["responses"]):
        response = saved["responses"].pop(name)
        expected = saved["expected"]["exceedance"][name]
        found = response.exceedance([1.5, 2.5])
        torch.testing.assert_close(found, expected, rtol=0.05, atol=0, msg=name)
    assert set(saved["expected"]["text"].split()) <= set(str(saved["event"]).split())


def test_the_study_and_the_inputs_are_whole(saved):
    study = saved["study"]
    assert (len(study.X), len(study.failed), len(study.pending)) == (39, 1, 1)
    found = study.response().exceedance(4.0)
    torch.testing.assert_close(found, saved["expected"]["study"], rtol=0.05, atol=0)
    again = glw.CandidateSet.from_distribution(saved["copula"], n=512)
    torch.testing.assert_close(again.X, saved["candidates"]["plain"].X)
    for name in ("kinds", "grid", "samples"):
        assert glw.Study(saved[name]).ask(2).shape == (2, saved[name].X.shape[1])
    assert all(getattr(glw, item.__name__) is item for item in saved["names"])
