"""What says that no earlier auction is still to come. Each clock sets the timer in its own way."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..schemas.chunks import Chunk
from ..schemas.outputs import Output
from ..schemas.times import AFTER_ALL, BEFORE_ALL
from .publisher import Publisher
from .releasing import release
from .schedule import REMEMBER_FOR, SOURCE_ENDED, Schedule
from .state_cells import MemoryKeeper

SetTimer = Callable[[int], None]
"""Takes microseconds, or SOURCE_ENDED."""

_MILLISECOND = 1000  # Runners keep timers no finer.


class Woken(NamedTuple):
    """A publisher whose timer has fired."""

    publisher: Publisher
    keeper: MemoryKeeper
    timer: SetTimer


class Clock(Protocol):
    @property
    def wakes_at_once(self) -> int:
        """For how many publishers a timer may wait, within its bundle."""
        ...

    def receive(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Sequence[Output]: ...

    def wake(self, woken: Sequence[Woken]) -> Iterator[Output]: ...


class BatchClock:
    """A batch is learned once all of it has come."""

    wakes_at_once = 1

    def receive(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Sequence[Output]:
        publisher.cells.soon.add(chunk.rows)
        timer(SOURCE_ENDED)
        return ()

    def wake(self, woken: Sequence[Woken]) -> Iterator[Output]:
        ((publisher, keeper, _),) = woken
        yield from publisher.release_all()
        keeper.store_last(publisher.memory)


@dataclass(frozen=True)
class RunnerClock:
    """The runner's watermark, held back by `lateness`.

    It moves by multiples of `step`, so a timer is set to the last millisecond of one: it fires no
    later for that, and releases all of the step at once.
    """

    lateness: int = 0
    step: int = _MILLISECOND
    wakes_at_once = 1  # So that each record has its own timer's timestamp.

    def receive(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Sequence[Output]:
        schedule, (chunk, late) = publisher.schedule, publisher.without_late(chunk)
        if not chunk.rows and schedule.timer == AFTER_ALL:
            return late
        publisher.hold(chunk)
        schedule.watermark = chunk.watermark
        if chunk.watermark == AFTER_ALL:
            self._set(timer, schedule, SOURCE_ENDED)
        elif chunk.rows:
            first = chunk.earliest if chunk.watermark == BEFORE_ALL else schedule.earliest
            if (due := max(first + 1, chunk.watermark)) < schedule.timer:
                self._set(timer, schedule, due)
        publisher.save_schedule()
        return late

    def wake(self, woken: Sequence[Woken]) -> Iterator[Output]:
        ((publisher, keeper, timer),) = woken
        schedule = publisher.schedule
        until, idle = schedule.timer, schedule.next_release() == AFTER_ALL
        publisher.memory = keeper.load(until)
        yield from release({publisher: until})
        keeper.store(publisher.memory)
        schedule.timer, due = AFTER_ALL, schedule.next_release()
        if due == AFTER_ALL and not publisher.memory.policies:
            if idle or until >= SOURCE_ENDED:
                publisher.cells.schedule.clear()
                return
            due = until + REMEMBER_FOR
        if due < AFTER_ALL:
            self._set(timer, schedule, due)
        publisher.save_schedule()

    def _set(self, timer: SetTimer, schedule: Schedule, due: int) -> None:
        if due >= SOURCE_ENDED:
            schedule.timer = SOURCE_ENDED
            timer(SOURCE_ENDED)
            return
        # One local engine never fires a timer set to zero.
        steps = -(-(due + self.lateness + _MILLISECOND) // self.step)
        fires = steps * self.step - _MILLISECOND or _MILLISECOND
        schedule.timer = fires - self.lateness
        timer(fires)


class CarriedClock:
    """The watermark in the chunks, for the in-process engine, which ignores its own."""

    wakes_at_once = 500

    def receive(self, publisher: Publisher, chunk: Chunk, timer: SetTimer) -> Sequence[Output]:
        schedule, (chunk, late) = publisher.schedule, publisher.without_late(chunk)
        publisher.hold(chunk)
        if chunk.watermark == AFTER_ALL:
            schedule.stopping = True
        else:
            schedule.watermark = max(schedule.watermark, chunk.watermark)
        due = min(schedule.earliest + 1, schedule.day_end, schedule.forgets_at)
        if schedule.stopping or due <= schedule.watermark:
            timer(_MILLISECOND)  # It fires when this bundle ends, whatever its time.
        if due < AFTER_ALL:
            publisher.save_schedule()
        return late

    def wake(self, woken: Sequence[Woken]) -> Iterator[Output]:
        untils = {publisher: publisher.schedule.watermark for publisher, _, _ in woken}
        ending = {publisher: AFTER_ALL for publisher in untils if publisher.schedule.stopping}
        for publisher, keeper, _ in woken:
            publisher.memory = keeper.load(ending.get(publisher, untils[publisher]))
        yield from release(untils)
        yield from release(ending)
        for publisher, keeper, _ in woken:
            keeper.store(publisher.memory)
            if publisher.schedule.next_release() == AFTER_ALL and not publisher.memory.policies:
                publisher.cells.schedule.clear()
            else:
                publisher.save_schedule()
