"""Compilation with Numba."""

from collections.abc import Callable
from typing import Any

import numba

from botorch_glw._compute import lanes


def jit(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on first use, release the GIL, and cache on disk where possible."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        # This names the cache's files, so code of another width is never loaded, even
        # if an earlier release left it there for the same target.
        function.__qualname__ += f"_{lanes.WIDTH}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the install nor the user's cache is writable.
            return numba.njit(**options)(function)

    return decorate
