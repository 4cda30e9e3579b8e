"""Each kind of input as the pair (a, b), with P(a + b > t) by quadrature."""

import numpy as np
import openturns as ot
import torch
from scipy import special, stats
from torch import distributions as td

from botorch_glw import GaussianCopula

norm = stats.norm
Z = np.linspace(-8, 8, 3201)
PHI = norm.pdf(Z) * (Z[1] - Z[0])
K = np.arange(80.0)
HEIGHT = stats.weibull_min(1.5, scale=2.8)
H = HEIGHT.isf(norm.sf(Z))
COUNT = stats.poisson(3)
RHO = [[1, 0.6], [0.6, 1]]


def period(a):
    return stats.lognorm(0.15, scale=4 + 1.5 * a**0.6)


def arrivals(a):
    return stats.poisson(1 + a)


def fraction(a):
    return stats.uniform(0, a)


def load(a):
    return stats.Normal(mu=a / 2, sigma=1 + a / 4)


def plus_normal(values, masses):
    return lambda t: masses @ norm.sf(t - values)


def given_height(conditional):
    return lambda t: PHI @ conditional(H).sf(t - H)


def counts_and_height(t):
    """Sums over b, as the integrand in a has steps."""
    u = HEIGHT.sf((t - K).clip(0))[:, None] * norm.cdf(Z)
    return HEIGHT.sf((t - K).clip(0)) @ (arrivals(HEIGHT.isf(u)).pmf(K[:, None]) @ PHI)


def correlated_count(t):
    """Given b = z, the count passes t - z where its own score passes an edge."""
    return PHI @ norm.sf((norm.isf(COUNT.sf(t - Z)) - 0.6 * Z) / 0.8)


def boxed_period(t):
    inside = (H >= 1) * PHI
    passed = inside @ period(H).sf(np.maximum(t - H, 9))
    return passed / (inside @ period(H).sf(9))


def gumbel_tail(t):
    """From dC/du of C = exp(-(x^2 + y^2)^(1/2)), where x = -log u and y = -log v."""
    x, y = -special.log_ndtr(Z), -special.log_ndtr(t - Z)
    return PHI @ (1 - np.exp(x - np.hypot(x, y)) * x / np.hypot(x, y))


def clayton_tail(t):
    u, v = norm.cdf(Z), norm.cdf(t - Z)
    return PHI @ (1 - u**-3 * (u**-2 + v**-2 - 1) ** -1.5)


def normals_with(copula):
    joint = ot.JointDistribution([ot.Normal(), ot.Normal()], copula)
    joint.setDescription(["a", "b"])
    return joint


def with_normal(first):
    return {"a": first, "b": norm()}


def two_modes(t):
    return 0.99 * norm.sf(t / 2**0.5) + 0.01 * norm.sf(t, 5, 5**0.5)


LEVELS, SHARES = np.array([0.1, 2.5, 6.0]), np.array([0.9, 0.099, 0.001])
CORRELATION = ot.CorrelationMatrix(RHO)
MODES = td.Normal(torch.tensor([0.0, 5.0]), torch.tensor([1.0, 2.0]))

# p_x, bounds, and the exact tail.
KINDS = {
    "constant": (with_normal(0.1), None, lambda t: norm.sf(t - 0.1)),
    "count": (with_normal(COUNT), None, plus_normal(K, COUNT.pmf(K))),
    "levels": (
        with_normal(stats.rv_discrete(values=(LEVELS, SHARES))),
        None,
        plus_normal(LEVELS, SHARES),
    ),
    "count in a box": (
        with_normal(td.Poisson(3.0)),
        {"a": (1.5, 6)},
        plus_normal(K[2:7], COUNT.pmf(K[2:7]) / COUNT.pmf(K[2:7]).sum()),
    ),
    "correlated count": (
        GaussianCopula(with_normal(COUNT), RHO),
        None,
        correlated_count,
    ),
    "conditional": ({"a": HEIGHT, "b": period}, None, given_height(period)),
    "conditional in a box": (
        {"a": HEIGHT, "b": period},
        {"a": (1, np.inf), "b": (9, np.inf)},
        boxed_period,
    ),
    "conditional support": ({"a": HEIGHT, "b": fraction}, None, given_height(fraction)),
    "conditional count": ({"a": HEIGHT, "b": arrivals}, None, counts_and_height),
    "conditional on a count": (
        {"a": COUNT, "b": load},
        None,
        lambda t: COUNT.pmf(K) @ norm.sf(t - K, K / 2, 1 + K / 4),
    ),
    "SciPy mixture": (
        with_normal(
            stats.Mixture(
                [stats.Normal(), stats.Normal(mu=5, sigma=2)], weights=[0.99, 0.01]
            )
        ),
        None,
        two_modes,
    ),
    "torch mixture": (
        with_normal(
            td.MixtureSameFamily(td.Categorical(torch.tensor([0.99, 0.01])), MODES)
        ),
        None,
        two_modes,
    ),
    "OpenTURNS mixture": (
        with_normal(ot.Mixture([ot.Normal(), ot.Normal(5, 2)], [0.99, 0.01])),
        None,
        two_modes,
    ),
    "normal copula": (
        normals_with(ot.NormalCopula(CORRELATION)),
        None,
        lambda t: norm.sf(t / 3.2**0.5),
    ),
    "Gumbel copula": (normals_with(ot.GumbelCopula(2)), None, gumbel_tail),
    "Clayton copula": (normals_with(ot.ClaytonCopula(2)), None, clayton_tail),
    "Student copula": (
        ot.Student(8, [0, 0], [1, 1], CORRELATION),
        None,
        lambda t: stats.t(8).sf(t / 3.2**0.5),
    ),
}
