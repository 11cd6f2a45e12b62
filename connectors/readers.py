"""A feed as the source step uses it, a turn at a time: on a cluster, or in this process."""

import threading
import time
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

from ..engine.heartbeats import Heartbeats
from ..engine.watching import Watched
from ..schemas.chunks import Chunk
from ..schemas.records import Selection
from ..schemas.times import BEFORE_ALL, SECOND
from .addresses import open_feed
from .feed import Batch, Feed, Source
from .snapshots import Snapshots

WATERMARK_STEP = SECOND
"""Flink takes a source's watermark in whole seconds."""
_LONGEST_HOLD = 1.5


class Turn(NamedTuple):
    batch: Batch
    chunks: Iterable[tuple[str, Chunk]]
    watermark: int
    position: str | None
    """None when the stream ends."""


def _has_idled(feed: Feed, opened_at: float) -> bool:
    """Idleness from before a restart does not count."""
    patience, idle = (
        feed.source.stop_after_idle,
        min(feed.idle_seconds(), time.monotonic() - opened_at),
    )
    return patience is not None and idle * SECOND > patience


class ClusterReader:
    """The runner keeps the position, and its own watermark wakes the publishers.

    Until the watermark takes a step, sending rows would only cost calls to the state. So they are
    held, and the runner is left the position from before them. Turns stay short all the same, as
    Flink passes a watermark on only between turns.
    """

    def __init__(self, source: Source, position: str, reader: int, readers: int) -> None:
        self.feed, self.position = open_feed(source, position, reader, readers), position
        self._heartbeats, self._opened_at = Heartbeats(source.settings), time.monotonic()
        self._held: Batch | None = None
        self._sent_watermark, self._sent_at = BEFORE_ALL, -_LONGEST_HOLD

    def turn(self) -> Turn:
        batch, self._held = self.feed.poll(self._held), None
        self.feed.begin_since_snapshot()
        # Flink fires a timer only once past it.
        watermark = max(self.feed.watermark // WATERMARK_STEP * WATERMARK_STEP - 1000, BEFORE_ALL)
        ending, now = _has_idled(self.feed, self._opened_at), time.monotonic()
        if watermark == self._sent_watermark and now < self._sent_at + _LONGEST_HOLD and not ending:
            self._held = batch
            return Turn(Batch(), (), watermark, self.position)
        self._sent_watermark, self._sent_at = watermark, now
        carrying = self._heartbeats.carrying(batch.chunks(), watermark)
        chunks = ((publisher, chunk) for publisher, chunk in carrying if chunk.rows)
        if ending:
            return Turn(batch, chain(chunks, self._heartbeats.flush()), watermark, None)
        self.position = self.feed.position
        return Turn(batch, chunks, watermark, self.position)


class LocalRun:
    """A stream in this process: what its steps share with one another and with the command."""

    def __init__(self, snapshots: Snapshots, show: Callable[[list[Selection]], None]) -> None:
        self.snapshots, self.show, self.stop = snapshots, show, threading.Event()
        self._feed, self.steps = snapshots.feed, Watched(snapshots.journal)
        self._heartbeats, self._ending = Heartbeats(self._feed.source.settings), False
        self._heartbeats.resume(snapshots.journal.cells)
        self._opened_at = time.monotonic()

    def turn(self) -> Turn:
        self._ending |= self.stop.is_set()
        snapshots, feed, batch, chunks = self.snapshots, self._feed, Batch(), []
        settled = self.steps.settled
        if settled and (snapshots.due or (self._ending and not feed.redoing)):
            snapshots.take()
        if settled and self._ending:
            # Until it has caught up, a flush would put older results over newer ones.
            return Turn(
                batch, () if feed.redoing else self._heartbeats.flush(), feed.watermark, None
            )
        if not (self._ending or snapshots.due):
            batch = feed.poll()
            snapshots.before_letting_out(batch.read + batch.passed_over.total())
            self._ending = _has_idled(feed, self._opened_at)
            chunks = list(self._heartbeats.carrying(batch.chunks(), feed.watermark))
            self.steps.sent(len(chunks) + bool(batch.rejected))
        return Turn(batch, chunks, feed.watermark, "{}")


LOCAL_RUNS: dict[str, LocalRun] = {}
