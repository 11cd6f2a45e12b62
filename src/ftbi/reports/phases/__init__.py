"""A test that changed: its history, and which auctions each comparison covers."""

from .phases import Phases

__all__ = ["Phases"]
