"""What users saved with `torch.save` under a released version loads and works."""

from pathlib import Path

import numpy as np
import pytest
import torch

import botorch_glw as glw
from botorch_glw._facade import core_of
from tests.helpers import through_a_pickle


@pytest.fixture(params=["as written", "saved again"])
def saved(request):
    found = torch.load(Path(__file__).with_name("version_1.pt"), weights_only=False)
    return found if request.param == "as written" else through_a_pickle(found)


def test_the_model_predicts_and_goes_on(saved):
    model, X, Y = saved["model"], saved["X"], saved["Y"]
    candidates, expected = saved["candidates"], saved["expected"]["moments"]
    torch.testing.assert_close(saved["cache"].moments(model), expected)
    torch.testing.assert_close(model.posterior(candidates.X).mean[:, 0], expected[0])
    x = candidates.X[1:2]
    X, Y = torch.cat([X, x]), torch.cat([Y, model.posterior(x).mean.detach()])
    later = glw.fit_surrogate(X, Y, candidates.bounds, previous=model)
    assert torch.equal(
        later.covar_module.base_kernel.lengthscale,
        model.covar_module.base_kernel.lengthscale,
    )
    noisy = glw.fit_surrogate(X, Y, previous=saved["noisy model"], noise=1e-3)
    assert len(noisy.train_targets) == len(X)


def test_the_state_dict_loads_into_a_new_fit(saved):
    model = glw.fit_surrogate(saved["X"], saved["Y"], saved["candidates"].bounds)
    model.covar_module.base_kernel.lengthscale = 0.01
    model.load_state_dict(saved["state_dict"])
    torch.testing.assert_close(
        saved["cache"].moments(model), saved["expected"]["moments"]
    )


def test_the_copula_and_the_candidates_are_whole(saved):
    again = glw.CandidateSet.from_distribution(saved["copula"], n=256)
    for name in ("X", "weights", "log_density", "bounds"):
        torch.testing.assert_close(
            getattr(saved["candidates"], name),
            getattr(again, name),
            atol=1e-6,
            rtol=1e-6,
        )
    assert torch.equal(saved["fixed"].X[:, 1:], saved["candidates"].X)
    acqf = glw.LikelihoodWeighted(saved["model"], saved["samples"])
    assert acqf(saved["X"][:, None] + 0.1).isfinite().all()


def test_the_acquisitions_pick_as_they_did(saved):
    *fixed, adaptive = saved["acquisitions"]  # The adaptive rule may improve.
    for acqf, (x, value) in zip(fixed, saved["expected"]["picks"], strict=False):
        found = glw.optimize_acqf_mcdo(acqf)
        torch.testing.assert_close(found, (x, value), rtol=1e-4, atol=0)
        torch.testing.assert_close(acqf(x)[0], value, rtol=1e-4, atol=0)
    assert len(glw.optimize_acqf_mcdo(adaptive, 2)[0].unique(dim=0)) == 2


@pytest.mark.filterwarnings("ignore::botorch_glw.SurrogateWarning")
def test_the_responses_answer_as_they_did(saved):
    expected = saved["expected"]
    for name, response in saved["responses"].items():
        torch.testing.assert_close(response.pdf(0.2), expected["pdf"][name])
        found, then = response.exceedance(0.2), expected["exceedance"][name]
        if name in ("plain", "chunked"):
            # That release gave the mean's answer, which is wrong for a model so unsure.
            found = torch.tensor(core_of(response).tails[1].probability(np.array(0.2)))
        torch.testing.assert_close(found, then, rtol=0.05, atol=0, msg=name)


def test_classes_and_functions_are_todays(saved):
    assert all(getattr(glw, item.__name__) is item for item in saved["names"])
    assert saved["problem"](torch.zeros(1, 1, dtype=torch.double)) == 0.5
