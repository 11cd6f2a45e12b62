"""The interface of a stream's source, and what every reader of one shares."""

import json
import re
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np

from ..formats.discovery import majority
from ..formats.options import ReadOptions
from ..formats.read_stats import ReadStats
from ..formats.validation.admission import Surroundings
from ..formats.validation.checks import CheckedBlock
from ..monitoring.health import HEALTH
from ..monitoring.logs import log
from ..runtime.batching import Batcher, coalesce
from ..schemas.chunks import Chunk
from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Json, Rejection
from ..schemas.segments import MAX_SEGMENTS, OTHER
from ..schemas.settings import Settings
from ..schemas.times import BEFORE_ALL, HOUR, SECOND, to_datetime
from .publisher_limit import MAX_PUBLISHERS, MAX_SEGMENTS_IN_ALL, PublisherLimit
from .results.lineage import Lineage

POSITION_VERSION = 2
FUTURE_LIMIT = HOUR
TOMBSTONES, BEFORE_START = "tombstones", "auctions before --start"
_MAX_WARNINGS, _MAX_SIMILAR = 50, 5
_MAX_LOGS_WITH_NEIGHBOURS = 64
_LIMIT_REACHED = (
    f"A reader has seen {MAX_PUBLISHERS:,} publishers, and rejects the rows of any others. If "
    "some are made up, or if you have more, name yours in --publishers"
)
_TOO_MANY_SEGMENTS = (
    f"has reached a reader's limit of {MAX_SEGMENTS} segments for a publisher, or "
    f"{MAX_SEGMENTS_IN_ALL:,} in all. Any more are counted together as {OTHER}, and are served the "
    "publisher's floors file"
)
_AT_LIMIT = "the limit on publishers is reached, and new ones are rejected; see --publishers"
_NUMBERS = re.compile(r"(?<![^\W\d])[\d,.%+-]{2,}|^\d")

Start = int | Literal["earliest", "now"]


@dataclass(frozen=True, kw_only=True)
class Source:
    """`address` is a folder or kafka://HOST:PORT/TOPIC. Durations are in microseconds."""

    address: str
    reading: ReadOptions
    settings: Settings = field(default_factory=Settings)
    first_position: str = "{}"
    description: tuple[str, ...] = ()
    """How its first auctions were interpreted, for the user to check."""
    cpm: bool = False
    """Their amounts are known to be CPMs."""
    lineage: Lineage | None = None
    """Of a stream that starts from a replay's state."""
    lateness: int = 0
    stop_after_idle: int | None = None
    excluded: str = ""
    kafka_config: str | None = None
    avro_schemas: tuple[tuple[int | None, str], ...] = ()
    schema_registry: str | None = None


class Batch:
    """What one poll read."""

    def __init__(self) -> None:
        self.read = 0
        self.rejected: list[Rejection] = []
        self.skipped, self.adjusted = Counter[str](), Counter[str]()
        self._batcher = Batcher()
        self._chunks: list[tuple[str, Chunk]] = []

    def add(self, checked: CheckedBlock) -> None:
        self.read += int(checked.usable.sum()) + len(checked.rejected)
        self.rejected += checked.rejected
        if checked.auctions:
            self._chunks += self._batcher.add(checked.auctions)

    @property
    def publishers(self) -> int:
        return max(self._batcher.publishers, len(self._chunks))

    def chunks(self) -> Iterator[tuple[str, Chunk]]:
        return coalesce(chain(self._chunks, self._batcher.drain()))


class SourceReader(ABC):
    """A new source implements `read_into` and `sample`, and keeps its position in `state`.

    The position is JSON, and is checkpointed. Where lateness depends on the wall clock, a reader
    also keeps a recovery log: which rows it has rejected since the last checkpoint. After a crash
    it reads those rows again, and rejects the same ones.
    """

    def __init__(self, source: Source, position: str, index: int = 0, readers: int = 1) -> None:
        self.source = source
        self.state: Json = {
            "watermarks": [BEFORE_ALL],
            # The watermark before a restart. Earlier rows stay late while the reader catches up.
            "promised": BEFORE_ALL,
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
        self._stats, self._absent, self._read_at = ReadStats(), set[int](), time.monotonic()
        self._limit = PublisherLimit(self.state, source.reading.publishers)
        self.health = HEALTH
        """Where its polls are recorded. Readers that share a process each need their own."""

    @property
    def position(self) -> str:
        return json.dumps(self.state, separators=(",", ":"))

    @property
    def watermark(self) -> int:
        """Every row before this has been returned."""
        return self.state["watermarks"][-1]

    @property
    def late_before(self) -> int:
        """A new row before this is late."""
        return max(self.watermark, self.state["promised"])

    def summary(self) -> Json:
        """The bookmark's fields that the report shows."""
        names = "warnings", "passed_over", "adjusted"
        return {name: self.state[name] for name in names if name in self.state}

    def surroundings(self, log: str, now: int) -> Surroundings:
        """For the admission of a log's or a partition's next rows."""
        seconds = self.state.get("neighbours", {}).get(log, ())
        return Surroundings(np.array(seconds, np.int64) * SECOND, now=now)

    def keep_neighbours(self, log: str, timestamps: np.ndarray) -> None:
        if len(timestamps):
            others = [each for each in self.state.get("neighbours", {}).items() if each[0] != log]
            own = log, (timestamps // SECOND).tolist()
            self.state["neighbours"] = dict([*others, own][-_MAX_LOGS_WITH_NEIGHBOURS:])

    def advance(self, watermark: int) -> None:
        self.state["watermarks"] = [max(watermark, self.watermark)]

    def warn(self, warning: str, always: bool = False) -> None:
        """Log each warning once, whatever its numbers, and only a few that have the same ending.

        With `always`, only an exact repeat is left out.
        """
        logged, pattern = self.state["warnings"], _NUMBERS.sub("", warning)
        similar = [
            w for w in (_NUMBERS.sub("", each) for each in logged) if w[-40:] == pattern[-40:]
        ]
        is_novel = pattern not in similar and len(similar) < _MAX_SIMILAR
        if is_novel or (always and warning not in logged):
            logged[:] = *logged[1 - _MAX_WARNINGS :], warning
            log.warning("%s", warning)

    def admit(self, blocks: Sequence[CheckedBlock], batch: Batch) -> None:
        """A stream's own checks, after `admission.admit`: --start, the limits on keys, and a
        currency that is inferred late. It also logs the warnings."""
        stats, settings = self._stats, self.source.settings
        for checked in blocks:
            stats.add(checked.stats)
            batch.skipped.update(checked.stats.not_auctions)
            if adjusted := +checked.stats.adjusted:
                batch.adjusted.update(adjusted)
                self.state["adjusted"] = dict(adjusted + Counter(self.state.get("adjusted")))
            if (auctions := checked.auctions) is None:
                continue
            batch.skipped[BEFORE_START] += checked.exclude(
                auctions.timestamps < self.state["start"]
            )
            has_rejected, with_too_many = self._limit.enforce(checked)
            if has_rejected:
                self.health.report_incident(_AT_LIMIT)
                self.warn(_LIMIT_REACHED)
            if with_too_many:
                self.warn(f"{printable(with_too_many, 60)} {_TOO_MANY_SEGMENTS}")
            for absent in {*auctions.absent} - self._absent if checked.usable.any() else ():
                self._absent.add(absent)
                first = to_datetime(int(auctions.timestamps[checked.usable].min()))
                log.warning("%s is absent from auctions at %s", settings.algorithms[absent], first)
        for warning in (
            stats.all_warnings(stats.formats.total(), settings.timezone) if blocks else ()
        ):
            self.warn(warning)
        for counts in (stats.warnings, stats.skipped):
            counts.clear()
        if self.source.reading.currency is None:
            self._enforce_one_currency(blocks)

    def _enforce_one_currency(self, blocks: Sequence[CheckedBlock]) -> None:
        """For a stream whose first auctions named none."""
        if (currency := self.state["currency"]) is None:
            earlier = Counter(self.state["currencies"])
            named = sum((checked.stats.currencies for checked in blocks), earlier)
            if not named:
                return
            ((currency, rows),) = named.most_common(1)
            self.state.update(currency=majority(named), currencies={currency: rows})
            for other in earlier.keys() - {currency}:
                self.warn(f"{earlier[other]} auctions in {other} were taken for {currency}")
        for checked in blocks:
            checked.reject_other_currencies(currency)

    def poll(self, pending: Batch | None = None) -> Batch:
        """Read what has arrived, waiting briefly, and advance the watermark. Adds to `pending`."""
        batch = pending or Batch()
        read, skipped = batch.read, batch.skipped.copy()
        # Totals' revisions are of old periods, so they need not advance the watermark.
        has_backlog = self.read_into(batch) and not self.source.settings.period
        if batch.read > read:
            self._read_at = time.monotonic()
        skipped = batch.skipped - skipped
        self.state["passed_over"] = dict(skipped + Counter(self.state["passed_over"]))
        self.health.counts.update(skipped)
        self.health.record_poll(batch.read - read, self.watermark, has_backlog)
        return batch

    @abstractmethod
    def read_into(self, batch: Batch) -> bool:
        """Add new rows to `batch`. Returns whether a backlog should be advancing the watermark."""

    def idle_seconds(self) -> float:
        """For how long the whole source is known to have had nothing new."""
        return time.monotonic() - self._read_at

    def recovery_log(self) -> Json:
        return {}

    def reset_recovery_log(self, previous_log: Json | None = None) -> None:  # noqa: B027
        """At a checkpoint; or after a crash, with the log that was stored before it."""

    @property
    def recovering(self) -> bool:
        """It has yet to read again some of what it read before a crash."""
        return False

    @staticmethod
    def first_position(source: Source, start: Start) -> Json:
        """Raises InputError if there is no such source."""
        return {"start": start} if isinstance(start, int) else {}

    @staticmethod
    @abstractmethod
    def sample(source: Source) -> Generator[list[CheckedBlock]]:
        """Yield the first rows, from which the schema and the currency are inferred.

        An empty list means that there are no more for now.
        """

    def close(self) -> None:  # noqa: B027
        pass
