"""The .avsc files and the typed records that they describe. Nothing here imports Beam."""

from .errors import InputError
from .settings import Settings

__all__ = ["InputError", "Settings"]
