"""BoTorch's own optimizers on this package's acquisitions."""

import numpy as np
import pytest
import torch
from botorch import optim
from botorch.optim.optimize import optimize_acqf_list
from scipy import stats

import botorch_glw as glw
from tests.helpers import BOUNDS, design, small_candidates, wavy

CANDIDATES, X = small_candidates(256), design(15)
MODEL = glw.fit_surrogate(X, wavy(X), BOUNDS)
STARTS = {"num_restarts": 2, "raw_samples": 16}
SHORT = STARTS | {"options": {"maxiter": 3}}
ONE_STEP = optim.HomotopyParameter(torch.zeros(1), optim.FixedHomotopySchedule([0.0]))
OPTIMIZERS = {
    "optimize_acqf": {"bounds": BOUNDS, "sequential": True, **SHORT},
    "optimize_acqf_cyclic": {
        "bounds": BOUNDS,
        "cyclic_options": {"maxiter": 2},
        **SHORT,
    },
    "optimize_acqf_discrete": {"choices": CANDIDATES.X, "unique": False},
    "optimize_acqf_discrete_local_search": {
        "discrete_choices": [torch.linspace(-4, 4, 9).double()] * 2,
        "unique": False,
        **STARTS,
    },
    "optimize_acqf_homotopy": {
        "bounds": BOUNDS,
        "homotopy": optim.Homotopy([ONE_STEP]),
        "final_options": {"maxiter": 3},
        **SHORT,
    },
    "optimize_acqf_mixed": {
        "bounds": BOUNDS,
        "fixed_features_list": [{0: -1.0}, {0: 2.0}],
        **SHORT,
    },
    "optimize_acqf_mixed_alternating": {
        "bounds": BOUNDS,
        "discrete_dims": {0: [-4.0, -1.0, 2.0, 4.0]},
        "options": {"maxiter_alternating": 1, "maxiter_continuous": 3},
        **STARTS,
    },
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:If using a 2-dim",  # From the cyclic optimizer's own call.
    "ignore:Optimization failed",
    "ignore::botorch.exceptions.OptimizationWarning",
)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def log_glw(candidates=CANDIDATES, **options):
    return glw.LogGeneralizedLikelihoodWeighted(MODEL, candidates, **options)


@pytest.mark.parametrize("name", [n for n in optim.__all__ if "optimize_acqf" in n])
def test_every_optimizer_spreads_a_batch_around_what_is_pending(name):
    pending = glw.optimize_acqf_mcdo(log_glw())[0]
    acqf = log_glw(X_pending=pending)
    batch, value = getattr(optim, name)(acqf, q=2, **OPTIMIZERS[name])
    assert torch.pdist(torch.cat([pending, batch])).min() > 0.1
    assert value.isfinite().all() and torch.equal(acqf.X_pending, pending)


def test_a_list_of_acquisitions():
    batch, _ = optimize_acqf_list([log_glw(), log_glw(t=1.5)], BOUNDS, **SHORT)
    assert torch.pdist(batch) > 0.1


@pytest.mark.parametrize(
    "kind", [glw.GeneralizedLikelihoodWeighted, glw.LogGeneralizedLikelihoodWeighted]
)
def test_a_batch_is_worth_the_sum_of_its_greedy_picks(kind):
    options = {"model": MODEL, "candidates": CANDIDATES, "X_pending": design(1, 3)}
    batch, values = glw.optimize_acqf_mcdo(
        glw.GeneralizedLikelihoodWeighted(**options), 3
    )
    found = kind(**options)(batch)
    found = found.exp() if kind._log else found
    torch.testing.assert_close(found, values.sum(), rtol=1e-4, atol=0)


def test_many_points_without_their_q_axis_are_refused():
    with pytest.raises(glw.InputError, match="batch_shape x 1 x 2"):
        log_glw()(CANDIDATES.X)


def test_the_logarithm_is_finite_and_lowest_where_p_x_is_zero():
    gapped = stats.rv_histogram(([1, 0, 1], np.array([-4, -1, 1, 4])), density=True)
    candidates = glw.CandidateSet.from_distribution([gapped, stats.norm()], BOUNDS, 256)
    acqf = log_glw(candidates)
    nowhere = torch.tensor([[[0.0, 0.5]], [[2.0, 4.5]]]).double().requires_grad_()
    values = acqf(nowhere)
    assert torch.autograd.grad(values.sum(), nowhere)[0].isfinite().all()
    assert values.isfinite().all() and values.max() < acqf(candidates.X[:, None]).min()
    assert not glw.GeneralizedLikelihoodWeighted(MODEL, candidates)(nowhere).any()

    x, _ = optim.optimize_acqf(acqf, 1.2 * BOUNDS, 1, **SHORT)
    assert gapped.pdf(x[0, 0]) > 0 and x.abs().max() <= 4.001
