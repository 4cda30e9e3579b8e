"""The response as a function of independent Gaussian processes.

A warped GP, the worst of several modes, a jump between branches, a random simulator and
an objective of several outputs are all of this one form. So the acquisitions and the
answers are written once, for a `Predictor`, and never ask which kind they have.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from scipy import special
from torch import Tensor

from botorch_glw._arrays import Frozen, common_rows, library, safe_sqrt, unit_rows
from botorch_glw._checks import Array
from botorch_glw._exceptions import InputError
from botorch_glw._stored import Stored
from botorch_glw.gp._process import Process
from botorch_glw.gp._warps import BEYOND, IDENTITY, BoxCox, Scatter, Warp

_NODES, _WEIGHTS = special.roots_hermitenorm(20)


class Link(Protocol):
    """The map from latent values to one output: a `Warp`, `Scatter` or `Joined`."""

    def respond(self, latents: Iterator[Any], X: Any) -> Any:
        """Return the output at `n` points, taking as many latents as are needed."""


@dataclass(frozen=True)
class Joined(Stored):
    """The link of a response that is made of several smooth ones.

    Attributes:
        kind: "max" or "min" for the greatest or the least of the `parts`. For "branch"
            it is the first part where the third is 0, and the second where that is 1.
        parts: The links of the parts.
    """

    kind: str
    parts: tuple[Link, ...]

    def respond(self, latents: Iterator[Any], X: Any) -> Any:
        """Return the response to the next `latents`: see `Link`."""
        values = [part.respond(latents, X) for part in self.parts]
        xp = library(values[0])
        if self.kind == "branch":
            return xp.where(values[2] > 0, values[1], values[0])
        return functools.reduce(
            xp.maximum if self.kind == "max" else xp.minimum, values
        )


def response_moments(
    respond: Callable[[list[Any]], Any], means: Sequence[Any], variances: Sequence[Any]
) -> tuple[Any, list[Any]]:
    """Return the mean of a function of normals, and each one's part of the variance.

    Each normal is integrated by Gauss-Hermite quadrature, with the others at their
    means. So the result is exact for a sum of smooth functions of one normal each.
    """
    centre = respond(list(means))
    mean = centre
    parts = []
    for j, std in enumerate(map(safe_sqrt, variances)):
        first = second = 0 * centre
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            gap = respond([*means[:j], means[j] + node * std, *means[j + 1 :]]) - centre
            first = first + weight * gap
            second = second + weight * gap * gap
        mean = mean + first
        parts.append((second - first * first).clip(0))
    return mean, parts


def link_moments(link: Link, means: Sequence[Any], variances: Sequence[Any]) -> Any:
    """Return `response_moments` of a link, in closed form if it is linear or exp."""
    if link == IDENTITY:
        return means[0], list(variances)
    if isinstance(link, BoxCox) and link == BoxCox(link.shift, link.scale):
        variance = variances[0].clip(None, 150.0)
        first = link.bend(link.sign * means[0] + variance / 2) * link.scale
        return link.shift + first, [first * first * library(first).expm1(variance)]
    return response_moments(lambda U: link.respond(iter(U), None), means, variances)


@dataclass(frozen=True)
class Column(Stored):
    """The objective that is one of the outputs, by its index."""

    index: int

    def __call__(self, Y: Tensor) -> Tensor:
        return Y[..., self.index]


def check_objective(objective: Any) -> None:
    """Refuse an `objective` that is neither None nor something to call."""
    if objective is not None and not callable(objective):
        raise InputError(
            "`objective` must be a function that maps `... x m` outputs to `...`, or "
            f"an MCAcquisitionObjective, not a {type(objective).__name__}."
        )


def _wants_inputs(function: Callable[..., Any]) -> bool:
    """Return whether a function needs a second argument, or names its second `X`."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # A built-in function has none.
        return False
    plain = (p for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL)
    return any(p.default is p.empty or p.name == "X" for p in list(plain)[1:2])


def evaluate(objective: Callable[..., Any], Y: Tensor, X: Tensor) -> Tensor:
    """Return a user's objective at `n x m` outputs and their `n x d` inputs."""
    try:
        if isinstance(objective, MCAcquisitionObjective):
            values = objective(Y[None, :, None], X[:, None])[0, :, 0]
        else:
            values = objective(Y, X) if _wants_inputs(objective) else objective(Y)
    except (IndexError, RuntimeError, TypeError) as error:
        raise InputError(
            f"`objective` failed on a tensor of shape {tuple(Y.shape)}, with one "
            f"column for each output: {error}"
        ) from error
    if not isinstance(values, Tensor) or values.shape not in ((len(Y),), (len(Y), 1)):
        raise InputError(
            f"`objective` must map `... x m` to `...`, but from shape {tuple(Y.shape)} "
            f"it made a {type(values).__name__} of shape "
            f"{tuple(getattr(values, 'shape', ()))}."
        )
    if not values.isfinite().all():
        at = Y[values.reshape(-1).isfinite().logical_not()][0].tolist()
        raise InputError(
            f"`objective` is NaN or infinite at the outputs {at}, which the surrogates "
            "consider possible. Make it finite there, with `clamp` for example."
        )
    return values.reshape(-1).double()


class Observations(NamedTuple):
    """The runs of one output, in the user's units.

    Attributes:
        X: The `n x d` inputs.
        results: The `n` results.
        sides: 1 or -1 where the response is only known to be above or below the result,
            NaN for an outlier that is set aside, and otherwise 0.
    """

    X: Array
    results: Array
    sides: Array


class Output(NamedTuple):
    """One output of a model: its processes, their link, and any known runs."""

    members: tuple[Process, ...]
    link: Link = IDENTITY
    runs: Observations | None = None


@dataclass(frozen=True, eq=False)
class Predictor(Frozen):
    """The posterior of one response.

    Attributes:
        outputs: The outputs that make the response.
        dim: The number of the simulator's inputs.
        objective: Makes the response of the outputs. Without one it is the first.
        crashes: An output that is positive where runs give no result, if that is known.
        sign: 1 or -1 if the last output is that one, and the response is beyond every
            threshold on this side where it is positive.
    """

    outputs: tuple[Output, ...]
    dim: int
    objective: Callable[..., Any] | None = None
    crashes: Output | None = None
    sign: int = 0

    def counting(self, crashes: Output, sign: int) -> "Predictor":
        """Return the predictor in which the region of `crashes` is in one far tail."""
        return Predictor((*self.outputs, crashes), self.dim, self.objective, None, sign)

    @functools.cached_property
    def members(self) -> list[Process]:
        """The processes of all outputs."""
        return [member for output in self.outputs for member in output.members]

    @property
    def scores(self) -> int:
        """How many more columns the points have, for a random simulator's scatter."""
        return len(getattr(self.outputs[0].link, "mixing", ()))

    @property
    def size(self) -> int:
        """The number of runs and pending points, as far as it is known."""
        return max(len(member.X) for member in self.members)

    def combine(self, outputs: Sequence[Any], X: Any) -> Any:
        """Return the response, given the `... x n` values of each output at `X`."""
        if self.sign:
            own = Predictor((), self.dim, self.objective).combine(outputs[:-1], X)
            return library(own).where(outputs[-1] > 0, self.sign * BEYOND, own)
        if self.objective is None:
            return outputs[0]
        Y = torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, outputs)), dim=-1)
        inputs = torch.as_tensor(X[:, : self.dim]).expand(*Y.shape[:-1], -1)
        values = evaluate(self.objective, Y.flatten(0, -2), inputs.flatten(0, -2))
        values = values.view(Y.shape[:-1])
        return values if isinstance(outputs[0], Tensor) else values.detach().numpy()

    def each_output(self, latents: Sequence[Any], X: Any) -> list[Any]:
        """Return the values of the outputs, given those of the `members`."""
        values = iter(latents)
        return [output.link.respond(values, X) for output in self.outputs]

    def respond(self, latents: Sequence[Any], X: Any) -> Any:
        """Return the response, given the `... x n` values of the `members`."""
        return self.combine(self.each_output(latents, X), X)

    def distinct(self, X: Array) -> tuple[Any, Any]:
        """Return the rows of `X` with new inputs, and each row's index among them.

        With a scatter, a given point comes many times in a row, with other scores.
        """
        if not self.scores:
            return slice(None), slice(None)
        new = np.diff(X[:, : self.dim], axis=0, prepend=np.nan).any(axis=1)
        return new, new.cumsum() - 1

    def median(self, X: Array) -> Array:
        """Return the response with every process at its posterior mean."""
        rows, back = self.distinct(X)
        return self.respond(
            [m.mean(X[rows, : self.dim])[back] for m in self.members], X
        )

    def moments_from(self, means: Any, variances: Any, X: Any) -> tuple[Any, Any]:
        """Return `response_moments`, given the moments of the `members` at `X`."""
        if self.objective is None and not self.scores:
            return link_moments(self.outputs[0].link, means, variances)
        return response_moments(lambda U: self.respond(U, X), means, variances)

    def moments(self, X: Any) -> tuple[Any, Any]:
        """Return the response's mean and variance, differentiably for a tensor."""
        each = [member.moments(X[:, : self.dim]) for member in self.members]
        means, variances = zip(*each, strict=True)
        mean, parts = self.moments_from(means, variances, X)
        return mean, sum(parts)

    def with_pending(self, X: Array) -> "Predictor":
        """Return the predictor once every process has observed its mean at `X`."""

        def later(output: Output) -> Output:
            return output._replace(
                members=tuple(m.with_pending(X) for m in output.members)
            )

        outputs = map(later, self.outputs)
        crashes = self.crashes and later(self.crashes)
        return self.but(outputs=tuple(outputs), crashes=crashes)

    @functools.cached_property
    def correlation(self) -> Array:
        """The correlation of the `members`' errors, as the runs' outputs show it."""
        checks = [m.leave_one_out for m in self.members]
        count = len(self.members)
        if self.objective is None or not any(checks):
            return np.eye(count)
        owners = np.repeat(range(count), [len(c.X) if c else 0 for c in checks])
        X, errors = zip(*((c.X, c.errors) for c in checks if c), strict=True)
        runs = np.unique(np.vstack(X), axis=0, return_inverse=True)[1].ravel()
        Z = np.zeros((count, runs.max() + 1))
        Z[owners, runs] = np.concatenate(errors).clip(-3, 3)
        found = unit_rows(Z) @ unit_rows(Z).T
        np.fill_diagonal(found, 1 + 1e-9)
        return found

    @functools.cached_property
    def unwarped(self) -> tuple["Predictor", Warp]:
        """The predictor beneath the warp of a single output, and that warp.

        Probabilities and quantiles are the same on either scale, and the latent scale
        has no atoms or long tails. Any other response is its own latent scale.
        """
        first, *_ = self.outputs
        link = self.outputs[0].link
        if self.objective is not None or self.sign or isinstance(link, Joined):
            return self, IDENTITY
        warp: Any = link
        beneath: Link = IDENTITY
        if isinstance(link, Scatter):
            warp = link.warp
            beneath = dataclasses.replace(link, warp=IDENTITY)
        return Predictor((first._replace(link=beneath),), self.dim), warp

    @functools.cached_property
    def runs(self) -> Observations | None:
        """The runs that gave every output, with the response as their result."""
        each = [output.runs for output in self.outputs if output.runs is not None]
        if len(each) < len(self.outputs):
            return None
        rows = common_rows([own.X for own in each])
        if not rows.size:
            return None
        X = each[0].X[rows[0]]
        pairs = list(zip(each, rows, strict=True))
        results = self.combine([own.results[i] for own, i in pairs], X)
        sides = np.array([own.sides[i] for own, i in pairs])
        # The side of any censored output stands for the objective's, and NaN prevails.
        worst = np.take_along_axis(sides, abs(sides).argmax(axis=0)[None], axis=0)[0]
        return Observations(X, results, worst)
