"""Send the watermark to publishers that have something due, but no new auctions to carry it."""

from collections.abc import Iterable, Iterator

from ..engine.learning import engine_for
from ..engine.rows import Rows
from ..schemas.chunks import Chunk
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, day_of
from .changelog import StateChanges
from .migrations.rows import upgraded
from .schedule import Schedule


class Heartbeats:
    """A heartbeat is a chunk with a watermark and no rows."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._state_ttl = settings, engine_for(settings).state_ttl
        self._pending: dict[str, tuple[int, int]] = {}
        """By publisher: the time that a watermark must pass to matter, and its latest auction."""

    def track(self, publisher: str, earliest: int, latest: int) -> None:
        due, latest_before = self._pending.get(publisher, (AFTER_ALL, latest))
        self._pending[publisher] = min(due, earliest), max(latest_before, latest)

    def track_restored(self, state: StateChanges) -> None:
        name, cells = state.publisher, state.added
        if "schedule" not in cells:
            return
        schedule = Schedule.load(cells["schedule"][0], self._settings)
        if schedule.expires_at < AFTER_ALL:
            due = min(schedule.day_end, schedule.expires_at)
            self.track(name, due - 1, schedule.expires_at - self._state_ttl)
        elif schedule.day_end < AFTER_ALL:
            self.track(name, schedule.day_end - 1, schedule.day_end - 1)
        values = cells.get("soon", []) + cells.get("later", [])
        if buffered := b"".join(upgraded(value, self._settings) for value in values):
            times = Rows.of({name: buffered}, self._settings).timestamps
            self.track(name, int(times.min()), int(times.max()))

    def pop_due(self, watermark: int) -> list[str]:
        """Each is then due again for its buffered auctions, its day's end, or its state's TTL."""
        due = [name for name, (time, _) in self._pending.items() if time < watermark]
        for name in due:
            latest = self._pending[name][1]
            if latest >= watermark:
                self._pending[name] = watermark, latest
            elif (day_end := day_of(latest, self._settings.timezone)[1]) > watermark:
                self._pending[name] = day_end - 1, latest
            elif self._state_ttl and watermark < latest + self._state_ttl:
                self._pending[name] = latest + self._state_ttl - 1, latest
            else:
                del self._pending[name]
        return due

    def punctuate(
        self, chunks: Iterable[tuple[str, Chunk]], watermark: int
    ) -> Iterator[tuple[str, Chunk]]:
        """Put the watermark in each publisher's last chunk, or in a heartbeat if one is due."""
        last: dict[str, Chunk] = {}
        for name, chunk in chunks:
            self.track(name, chunk.earliest, chunk.latest)
            if name in last:
                yield name, last[name]
            last[name] = chunk
        for name in self.pop_due(watermark):
            last.setdefault(name, Chunk())
        for name, chunk in last.items():
            yield name, chunk._replace(watermark=watermark)

    def flush(self) -> Iterator[tuple[str, Chunk]]:
        """Tell every publisher with pending work that the stream is stopping."""
        return self.punctuate((), AFTER_ALL)
