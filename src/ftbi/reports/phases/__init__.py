"""A test that changed: its history, and which auctions each comparison covers."""

from .history import EVENTS, Event
from .phases import Phases

__all__ = ["EVENTS", "Event", "Phases"]
