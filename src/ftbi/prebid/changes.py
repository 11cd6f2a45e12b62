"""Which changes of a floors file are published, and how soon."""

import time
from enum import IntEnum

from . import history
from .holdout import with_holdout
from .models import Model
from .versions import FloorsVersion
from .weights import Weights

SMALL_CHANGE = 0.02
"""A change that moves no more than this part of the traffic is too small to matter."""
SMALL_CHANGE_SECONDS = 3600
"""Even a small change is published once the file in use is this old."""
_VERSIONS_PER_WRITE, _SAVED_WRITES = 150, 10
_MAX_WAIT, _PUBLISHERS_AT_MAX_WAIT, _MIN_PUBLISHERS = 30.0, 1000, 100


class Change(IntEnum):
    NONE = 0
    ROUTINE = 1
    """Only the weights have moved, so it can wait for other publishers' changes."""
    URGENT = 2


def classify(
    in_use: FloorsVersion | None, model: Model, weights: Weights, holdout: float
) -> Change:
    """It compares with the file in use, so that small changes add up until they are published."""
    if not in_use or not in_use.inputs or in_use.inputs[0] is not model:
        return Change.URGENT
    if (old := in_use.inputs[1]) == weights:
        return Change.NONE
    pairs = [*zip(old, weights, strict=True)]
    if any(bool(a) != bool(b) for a, b in pairs) or with_holdout(model, old, holdout) != old:
        return Change.URGENT
    old_total, total = sum(old), sum(weights)
    moved = sum(abs(a / old_total - b / total) for a, b in pairs) / 2
    # A clock that was set back must not hold a change for longer.
    is_recent = abs(history.now() - in_use.timestamp) < SMALL_CHANGE_SECONDS
    return Change.NONE if is_recent and moved <= SMALL_CHANGE + 1e-9 else Change.ROUTINE


class WriteBudget:
    """A token bucket that makes routine changes wait until they can share a write to the history.

    Versions earn writes, and so does time: one write in 30 s for 1,000 publishers or more, and
    proportionally sooner for fewer. With under 100 publishers nothing waits.
    """

    def __init__(self) -> None:
        self._saved, self._written_at = 0.0, float("-inf")

    def allows(self, versions: int, publishers: int) -> bool:
        wait = _MAX_WAIT * min(publishers / _PUBLISHERS_AT_MAX_WAIT, 1)
        return (
            publishers < _MIN_PUBLISHERS
            or self._saved + versions / _VERSIONS_PER_WRITE >= 1
            or time.monotonic() - self._written_at >= wait
        )

    def spend(self, versions: int) -> None:
        saved = self._saved + versions / _VERSIONS_PER_WRITE - 1
        self._saved, self._written_at = min(max(saved, 0), _SAVED_WRITES), time.monotonic()
