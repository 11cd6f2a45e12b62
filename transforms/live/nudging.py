"""Carry the watermark to publishers that have something due but no new auctions to bring it."""

from collections.abc import Iterable, Iterator

from ...schemas.chunks import Chunk
from ...schemas.settings import Settings
from ...schemas.times import END, day_of


class Nudger:
    def __init__(self, settings: Settings) -> None:
        self._timezone = settings.timezone
        # The publisher needs a watermark past the first; the second is its latest auction.
        self._open: dict[str, tuple[int, int]] = {}

    def note(self, publisher: str, chunk: Chunk) -> None:
        due, latest = self._open.get(publisher, (END, chunk.latest))
        self._open[publisher] = min(due, chunk.earliest), max(latest, chunk.latest)

    def due(self, watermark: int) -> list[str]:
        due = [name for name, (first, _) in self._open.items() if first < watermark]
        for name in due:
            latest = self._open[name][1]
            if latest >= watermark:
                self._open[name] = watermark, latest
            elif (day_end := day_of(latest, self._timezone)[1]) > watermark:
                self._open[name] = day_end - 1, latest
            else:
                del self._open[name]
        return due

    def carrying(
        self, chunks: Iterable[tuple[str, Chunk]], watermark: int
    ) -> Iterator[tuple[str, Chunk]]:
        """These chunks with the watermark, and an empty one for each other publisher due."""
        sent = set()
        for publisher, chunk in chunks:
            self.note(publisher, chunk)
            sent.add(publisher)
            yield publisher, chunk._replace(watermark=watermark)
        for publisher in self.due(watermark):
            if publisher not in sent:
                yield publisher, Chunk(watermark=watermark)

    def flush(self) -> Iterator[tuple[str, Chunk]]:
        for publisher in self.due(END):
            yield publisher, Chunk(watermark=END)
