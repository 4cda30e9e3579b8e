"""Compilation with Numba."""

from collections.abc import Callable
from typing import Any

import numba

from botorch_glw._compute import lanes

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}


def jit(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on first use, release the GIL, and cache on disk where possible."""
    options = {**_COMMON, "nogil": True, **options}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        # This names the cache's files, so code of another width is never loaded, even
        # if an earlier release left it there for the same target.
        function.__qualname__ += f"_{lanes.WIDTH}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the install nor the user's cache is writable.
            return numba.njit(**options)(function)

    return decorate


def loop(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` for a function that makes no array, which compiles much faster."""
    return jit(_nrt=False, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a `loop`, which LLVM inlines. Numba's inlining compiles slowly."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**_COMMON, **options)(function)  # type: ignore[call-overload]
