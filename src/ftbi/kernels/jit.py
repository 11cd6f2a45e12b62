"""The decorator that every compiled kernel uses."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Long = int | np.int64
"""Inside a kernel, np.int64(0) keeps numba from compiling a callee again for the literal 0."""
Records = Any
"""An array with named fields. Kernels read those as attributes, which NumPy's own types lack."""


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with numba, without the GIL, cached on disk where any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Function) -> Function:
        compiled: Any = numba.njit(**options)(function)
        with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
            compiled._cache = KernelCache(function)
        return cast(Function, compiled)

    return decorate
