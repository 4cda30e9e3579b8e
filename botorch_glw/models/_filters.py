"""A response history as filtered load histories, with corrections for nonlinearity.

Each run of a dynamic system gives thousands of pairs of load and response, so a few
runs settle a filter. The first layer is linear in the loads. A nonlinear spring or
damper acts as one more load, which depends on the response. So each later layer filters
some functions of the response so far, as in Picard's iteration. Nothing is fed back, so
no prediction can diverge.

All is in float32, on a grid of equal steps, with the response over its deviation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn import Module, Parameter

from botorch_glw._checks import Array
from botorch_glw._threads import compiled

_KNOTS = 12  # Of the gain that varies with time, as an earthquake's envelope does.
_STEPS = 40
_SLIPS = 0.5, 1.5, 3.0  # Where springs yield, in deviations of the response.


@torch.enable_grad()
def minimize(module: Module, cost: Callable[[], Tensor]) -> None:
    """Move the module's parameters toward the least `cost`, and then freeze them."""
    optimizer = torch.optim.LBFGS(
        module.parameters(),
        max_iter=_STEPS,
        history_size=12,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        if not (value := cost()).abs() < 1e3:  # The line search then steps back.
            return torch.tensor(1e3)
        value.backward()
        return value

    module.requires_grad_(True)
    optimizer.step(closure)
    module.requires_grad_(False)


def _smoothed(values: Tensor, width: int) -> Tensor:
    """Return the moving mean of each row, which wraps around at the ends."""
    size = values.shape[-1]
    bell = torch.exp(
        -((torch.arange(size // 2 + 1).to(values) * width / size * 3) ** 2)
    )
    return irfft(rfft(values) * bell, size).clamp_min(0)


@compiled
def _elastic(u: Array, reach: float) -> Array:
    """Return the stretch of a spring that slips past a `reach`, for each history."""
    found = np.zeros_like(u)
    for i in range(len(u)):
        for t in range(1, u.shape[1]):
            found[i, t] = min(
                max(found[i, t - 1] + u[i, t] - u[i, t - 1], -reach), reach
            )
    return found


class Layer(Module):
    """A sum of filters, each of which takes its own mixture of some signals.

    Args:
        signals: The `n x k x T` signals of the runs.
        targets: The `n x T` histories to explain, from which the filters start.
        first: The first layer, unless this is the first. A later layer's filters start
            as that layer's, and as no filter at all.
    """

    reach: Tensor
    whitening: Tensor

    def __init__(self, signals: Tensor, targets: Tensor, first: Any = None) -> None:
        super().__init__()
        _, k, T = signals.shape
        self.size = size = next_fast_len(2 * T, True)
        spectra = rfft(signals[:, :1] if first else signals, size)
        power = _smoothed(spectra.abs().square().mean(0), 4)
        power = power + 1e-4 * power.amax(-1, True) + 1e-20
        start = (spectra.conj() * rfft(targets, size)[:, None]).mean(0) / power
        mixing = torch.eye(k).to(power)
        if first:
            start = first.gains()[:1]
            start = torch.cat(
                [start / start.abs().max().clamp_min(1e-9), 0 * start + 0.3]
            )
            mixing = 0 * mixing[:2]
            power = power.mean() + 0 * power
        # The optimizer moves each frequency by the signal's power there, and each lag
        # by the size that the start has around it. The second keeps noise out of far
        # lags.
        self.register_buffer("whitening", (T / power).sqrt())
        lags = irfft(start / self.whitening, size)
        reach = _smoothed(lags**2, 30)
        reach = reach / reach.amax(-1, True).clamp_min(1e-30)
        self.register_buffer("reach", reach.sqrt())
        self.lags = Parameter(lags * reach / (reach + 1e-3) / (self.reach + 1e-4))
        self.mixing = Parameter(mixing)
        self.envelope = Parameter(mixing.new_zeros(1, len(mixing), _KNOTS))

    def gains(self) -> Tensor:
        """Return the frequency response of each filter."""
        return rfft(self.lags * self.reach) * self.whitening

    def forward(self, signals: Tensor) -> Tensor:
        T = signals.shape[-1]
        envelope = torch.nn.functional.interpolate(
            self.envelope, T, mode="linear", align_corners=True
        )
        spectra = rfft(self.mixing @ signals * (1 + envelope), self.size)
        return irfft((spectra * self.gains()).sum(1), self.size)[:, :T]


class Filters(torch.nn.ModuleList):
    """Layers from `N x fields x T` loads and `N x d` scalars to `N x T` histories."""

    speed = 0.0  # The deviation of the first layer's change in a step.

    def _signals(self, loads: Tensor, scalars: Tensor, u: Tensor) -> Tensor:
        """Return the forces that springs and dampers may have at a response `u`."""
        v = u.diff(prepend=u[:, :1]) / self.speed
        size = (u * u + v * v + 1e-3).sqrt() / 2
        plain = u.detach()
        slipping = (
            torch.from_numpy(_elastic(plain.numpy(), reach)) for reach in _SLIPS
        )
        springs = u, u * size, u * u / 2, u**3 / 8, *slipping
        dampers = v, v * size, v * v.abs() / 2, (3 * v).tanh()
        uncertain = (scalars[..., None] * own[:, None] for own in (u, v))
        return torch.cat([torch.stack(springs + dampers, 1), loads, *uncertain], 1)

    def forward(self, loads: Tensor, scalars: Tensor) -> Tensor:
        first, *rest = self
        u = first(loads)
        for layer in rest:
            u = u + layer(self._signals(loads, scalars, u))
        return u

    def fit(self, loads: Tensor, scalars: Tensor, targets: Tensor, depth: int) -> None:
        """Fit `depth` layers to `n x T` targets, starting from those that there are.

        The errors count by the logarithm of each run's, so a run that has capsized or
        diverged does no harm.
        """
        if not self:
            self.append(Layer(loads, targets))
        if len(self) < depth:
            u = self(loads, scalars)
            self.speed = self.speed or float(u.diff().std() + 1e-9)
            self.append(Layer(self._signals(loads, scalars, u), targets, self[0]))

        def cost() -> Tensor:
            errors = (targets - self(loads, scalars)).square().mean(-1)
            layers: Any = self
            rough = sum(layer.envelope.diff().square().sum() for layer in layers)
            return (errors + 1e-6).log().mean() + 1e-2 * rough

        minimize(self, cost)
