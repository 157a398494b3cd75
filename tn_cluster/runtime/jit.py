"""How kernels are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any

import numba

Function = Callable[..., Any]

_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return numba.njit(**_OPTIONS)(function)


def hot_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing.

    Its array views are then not reference-counted. The counts are atomic, and threads that
    slice one shared array would spend their time fighting over them.
    """
    options: dict[str, Any] = {**_OPTIONS, "_nrt": False}
    return numba.njit(**options)(function)
