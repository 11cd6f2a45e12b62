"""Carry the watermark to publishers that have something due but no new auctions to bring it."""

from collections.abc import Iterable, Iterator, Mapping

from ..schemas.chunks import Chunk
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, day_of
from .learning import engine_for
from .rows import Rows
from .schedule import Schedule


class Heartbeats:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._remembered = settings, engine_for(settings).remembered
        # The publisher needs a watermark past the first; the second is its latest auction.
        self._open: dict[str, tuple[int, int]] = {}

    def note(self, publisher: str, chunk: Chunk) -> None:
        due, latest = self._open.get(publisher, (AFTER_ALL, chunk.latest))
        self._open[publisher] = min(due, chunk.earliest), max(latest, chunk.latest)

    def resume(self, cells: Mapping[tuple[str, str], list[bytes]]) -> None:
        """Take on the publishers of a snapshot."""
        for (name, cell), values in cells.items():
            if cell != "schedule":
                continue
            schedule = Schedule.load(values[0], self._settings)
            waiting = b"".join(cells.get((name, "soon"), []) + cells.get((name, "later"), []))
            if schedule.day_end < AFTER_ALL:
                self.note(name, Chunk(schedule.day_end - 1, schedule.day_end - 1))
            if schedule.forgets_at < AFTER_ALL:
                self.note(
                    name, Chunk(schedule.forgets_at - 1, schedule.forgets_at - self._remembered)
                )
            if waiting:
                times = Rows.of({name: waiting}, self._settings).timestamps
                self.note(name, Chunk(int(times.min()), int(times.max())))

    def due(self, watermark: int) -> list[str]:
        due = [name for name, (first, _) in self._open.items() if first < watermark]
        for name in due:
            latest = self._open[name][1]
            if latest >= watermark:
                self._open[name] = watermark, latest
            elif (day_end := day_of(latest, self._settings.timezone)[1]) > watermark:
                self._open[name] = day_end - 1, latest
            elif self._remembered and watermark < latest + self._remembered:
                self._open[name] = latest + self._remembered - 1, latest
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
        for publisher in self.due(AFTER_ALL):
            yield publisher, Chunk(watermark=AFTER_ALL)
