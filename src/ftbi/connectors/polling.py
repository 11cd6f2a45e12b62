"""From a SourceReader's polls to the stateful DoFn's elements: on a cluster, or in this process."""

import json
import time
from typing import NamedTuple

from msgspec.structs import replace

from ..monitoring.health import HEALTH, Health
from ..monitoring.shutdown import SHUTDOWN
from ..runtime.changelog import StateChanges
from ..runtime.checkpoints import Barrier, Marker, WriteAhead
from ..runtime.elements import NO_PUBLISHER, Element, encode
from ..runtime.heartbeats import Heartbeats
from ..runtime.learned import LearnedState
from ..schemas.chunks import Chunk
from ..schemas.outputs import Rejections
from ..schemas.records import Json, Rejection
from ..schemas.times import BEFORE_ALL, SECOND
from . import status
from .addresses import open_reader
from .results.learned import learned_states
from .source import Batch, Source, SourceReader

WATERMARK_STEP = SECOND
"""Flink takes a source's watermark in whole seconds."""
_MAX_LINGER_SECONDS = 1.5

_MIN_CHECKPOINT_SECONDS, _MAX_CHECKPOINT_SECONDS, _CHECKPOINT_BACKOFF = 2.0, 60.0, 10
"""Checkpoints are ten times as far apart as the last one took, within these bounds."""
_MAX_EPOCH_ROWS = 2_000_000
_FAILING = "the source or the sink is failing; the worker's log says why"


class Poll(NamedTuple):
    batch: Batch
    """For its counts."""
    elements: list[Element]
    rejected: list[Rejection]
    """To emit separately. Empty in process, where a WriteAhead carries them."""
    watermark: int
    position: str | None
    """For the runner to keep. None when the stream ends."""


def _is_idle(reader: SourceReader, opened_at: float) -> bool:
    """Whether --stop-after-idle is reached. Idle time from before a restart does not count."""
    timeout = reader.source.stop_after_idle
    idle = min(reader.idle_seconds(), time.monotonic() - opened_at)
    return timeout is not None and idle * SECOND > timeout


class ClusterPoller:
    """The runner checkpoints the position, and its watermark fires the publishers' timers.

    Rows that are sent before the watermark takes a step only cost state calls. So they linger here,
    and the runner keeps the position from before them. Polls stay short all the same, because
    Flink forwards a watermark only between them.
    """

    def __init__(self, source: Source, position: str, index: int, readers: int) -> None:
        self.reader, self.position = open_reader(source, position, index, readers), position
        self._heartbeats, self._opened_at = Heartbeats(source.settings), time.monotonic()
        self._lingering: Batch | None = None
        self._sent_watermark, self._sent_at = BEFORE_ALL, -_MAX_LINGER_SECONDS
        self._index, self._readers, self.reader.health = index, readers, Health()

    def poll(self) -> Poll:
        failed_at = HEALTH.failed_at
        batch, self._lingering = self.reader.poll(self._lingering), None
        self.reader.reset_recovery_log()
        # Flink fires a timer only once the watermark is past it.
        watermark = max(self.reader.watermark // WATERMARK_STEP * WATERMARK_STEP - 1000, BEFORE_ALL)
        ending, now = _is_idle(self.reader, self._opened_at), time.monotonic()
        may_linger = now < self._sent_at + _MAX_LINGER_SECONDS and not ending
        if watermark == self._sent_watermark and may_linger:
            self._lingering = batch
            return Poll(Batch(), [], [], watermark, self.position)
        self._sent_watermark, self._sent_at = watermark, now
        elements = [
            encode(publisher, chunk._replace(watermark=watermark))
            for publisher, chunk in self._heartbeats.punctuate(batch.chunks(), watermark)
            if chunk.rows
        ]
        if ending:
            elements += (encode(*heartbeat) for heartbeat in self._heartbeats.flush())
        self.reader.health.record_outputs([Rejections(batch.rejected)])
        elements += self._status_if_due(HEALTH.failed_at > failed_at, ending)
        self.position = self.reader.position
        return Poll(batch, elements, batch.rejected, watermark, None if ending else self.position)

    def _status_if_due(self, has_failed: bool, ending: bool) -> list[Element]:
        sequence, sent_at = self.reader.state.get("status", (0, 0))
        if abs(time.time() - sent_at) < status.INTERVAL_SECONDS and not ending:
            return []
        # Failures go to the process's HEALTH, where another reader's success can clear them.
        shared = HEALTH.problems() or [_FAILING] * has_failed
        current = replace(
            status.status_of(self.reader, [*shared, *self.reader.health.problems()], ending),
            reader=self._index,
            readers=self._readers,
            on_cluster=True,
            sequence=sequence + 1,
            running_seconds=time.monotonic() - self._opened_at,
            keys_sent=1 if self._index else status.CLUSTER_KEYS,
        )
        self.reader.state["status"] = current.sequence, current.time
        return status.status_elements(current)


class LocalPoller:
    """For the in-process runner, which has neither a working watermark nor checkpoints.

    So both travel as elements: see runtime/heartbeats.py and runtime/checkpoints.py. The runner's
    copy of the position is only the number of polls.
    """

    def __init__(self, source: Source, bookmark: Json, snapshot: list[StateChanges]) -> None:
        self.reader = open_reader(source, bookmark.get("position", source.first_position))
        self.reader.reset_recovery_log(bookmark.get("since_snapshot"))
        self.position, self._opened_at = "0", time.monotonic()
        self._heartbeats = Heartbeats(source.settings)
        self._outbox: list[Element] = []
        self._sent = 0
        # The first status waits for this or a checkpoint, so that a crash loop writes none.
        self._status_due, self._has_reported = self._opened_at + status.INTERVAL_SECONDS, False
        for state in snapshot:
            self._heartbeats.track_restored(state)
            self._send(state.publisher, state)
        self._begin_epoch()
        if source.lineage and "snapshot" not in bookmark:
            for publisher, learned in [*learned_states(source.lineage)]:
                latest = learned.load().progress.latest
                self._heartbeats.track(publisher, latest, latest)
                self._send(publisher, learned)

    def poll(self) -> Poll:
        reader, batch = self.reader, Batch()
        if not (ending := SHUTDOWN.is_set()):
            batch = reader.poll()
            self._epoch_rows += batch.read + batch.skipped.total()
            self._mark(WriteAhead(self._recovery_log_update(), batch.rejected))
            for publisher, chunk in self._heartbeats.punctuate(batch.chunks(), reader.watermark):
                self._send(publisher, chunk)
            ending = _is_idle(reader, self._opened_at)
        # Until recovery has caught up, the sink has newer results than the cells do.
        if checkpoint := not reader.recovering and (ending or self._checkpoint_is_due()):
            self._end_epoch()
            # A flush follows the last checkpoint, so that a restart starts from before it.
            for publisher, chunk in self._heartbeats.flush() if ending else ():
                self._send(publisher, chunk)
        is_first = checkpoint and not self._has_reported
        if ending or is_first or time.monotonic() >= self._status_due:
            self._send_status(ending)
        elements, self._outbox = self._outbox, []
        self.position = str(int(self.position) + 1)
        return Poll(batch, elements, [], reader.watermark, None if ending else self.position)

    def _send(self, publisher: str, message: Chunk | StateChanges | LearnedState) -> None:
        self._outbox.append(encode(publisher, message))
        self._sent += 1

    def _send_status(self, ending: bool) -> None:
        self._outbox += status.status_elements(
            status.status_of(self.reader, HEALTH.problems(), ending)
        )
        self._status_due, self._has_reported = time.monotonic() + status.INTERVAL_SECONDS, True

    def _mark(self, marker: Marker) -> None:
        self._outbox.append(encode(NO_PUBLISHER, marker))

    def _recovery_log_update(self) -> Json:
        """The bookmark's fields that have changed."""
        before, self._recovery_log = self._recovery_log, json.dumps(self.reader.recovery_log())
        if self._recovery_log == before:
            return {}
        return self.reader.summary() | {"since_snapshot": json.loads(self._recovery_log)}

    def _checkpoint_is_due(self) -> bool:
        interval = _CHECKPOINT_BACKOFF * HEALTH.checkpoint_seconds
        interval = min(max(interval, _MIN_CHECKPOINT_SECONDS), _MAX_CHECKPOINT_SECONDS)
        waited = time.monotonic() >= self._epoch_began + interval
        changed = self._epoch_rows > 0 or self._sent > self._sent_before_epoch
        return changed and (waited or self._epoch_rows > _MAX_EPOCH_ROWS)

    def _end_epoch(self) -> None:
        self.reader.reset_recovery_log()
        fields = {"position": self.reader.position, "since_snapshot": None}
        self._mark(Barrier(self.reader.summary() | fields, self._sent))
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self._epoch_began, self._epoch_rows = time.monotonic(), 0
        self._sent_before_epoch = self._sent
        self._recovery_log = json.dumps(self.reader.recovery_log())
