"""Which of a publisher's selections is current."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ...schemas.segments import key_of
from .large_records import Record


class LatestSelections:
    """The last one to be read need not be the newest.

    Adding partitions moves keys, and compaction keeps a key's last record in each partition. And
    what a worker sent before it was cut off can arrive after what its replacement sent.
    """

    def __init__(self) -> None:
        self._held: dict[str, tuple[datetime, datetime, int]] = {}

    def accepts(self, selection: Mapping[str, Any], record: Record) -> bool:
        """Whether it replaces those so far. Event time decides where it can, as clocks differ."""
        new = selection["timestamp"], selection["settled"], record.sent_at
        held = self._held.get(key := key_of(selection), new)
        is_ahead = new[0] > held[0] and new[1] > held[1]
        is_behind = new[0] < held[0] and new[1] < held[1]
        if accepted := is_ahead or (not is_behind and new[2] >= held[2]):
            self._held[key] = new
        return accepted
