"""How messages were judged by the clock, so that a restart can judge them the same way."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...schemas.compiled import kernel
from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL, HOUR
from ..topic_clock import BEGINNING, OWN


@dataclass
class Verdicts:
    """For one partition, since the last snapshot."""

    until: int = 0
    """Messages before this offset have been judged."""
    rejected: defaultdict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """Offsets, by reason."""

    def to_json(self) -> Json:
        steps = {
            why: np.diff(some, prepend=0).tolist() for why, some in self.rejected.items() if some
        }
        return {"until": self.until, "steps": steps}

    @classmethod
    def from_json(cls, saved: Json) -> "Verdicts":
        rejected = {why: np.cumsum(steps).tolist() for why, steps in saved["steps"].items()}
        return cls(saved["until"], defaultdict(list, rejected))

    def hold(self, reason: str, offsets: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Which are rejected for this reason: as before if they were judged, else as `now` says."""
        again, rejected = offsets < self.until, self.rejected[reason]
        before = np.isin(offsets, rejected) if again.any() else again
        rejected += offsets[now & ~again].tolist()
        return np.where(again, before, now)


def rewound_from_format_one(position: Json) -> Json:
    """Each partition goes back to where its open days begin, with what format 1 judged by."""
    partitions, rereading = {}, {}
    for number, partition in position.get(OWN, {}).items():
        places = (
            [partition["offset"], partition["high"], partition["previous"]],
            *partition["recent"][:1],
        )
        offset, high, previous = min([*places, *(day[1:] for day in partition["days"][:1])])
        partitions[number] = {"offset": offset}
        if (until := max(partition["known"], partition["offset"])) > max(offset, BEGINNING):
            rereading[number] = {
                "until": until,
                "high": high,
                "previous": previous,
                "floors": partition["floors"],
            }
    promised = max(position["watermarks"][-1], position.get("promised", BEFORE_ALL))
    return position | {
        OWN: partitions,
        "rereading": rereading,
        "promised": promised,
        "watermarks": [BEFORE_ALL],
    }


@kernel()
def _high_marks(times: np.ndarray, high: int, previous: int) -> tuple[np.ndarray, int, int]:
    marks = np.empty(len(times), np.int64)
    for i, now in enumerate(times):
        marks[i] = high
        high, previous = max(high, now if now <= high + HOUR else min(now, previous)), now
    return marks, high, previous


def late_in_format_one(
    saved: Json, offsets: np.ndarray, timestamps: np.ndarray, arrivals: np.ndarray, lateness: int
) -> np.ndarray:
    times = np.minimum(timestamps, arrivals)
    marks, saved["high"], saved["previous"] = _high_marks(times, saved["high"], saved["previous"])
    late = timestamps < marks - lateness
    for offset, floor in saved["floors"]:
        late |= (offsets >= offset) & (timestamps < floor)
    return late
