import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.spatial.distance import cdist

from botorch_glw import (
    CandidateSet,
    GaussianCopula,
    InputError,
    RandomField,
    Range,
    distribution,
)

NORMAL = stats.norm()
LINE = np.linspace(0, 1, 40)
FORMULAS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def grid(*shape):
    axes = np.meshgrid(*(np.linspace(0, 1, k) for k in shape))
    return np.stack(axes, -1).reshape(-1, len(shape))


def line(law=NORMAL, length=0.2):
    return RandomField(LINE, law, correlation="exponential", length=length)


def covariance(field):
    root = field.values(np.eye(field.terms)) - field.values(np.zeros((1, field.terms)))
    return root.T @ root


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("shape", [(200,), (12, 9), (5, 4, 6)])
def test_a_field_has_its_correlation(kind, shape):
    points = grid(*shape)
    lengths = [0.2, 0.5, 3.0][: len(shape)]
    field = RandomField(points, NORMAL, correlation=kind, length=lengths)
    right = FORMULAS[kind](cdist(points / lengths, points / lengths))
    assert abs(covariance(field) - right).max() < 1e-3


def test_a_large_field_keeps_the_variance_of_its_mean_and_its_short_waves():
    points = grid(70, 50)
    field = RandomField(points, NORMAL, correlation="exponential", length=0.1)
    weights = np.vstack(
        [np.ones(len(points)), np.diff(np.eye(21, len(points)), axis=0)]
    )
    terms = torch.zeros(len(weights), field.terms).double().requires_grad_()
    (field.scores(terms) * torch.tensor(weights)).sum().backward()
    right = (weights @ np.exp(-10 * cdist(points, points)) * weights).sum(axis=1)
    np.testing.assert_allclose(terms.grad.square().sum(1), right, 2e-3)


def test_a_smooth_field_needs_few_terms_and_any_marginal_is_kept():
    law = distribution("gumbel", mean=10, std=2)
    field = RandomField(np.linspace(0, 1, 500), law, correlation="gaussian", length=0.3)
    assert field.terms < 60
    values = field.values(np.random.default_rng(0).standard_normal((4000, field.terms)))
    assert stats.kstest(values[:, 123], law.cdf).pvalue > 0.01


@pytest.mark.parametrize("duration", [2.0, 80.0])
def test_a_process_has_the_cosine_transform_of_its_spectrum(duration):
    def spectrum(w):
        return w**2 * np.exp(-w)

    t = 5 + np.linspace(0, duration, 201)
    found = covariance(RandomField.from_spectrum(t, spectrum, cutoff=6.0))
    right = [integrate.quad(spectrum, 0, 6, weight="cos", wvar=s)[0] for s in t - 5]
    np.testing.assert_allclose([found[0], found[-1, ::-1]], [right, right], 0, 4e-3)


@pytest.mark.parametrize("count", [10, 200])
def test_a_measured_field_has_the_samples_mean_and_covariance(count):
    samples = np.random.default_rng(0).standard_normal((count, 40)).cumsum(axis=1)
    samples[:, 0] = 1.0
    if count > 40:
        samples[:, 1] = samples[:, 2]
    field = RandomField.from_samples(LINE, samples)
    np.testing.assert_allclose(covariance(field), np.cov(samples.T), 1e-3, 1e-3)
    middle = field.values(np.zeros((1, field.terms)))[0]
    np.testing.assert_allclose(middle, samples.mean(axis=0))


def test_skewed_positive_samples_give_a_field_that_stays_positive():
    samples = np.exp(np.random.default_rng(0).standard_normal((30, 40)))
    field = RandomField.from_samples(LINE, samples)
    assert field.values(-6 * np.eye(field.terms)).min() > 0


def test_the_terms_of_a_field_never_change():
    """Stored studies hold terms, so these values are a part of the file format."""
    process = RandomField.from_spectrum(LINE, lambda w: 1 + 0 * w, 20.0)
    large = RandomField(grid(60, 60), NORMAL, correlation="matern32", length=0.05)
    found = [
        f.values(np.cos(np.arange(f.terms))[None])[0, 17]
        for f in (line(), process, large)
    ]
    np.testing.assert_allclose(found, [-0.2794425, 0.0092775, 0.6644305], 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: RandomField([0, 1, 1], NORMAL, correlation=np.eye(3)),
            "more than once",
        ),
        (lambda: RandomField(np.eye(4), NORMAL, correlation=np.eye(4)), "up to 3"),
        (lambda: RandomField([0, 1], NORMAL, correlation=np.eye(3)), "has shape"),
        (lambda: RandomField([0, 1], NORMAL, correlation=2 * np.eye(2)), "diagonal"),
        (lambda: RandomField([0, 1], NORMAL, correlation=[[1, 2], [2, 1]]), "definite"),
        (lambda: RandomField(LINE, NORMAL, correlation="matern"), "must be one of"),
        (lambda: RandomField(LINE, NORMAL, correlation="gaussian"), "with a `length`"),
        (lambda: line(length=0), "`length` must be one positive"),
        (lambda: line(length=[1, 2]), "`length` must be one positive"),
        (lambda: line(stats.poisson(3)), "`marginal`"),
        (lambda: RandomField.from_spectrum(LINE, np.cos, 9), "negative .* at 1.57"),
        (lambda: RandomField.from_spectrum(LINE, np.exp, 200), "carries no frequency"),
        (lambda: RandomField.from_spectrum(LINE**2, np.exp, 2), "equal steps"),
        (lambda: RandomField.from_spectrum(LINE, lambda w: 0, 2), "is 0 at all"),
        (lambda: RandomField.from_spectrum(LINE, lambda w: w[:3], 2), "`spectrum`"),
        (lambda: RandomField.from_samples(LINE, np.eye(3)), "n x 40"),
        (lambda: RandomField.from_samples(LINE, np.ones((5, 40))), "that differ"),
    ],
)
def test_a_bad_field_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ([line()],), "needs a name"),
        (lambda: ({"a": line(), "b": Range(0, 1)},), "Range"),
        (lambda: ({"a": line(), "b": lambda a: stats.norm(a)},), "conditional"),
        (lambda: ({"a": line(), "b": NORMAL}, {"b": (0, 1)}), "`bounds`"),
        (
            lambda: (GaussianCopula({"a": line(), "b": NORMAL}, [[1, 0.5], [0.5, 1]]),),
            "independent",
        ),
    ],
)
def test_what_a_field_cannot_be_combined_with_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        CandidateSet.from_distribution(*make())


def test_candidates_hold_fields_beside_correlated_scalars_and_categories():
    joint = distribution("categorical", shares={"weld": 0.3, "bolt": 0.7})
    entries = {"a": stats.expon(), "f": line(), "b": NORMAL, "kind": joint, "g": line()}
    correlation = np.eye(5)
    correlation[0, 2] = correlation[2, 0] = 0.8
    own = CandidateSet.from_distribution(GaussianCopula(entries, correlation), n=4000)
    for candidates in (own, pickle.loads(pickle.dumps(own)), copy.deepcopy(own)):
        values = candidates.values_at(candidates.X)
        assert list(values) == list(entries) and values["g"].shape == (4000, 40)
        assert set(values["kind"]) == {"weld", "bolt"}
        scores = NORMAL.ppf(stats.expon.cdf(values["a"]))
        found = np.corrcoef([scores, values["b"], values["f"][:, 0], values["g"][:, 0]])
        right = np.eye(4) + 0.8 * np.pad([[0, 1], [1, 0]], (0, 2))
        np.testing.assert_allclose(found, right, 0, 0.05)
