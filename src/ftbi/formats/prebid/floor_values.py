"""Notices two models that send the same floors, as when floorMin is above both."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

from ...schemas.names import printable
from .events import Auction
from .lines import Outcome, event_texts

SAME_FLOORS = (
    "so the test may be comparing nothing. Look for a floorMin above both, in the floors file, "
    "the page or the request"
)
_FLOOR = re.compile(rb'floor(?:Value|(?<=bidfloor))(?:\\*"|\\x22): ?(\d{1,9}(?:\.\d{1,4})?)')
"""Matches floorValue and bidfloor. A literal start makes the search several times as fast."""
_MIN_AUCTIONS = 30
"""Of each model, with a floor. Prebid.js logs one only with a bid."""
_SAMPLED, _MAX_FILES = 300, 1000
"""The first auctions of a publisher under each floors file are sampled."""
_BURST, _RATE = 2000, 1 / 10
"""A token bucket, as sampling is slow: auctions at once, and then for each line."""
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
        self._tokens: float = _BURST

    def observe(self, line: bytes, outcomes: Sequence[Outcome]) -> None:
        if self._tokens < _BURST:
            self._tokens += _RATE
        if self._tokens < 1:
            return
        texts: Sequence[bytes | memoryview] | None = None
        for at, auction in enumerate(outcomes):
            if not isinstance(auction, Auction) or (draw := auction.draw).skipped:
                continue
            key = draw.publisher, draw.model_timestamp
            if (sample := self._samples.get(key)) is None:
                sample = self._samples[key] = _Sample()
            if sample.seen < _SAMPLED:
                texts = texts or ([line] if len(outcomes) == 1 else event_texts(line))
                if len(texts) != len(outcomes):  # A damaged batch.
                    return
                self._add(key, draw.model, texts[at])

    def _add(self, key: _File, model: str, event: bytes | memoryview) -> None:
        sample = self._samples[key]
        sample.seen, self._tokens = sample.seen + 1, self._tokens - 1
        if (floors := _FLOOR.findall(event)[:_MAX_VALUES]) and len(sample.floors) < _MAX_MODELS:
            sample.auctions[model] += 1
            sample.floors[model].update(map(float, floors))
            if sample.auctions[model] >= _MIN_AUCTIONS:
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
        self._changed = set()
        for key in [*islice(self._samples, max(len(self._samples) - _MAX_FILES, 0))]:
            del self._samples[key]
