"""The endless source: a splittable DoFn whose restriction is a feed's position."""

import time
import uuid
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from ..connectors.feed import TOMBSTONES, Source
from ..connectors.readers import LOCAL_RUNS, ClusterReader, Turn
from ..schemas.outputs import Rejections
from ..schemas.records import LATE
from ..schemas.times import BEFORE_ALL
from .tags import NOT_AUCTIONS

_FIRST_POSITION, _NOTHING_LEFT = "{}", ""
# A worker gives a bundle to any instance of the DoFn, so they share their connections.
# The last to use one closes it.
_OPEN: dict[tuple[str, int], tuple[beam.DoFn, ClusterReader]] = {}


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
    def initial_restriction(self, element: object) -> str:
        return _FIRST_POSITION

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: object, restriction: str) -> int:
        return 1

    def restriction_coder(self) -> beam.coders.Coder:
        return beam.coders.StrUtf8Coder()


class _Watermarks(WatermarkEstimatorProvider):
    def initial_estimator_state(self, element: object, restriction: str) -> Timestamp:
        return MIN_TIMESTAMP

    def create_watermark_estimator(self, estimator_state: Timestamp) -> ManualWatermarkEstimator:
        return ManualWatermarkEstimator(estimator_state)


class FollowFn(beam.DoFn):
    """From (reader, readers) to keyed chunks. `local_run` is a key of LOCAL_RUNS."""

    def __init__(self, source: Source, local_run: str | None) -> None:
        self._source, self._local_run, self._job = source, local_run, uuid.uuid4().hex
        self._read = Metrics.counter("ftbi", "rows_read")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")
        self._tombstones = Metrics.counter("ftbi", TOMBSTONES)
        self._lag = Metrics.gauge("ftbi", "watermark_lag_ms")

    def teardown(self) -> None:
        for key, (user, reader) in list(_OPEN.items()):
            if user is self and _OPEN.pop(key, None):
                reader.feed.close()

    def _turn(self, position: str, number: int, readers: int) -> Turn:
        """An open feed is used again only if the runner carries on from where it stands."""
        if self._local_run:
            return LOCAL_RUNS[self._local_run].turn()
        position = self._source.first_position if position == _FIRST_POSITION else position
        _, reader = _OPEN.pop((self._job, number), (None, None))
        if reader is None or reader.position != position:
            if reader:
                reader.feed.close()
            reader = ClusterReader(self._source, position, number, readers)
        turn = reader.turn()
        _OPEN[self._job, number] = self, reader
        return turn

    @beam.DoFn.unbounded_per_element()
    def process(  # type: ignore[override]
        self,
        element: tuple[int, int],
        tracker: Any = beam.DoFn.RestrictionParam(_Positions()),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(_Watermarks()),
    ) -> Iterator[Any]:
        batch, chunks, watermark, position = self._turn(tracker.current_restriction(), *element)
        if not tracker.try_claim(position or _NOTHING_LEFT):
            return
        self._read.inc(batch.read)
        self._rejected.inc(len(batch.rejected))
        self._late.inc(sum(row["reason"] == LATE for row in batch.rejected))
        self._tombstones.inc(batch.passed_over[TOMBSTONES])
        stamp = estimator.current_watermark()
        if batch.rejected:
            yield TaggedOutput(NOT_AUCTIONS, TimestampedValue(Rejections(batch.rejected), stamp))
        for publisher, chunk in chunks:
            yield TimestampedValue((publisher, chunk.to_bytes()), stamp)
        if position is None:
            return
        if watermark > BEFORE_ALL:
            self._lag.set(int(time.time() * 1000) - watermark // 1000)
            estimator.set_watermark(Timestamp(micros=watermark + 1000))
        tracker.defer_remainder()
