"""Assigns a run's rejected rows to its publishers, where their absence may bias a comparison."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..engine.ordering import CONFLICT
from ..formats.column_names import Role, bare_name, role_of
from ..formats.prebid.lines import NOT_AN_EVENT
from ..formats.prebid.shares import AMBIGUOUS_FILES, MISMATCHED_FILE, UNKNOWN_FILE
from ..formats.validation.checks import OTHER_CURRENCY
from ..schemas.names import normalize_name
from ..schemas.records import FUTURE, LATE, TOO_MANY_PUBLISHERS, WRONG_CLOCK, Json, Rejection
from ..schemas.segments import publisher_of, segment_name, state_key
from ..schemas.settings import Settings

_HARMLESS = {LATE, FUTURE, WRONG_CLOCK, TOO_MANY_PUBLISHERS, CONFLICT, NOT_AN_EVENT}
_HARMLESS |= {UNKNOWN_FILE, MISMATCHED_FILE, AMBIGUOUS_FILES}
"""These do not depend on what an auction earned, or are of no auction."""


class MissingRows:
    """For one run. `numbers` has each key's."""

    def __init__(self, numbers: Mapping[str, int], settings: Settings) -> None:
        self._numbers, self._settings = numbers, settings
        self._of_segments, self._of_publishers = Counter[int](), Counter[int]()
        self._anyones = 0

    @cached_property
    def _publishers(self) -> dict[str, int]:
        """Each has the number of one of its keys."""
        return {publisher_of(key): number for key, number in self._numbers.items()}

    def _segment(self, fields: Json) -> str | None:
        values = {bare_name(name): value for name, value in fields.items()}
        columns = [*map(bare_name, self._settings.segment)]
        if not columns or not values.keys() >= {*columns}:
            return None
        return segment_name(normalize_name(str(values[name] or "")) for name in columns)

    def add(self, rejection: Rejection) -> None:
        reason, row = rejection["reason"], rejection["row"]
        # Revenue pairs lose an auction for every algorithm alike.
        if reason in _HARMLESS or not (self._settings.split or reason.startswith(OTHER_CURRENCY)):
            return
        fields = row if isinstance(row, dict) else {}
        named = [v for name, v in fields.items() if v and role_of(name) == Role("publisher")]
        names = (normalize_name(str(value)) for value in named or fields.values())
        if (name := next(filter(self._publishers.__contains__, names), None)) is None:
            self._anyones += not named
        elif (key := state_key(name, self._segment(fields))) in self._numbers:
            self._of_segments[self._numbers[key]] += 1
        else:
            self._of_publishers[self._publishers[name]] += 1

    def rates(self, keys: np.ndarray) -> np.ndarray:
        """By key: the missing rows for each auction in `keys`, the run's lift records."""
        auctions = np.bincount(keys["publisher"], keys["auctions"], len(self._numbers))
        owners = np.array([self._publishers[publisher_of(key)] for key in self._numbers], int)
        own, shared = np.zeros((2, len(auctions)))
        for counts, counter in ((own, self._of_segments), (shared, self._of_publishers)):
            counts[[*counter]] = [*counter.values()]
        shared /= np.maximum(np.bincount(owners, auctions, len(owners)), 1)
        return (
            own / np.maximum(auctions, 1) + shared[owners] + self._anyones / max(auctions.sum(), 1)
        )
