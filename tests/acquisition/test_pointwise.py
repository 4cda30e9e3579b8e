import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from gpytorch.kernels import RQKernel

import botorch_glw as glw
from tests.helpers import design, small_candidates, stock_gp, through_a_pickle, wavy

CANDIDATES, X = small_candidates(1024), design(14)
MODEL = stock_gp(X, wavy(X))


class OwnLW(glw.PointwiseAcquisitionFunction):
    def score(self, mean, variance, log_density):
        return variance * (log_density - self.response.log_pdf(mean)).exp()


class Bound(glw.PointwiseAcquisitionFunction):
    beta = 4.0

    def score(self, mean, variance, log_density):
        mean -= 100  # Every score is negative, and an argument is overwritten.
        return mean + (self.beta * variance).sqrt()


def formula(score):
    kind = type("Formula", (glw.PointwiseAcquisitionFunction,), {"score": score})
    return kind(MODEL, CANDIDATES)


@pytest.mark.parametrize("fast", [True, False])
def test_lw_written_by_a_user_is_lw(fast):
    model = MODEL if fast else stock_gp(X, wavy(X), covar_module=RQKernel())
    options = {"X_pending": design(2, 4), "bandwidth": 0.2}
    own, ours = (
        kind(model, CANDIDATES, **options) for kind in (OwnLW, glw.LikelihoodWeighted)
    )
    expected = glw.optimize_acqf_mcdo(ours, 3)
    torch.testing.assert_close(glw.optimize_acqf_mcdo(own, 3), expected)
    torch.testing.assert_close(
        glw.optimize_acqf_mcdo(through_a_pickle(own), 3), expected
    )
    points = (design(5, 2) / 2)[:, None].requires_grad_()
    slopes = [torch.autograd.grad(a(points).sum(), points)[0] for a in (own, ours)]
    torch.testing.assert_close(*slopes)
    assert own.response.bandwidth == 0.2


def test_a_negative_score_is_botorchs_bound_and_follows_its_parameter():
    cache = glw.PosteriorCache(CANDIDATES)
    acqf, before = Bound(MODEL, CANDIDATES, cache=cache), cache.moments(MODEL)
    for acqf.beta in (4.0, 0.01, 900.0):
        expected = UpperConfidenceBound(MODEL, acqf.beta)(CANDIDATES.X[:, None]) - 100
        x, value = glw.optimize_acqf_mcdo(acqf)
        assert torch.equal(x[0], CANDIDATES.X[expected.argmax()])
        torch.testing.assert_close(value, expected.max())
    torch.testing.assert_close(cache.moments(MODEL), before)


def test_a_step_and_each_pick_of_a_batch_cost_one_row(rows_computed):
    cache = glw.PosteriorCache(CANDIDATES)
    glw.optimize_acqf_mcdo(OwnLW(MODEL, CANDIDATES, cache=cache), 3)
    assert rows_computed == [14, 1, 1]


def test_nan_ranks_last_and_a_wrong_result_is_refused():
    x, _ = glw.optimize_acqf_mcdo(formula(lambda self, m, v, p: (-m).sqrt()))
    mean = glw.PosteriorCache(CANDIDATES).moments(MODEL)[0]
    assert torch.equal(x[0], CANDIDATES.X[mean.argmin()])
    with pytest.raises(glw.InputError, match="NaN at every candidate"):
        glw.optimize_acqf_mcdo(formula(lambda self, m, v, p: m * torch.nan))
    with pytest.raises(glw.InputError, match="`score` must return.*shape \\(\\)"):
        glw.optimize_acqf_mcdo(formula(lambda self, m, v, p: m.sum()))
