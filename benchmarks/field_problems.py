"""Generated problems with random fields, and subset simulation of their simulators.

Each function draws a problem's parameters from a generator. It returns `p_x`, a
simulator of a batch of points, the times of the simulator's series if it gives one, and
the probability to ask about. The event is always a large size of the result.
"""

import numba
import numpy as np
from scipy import linalg, ndimage, stats

import botorch_glw as glw

LINE = (np.arange(256) + 0.5) / 256
TIMES = np.linspace(0, 120, 601)


def lognormal(points, cov, correlation, length):
    law = glw.distribution("lognormal", mean=1, cov=cov)
    return glw.RandomField(points, law, correlation=correlation, length=length)


def large_variance(rng):
    """The tip's drop of a cantilever whose stiffness varies by 60% to 100%."""
    field = lognormal(LINE, rng.uniform(0.6, 1), "exponential", rng.uniform(0.05, 0.2))
    return {"k": field}, lambda x: ((1 - LINE) ** 2 / x["k"]).mean(1), None, 1e-4


def short_length(rng):
    """The flow through rough layers in series, under a random head."""
    p_x = {
        "k": lognormal(
            LINE, rng.uniform(0.3, 0.6), "matern32", rng.uniform(0.005, 0.02)
        ),
        "head": glw.distribution("gumbel", mean=1, cov=0.03),
    }
    return p_x, lambda x: x["head"] / (1 / x["k"]).mean(1), None, 1e-5


def seepage(rng):
    """The flow across a square of soil, by finite volumes."""
    n = 16
    centres = np.indices((n, n)).reshape(2, -1).T / n
    lengths = rng.uniform(0.2, 0.6), rng.uniform(0.08, 0.2)
    field = lognormal(centres, rng.uniform(0.5, 1), "exponential", lengths)

    def flow(k):
        along = np.pad(2 / (1 / k[1:] + 1 / k[:-1]), ((0, 1), (0, 0)))
        across = np.pad(2 / (1 / k[:, 1:] + 1 / k[:, :-1]), ((0, 0), (0, 1)))
        diagonal = along + across + np.roll(along, 1, 0) + np.roll(across, 1, 1)
        diagonal[[0, -1]] += 2 * k[[0, -1]]
        bands = np.zeros((n + 1, n * n))
        bands[[0, 1, n]] = diagonal.ravel(), -across.ravel(), -along.ravel()
        heads = linalg.solveh_banded(
            bands, np.pad(2 * k[0], (0, n * n - n)), lower=True
        )
        return 2 * k[-1] @ heads[-n:]

    return (
        {"k": field},
        lambda x: np.array([*map(flow, x["k"].reshape(-1, n, n))]),
        None,
        1e-4,
    )


def _usage(rng):
    field = lognormal(LINE, rng.uniform(0.1, 0.25), "gaussian", rng.uniform(0.02, 0.06))
    p_x = {"strength": field, "load": glw.distribution("gumbel", mean=1, cov=0.05)}
    moment = 4 * LINE * (1 - LINE)

    def usage(x):
        return x["load"][:, None] * moment / ndimage.uniform_filter1d(x["strength"], 5)

    return p_x, usage


def profile(rng):
    """The moment over the strength, as a series along a beam."""
    return *_usage(rng), LINE, 1e-4


def weakest_link(rng):
    """The greatest moment over the strength of a beam, as one number."""
    p_x, usage = _usage(rng)
    return p_x, lambda x: usage(x).max(1), None, 1e-3


@numba.njit
def _oscillate(loads, stiffness, drag, cubic, slip):
    """Return motions from rest, by half steps of Euler and Cromer's method.

    With a `slip`, most of the spring is Bouc and Wen's, which yields there.
    """
    found = np.zeros_like(loads)
    for i, load in enumerate(loads):
        x = v = z = 0.0
        for t in range(1, len(load)):
            for force in (load[t - 1], (load[t - 1] + load[t]) / 2):
                spring = 0.2 * x + 0.8 * z if slip else x + cubic * x**3
                v += 0.1 * (force - stiffness[i] * spring - (0.1 + drag * abs(v)) * v)
                z += 0.1 * (v - (abs(v) * z + v * abs(z)) / (2 * slip or 1e9))
                x = min(max(x + 0.1 * v, -9), 9)
            found[i, t] = x
    return found


def _sea(rng, size, drag=0.0, cubic=0.0, slip=0.0, envelope=1.0, **scalars):
    peak = rng.uniform(0.9, 1.2)

    def spectrum(w):
        bump = 3.3 ** np.exp(-(((w / peak - 1) / 0.08) ** 2) / 2)
        return size**2 * 3.25 * w**-5 * np.exp(-1.25 * (peak / w) ** 4) * bump

    def f(x):
        stiffness = x.get("stiffness", np.ones(len(x["sea"])))
        return _oscillate(x["sea"] * envelope, stiffness, drag, cubic, slip)

    return {"sea": glw.RandomField.from_spectrum(TIMES, spectrum, 4.0)} | scalars, f


def narrow_band(rng):
    """A roll with quadratic damping and an uncertain stiffness, in a JONSWAP sea."""
    stiffness = glw.distribution("lognormal", mean=1, cov=0.05)
    return *_sea(rng, 0.05, rng.uniform(0.1, 0.5), stiffness=stiffness), TIMES, 1e-6


def softening(rng):
    """A roll whose restoring moment softens, at two thirds of the angle of capsize."""
    return *_sea(rng, 0.05, 0.3, -rng.uniform(0.5, 0.7)), TIMES, 1e-4


def hysteresis(rng):
    """An oscillator that yields, under a load that swells and fades."""
    envelope = np.exp(-(((TIMES - 50) / 30) ** 2))
    return *_sea(rng, 0.1, slip=rng.uniform(0.2, 0.4), envelope=envelope), TIMES, 1e-4


def peak_alone(rng):
    """The greatest roll as one number, from which a surrogate can learn very little."""
    p_x, f = _sea(rng, 0.05, rng.uniform(0.1, 0.5))
    return p_x, lambda x: abs(f(x)).max(1), None, 1e-3


PROBLEMS = [
    large_variance,
    short_length,
    seepage,
    profile,
    weakest_link,
    narrow_band,
    softening,
    hysteresis,
    peak_alone,
]


def subset_simulation(candidates, f, p, size, seed):
    """Return the level that has the probability `p`, a power of ten, and a local slope.

    This is Au and Beck's method, with conditional sampling in standard normal space and
    `size` runs for each decade. The slope is that of log p against the level.
    """
    rng = np.random.default_rng(seed)

    def sizes(E):
        values = f(candidates.values_at(candidates.from_standard(E)))
        return abs(values).reshape(len(E), -1).max(1)

    y = sizes(E := rng.standard_normal((size, candidates.dim)))
    step = 0.6
    for _ in range(round(-np.log10(p)) - 1):
        rows = np.argsort(y)[-size // 10 :]
        level = y[rows[0]]
        chains = [(E[rows], y[rows])]
        for _ in range(9):
            old, values = chains[-1]
            new = (1 - step**2) ** 0.5 * old + step * rng.standard_normal(old.shape)
            kept = (found := sizes(new)) >= level
            step = min(step * np.exp(kept.mean() - 0.4), 0.95)
            chains.append(
                (np.where(kept[:, None], new, old), np.where(kept, found, values))
            )
        E, y = map(np.concatenate, zip(*chains, strict=True))
    inner, level, outer = np.quantile(y, [0.8, 0.9, 0.95])
    return level, np.log(4) / (outer - inner)


def normal_profile(count):
    """A field of `count` points with a weighted mean, whose law is normal."""
    points = np.linspace(0, 1, count)
    field = glw.RandomField(
        points, stats.norm(), correlation="exponential", length=0.05
    )
    return {"k": field}, lambda x: x["k"] @ points / count, None


def linear_sea(count):
    """A linear oscillator's series of `count` instants."""
    t = 0.2 * np.arange(count)
    sea = glw.RandomField.from_spectrum(t, lambda w: 1 / (1 + w**4), 4.0)
    return (
        {"sea": sea},
        lambda x: _oscillate(x["sea"], np.ones(len(x["sea"])), 0, 0, 0),
        t,
    )
