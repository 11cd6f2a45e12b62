"""The unbounded source: a splittable DoFn whose restriction is a reader's position."""

import time
import uuid
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from ..connectors.polling import ClusterPoller, LocalPoller, Poll
from ..connectors.results.learned import learned_states
from ..connectors.source import TOMBSTONES, Batch, Source
from ..runtime.checkpoints import CheckpointStore, load_snapshot
from ..runtime.elements import encode
from ..schemas.outputs import Rejections
from ..schemas.records import Json
from ..schemas.times import BEFORE_ALL
from .admission_metrics import count_adjustments
from .tags import NOT_AUCTIONS

_FIRST_POSITION, _DONE = "{}", ""
# A worker gives a bundle to any instance of the DoFn, so they share their connections.
# The last to use one closes it.
_OPEN_READERS: dict[tuple[str, int], tuple[beam.DoFn, ClusterPoller]] = {}


class _Tracker(RestrictionTracker):
    """It refuses a checkpoint until a poll has been claimed, as Beam's Java SDK does.

    Dataflow asks for one after 5 s. If it got the position from before a slower poll, it would
    repeat that poll for ever.
    """

    def __init__(self, position: str) -> None:
        self._position, self._stopped, self._has_claimed = position, position == _DONE, False

    def current_restriction(self) -> str:
        return self._position

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def try_claim(self, position: str) -> bool:
        if not self._stopped:
            self._position, self._stopped = position, position == _DONE
            self._has_claimed = True
            return True
        return False

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or self._stopped or not self._has_claimed:
            return None
        self._stopped = True
        return _DONE, self._position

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


class ReadUnboundedFn(beam.DoFn):
    """From (a reader's index, the number of readers) to keyed chunks, a poll at a time."""

    def __init__(self, source: Source) -> None:
        self._source, self._job = source, uuid.uuid4().hex
        self._read = Metrics.counter("ftbi", "rows_read")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")
        self._tombstones = Metrics.counter("ftbi", TOMBSTONES)
        self._lag = Metrics.gauge("ftbi", "watermark_lag_ms")

    def default_label(self) -> str:
        """Part of the step's name, by which a savepoint finds the readers' positions."""
        return "FollowFn"

    @beam.DoFn.unbounded_per_element()
    def process(  # type: ignore[override]
        self,
        element: tuple[int, int],
        tracker: Any = beam.DoFn.RestrictionParam(_Positions()),
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(_Watermarks()),
    ) -> Iterator[Any]:
        if (position := tracker.current_restriction()) == _DONE:
            return
        poll = self._poll(position, *element)
        self._count(poll.batch)
        stamp = estimator.current_watermark()
        if poll.rejected:
            yield TaggedOutput(NOT_AUCTIONS, TimestampedValue(Rejections(poll.rejected), stamp))
        for keyed in poll.elements:
            yield TimestampedValue(keyed, stamp)
        if poll.position is not None and poll.watermark > BEFORE_ALL:
            self._lag.set(int(time.time() * 1000) - poll.watermark // 1000)
            estimator.set_watermark(Timestamp(micros=poll.watermark + 1000))
        # Nothing can split before this claim. It is last so that the watermark is saved too.
        if tracker.try_claim(poll.position or _DONE) and poll.position is not None:
            tracker.defer_remainder()

    def _count(self, batch: Batch) -> None:
        self._read.inc(batch.read)
        self._rejected.inc(len(batch.rejected))
        self._late.inc(Rejections(batch.rejected).late)
        self._tombstones.inc(batch.skipped[TOMBSTONES])
        count_adjustments(batch.adjusted)

    def _poll(self, position: str, index: int, readers: int) -> Poll:
        """An open reader is reused only if the runner continues from where that reader is."""
        is_new = position == _FIRST_POSITION
        position = self._source.first_position if is_new else position
        _, poller = _OPEN_READERS.pop((self._job, index), (None, None))
        if poller is None or poller.position != position:
            if poller:
                poller.reader.close()
            poller = ClusterPoller(self._source, position, index, readers)
        poll = poller.poll()
        _OPEN_READERS[self._job, index] = self, poller
        if is_new and index == 0 and (lineage := self._source.lineage):
            # No timer fires before this state has arrived, as this reader holds the watermark.
            poll.elements[:0] = starmap(encode, learned_states(lineage))
        return poll

    def teardown(self) -> None:
        for key, (user, poller) in list(_OPEN_READERS.items()):
            if user is self and _OPEN_READERS.pop(key, None):
                poller.reader.close()


class RestoreAndReadFn(ReadUnboundedFn):
    """For the in-process runner. It starts from the bookmark's checkpoint, and sends barriers."""

    def __init__(
        self, source: Source, bookmark: Json, open_store: Callable[[], CheckpointStore]
    ) -> None:
        super().__init__(source)
        self._bookmark, self._open_store = bookmark, open_store
        self._poller: LocalPoller | None = None

    def _poll(self, position: str, index: int, readers: int) -> Poll:
        if position == _FIRST_POSITION:
            stored = self._bookmark.get("snapshot")
            snapshot = load_snapshot(self._open_store(), self._bookmark) if stored else []
            self._poller = LocalPoller(self._source, self._bookmark, snapshot)
        elif self._poller is None or self._poller.position != position:
            raise RuntimeError("the runner replaced the stream's reader, or repeated a poll")
        return self._poller.poll()

    def teardown(self) -> None:
        if self._poller:
            self._poller.reader.close()
