"""The marginal likelihood of any hypothesis, and its maximum by damped Newton steps.

With K the covariance of the runs and a = K^-1 (u - mean), the cost is minus the log
likelihood, and its change is tr(W dK) / 2 for W = K^-1 - a a'. The constant mean is
profiled out, and so is the overall variance unless a noise is stated.

The parameters are of two kinds. Variances and lengths change the cost gently, and their
Hessian is the average information (dK a)' K^-1 (dK a) / 2 of Gilmour, Thompson and
Cullis (1995). The parameters of the warp and the directions of a ridge are tight: they
act on the results almost linearly, and precise results fix them a million times more
closely. Their Hessian is that of Gauss and Newton, which also gives their Occam factor
by Laplace's method.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from botorch_glw._arrays import many_inputs
from botorch_glw._checks import Array
from botorch_glw.gp._kernels import NUGGET, pull
from botorch_glw.gp._process import triangular_inverse
from botorch_glw.gp._warps import Warp
from botorch_glw.models._fit import LEAST_NOISE, Fit, complexity, spans_of
from botorch_glw.models._observations import Runs

# Standardized results are rounded to this, far below the nugget's noise. The same
# response in other units then gives the very same hyperparameters.
_GRID = 2.0**-24
_LENGTH_STD = 2.0  # The prior deviation of a log length. It matters only for few runs.
_SHARED_STD = 0.25  # The prior scale of many log lengths about their common one.
_INPUT = 0.5  # The penalty in nats for each input that is transformed.
_HOPELESS = 10.0  # Nats behind another fit, even after five more gains like the last.
_SETTLED = 0.5  # The search ends with a step that promises fewer nats than this.
_LONGEST = 3.0  # No step moves a logarithm by more than this.
_STEP = 1e-4  # Of a central difference in a parameter of the warp.


def moved_warp(warp: Warp, name: str, step: float, held: Array) -> Warp:
    """Return a warp whose power, scale or shift has moved.

    The scale, and the shift's distance from the results `held`, move by their logs.
    """
    if name == "power":
        return warp.but(power=min(max(warp.power + step, -2.0), 3.0))
    if name == "scale":
        return warp.but(scale=warp.scale * math.exp(step))
    end = held.min() if warp.scale > 0 else held.max()
    gap = min(max((end - warp.shift) / warp.scale * math.exp(step), 1e-9), 30)
    return warp.but(shift=float(end - warp.scale * gap))


def standardization(u: Array) -> tuple[float, float]:
    """Return the mean and the deviation, unless a few huge values would set them.

    Such values would round the digits of all the others away.
    """
    low, high = np.sort(u)[[len(u) // 4, -1 - len(u) // 4]]
    scale = min(u.std(ddof=1), 1e3 * (high - low) or math.inf)
    return min(max(u.mean(), low - scale), high + scale), scale


def _latent(runs: Runs, warp: Warp) -> tuple[Any, ...]:
    """Return the standardized values, noises and log slopes, and centre and scale."""
    u = warp.inverse(runs.y)
    centre, scale = standardization(u)
    slopes = scale * warp.slope(runs.y)
    with np.errstate(all="ignore"):  # A warp that makes u constant is rejected later.
        return (
            (u - centre) / scale,
            runs.noise / slopes**2,
            np.log(slopes),
            centre,
            scale,
        )


def _length_prior(rates: Array) -> tuple[float, Array, Array]:
    """Return minus the log prior of a term's log lengths, its gradient and its Hessian.

    Many inputs share one length, with Cauchy tails for the few that plainly differ. The
    shared length is profiled out, by reweighted least squares.

    Args:
        rates: The term's matrix, for features that have a range of 1.
    """
    logs = -np.log((rates**2).sum(axis=0) * rates.shape[1] / 16) / 2
    many = many_inputs(len(logs))
    shared = np.sort(logs)[len(logs) // 2]
    for _ in range(20 if many else 1):
        ties = 2 * many / (_SHARED_STD**2 + (logs - shared) ** 2)
        total = ties.sum() + _LENGTH_STD**-2
        shared = ties @ logs / total
    apart = (1 - many) / _LENGTH_STD**2
    cost = (apart * logs @ logs + (shared / _LENGTH_STD) ** 2) / 2
    cost += many * np.log1p(((logs - shared) / _SHARED_STD) ** 2).sum()
    hessian = np.diag(apart + ties) - np.outer(ties, ties / total)
    return cost, hessian @ logs, hessian


class Likelihood:
    """The cost of a hypothesis at its hyperparameters, and the cost's derivatives.

    The parameters are, in this order, those of the warp, the directions of any ridge in
    units of their prior deviations, and each term's log variance and log lengths.

    Args:
        runs: The runs, all of which count with their values.
        start: The hypothesis with its hyperparameters.

    Attributes:
        fit: The hypothesis with its profiled parameters and its score, which lacks the
            Occam factor. The score is infinite if the covariance is singular.
    """

    def __init__(self, runs: Runs, start: Fit) -> None:
        self.runs = runs
        self.U = U = runs.features(start.features)
        self.fit = start.but(misfit=math.inf)
        n = len(U)
        terms = start.terms
        u, noise, log_slopes, centre, scale = _latent(runs, start.warp)
        self._parts = [
            t.variance * np.eye(n) if t.name == "noise" else t(U, U) for t in terms
        ]
        for part in self._parts:
            part.flat[:: n + 1] *= 1 + np.where(noise > 0, LEAST_NOISE, NUGGET)
        K = sum(self._parts, np.diag(noise))
        L, failed = lapack.dpotrf(K.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(log_slopes.sum() + u.sum() + L[-1, -1]):
            return
        u = np.round(u / _GRID) * _GRID
        a, ones = lapack.dpotrs(L, np.array([u, u**0]).T, lower=1)[0].T
        constant = a.sum() / ones.sum()
        a = a - constant * ones
        squares = max(a @ (u - constant), 1e-300)
        profiled = not noise.any() and terms[0].spread == 8
        factor = self._factor = squares / n if profiled else 1.0
        self._root = L * factor**0.5
        self._weights = a / factor
        sizes = math.sqrt(2 * math.pi) * self._root.diagonal()

        gaps = np.array([math.log(t.variance) - t.usual for t in terms])
        self._gaps = (gaps - gaps.mean() * profiled) / [t.spread for t in terms]
        spans = spans_of(U)[:, None]
        self._lengths = {
            k: _length_prior(t.matrix * spans)
            for k, t in enumerate(terms)
            if t.kind == "stationary" and t.matrix.any()
        }
        names = {t.name for t in terms} - {"joint", "noise"}
        parts = len(names) + (type(start.warp) is not Warp) + len(start.learned)
        self.fit = start.but(
            terms=tuple(t.but(variance=t.variance * factor) for t in terms),
            centre=centre,
            scale=scale,
            constant=constant,
            misfit=squares / factor / 2 + (np.log(sizes) + log_slopes).sum(),
            penalty=parts * complexity(n)
            + _INPUT * (len(start.choice) - start.choice.count("raw"))
            + self._gaps @ self._gaps / 2
            + sum(cost for cost, *_ in self._lengths.values()),
            count=n,
        )

    @functools.cached_property
    def _warp_changes(self) -> list[Array]:
        """For each parameter of the warp, the derivatives of `_latent`'s arrays."""

        def at(name: str, step: float) -> Array:
            warp = moved_warp(self.fit.warp, name, step, self.runs.held)
            return np.array(_latent(self.runs, warp)[:3]) / (2 * _STEP)

        return [at(name, _STEP) - at(name, -_STEP) for name in self.fit.learned]

    @functools.cached_property
    def _tight(self) -> list[Array]:
        """For each tight parameter, the change of the mean less that of the results."""
        changes = [-own[0] for own in self._warp_changes]
        if ridge := self.fit.term("ridge"):
            changes += list(ridge.turning(self.U, self.U, self._weights).T)
        return changes

    def scored(self) -> Fit:
        """Return the `fit`, with the Occam factor of its tight parameters."""
        if not (is_usable(self.fit) and self._tight):
            return self.fit
        J = lapack.dtrtrs(self._root, np.transpose(self._tight), lower=1)[0]
        occam = np.log1p(np.linalg.eigvalsh(J.T @ J).clip(0)).sum() / 2
        return self.fit.but(penalty=self.fit.penalty + occam)

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient of the `fit`'s score, and a positive Hessian."""
        a = self._weights
        inverse = triangular_inverse(self._root)
        W = inverse.T @ inverse - np.outer(a, a)
        tight = [
            a @ values + W.diagonal() @ noises / 2 + log_slopes.sum()
            for values, noises, log_slopes in self._warp_changes
        ]
        slopes: list[float] = []
        changes = []
        priors: list[Any] = [np.eye(len(self._tight))]
        for k, (term, part) in enumerate(zip(self.fit.terms, self._parts, strict=True)):
            priors.append(term.spread**-2)
            slopes.append(
                self._factor * np.vdot(W, part) / 2 + self._gaps[k] / term.spread
            )
            changes.append(self._factor * part @ a)
            if k in self._lengths:
                _, slope, prior = self._lengths[k]
                Z = term.scaled(self.U)
                D = term.decays(Z, Z)
                np.fill_diagonal(D, 0.0)
                pulls = pull(W * D, Z, Z)
                slopes += list(slope - (Z * pulls).sum(axis=0))
                D *= a
                changes += list((pull(D, Z * Z, Z * Z) - 2 * Z * pull(D, Z, Z)).T)
                priors.append(prior)
                if term.name == "ridge":
                    tight += list((self.U.T @ pulls * term.spreads).ravel())
        J = inverse @ np.transpose([*self._tight, *np.divide(changes, 2**0.5)])
        return np.array(tight + slopes), J.T @ J + block_diag(*priors)

    def moved(self, step: Array) -> "Likelihood":
        """Return the likelihood after a `step` in the parameters."""
        moves = iter(step.tolist())
        fit = self.fit
        warp = fit.warp
        for name in fit.learned:
            warp = moved_warp(warp, name, next(moves), self.runs.held)
        turns = np.fromiter(moves, float, len(self._tight) - len(fit.learned))
        terms = []
        for k, term in enumerate(fit.terms):
            matrix = term.matrix
            variance = term.variance * math.exp(next(moves))
            if term.name == "ridge":
                matrix = matrix + turns.reshape(matrix.shape) * term.spreads
            if k in self._lengths:
                matrix = matrix / np.exp(np.fromiter(moves, float, matrix.shape[1]))
            terms.append(term.but(matrix=matrix, variance=variance))
        return Likelihood(self.runs, fit.but(warp=warp, terms=tuple(terms)))


def evaluated(runs: Runs, start: Fit) -> Fit:
    """Return a hypothesis with its score, at the hyperparameters that it has."""
    return Likelihood(runs, start).scored()


def maximized(runs: Runs, start: Fit, to_beat: float = math.inf) -> Fit:
    """Return a hypothesis at its best hyperparameters, by Levenberg and Marquardt.

    The search gives up early if it has no hope of reaching the score `to_beat`.
    """
    best = Likelihood(runs, start)
    damping = softening = 1.0
    for turn in range(50 * is_usable(best.fit)):
        slope, hessian = best.derivatives
        hessian = softening * hessian
        damped = hessian + damping * np.diag(1 + hessian.diagonal() / 100)
        step = -np.linalg.solve(damped, slope)
        step /= max(1.0, abs(step).max() / _LONGEST)
        promised = -float(step @ (slope + hessian @ step / 2))
        trial = best.moved(step)
        gain: float = best.fit.score - trial.fit.score
        ratio = gain / (promised + 1e-9)
        damping *= 0.3 if ratio > 0.5 else 1 if ratio > 0.25 else 6
        # A step that gains more than it promised shows that the Hessian is too large.
        softening = min(max(softening * (2 - ratio), 0.4), 1.0)
        if gain > 0:
            best = trial
        hope = best.fit.score - 5 * max(gain, promised)
        if promised < _SETTLED or (turn and hope > to_beat + _HOPELESS):
            break
    return best.scored()


def is_usable(fit: Fit) -> bool:
    """Return whether a fit's covariance could be factorized."""
    return bool(fit.misfit < math.inf)
