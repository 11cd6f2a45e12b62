"""The endless source: a splittable DoFn whose restriction is a feed's position."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from ...schemas.records import LATE, Record
from ...schemas.times import DAWN, SECOND
from ..publisher import REJECTED
from ..reading import ASIDE
from .feed import Feed, Source
from .folder_feed import FolderFeed
from .kafka_clients import is_kafka
from .kafka_feed import KafkaFeed
from .nudging import Nudger

FROM_THE_START, _NOTHING_LEFT = "{}", ""


def open_feed(source: Source, position: str, reader: int = 0, readers: int = 1) -> Feed:
    if is_kafka(source.address):
        return KafkaFeed(source, position, reader, readers)
    return FolderFeed(source, position)


@dataclass
class LocalRun:
    """What a stream in this process shares with its command."""

    feed: Feed
    nudger: Nudger
    keep: Callable[[str], None]
    """Is given each position before anything read up to it is let out."""
    show: Callable[[list[Record]], None]
    stop: threading.Event = field(default_factory=threading.Event)


LOCAL_RUNS: dict[str, LocalRun] = {}


class _Tracker(RestrictionTracker):
    def __init__(self, position: str) -> None:
        self._position, self._stopped = position, position == _NOTHING_LEFT

    def current_restriction(self) -> str:
        return self._position

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def try_claim(self, position: str) -> bool:
        if not self._stopped:
            self._position, self._stopped = position, position == _NOTHING_LEFT
            return True
        return False

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or self._stopped:
            return None
        self._stopped = True
        return _NOTHING_LEFT, self._position

    def check_done(self) -> bool:
        return True

    def is_bounded(self) -> bool:
        return False


class _Positions(RestrictionProvider):
    def initial_restriction(self, element: Any) -> str:
        return FROM_THE_START

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: Any, restriction: str) -> int:
        return 1

    def restriction_coder(self) -> Any:
        return beam.coders.StrUtf8Coder()


class _Watermarks(WatermarkEstimatorProvider):
    def initial_estimator_state(self, element: Any, restriction: str) -> Timestamp:
        return MIN_TIMESTAMP

    def create_watermark_estimator(self, estimator_state: Timestamp) -> ManualWatermarkEstimator:
        return ManualWatermarkEstimator(estimator_state)


class FollowFn(beam.DoFn):
    """From (reader, readers) to keyed chunks. `local_run` is a key of LOCAL_RUNS."""

    def __init__(self, source: Source, local_run: str | None) -> None:
        self._source, self._local_run = source, local_run
        self._read = Metrics.counter("ftbi", "rows_read")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")
        self._lag = Metrics.gauge("ftbi", "watermark_lag_ms")

    def setup(self) -> None:
        self._feeds: dict[int, tuple[str, Feed, Nudger]] = {}

    def teardown(self) -> None:
        for _, feed, _ in self._feeds.values():
            feed.close()

    def _feed_at(self, position: str, reader: int, readers: int) -> tuple[Feed, Nudger]:
        """An open feed is used again only if the runner carries on from where it stands."""
        if held := self._feeds.pop(reader, None):
            if held[0] == position:
                return held[1:]
            held[1].close()
        return open_feed(self._source, position, reader, readers), Nudger(self._source.settings)

    @beam.DoFn.unbounded_per_element()
    def process(  # type: ignore[override]
        self,
        element: tuple[int, int],
        tracker: Any = beam.DoFn.RestrictionParam(_Positions()),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(_Watermarks()),
    ) -> Iterator[Any]:
        local = LOCAL_RUNS[self._local_run] if self._local_run else None
        if local:
            feed, nudger = local.feed, local.nudger
        else:
            feed, nudger = self._feed_at(tracker.current_restriction(), *element)
        batch = feed.poll()
        position, watermark, patience = feed.position, feed.watermark, self._source.stop_after_idle
        ending = patience is not None and feed.idle_seconds() * SECOND > patience
        if local:
            local.keep(position)
            ending |= local.stop.is_set()
        else:
            self._feeds[element[0]] = position, feed, nudger
            # Flink takes a watermark in whole seconds, and fires a timer only once past it.
            watermark = max(watermark // SECOND * SECOND - 1000, DAWN)
        if not tracker.try_claim(_NOTHING_LEFT if ending else position):
            return
        self._read.inc(batch.read)
        self._rejected.inc(len(batch.rejected))
        self._late.inc(sum(row["reason"] == LATE for row in batch.rejected))
        stamp = estimator.current_watermark()
        if batch.rejected:
            yield TaggedOutput(ASIDE, TimestampedValue((REJECTED, batch.rejected), stamp))
        for publisher, chunk in nudger.carrying(batch.chunks(), watermark):
            if local or chunk.rows:
                yield TimestampedValue((publisher, chunk.to_bytes()), stamp)
        if ending:
            for publisher, chunk in nudger.flush():
                yield TimestampedValue((publisher, chunk.to_bytes()), stamp)
            return
        if watermark > DAWN:
            self._lag.set(int(time.time() * 1000) - watermark // 1000)
            estimator.set_watermark(Timestamp(micros=watermark + 1000))
        tracker.defer_remainder()
