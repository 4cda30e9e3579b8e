"""The classical Runge-Kutta step, for the two problems that are oscillators."""

from collections.abc import Callable
from typing import Any

from botorch_glw._compute.jit import jit


@jit(inline="always")
def rk4_step(
    acceleration: Callable[[float, float, Any], float],
    u: float,
    v: float,
    dt: float,
    start: Any,
    middle: Any,
    end: Any,
) -> tuple[float, float]:
    """Advance u'' = acceleration(u, u', forcing), given the forcing at three times."""
    a1 = acceleration(u, v, start)
    v2 = v + dt / 2 * a1
    a2 = acceleration(u + dt / 2 * v, v2, middle)
    v3 = v + dt / 2 * a2
    a3 = acceleration(u + dt / 2 * v2, v3, middle)
    v4 = v + dt * a3
    a4 = acceleration(u + dt * v3, v4, end)
    return u + dt / 6 * (v + 2 * (v2 + v3) + v4), v + dt / 6 * (a1 + 2 * (a2 + a3) + a4)
