"""State TTL for a Selector. It has no watermark, so all publishers' timestamps serve as one."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..schemas.records import Json
from ..schemas.times import BEFORE_ALL, DAY

_QUORUM = 3
"""This many auctions must agree that time has advanced, so one bad clock expires nothing."""
_LONGEST_PAUSE = 360 * DAY
"""A clock that is wrong by months is rare, and one that is wrong by a year is not."""


class ExpiryTracker:
    def __init__(self, state_ttl: int) -> None:
        self._state_ttl, self._latest = state_ttl, [BEFORE_ALL] * _QUORUM
        self._last_seen: dict[str, int] = {}
        """The event time when each publisher last had rows, in the order of those calls."""

    def advance(
        self,
        latest: Mapping[str, int],
        publishers: Iterable[str],
        confirmed: np.ndarray,
        new: np.ndarray,
    ) -> list[str]:
        """Record one call's auctions, and return the publishers whose state has expired.

        Time advances to the `confirmed` timestamps, and to the earliest of the call's `new` ones.
        """
        if not self._state_ttl:
            return []
        timestamps = confirmed
        if len(new) >= _QUORUM and new.min() < self._latest[0] + _LONGEST_PAUSE:
            timestamps = np.append(confirmed, [new.min()] * _QUORUM)
        self._latest = np.sort(np.append(timestamps, self._latest))[-_QUORUM:].tolist()
        now, expired = self._latest[0], []
        for name in publishers:
            self._last_seen.pop(name, None)
            self._last_seen[name] = max(now, latest[name])
        for name, last_seen in self._last_seen.items():
            if last_seen + self._state_ttl <= now:
                expired.append(name)
            elif last_seen <= now:  # One whose clock is ahead must not block the others.
                break
        for name in expired:
            del self._last_seen[name]
        return expired

    def to_json(self) -> Json:
        return {"latest": self._latest, "heard": self._last_seen}

    def restore(self, saved: Json | None) -> None:
        if saved:
            self._latest, self._last_seen = saved["latest"], saved["heard"]
