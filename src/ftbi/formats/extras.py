"""Imports optional dependencies."""

from importlib import import_module
from typing import Any

from ..schemas.errors import InputError


def import_extra(module: str, extra: str, why: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{why}; to read it, pip install 'ftbi[{extra}]'") from None
