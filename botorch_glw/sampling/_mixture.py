"""Importance sampling of p_x on a box, from normals of several scales.

Points are drawn as independent standard normal coordinates E, which p_x maps to
inputs. Each coordinate is truncated to what the box allows given the earlier ones, so
no point is lost outside the box and the proposal's density is exact.
"""

import contextlib
import math
from typing import Any

import numpy as np
import scipy  # Loads the slow `scipy.stats` on first use.
from scipy import special

from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw._facade import core_of
from botorch_glw.inputs._joint import JointDistribution

# A uniform hypercube loses its effective size by about six dimensions. These keep it.
SCALES = (1.0, 1.5, 2.0, 2.5)
_DEFAULT_TAIL = 1e-9
_DEFAULT_SCORES = special.ndtri(_DEFAULT_TAIL) * np.array([1.0, -1.0])
_IDENTITY_SCORES = np.arange(-3.0, 4.0)
_LEAST_MARGINAL_MASS = 1e-20
_LEAST_MASS = 1e-100


def sobol(n: int, dim: int, seed: int) -> Array:
    """`n` scrambled Sobol points, strictly inside the unit cube."""
    engine = scipy.stats.qmc.Sobol(dim, rng=seed)
    head = 1 << (n.bit_length() - 1)  # SciPy warns unless it starts with a power of 2.
    return np.vstack([engine.random(head), engine.random(n - head)]) + 2.0**-31


def log_normal(E: Array, scale: float = 1.0) -> Array:
    """The log density of N(0, scale^2 I) at the rows of `E`."""
    constant = E.shape[1] * math.log(scale * math.sqrt(2 * math.pi))
    return -0.5 * np.einsum("ij,ij->i", E, E) / scale**2 - constant


def _lower_tail(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Mirror [a, b] to where the CDF is precise: the sign, log CDF(a), log mass."""
    sign = np.where(a + b > 0, -1.0, 1.0)
    low = special.log_ndtr(np.minimum(sign * a, sign * b))
    high = special.log_ndtr(np.maximum(sign * a, sign * b))
    return sign, low, high + np.log(-np.expm1(low - high))


def _log_mass(a: Array, b: Array) -> Array:
    """The last of `_lower_tail`, at a third of its cost where little is cut off."""
    cut = special.ndtr(a) + special.ndtr(-b)
    return np.log1p(-cut) if np.all(cut < 0.999) else _lower_tail(a, b)[2]


def _default_box(support: Array, tails: Array) -> Array:
    return np.where(np.isfinite(support), support, tails)


class BoxedInputs:
    """p_x conditioned on a box.

    Attributes:
        joint: p_x, with each circular input on the turn that holds the box.
        bounds: The `2 x d` box.
        log_mass: The log probability of the box.
        truncation: The probability of the tails that the box cuts off, at most. A cut
            of over 1% is taken as part of the problem, and not counted.
    """

    def __init__(self, joint: JointDistribution, bounds: Array | None) -> None:
        self._default_box = bounds is None
        if bounds is None:
            tails = joint.from_normal(
                _DEFAULT_SCORES[:, None].repeat(joint.dim, axis=1)
            )
            bounds = _default_box(joint.support(), tails)
        else:
            joint = joint.covering(bounds, "bounds")
        self.joint, self.bounds = joint, bounds
        self._limits = joint.limits(bounds)
        support = joint.support()
        a, b = self._limits
        outside = (bounds[0] >= support[1]) | (bounds[1] <= support[0]) | (a >= b)
        with np.errstate(all="ignore"):
            outside |= _lower_tail(a, b)[2] < math.log(_LEAST_MARGINAL_MASS)
        if outside.any():
            i = outside.argmax()
            raise InputError(
                f"`bounds` hold no probability: `p_x` puts none in [{bounds[0, i]:g}, "
                f"{bounds[1, i]:g}] for input {i}. Are both in the same units?"
            )
        self._check_reach()
        probe = self._truncated(sobol(2**14, joint.dim, 0), 1.0)
        masses = np.atleast_1d(self._log_truncation(probe, 1.0))
        self.log_mass = float(special.logsumexp(masses) - math.log(len(masses)))
        if not self.log_mass > math.log(_LEAST_MASS):
            raise InputError("`bounds` hold no probability under the joint `p_x`.")
        cut = np.stack([bounds[0] > support[0], bounds[1] < support[1]])
        beyond = special.ndtr(np.stack([a, -b]))[cut]
        self.truncation = float(beyond[beyond < 0.01].sum())

    def _check_reach(self) -> None:
        """Refuse a box whose probability is partly where a marginal is not known."""
        reach = np.array([m.reach for m in self.joint.marginals]).T
        passed = (self._limits - reach) * [[-1], [1]] > -1e-3
        unknown = (passed * special.ndtr(-abs(reach))).sum(axis=0)
        if (wrong := unknown > 1e-3 * np.exp(_log_mass(*self._limits))).any():
            raise InputError(
                f"`bounds` lie too far out in a tail of input {wrong.argmax()}: its "
                "distribution cannot be resolved there. Give it an accurate density."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_default_box" not in state:  # Format 1, whose scores may have been wrong.
            if "copula" in state:
                state["joint"] = core_of(state.pop("copula"))
            state["_default_box"] = False
            # It must load even if torch finds that its pickle broke a distribution.
            with contextlib.suppress(InputError, AssertionError):
                state = vars(BoxedInputs(state["joint"], state["bounds"]))
        vars(self).update(state)

    @property
    def default_cut(self) -> float:
        """The probability beyond the box's default ends, which no user asked to cut."""
        beyond = special.ndtr(self._limits * [[1.0], [-1.0]])
        return float(beyond[abs(beyond / _DEFAULT_TAIL - 1) < 0.01].sum())

    def identity(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Numbers that tell problems apart in any form of `p_x`, and their scales."""
        joint = self.joint
        scores = _IDENTITY_SCORES[:, None].repeat(joint.dim, axis=1)
        spread = np.array([marginal.spread for marginal in joint.marginals])
        numbers = {
            "quantiles": joint.from_normal(scores),
            "correlation": joint.root @ joint.root.T,
            "bounds": self.bounds,
        }
        width = np.ptp(self.bounds, axis=0)
        return numbers, {
            "quantiles": spread,
            "correlation": np.ones(1),
            "bounds": width,
        }

    def earlier_identities(self) -> list[dict[str, Array]]:
        """What earlier releases would have stored in place of `identity()[0]`."""
        scores = np.r_[_IDENTITY_SCORES, _DEFAULT_SCORES]
        try:
            found = [m.as_recorded(scores) for m in self.joint.marginals]
        except (RuntimeError, ValueError):  # They refused this p_x.
            return []
        values, support = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        numbers = self.identity()[0] | {"quantiles": values[:-2]}
        if self._default_box:
            numbers["bounds"] = _default_box(support, values[-2:])
        # A NaN would pass for any number.
        return [] if any(np.isnan(v).any() for v in numbers.values()) else [numbers]

    def _interval(self, E: Array, i: int, scale: float) -> tuple[Array, Array]:
        root = self.joint.root
        shift = E[:, :i] @ root[i, :i] if root[i, :i].any() else 0.0
        a, b = ((end - shift) / (root[i, i] * scale) for end in self._limits[:, i])
        return a, b

    def _truncated(self, U: Array, scale: float) -> Array:
        E = np.empty_like(U)
        for i in range(U.shape[1]):
            sign, low, mass = _lower_tail(*self._interval(E, i, scale))
            u = np.where(sign > 0, U[:, i], 1 - U[:, i])
            log_cdf = np.logaddexp(low, np.log(u) + mass)
            E[:, i] = sign * scale * special.ndtri_exp(log_cdf)
        return E

    def _log_truncation(self, E: Array, scale: float) -> Array:
        return np.asarray(
            sum(_log_mass(*self._interval(E, i, scale)) for i in range(E.shape[1]))
        )

    def draw(self, n: int, seed: int, scales: tuple[float, ...] = SCALES) -> Array:
        """`n` points E of the mixture: one block of a Sobol sequence for each scale."""
        blocks = np.array_split(sobol(n, self.joint.dim, seed), len(scales))
        pairs = zip(blocks, scales, strict=True)
        return np.vstack([self._truncated(U, scale) for U, scale in pairs])

    def log_proposal(self, E: Array) -> Array:
        """The log density of `draw`, at points inside the box."""
        parts = [log_normal(E, s) - self._log_truncation(E, s) for s in SCALES]
        return np.logaddexp.reduce(parts) - math.log(len(SCALES))

    def _scores(self, E: Array) -> Array:
        return E if self.joint.independent else E @ self.joint.root.T

    def contains(self, E: Array) -> Array:
        """Which points lie in the box."""
        Z = self._scores(E)
        return np.asarray(((self._limits[0] <= Z) & (self._limits[1] >= Z)).all(axis=1))

    def to_inputs(self, E: Array) -> Array:
        """The points in the user's units."""
        return self.joint.from_normal(self._scores(E)).clip(*self.bounds)


def normalized(log_weights: Array) -> Array:
    """Weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
