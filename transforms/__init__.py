"""PTransforms and DoFns."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .select_algorithm import SelectAlgorithm
    from .write_results import WriteResults

# Each is imported on first use, so that a replay does not load the stream's sinks.
_MODULES = {"SelectAlgorithm": "select_algorithm", "WriteResults": "write_results"}
__all__ = ["SelectAlgorithm", "WriteResults"]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
