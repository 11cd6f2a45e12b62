"""Gather a publisher's chunks into larger ones: Beam charges by the element."""

from collections import defaultdict
from collections.abc import Iterator

from ..schemas.chunks import Chunk, Columns, join_chunks
from ..schemas.times import DAWN

_LARGE_CHUNK = 1 << 20
_MOST_HELD = 128 << 20


class Gatherer:
    def __init__(self) -> None:
        self._chunks: defaultdict[str, list[Chunk]] = defaultdict(list)
        self._sizes: defaultdict[str, int] = defaultdict(int)
        self._held = 0

    def add(self, auctions: Columns) -> Iterator[tuple[str, Chunk]]:
        """Gives the chunks that are large enough to send."""
        for publisher, chunk in auctions.chunks():
            self._chunks[publisher].append(chunk)
            self._sizes[publisher] += len(chunk.rows)
            self._held += len(chunk.rows)
            if self._sizes[publisher] >= _LARGE_CHUNK:
                yield self._take(publisher, DAWN)
        if self._held > _MOST_HELD:
            yield from self.drain()

    def drain(self, watermark: int = DAWN) -> Iterator[tuple[str, Chunk]]:
        for publisher in list(self._chunks):
            yield self._take(publisher, watermark)

    def _take(self, publisher: str, watermark: int) -> tuple[str, Chunk]:
        self._held -= self._sizes.pop(publisher)
        return publisher, join_chunks(self._chunks.pop(publisher), watermark)
