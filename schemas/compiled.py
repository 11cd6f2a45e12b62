"""The decorator that every compiled kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Long = int | np.int64
"""Inside a kernel, np.int64(0) keeps numba from compiling a callee anew for the literal 0."""


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, without the GIL, cached on disk where any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # Neither the install nor the user's cache folder is writable.
            return cast(Function, numba.njit(**options)(function))

    return decorate
