"""Assigns a run's rejected rows to its publishers, where their absence may bias a comparison."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..engine.ordering import CONFLICT
from ..formats.column_names import Role, role_of
from ..formats.prebid.lines import NOT_AN_EVENT
from ..formats.prebid.shares import AMBIGUOUS_FILES, MISMATCHED_FILE, UNKNOWN_FILE
from ..formats.validation.checks import OTHER_CURRENCY
from ..schemas.names import normalize_name
from ..schemas.records import FUTURE, LATE, TOO_MANY_PUBLISHERS, WRONG_CLOCK, Rejection

_HARMLESS = {LATE, FUTURE, WRONG_CLOCK, TOO_MANY_PUBLISHERS, CONFLICT, NOT_AN_EVENT}
_HARMLESS |= {UNKNOWN_FILE, MISMATCHED_FILE, AMBIGUOUS_FILES}
"""These do not depend on what an auction earned, or are of no auction."""


class MissingRows:
    """For one run. `publishers` has each one's number."""

    def __init__(self, publishers: Mapping[str, int], is_split: bool) -> None:
        self._publishers, self._is_split = publishers, is_split
        self._own, self._anyones = Counter[int](), 0

    def add(self, rejection: Rejection) -> None:
        reason, row = rejection["reason"], rejection["row"]
        # Revenue pairs lose an auction for every algorithm alike.
        if reason in _HARMLESS or not (self._is_split or reason.startswith(OTHER_CURRENCY)):
            return
        fields = row if isinstance(row, dict) else {}
        named = [v for name, v in fields.items() if v and role_of(name) == Role("publisher")]
        names = (normalize_name(str(value)) for value in named or fields.values())
        if (name := next(filter(self._publishers.__contains__, names), None)) is not None:
            self._own[self._publishers[name]] += 1
        elif not named:
            self._anyones += 1

    def rates(self, keys: np.ndarray) -> np.ndarray:
        """By publisher: the missing rows for each auction in `keys`, the run's lift records."""
        auctions = np.bincount(keys["publisher"], keys["auctions"], len(self._publishers))
        own = np.zeros(len(auctions))
        own[[*self._own]] = [*self._own.values()]
        return own / np.maximum(auctions, 1) + self._anyones / max(auctions.sum(), 1)
