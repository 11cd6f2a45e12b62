"""The stateful DoFn that replay and stream share. It moves state; `Publisher` does the work."""

from collections.abc import Iterator
from enum import Enum
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from ..schemas.chunks import HEAD, Chunk, as_array, index_rows, repack
from ..schemas.records import LATE
from ..schemas.settings import Settings
from ..schemas.times import DAWN, END
from . import progress
from .publisher import LIFT, REJECTED, SELECTION, Output, Publisher
from .schedule import REMEMBER_FOR, Schedule

# Savepoints know the cells by these names.
_SOON = BagStateSpec("soon", BytesCoder())
_LATER = BagStateSpec("later", BytesCoder())
_SCHEDULE = ReadModifyWriteStateSpec("schedule", BytesCoder())
_WEIGHTS = ReadModifyWriteStateSpec("weights", BytesCoder())
_BASELINES = ReadModifyWriteStateSpec("baselines", BytesCoder())
_RELEASE = TimerSpec("release", TimeDomain.WATERMARK)

_MILLISECOND = 1000  # Runners keep timers no finer.
_LAST = END - 1  # The timer that fires when the source has ended.


class Clock(Enum):
    """What says that no earlier auction is still to come."""

    END_OF_INPUT = "a batch is learned once all of it has come"
    WATERMARK = "the runner's watermark"
    CARRIED = "the watermark in the chunks, for the in-process engine, which ignores its own"


class SelectFn(beam.DoFn):
    """From (publisher, chunk bytes) to Outputs. `lateness` holds a WATERMARK clock back."""

    def __init__(self, settings: Settings, clock: Clock, lateness: int = 0) -> None:
        self._settings, self._clock, self._lateness = settings, clock, lateness
        self._switches = Metrics.counter("ftbi", "switches")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def process(  # type: ignore[override]
        self,
        element: tuple[str, bytes],
        soon: Any = beam.DoFn.StateParam(_SOON),
        later: Any = beam.DoFn.StateParam(_LATER),
        saved_schedule: Any = beam.DoFn.StateParam(_SCHEDULE),
        timer: Any = beam.DoFn.TimerParam(_RELEASE),
    ) -> Iterator[Output]:
        name, data = element
        if self._clock is Clock.END_OF_INPUT:
            soon.add(data[HEAD.size :])
            timer.set(GlobalWindow().max_timestamp())
            return
        chunk = Chunk.from_bytes(data)
        schedule = Schedule.load(saved_schedule.read(), self._settings)
        if chunk.earliest < schedule.released:
            chunk, late = self._without_late(name, chunk, schedule.released)
            yield REJECTED, late
        if chunk.rows:
            schedule.earliest = min(schedule.earliest, chunk.earliest)
            if chunk.earliest < schedule.horizon:
                soon.add(chunk.rows)
            else:
                later.add(chunk.rows)
                schedule.later_earliest = min(schedule.later_earliest, chunk.earliest)
        if self._clock is Clock.CARRIED:
            schedule.stopping |= chunk.watermark == END
            if chunk.watermark != END:
                schedule.watermark = max(schedule.watermark, chunk.watermark)
            if (
                schedule.stopping
                or min(schedule.earliest + 1, schedule.day_end) <= schedule.watermark
            ):
                timer.set(Timestamp(1))  # It fires when this bundle ends, whatever its time.
        elif chunk.rows or schedule.timer < END:
            schedule.watermark = chunk.watermark
            if chunk.watermark == END:
                self._set(timer, schedule, _LAST)
            elif chunk.rows:
                first = chunk.earliest if chunk.watermark == DAWN else schedule.earliest
                if (due := max(first + 1, chunk.watermark)) < schedule.timer:
                    self._set(timer, schedule, due)
        else:
            return
        if self._clock is Clock.WATERMARK or min(schedule.earliest, schedule.day_end) < END:
            saved_schedule.write(schedule.save())

    @on_timer(_RELEASE)
    def release(
        self,
        name: Any = beam.DoFn.KeyParam,
        soon: Any = beam.DoFn.StateParam(_SOON),
        later: Any = beam.DoFn.StateParam(_LATER),
        saved_schedule: Any = beam.DoFn.StateParam(_SCHEDULE),
        weights: Any = beam.DoFn.StateParam(_WEIGHTS),
        baselines: Any = beam.DoFn.StateParam(_BASELINES),
        timer: Any = beam.DoFn.TimerParam(_RELEASE),
    ) -> Iterator[Output]:
        if self._clock is Clock.END_OF_INPUT:
            yield from self._counted(self._release_all(Publisher(name, self._settings), soon))
            return
        schedule = Schedule.load(saved_schedule.read(), self._settings)
        publisher = Publisher(name, self._settings, weights.read(), baselines.read())
        carried, idle = self._clock is Clock.CARRIED, schedule.next_release() == END
        until = schedule.watermark if carried else schedule.timer
        yield from self._counted(self._release(publisher, schedule, until, soon, later))
        if schedule.stopping:
            yield from self._counted(self._release(publisher, schedule, END, soon, later))
        self._switches.inc(publisher.switches)
        saved = publisher.save()
        for cell, state in zip((weights, baselines), saved, strict=True):
            cell.write(state) if state else cell.clear()
        schedule.timer, due = END, schedule.next_release()
        if due == END and not saved[0]:
            if carried or idle or until >= _LAST:
                saved_schedule.clear()
                return
            due = until + REMEMBER_FOR
        if due < END and not carried:
            self._set(timer, schedule, due)
        saved_schedule.write(schedule.save())

    def _set(self, timer: Any, schedule: Schedule, due: int) -> None:
        if due >= _LAST:
            schedule.timer = _LAST
            timer.set(GlobalWindow().max_timestamp())
            return
        # One local engine never fires a timer set to zero.
        fires = -(-(due + self._lateness) // _MILLISECOND) * _MILLISECOND or _MILLISECOND
        schedule.timer = fires - self._lateness
        timer.set(Timestamp(micros=fires))

    def _counted(self, outputs: Iterator[Output]) -> Iterator[Output]:
        for tag, payload in outputs:
            if tag == REJECTED:
                self._rejected.inc(len(payload))
            yield tag, payload

    def _without_late(self, name: str, chunk: Chunk, released: int) -> tuple[Chunk, list]:
        data, width = as_array(chunk.rows), self._settings.width
        timestamps, places = index_rows(data, width)
        late = timestamps < released
        self._late.inc(int(late.sum()))
        self._rejected.inc(int(late.sum()))
        rest = chunk._replace(
            earliest=int(timestamps[~late].min(initial=END)),
            rows=repack(data, places[~late], width).tobytes(),
        )
        return rest, Publisher(name, self._settings).reject(data, places[late], LATE)

    def _release_all(self, publisher: Publisher, waiting: Any) -> Iterator[Output]:
        data = as_array(b"".join(waiting.read()))
        waiting.clear()
        timestamps, places = index_rows(data, self._settings.width)
        yield from publisher.learn(data, timestamps, places, provisional=False)
        yield SELECTION, publisher.selection()
        yield LIFT, publisher.close_day()
        self._switches.inc(publisher.switches)
        progress.tell("learned", len(timestamps))

    def _release(
        self, publisher: Publisher, schedule: Schedule, until: int, soon: Any, later: Any
    ) -> Iterator[Output]:
        schedule.released, learned = max(until, schedule.released), schedule.earliest < until
        provisional_from = schedule.earliest if until >= _LAST else END
        if learned:
            refill, width = until > schedule.horizon, self._settings.width
            cells = (soon, later) if refill else (soon,)
            data = as_array(b"".join(rows for cell in cells for rows in cell.read()))
            timestamps, places = index_rows(data, width)
            due = timestamps < until
            yield from publisher.learn(
                data, timestamps[due], places[due], provisional=until >= _LAST
            )
            kept = [~due]
            if refill:
                schedule.plan(timestamps[~due])
                distant = ~due & (timestamps >= schedule.horizon)
                schedule.later_earliest = int(timestamps[distant].min(initial=END))
                kept = [~due & ~distant, distant]
            for cell, rows in zip(cells, kept, strict=True):
                cell.clear()
                if rows.any():
                    cell.add(repack(data, places[np.flatnonzero(rows)], width).tobytes())
            schedule.earliest = int(timestamps[~due].min(initial=schedule.later_earliest))
        closing = publisher.day_end <= until
        reporting = closing or (learned and schedule.report_is_due())
        if selection := publisher.selection(provisional_from):
            selected = self._settings.algorithms.index(selection["algorithm"])
            if reporting or selected != schedule.selected:
                schedule.selected = selected
                yield SELECTION, selection
            if reporting:
                schedule.reported = until
                yield LIFT, publisher.close_day() if closing else publisher.lift()
        schedule.day_end = publisher.day_end
