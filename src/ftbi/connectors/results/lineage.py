"""Which earlier replays a run has continued from."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Self

from ...schemas.records import Json


def run_id(*contents: object) -> str:
    """From all that a continuation depends on, so that an identical retry makes nothing stale.

    It is short, as a manifest lists those of all the run's ancestors.
    """
    return hashlib.blake2b(json.dumps(contents).encode(), digest_size=6).hexdigest()


@dataclass(frozen=True)
class Lineage:
    """Stored as `learned`, in a manifest and in a bookmark. Times are microseconds."""

    folder: str
    """Where the parent was: the replay that --learned named."""
    ancestors: tuple[str, ...]
    """The ids of the replays that it builds on. The last is the parent's."""
    first: int
    last: int
    """Of the auctions in all of those. With none, AFTER_ALL and BEFORE_ALL."""
    late_before: int
    """State that had expired by then is dropped, so earlier rows cannot be learned."""

    @property
    def parent(self) -> str:
        return self.ancestors[-1]

    def to_json(self) -> Json:
        return asdict(self) | {"ancestors": " ".join(self.ancestors)}

    @classmethod
    def stored_in(cls, metadata: Json) -> Self | None:
        if not (fields := metadata.get("learned")):
            return None
        times = (int(fields[name]) for name in ("first", "last", "late_before"))
        return cls(fields["folder"], tuple(fields["ancestors"].split()), *times)
