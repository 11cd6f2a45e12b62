"""Which of a Selector's publishers are long gone. It has no watermark, so it goes by the others."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..schemas.records import Json
from ..schemas.times import BEFORE_ALL

_WITNESSES = 3
"""So many auctions must agree that time has moved on: one wrong clock must not clear everyone."""


class Absences:
    def __init__(self, remembered: int) -> None:
        self._remembered, self._latest = remembered, [BEFORE_ALL] * _WITNESSES
        self._heard: dict[str, int] = {}
        """What time it was when each publisher last had rows, in the order of those calls."""

    def after(
        self, latest: Mapping[str, int], publishers: Iterable[str], timestamps: np.ndarray
    ) -> list[str]:
        """Note one call's auctions, and give the publishers that are gone by then."""
        if not self._remembered:
            return []
        self._latest = np.sort(np.append(timestamps, self._latest))[-_WITNESSES:].tolist()
        now, gone = self._latest[0], []
        for name in publishers:
            self._heard.pop(name, None)
            self._heard[name] = max(now, latest[name])
        for name, heard in self._heard.items():
            if heard + self._remembered <= now:
                gone.append(name)
            elif heard <= now:  # One whose own clock is ahead holds up none of the others.
                break
        for name in gone:
            del self._heard[name]
        return gone

    def saved(self) -> Json:
        return {"latest": self._latest, "heard": self._heard}

    def restore(self, saved: Json | None) -> None:
        if saved:
            self._latest, self._heard = saved["latest"], saved["heard"]
