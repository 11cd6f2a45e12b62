"""Write a selection to a bucket less often while only its running figures change."""

import time
from collections.abc import Iterable
from datetime import timedelta

from ....schemas.records import Selection
from ....schemas.segments import key_of

_SECONDS_A_PUBLISHER, _MAX_SECONDS = 0.3, 300.0
_RENEW_WITHIN = timedelta(hours=1)


def _must_replace(written: Selection, new: Selection) -> bool:
    """Whether a bidder that read the written one would soon serve the wrong algorithm."""
    if (written["algorithm"], written["algorithms"]) != (new["algorithm"], new["algorithms"]):
        return True
    if (until := written["valid_until"]) == new["valid_until"]:
        return False
    return not until or not new["valid_until"] or not new["timestamp"] + _RENEW_WITHIN < until


class SelectionThrottle:
    """Each write is a request that costs money, so routine ones come to about 200 a minute."""

    def __init__(self) -> None:
        self._written: dict[str, tuple[float, Selection]] = {}
        self._held: dict[str, Selection] = {}

    def due(self, selections: Iterable[Selection], may_hold: bool) -> list[Selection]:
        """Those to write now, of the new selections and of those that were held before."""
        new = {key_of(selection): selection for selection in selections}
        now, self._held = time.monotonic(), self._held | new
        wait = min(_SECONDS_A_PUBLISHER * len(self._written), _MAX_SECONDS)

        def is_due(name: str) -> bool:
            if not may_hold or not (last := self._written.get(name)):
                return True
            return now - last[0] >= wait or (name in new and _must_replace(last[1], new[name]))

        due = [self._held.pop(name) for name in [*filter(is_due, self._held)]]
        self._written |= {key_of(selection): (now, selection) for selection in due}
        return due
