"""The one stateful DoFn. The replay, the stream and the public PTransform all run it."""

from collections.abc import Iterator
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
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from ..engine.learning import engine_for
from ..runtime.cells import Bag, Cells, Value
from ..runtime.changelog import StateChanges
from ..runtime.checkpoints import Marker
from ..runtime.elements import Element, decode
from ..runtime.learned import LearnedState
from ..runtime.publisher import Publisher
from ..runtime.schedule import END_OF_INPUT
from ..runtime.triggers import Trigger
from ..schemas.outputs import CarriedRows, Decisions, Output, Rejections
from ..schemas.settings import Settings


def _value(name: str) -> Any:
    return beam.DoFn.StateParam(ReadModifyWriteStateSpec(name, BytesCoder()))


def _bag(name: str) -> Any:
    return beam.DoFn.StateParam(BagStateSpec(name, BytesCoder()))


# Savepoints find the cells and the timer by these names. runtime/cells.py says what each holds.
_WEIGHTS, _POLICY, _BASELINES = _value("weights"), _value("policy"), _value("baselines")
_SCHEDULE, _SOON, _LATER = _value("schedule"), _bag("soon"), _bag("later")
_FLIGHT = [_bag(f"flight_{n}") for n in range(6)]
_RELEASE = TimerSpec("release", TimeDomain.WATERMARK)
_TIMER: Any = beam.DoFn.TimerParam(_RELEASE)
_KEY: Any = beam.DoFn.KeyParam


def _set_timer(timer: BaseTimer, micros: int) -> None:
    at_end = micros == END_OF_INPUT
    timer.set(GlobalWindow().max_timestamp() if at_end else Timestamp(micros=micros))


class SelectFn(beam.DoFn):
    """From chunks of auctions, keyed by publisher, to decisions, lifts, selections and rejections.

    With segments, each of a publisher's has a key of its own; see schemas/segments.py.
    Each call loads its own key's state, learns whatever `trigger` says is due, and stores the
    state. With `emit_changes`, it then also emits what it wrote, for the sink to checkpoint.
    """

    def __init__(self, settings: Settings, trigger: Trigger, emit_changes: bool = False) -> None:
        self._settings, self._trigger, self._emit_changes = settings, trigger, emit_changes
        self._switches = Metrics.counter("ftbi", "switches")
        self._late = Metrics.counter("ftbi", "rows_late")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def setup(self) -> None:
        self._engine = engine_for(self._settings)

    def process(  # type: ignore[override]
        self,
        element: Element,
        weights: Value = _WEIGHTS,
        policy: Value = _POLICY,
        baselines: Value = _BASELINES,
        schedule: Value = _SCHEDULE,
        soon: Bag = _SOON,
        later: Bag = _LATER,
        f0: Bag = _FLIGHT[0],
        f1: Bag = _FLIGHT[1],
        f2: Bag = _FLIGHT[2],
        f3: Bag = _FLIGHT[3],
        f4: Bag = _FLIGHT[4],
        f5: Bag = _FLIGHT[5],
        timer: BaseTimer = _TIMER,
    ) -> Iterator[Any]:
        name, message = element[0], decode(element[1])
        if isinstance(message, Marker):
            yield message
            return
        cells = Cells(weights, policy, baselines, schedule, soon, later, f0, f1, f2, f3, f4, f5)
        if changes := StateChanges(name) if self._emit_changes else None:
            cells = changes.recording(cells)
        publisher, set_timer = Publisher(name, cells, self._engine), partial(_set_timer, timer)
        if isinstance(message, StateChanges):  # From a snapshot.
            message.apply_to(cells)
        elif isinstance(message, LearnedState):
            outputs = self._trigger.on_learned(publisher, message.load(), set_timer)
            yield from map(self._count, outputs)
        else:
            yield from map(self._count, self._trigger.on_chunk(publisher, message, set_timer))
        if changes:
            yield changes

    @on_timer(_RELEASE)
    def release(
        self,
        name: str = _KEY,
        weights: Value = _WEIGHTS,
        policy: Value = _POLICY,
        baselines: Value = _BASELINES,
        schedule: Value = _SCHEDULE,
        soon: Bag = _SOON,
        later: Bag = _LATER,
        f0: Bag = _FLIGHT[0],
        f1: Bag = _FLIGHT[1],
        f2: Bag = _FLIGHT[2],
        f3: Bag = _FLIGHT[3],
        f4: Bag = _FLIGHT[4],
        f5: Bag = _FLIGHT[5],
        timer: BaseTimer = _TIMER,
    ) -> Iterator[Output | CarriedRows]:
        cells = Cells(weights, policy, baselines, schedule, soon, later, f0, f1, f2, f3, f4, f5)
        publisher, set_timer = Publisher(name, cells, self._engine), partial(_set_timer, timer)
        yield from map(self._count, self._trigger.on_timer(publisher, set_timer))

    def _count(self, output: Output | CarriedRows) -> Output | CarriedRows:
        if isinstance(output, Decisions):
            self._switches.inc(output.switches)
        elif isinstance(output, Rejections):
            self._rejected.inc(len(output.records))
            self._late.inc(output.late)
        return output
