"""A test that changed: its history, and which auctions each comparison covers."""

from .history import History
from .phases import Phases

__all__ = ["History", "Phases"]
