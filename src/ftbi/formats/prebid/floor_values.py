"""Notices two models that send the same floors, as when floorMin is above both."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations

from ...schemas.names import printable
from .events import Auction

SAME_FLOORS = (
    "so the test may be comparing nothing. Look for a floorMin above both, in the floors file, "
    "the page or the request"
)
_FLOOR = re.compile(rb'(?:floorValue|bidfloor)(?:\\*"|\\x22): ?(\d{1,9}(?:\.\d{1,4})?)')
_MIN_AUCTIONS = 30
"""Of each model, with a floor. Prebid.js logs one only with a bid."""
_SAMPLED, _MAX_FILES = 300, 1000
"""The first auctions of a publisher under each floors file are sampled."""
_MAX_PER_CALL = 600
_MAX_MODELS, _MAX_VALUES = 64, 200

_File = tuple[str | None, float | None]


class _Sample:
    def __init__(self) -> None:
        self.seen, self.auctions = 0, Counter[str]()
        self.floors = defaultdict[str, set[float]](set)


class FloorValues:
    def __init__(self) -> None:
        self._samples: dict[_File, _Sample] = {}
        self._changed: set[_File] = set()
        self._budget = _MAX_PER_CALL

    def observe(self, auction: Auction, line: bytes) -> None:
        if not self._budget or (draw := auction.draw).skipped:
            return
        key = draw.publisher, draw.model_timestamp
        if (sample := self._samples.get(key)) is None:
            sample = self._samples[key] = _Sample()
        # In a batch, the floors of one auction cannot be told from another's.
        if sample.seen >= _SAMPLED or line.count(b"auctionEnd") > 1:
            return
        sample.seen, self._budget = sample.seen + 1, self._budget - 1
        if (floors := _FLOOR.findall(line)[:_MAX_VALUES]) and len(sample.floors) < _MAX_MODELS:
            sample.auctions[draw.model] += 1
            sample.floors[draw.model].update(map(float, floors))
            self._changed.add(key)

    def warnings(self) -> Iterator[str]:
        """About the auctions observed since the last call."""
        for key in self._changed:
            sample = self._samples[key]
            models = sorted(name for name, n in sample.auctions.items() if n >= _MIN_AUCTIONS)
            for one, other in combinations(models, 2):
                if sample.floors[one] == sample.floors[other]:
                    yield (
                        f"{printable(one, 60)} and {printable(other, 60)} sent the same floors in "
                        f"a sample of {printable(key[0] or '', 60)}'s auctions, {SAME_FLOORS}"
                    )
        self._changed, self._budget = set(), _MAX_PER_CALL
        self._samples = dict([*self._samples.items()][-_MAX_FILES:])
