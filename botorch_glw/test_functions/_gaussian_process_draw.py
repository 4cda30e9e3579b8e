"""The paper's multimodal functions: draws from a Gaussian process."""

import math

import numpy as np
import torch
from scipy.stats import norm

from botorch_glw._checks import Array, as_count
from botorch_glw._exceptions import InputError
from botorch_glw.test_functions._base import Simulator

_FEATURES = 2048


class GaussianProcessDraw(Simulator):
    """A draw from a GP of variance 4 and length scale 1, with standard normal inputs.

    It is a sum of 2,048 random Fourier features. Maps `... x dim` to `...`.

    Args:
        kernel: "rbf", or "matern" for Matern 3/2.
        dim: The number of inputs. The paper has 2 and 3.
        seed: The same seed gives the same function.
        noise_std: The standard deviation of added noise.
        negate: Whether to negate the response.
        dtype: The type of `bounds`.

    Example:
        >>> f = GaussianProcessDraw("matern", dim=3, seed=7)
        >>> values = f(torch.zeros(5, 3, dtype=torch.double))
    """

    def __init__(
        self,
        kernel: str = "rbf",
        dim: int = 2,
        seed: int = 0,
        noise_std: float | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
    ) -> None:
        if str(kernel).lower() not in ("rbf", "matern"):
            raise InputError(f'`kernel` must be "rbf" or "matern", not {kernel!r}.')
        self.dim = as_count(dim, "dim")
        self._bounds, self.p_x = [(-5.0, 5.0)] * self.dim, [norm(0, 1)] * self.dim
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)
        rng = np.random.default_rng(as_count(seed, "seed", 0))
        frequencies = rng.standard_normal((self.dim, _FEATURES))
        if kernel.lower() == "matern":  # Its spectrum is Student's t with 3 degrees.
            frequencies /= np.sqrt(rng.chisquare(3, _FEATURES) / 3)
        self._frequencies = torch.from_numpy(frequencies)
        self._phases = torch.from_numpy(rng.uniform(0, 2 * math.pi, _FEATURES))
        amplitudes = rng.normal(0, 2 * math.sqrt(2 / _FEATURES), _FEATURES)
        self._amplitudes = torch.from_numpy(amplitudes)

    def _simulate(self, X: Array) -> Array:
        result = np.empty(len(X))
        for start in range(0, len(X), 256):
            chunk = torch.from_numpy(X[start : start + 256])
            features = torch.addmm(self._phases, chunk, self._frequencies).cos_()
            result[start : start + 256] = (features @ self._amplitudes).numpy()
        return result
