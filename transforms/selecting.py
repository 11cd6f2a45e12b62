"""The stateful DoFn that replay and stream share. It lends the engine its cells and its timer."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    BaseTimer,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from ..engine.clocks import Clock, Woken
from ..engine.learning import engine_for
from ..engine.publisher import Publisher
from ..engine.schedule import SOURCE_ENDED
from ..engine.state_cells import Bag, MemoryCells, MemoryKeeper, Value, WaitingCells
from ..engine.watching import Unwatched
from ..schemas import progress
from ..schemas.chunks import Chunk
from ..schemas.outputs import Decisions, Output, Rejections
from ..schemas.records import LATE
from ..schemas.settings import Settings


def _bag(name: str) -> Any:
    return beam.DoFn.StateParam(BagStateSpec(name, BytesCoder()))


def _value(name: str) -> Any:
    return beam.DoFn.StateParam(ReadModifyWriteStateSpec(name, BytesCoder()))


# Savepoints know the cells and the timer by these names.
_SOON, _LATER, _SCHEDULE = _bag("soon"), _bag("later"), _value("schedule")
WEIGHTS, BASELINES, POLICY = _value("weights"), _value("baselines"), _value("policy")
_RELEASE = TimerSpec("release", TimeDomain.WATERMARK)
_TIMER: Any = beam.DoFn.TimerParam(_RELEASE)
_KEY: Any = beam.DoFn.KeyParam


class SelectFn(beam.DoFn):
    """From (publisher, chunk bytes) to Outputs, which Beam would take for rows if it were told."""

    def __init__(self, settings: Settings, clock: Clock, local_run: str | None = None) -> None:
        self._settings, self._clock, self._local_run = settings, clock, local_run
        self._switches = Metrics.counter("ftbi", "switches")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def setup(self) -> None:
        self._engine = engine_for(self._settings)
        self._steps = Unwatched()
        if self._local_run:
            from ..connectors.readers import LOCAL_RUNS  # A replay starts sooner without Kafka.

            self._steps = LOCAL_RUNS[self._local_run].steps

    def start_bundle(self) -> None:
        self._woken: dict[str, Woken] = {}

    def _set(self, name: str, timer: BaseTimer, micros: int) -> None:
        timer.set(
            GlobalWindow().max_timestamp() if micros == SOURCE_ENDED else Timestamp(micros=micros)
        )
        self._steps.timer(name, is_set=True)

    def process(  # type: ignore[override]
        self,
        element: tuple[str, bytes],
        soon: Bag = _SOON,
        later: Bag = _LATER,
        schedule: Value = _SCHEDULE,
        timer: BaseTimer = _TIMER,
    ) -> Iterator[Any]:
        name, chunk = element[0], Chunk.from_bytes(element[1])
        if name in self._woken:
            yield from self._wake()
        publisher = Publisher(
            name, self._engine, self._steps.lent(name, WaitingCells(soon, later, schedule))
        )
        yield from self._counted(
            self._clock.receive(publisher, chunk, partial(self._set, name, timer))
        )
        self._steps.handled(1)

    @on_timer(_RELEASE)
    def release(
        self,
        name: str = _KEY,
        soon: Bag = _SOON,
        later: Bag = _LATER,
        schedule: Value = _SCHEDULE,
        weights: Value = WEIGHTS,
        baselines: Value = BASELINES,
        policy: Value = POLICY,
        flight_0: Bag = _bag("flight_0"),
        flight_1: Bag = _bag("flight_1"),
        flight_2: Bag = _bag("flight_2"),
        flight_3: Bag = _bag("flight_3"),
        flight_4: Bag = _bag("flight_4"),
        flight_5: Bag = _bag("flight_5"),
        timer: BaseTimer = _TIMER,
    ) -> Iterator[Output]:
        if name in self._woken:
            yield from self._wake()
        self._steps.timer(name, is_set=False)
        flight = flight_0, flight_1, flight_2, flight_3, flight_4, flight_5
        keeper = MemoryKeeper(
            self._steps.lent(name, MemoryCells(weights, baselines, policy, flight)), self._settings
        )
        publisher = Publisher(
            name, self._engine, self._steps.lent(name, WaitingCells(soon, later, schedule))
        )
        self._woken[name] = Woken(publisher, keeper, partial(self._set, name, timer))
        if len(self._woken) >= self._clock.wakes_at_once:
            yield from self._wake()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        """A key's cells can be written until its bundle has finished."""
        if self._woken:
            yield from map(GlobalWindows.windowed_value, self._wake())

    def _wake(self) -> Iterator[Output]:
        woken, self._woken = [*self._woken.values()], {}
        yield from self._counted(self._clock.wake(woken))
        progress.tell("learned", sum(each.publisher.rows_learned for each in woken))

    def _counted(self, outputs: Iterable[Output]) -> Iterator[Output]:
        for output in outputs:
            if isinstance(output, Decisions):
                self._switches.inc(output.switches)
            elif isinstance(output, Rejections):
                self._rejected.inc(len(output.records))
                self._late.inc(sum(row["reason"] == LATE for row in output.records))
            self._steps.sent(1)
            yield output
