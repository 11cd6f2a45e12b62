"""Beam, Arrow and numba import much that a local replay never uses. That takes seconds."""

import os
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader
from typing import Any

_OPTIONAL = (
    *("pandas", "scipy", "pymongo", "bson"),
    *(f"apache_beam.io.{name}" for name in ("gcp", "aws", "azure", "hadoopfilesystem")),
)
_ON_FIRST_USE = ("httplib2",)


class _LeanFinder(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = None if fullname in _OPTIONAL else super().find_spec(fullname, path, target)
        if spec and spec.loader and fullname in _ON_FIRST_USE:
            spec.loader = LazyLoader(spec.loader)
        return spec


def hide_unused_imports(paths: Iterable[str]) -> None:
    """Make optional libraries seem not to be installed. Only for a process that runs one replay."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin.
    if all("://" not in path or path.startswith(("s3://", "gs://")) for path in paths):
        sys.meta_path[:] = [_LeanFinder if f is PathFinder else f for f in sys.meta_path]
