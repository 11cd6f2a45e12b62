"""What Kafka and a watched folder have in common as sources."""

import json
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..engine.gathering import Gatherer
from ..formats.checking import Checked
from ..formats.notes import Notes
from ..formats.options import ReadOptions
from ..schemas.chunks import Chunk
from ..schemas.errors import InputError
from ..schemas.records import Json, Rejection
from ..schemas.settings import Settings
from ..schemas.times import BEFORE_ALL, HOUR, to_datetime
from .health import HEALTH, log
from .storage import Storage
from .voting import leader

POSITION_VERSION = 2
FUTURE = "the timestamp is more than an hour in the future"
FUTURE_LIMIT = HOUR
TOMBSTONES, BEFORE_START = "tombstones", "auctions before --start"
_MOST_WARNINGS, _MOST_ALIKE = 50, 5
_FIGURES = re.compile(r"(?<![^\W\d])[\d,.%+-]{2,}|^\d")

Start = int | Literal["earliest", "now"]


@dataclass(frozen=True, kw_only=True)
class Source:
    """`address` is a folder or kafka://HOST:PORT/TOPIC. Durations are in microseconds."""

    address: str
    reading: ReadOptions
    settings: Settings = field(default_factory=Settings)
    first_position: str = "{}"
    understood: tuple[str, ...] = ()
    """What its first auctions were taken for, in words."""
    lateness: int = 0
    stop_after_idle: int | None = None
    leave_out: str = ""
    storage: Storage = field(default_factory=Storage)
    kafka_config: str | None = None
    avro_schemas: tuple[tuple[int | None, str], ...] = ()
    schema_registry: str | None = None


class Batch:
    """What one poll read."""

    def __init__(self) -> None:
        self.read = 0
        self.rejected: list[Rejection] = []
        self.passed_over = Counter[str]()
        self._gatherer = Gatherer()
        self._chunks: list[tuple[str, Chunk]] = []

    def add(self, checked: Checked) -> None:
        self.read += int(checked.usable.sum()) + len(checked.rejected)
        self.rejected += checked.rejected
        if checked.auctions:
            self._chunks += self._gatherer.add(checked.auctions)

    @property
    def publishers(self) -> int:
        return max(self._gatherer.publishers, len(self._chunks))

    def chunks(self) -> Iterator[tuple[str, Chunk]]:
        yield from self._chunks
        yield from self._gatherer.drain()


def leave_out(checked: Checked, rows: np.ndarray) -> int:
    """These are neither used nor rejected. Gives their number."""
    rows = rows & checked.usable
    if checked.auctions:
        checked.auctions.groups[rows] = -1
    return int(rows.sum())


class Feed(ABC):
    """A reader. Its position is JSON, kept in a runner's checkpoints or in a local snapshot.

    Whether a row is late can depend on the wall clock. So a feed also notes how it judged what it
    has read `since_snapshot`, and after a crash it judges those rows the same way.
    """

    def __init__(self, source: Source, position: str, reader: int = 0, readers: int = 1) -> None:
        self.source = source
        self.state: Json = {
            "watermarks": [BEFORE_ALL],
            "promised": BEFORE_ALL,  # The watermark before a restart, which it must come back to.
            "closed": BEFORE_ALL,  # Rows before this were reported in full by format 1.
            "start": BEFORE_ALL,
            "currency": None,
            "currencies": {},
            "warnings": [],
            "passed_over": {},
            **json.loads(position),
        }
        if self.state.get("version", POSITION_VERSION) > POSITION_VERSION:
            raise InputError("this stream was saved by a newer ftbi; upgrade to restore it")
        self.state["version"] = POSITION_VERSION
        self._notes, self._absent = Notes(), set[int]()

    @property
    def position(self) -> str:
        return json.dumps(self.state, separators=(",", ":"))

    @property
    def watermark(self) -> int:
        """Every row before this has been given."""
        return self.state["watermarks"][-1]

    @property
    def floor(self) -> int:
        """A new row before this is late."""
        return max(self.watermark, self.state["promised"])

    def advance(self, watermark: int) -> None:
        self.state["watermarks"] = [max(watermark, self.watermark)]

    def warn(self, warning: str) -> None:
        """Once each, whatever its figures; and only a few that end alike."""
        said, words = self.state["warnings"], _FIGURES.sub("", warning)
        alike = [w for w in (_FIGURES.sub("", each) for each in said) if w[-40:] == words[-40:]]
        if words not in alike and len(alike) < _MOST_ALIKE:
            said[:] = *said[1 - _MOST_WARNINGS :], warning
            log.warning("%s", warning)

    def screen(self, blocks: Sequence[Checked], batch: Batch) -> None:
        """Hold the rows to the stream's start and its currency, and pass warnings on."""
        notes, settings = self._notes, self.source.settings
        for checked in blocks:
            notes.add(checked.notes)
            batch.passed_over.update(checked.block.not_auctions)
            if (auctions := checked.auctions) is None:
                continue
            batch.passed_over[BEFORE_START] += leave_out(
                checked, auctions.timestamps < self.state["start"]
            )
            for absent in {*auctions.absent} - self._absent if checked.usable.any() else ():
                self._absent.add(absent)
                first = to_datetime(int(auctions.timestamps[checked.usable].min()))
                log.warning("%s is absent from auctions at %s", settings.algorithms[absent], first)
        for warning in notes.cautions(notes.formats.total(), settings.timezone) if blocks else ():
            self.warn(warning)
        for counts in (notes.warnings, notes.passed_over):
            counts.clear()
        if self.source.reading.currency is None:
            self._keep_to_one_currency(blocks)

    def _keep_to_one_currency(self, blocks: Sequence[Checked]) -> None:
        """For a stream whose first auctions named none."""
        if (currency := self.state["currency"]) is None:
            earlier = Counter(self.state["currencies"])
            named = sum((checked.notes.currencies for checked in blocks), earlier)
            if not named:
                return
            ((currency, rows),) = named.most_common(1)
            self.state.update(currency=leader(named), currencies={currency: rows})
            for other in earlier.keys() - {currency}:
                self.warn(f"{earlier[other]} auctions in {other} were taken for {currency}")
        for checked in blocks:
            checked.keep_to(currency)

    def poll(self, held: Batch | None = None) -> Batch:
        """Wait a moment at most, read what has come, and advance. It adds to what is `held`."""
        batch = held or Batch()
        read, passed_over = batch.read, batch.passed_over.copy()
        work_waits = self._read_into(batch)
        passed_over = batch.passed_over - passed_over
        self.state["passed_over"] = dict(passed_over + Counter(self.state["passed_over"]))
        HEALTH.counts.update(passed_over)
        HEALTH.polled(batch.read - read, self.watermark, work_waits)
        return batch

    @abstractmethod
    def _read_into(self, batch: Batch) -> bool:
        """Gives whether the source has rows, read or not, that ought to move the watermark."""

    @abstractmethod
    def idle_seconds(self) -> float:
        """For how long the whole source is known to have had nothing new."""

    @abstractmethod
    def since_snapshot(self) -> Json: ...

    @abstractmethod
    def begin_since_snapshot(self, before_a_crash: Json | None = None) -> None: ...

    @property
    @abstractmethod
    def redoing(self) -> bool:
        """It has yet to read again some of what it read before a crash."""

    @staticmethod
    @abstractmethod
    def first_position(source: Source, start: Start) -> Json:
        """Raises InputError if there is no such source."""

    @staticmethod
    @abstractmethod
    def sample(source: Source) -> Generator[list[Checked]]:
        """The first rows, the earliest first. An empty list says that they are all, so far."""

    @staticmethod
    @abstractmethod
    def from_format_one(position: Json) -> tuple[Json, Json | None]:
        """A bookmark with no state: where to read its open experiments again, and how."""

    def close(self) -> None:  # noqa: B027
        pass
