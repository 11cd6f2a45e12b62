"""What Kafka and a watched folder have in common as sources."""

import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...formats.checking import Checked
from ...formats.options import ReadOptions
from ...schemas.chunks import Chunk
from ...schemas.errors import InputError
from ...schemas.records import Record, Rejection
from ...schemas.settings import Settings
from ...schemas.times import DAWN, day_of, day_start
from ..gathering import Gatherer

POSITION_VERSION = 1
UNCONFIRMED_POLLS = 3
"""What so many of the last polls read may not have reached the sink yet."""

log = logging.getLogger("ftbi")


@dataclass(frozen=True, kw_only=True)
class Source:
    """`address` is a folder or kafka://HOST:PORT/TOPIC. Durations are in microseconds."""

    address: str
    reading: ReadOptions
    settings: Settings = field(default_factory=Settings)
    lateness: int = 0
    stop_after_idle: int | None = None
    leave_out: str = ""
    kafka_config: str | None = None
    avro_schemas: tuple[tuple[int | None, str], ...] = ()


class Batch:
    """What one poll read."""

    def __init__(self) -> None:
        self.read = 0
        self.rejected: list[Rejection] = []
        self._gatherer = Gatherer()
        self._chunks: list[tuple[str, Chunk]] = []

    def add(self, checked: Checked) -> None:
        self.read += checked.notes["read", ""]
        self.rejected += checked.rejected
        if checked.auctions:
            self._chunks += self._gatherer.add(checked.auctions)

    def chunks(self) -> Iterator[tuple[str, Chunk]]:
        yield from self._chunks
        yield from self._gatherer.drain()


class Feed(ABC):
    """A reader. Its position is JSON, kept in Flink's checkpoints or in a local run's bookmark."""

    def __init__(self, source: Source, position: str) -> None:
        self.source = source
        self.state: Record = {
            "version": POSITION_VERSION,
            "watermarks": [DAWN],
            "closed": DAWN,
            "currency": None,
            **json.loads(position),
        }
        if self.state["version"] != POSITION_VERSION:
            raise InputError("this stream was saved by a newer ftbi; upgrade to restore it")
        self._warned: set[str] = set()

    @property
    def position(self) -> str:
        return json.dumps(self.state, separators=(",", ":"))

    @property
    def watermark(self) -> int:
        """No row before this will be let through."""
        return self.state["watermarks"][-1]

    @property
    def closed(self) -> int:
        """Every experiment before this is over, and its results are in the sink."""
        return self.state["closed"]

    def advance(self, watermark: int) -> None:
        recent = [*self.state["watermarks"], max(watermark, self.watermark)]
        self.state["watermarks"] = recent = recent[-1 - UNCONFIRMED_POLLS :]
        settings = self.source.settings
        if settings.reset == "day" and recent[0] > DAWN:
            day, _ = day_of(recent[0], settings.timezone)
            self.state["closed"] = max(self.closed, day_start(day, settings.timezone))

    def screen(self, checked: Checked) -> None:
        """Hold the stream to the first currency that it named, and pass warnings on."""
        named = {name: rows & checked.usable for name, rows in checked.currencies.items()}
        for name in sorted((n for n in named if named[n].any()), key=lambda n: named[n].argmax()):
            currency = self.state["currency"] = self.state["currency"] or name
            if name != currency:
                checked.reject(named[name], f"the currency is not {currency}")
        for (kind, warning), _ in checked.notes.items():
            if kind == "warning" and warning not in self._warned and len(self._warned) < 100:
                self._warned.add(warning)
                log.warning(warning)

    def leave_out_closed(self, checked: Checked, read_before: Any) -> None:
        if checked.auctions:
            done = np.logical_and(read_before, checked.auctions.timestamps < self.closed)
            checked.auctions.groups[done] = -1

    @abstractmethod
    def poll(self) -> Batch:
        """Wait a moment at most, read what has come, and advance."""

    @abstractmethod
    def idle_seconds(self) -> float:
        """For how long the whole source is known to have had nothing new."""

    @abstractmethod
    def rewind(self) -> None:
        """Go back to where the open experiments begin, so as to judge each row as before."""

    def close(self) -> None:  # noqa: B027
        pass
