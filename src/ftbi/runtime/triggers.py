"""When a publisher's auctions are learned: as soon as no earlier one can still arrive.

Totals are learned at once, and again if they are revised.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..engine.state import PublisherState
from ..schemas.chunks import Chunk
from ..schemas.outputs import CarriedRows, Output
from ..schemas.settings import MICROSECOND, REVISION_WINDOW, Settings
from ..schemas.times import AFTER_ALL, BEFORE_ALL, DAY
from .publisher import Publisher
from .replay.batch_run import BatchRun
from .replay.learn_ahead import LearnedAhead, learn_ahead
from .replay.spill import SpilledChunk
from .schedule import END_OF_INPUT, Schedule

SetTimer = Callable[[int], None]
"""Takes event time in microseconds, or END_OF_INPUT."""
Outputs = Iterable[Output | CarriedRows]

_PLAIN_RUN = BatchRun()
_MILLISECOND = 1000  # The resolution of a runner's timers.
_SCHEDULE_TTL = 7 * DAY
"""How long a schedule outlives its experiment, so that stragglers are still rejected as late."""


class Trigger(ABC):
    @abstractmethod
    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        """An earlier replay's state, which comes before any of the publisher's rows are due."""

    @abstractmethod
    def on_chunk(self, publisher: Publisher, chunk: Any, timer: SetTimer) -> Outputs: ...

    def on_timer(self, publisher: Publisher, timer: SetTimer) -> Outputs:
        raise NotImplementedError("this trigger sets no timer")


@dataclass(frozen=True)
class BatchTrigger(Trigger):
    """For a bounded input in no order: buffer all of it, and learn when it has ended."""

    batch: BatchRun = _PLAIN_RUN

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        publisher.start_from(state)
        timer(END_OF_INPUT)
        return ()

    def on_chunk(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Outputs:
        publisher.cells.soon.add(chunk.rows)
        timer(END_OF_INPUT)
        return ()

    def on_timer(self, publisher: Publisher, timer: SetTimer) -> Outputs:
        rows = b"".join(publisher.cells.soon.read())
        publisher.cells.soon.clear()
        return publisher.learn_batch(self.batch, lambda: rows, is_last=True)


class SortedTrigger(Trigger):
    """For a bounded input from the ExternalSorter: each chunk is complete, so learn it at once."""

    def __init__(self, batch: BatchRun = _PLAIN_RUN) -> None:
        self._batch = batch
        self._ahead: dict[str, LearnedAhead] = {}
        """A cache of the latest group's results. A miss only costs the time to work them out."""

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        publisher.start_from(state)
        return ()

    def on_chunk(self, publisher: Publisher, chunk: SpilledChunk, timer: SetTimer) -> Outputs:
        if chunk.group and publisher.name not in self._ahead:
            self._ahead = learn_ahead(chunk.group, publisher.engine, self._batch)
        ahead = self._ahead.pop(publisher.name, None)
        return publisher.learn_batch(self._batch, chunk.read, chunk.watermark == AFTER_ALL, ahead)


class PunctuatedTrigger(Trigger):
    """For a stream on the in-process runner, which ignores its own watermark.

    The source puts the watermark in the chunks, so a chunk releases auctions at once.
    """

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        yield from publisher.start_stream_from(state)
        publisher.store_schedule()

    def on_chunk(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Iterator[Output]:
        schedule, (chunk, late) = publisher.schedule, publisher.buffer.reject_late(chunk)
        yield from late
        publisher.buffer.add(chunk)
        if not (stopping := chunk.watermark == AFTER_ALL):
            schedule.watermark = max(schedule.watermark, chunk.watermark)
        if schedule.next_due() <= schedule.watermark:
            yield from publisher.release(schedule.watermark)
        if stopping:
            yield from publisher.release(AFTER_ALL)
        if schedule.next_due() == AFTER_ALL and not publisher.has_state:
            publisher.cells.schedule.clear()
        elif schedule.released > BEFORE_ALL or chunk.rows:
            publisher.store_schedule()


@dataclass(frozen=True)
class WatermarkTrigger(Trigger):
    """For a stream on a runner with a watermark: an event-time timer, held back by `lateness`.

    The watermark moves by multiples of `step`. The timer is set to the last millisecond of a step,
    which makes it fire no later, and releases the whole step at once.
    """

    lateness: int = 0
    step: int = _MILLISECOND

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        yield from publisher.start_stream_from(state)
        if (due := publisher.schedule.next_due()) < publisher.schedule.timer:
            self._set(timer, publisher.schedule, due)
        publisher.store_schedule()

    def on_chunk(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Iterator[Output]:
        schedule, (chunk, late) = publisher.schedule, publisher.buffer.reject_late(chunk)
        yield from late
        if not chunk.rows and schedule.timer == AFTER_ALL:
            return
        publisher.buffer.add(chunk)
        schedule.watermark = chunk.watermark
        if chunk.watermark == AFTER_ALL:
            self._set(timer, schedule, END_OF_INPUT)
        elif chunk.rows:
            first = chunk.earliest if chunk.watermark == BEFORE_ALL else schedule.earliest
            if (due := max(first + 1, chunk.watermark)) < schedule.timer:
                self._set(timer, schedule, due)
        publisher.store_schedule()

    def on_timer(self, publisher: Publisher, timer: SetTimer) -> Iterator[Output]:
        schedule = publisher.schedule
        until, was_idle = schedule.timer, schedule.next_release() == AFTER_ALL
        yield from publisher.release(until)
        schedule.timer, due = AFTER_ALL, schedule.next_release()
        if due == AFTER_ALL and not publisher.has_state:
            if was_idle or until >= END_OF_INPUT:
                publisher.cells.schedule.clear()
                return
            due = until + _SCHEDULE_TTL
        if due < AFTER_ALL:
            self._set(timer, schedule, due)
        publisher.store_schedule()

    def _set(self, timer: SetTimer, schedule: Schedule, due: int) -> None:
        if due >= END_OF_INPUT:
            schedule.timer = END_OF_INPUT
            timer(END_OF_INPUT)
            return
        steps = -(-(due + self.lateness + _MILLISECOND) // self.step)
        # BundleBasedDirectRunner never fires a timer that is set to zero.
        fires = steps * self.step - _MILLISECOND or _MILLISECOND
        schedule.timer = fires - self.lateness
        timer(fires)


class PunctuatedTotalsTrigger(Trigger):
    """The watermark only says which periods can no longer be revised."""

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        yield from publisher.start_totals_from(state)
        publisher.store_schedule()

    def on_chunk(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Iterator[Output]:
        if chunk.rows:
            yield from publisher.revise(chunk.rows)
            if publisher.schedule.earliest < AFTER_ALL and chunk.watermark < AFTER_ALL:
                publisher.close_periods(chunk.watermark)
            publisher.store_schedule()


class WatermarkTotalsTrigger(WatermarkTrigger):
    """The same, with an event-time timer."""

    def on_learned(self, publisher: Publisher, state: PublisherState, timer: SetTimer) -> Outputs:
        return PunctuatedTotalsTrigger().on_learned(publisher, state, timer)

    def on_chunk(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Iterator[Output]:
        if chunk.rows:
            yield from publisher.revise(chunk.rows)
            schedule = publisher.schedule
            if schedule.earliest < AFTER_ALL and schedule.timer == AFTER_ALL:
                self._set(timer, schedule, schedule.earliest)
            publisher.store_schedule()

    def on_timer(self, publisher: Publisher, timer: SetTimer) -> Iterator[Output]:
        publisher.close_periods(publisher.schedule.timer)
        publisher.schedule.timer = AFTER_ALL
        publisher.store_schedule()
        return iter(())


def punctuated_trigger(settings: Settings) -> Trigger:
    return PunctuatedTotalsTrigger() if settings.period else PunctuatedTrigger()


def watermark_trigger(settings: Settings, lateness: int = 0, step: int = _MILLISECOND) -> Trigger:
    return (WatermarkTotalsTrigger if settings.period else WatermarkTrigger)(lateness, step)


def allowed_lateness(settings: Settings, lateness: int) -> int:
    """That of totals is at least the revision window."""
    return max(lateness, REVISION_WINDOW // MICROSECOND) if settings.period else lateness
