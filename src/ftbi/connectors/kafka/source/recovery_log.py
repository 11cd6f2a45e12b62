"""The Kafka reader's recovery log: which messages were rejected for their timestamps."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ....schemas.records import Json


@dataclass
class RejectionLog:
    """For one partition, since the last checkpoint."""

    until: int = 0
    """Messages before this offset have been checked."""
    rejected: defaultdict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    """Offsets, by reason."""

    def to_json(self) -> Json:
        steps = {
            why: np.diff(some, prepend=0).tolist() for why, some in self.rejected.items() if some
        }
        return {"until": self.until, "steps": steps}

    @classmethod
    def from_json(cls, saved: Json) -> "RejectionLog":
        rejected = {why: np.cumsum(steps).tolist() for why, steps in saved["steps"].items()}
        return cls(saved["until"], defaultdict(list, rejected))

    def record(self, reason: str, offsets: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Which to reject: as logged for messages that were checked before, else as `now` says."""
        again, rejected = offsets < self.until, self.rejected[reason]
        before = np.isin(offsets, rejected) if again.any() else again
        rejected += offsets[now & ~again].tolist()
        return np.where(again, before, now)
