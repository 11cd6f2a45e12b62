"""numba's kernel cache, invalidated by edits to imported modules, and faster to load."""

import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_OWN_IMPORT = re.compile(rb"^from (\.[\w.]*) import", re.MULTILINE)
_COMPILED = re.compile(rb"@kernel|numba\.extending")
_TESTED_RELEASES = ("0.68",)


@cache
def _fingerprint(name: str) -> int:
    """Of a module's kernels, and of the kernels and numbers that are compiled into those."""
    module = sys.modules[name]
    source = Path(module.__file__ or "").read_bytes()
    if not _COMPILED.search(source):
        return 0
    imported = (resolve_name(to.decode(), module.__package__) for to in _OWN_IMPORT.findall(source))
    numbers = [value for value in vars(module).values() if isinstance(value, int | float)]
    return zlib.crc32(source + repr([*map(_fingerprint, imported), *numbers]).encode())


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if function.__module__.startswith("ftbi."):
            self._cache_file._source_stamp = _fingerprint(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba first loads all that compiling needs, which takes longer than loading ours."""
        if numba.__version__.rpartition(".")[0] not in _TESTED_RELEASES:
            return super().load_overload(sig, target_context)
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)
