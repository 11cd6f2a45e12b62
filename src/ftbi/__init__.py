"""A/B tests whose winner keeps changing. docs/api.md lists what is public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftbi.runtime.selector import Selector
    from ftbi.schemas import InputError, Settings
    from ftbi.transforms import SelectAlgorithm as SelectAlgorithm
    from ftbi.transforms import WriteResults as WriteResults

# Each is imported on first use: Beam takes seconds, and only the PTransforms need it.
_MODULES = {
    "InputError": "schemas",
    "SelectAlgorithm": "transforms",
    "Selector": "runtime.selector",
    "Settings": "schemas",
    "WriteResults": "transforms",
}
__all__ = ["InputError", "Selector", "Settings"]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'ftbi' has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
