"""One publisher, for the length of one call of the stateful DoFn: load, learn, store."""

from collections.abc import Callable, Iterator
from functools import cached_property

from ..engine.learning import Engine
from ..engine.rows import Rows
from ..engine.state import PublisherState
from ..monitoring import progress
from ..schemas.outputs import CarriedRows, Output, Rejections, Selections
from ..schemas.records import LATE
from ..schemas.times import AFTER_ALL, BEFORE_ALL
from .cells import Cells
from .reorder_buffer import ReorderBuffer
from .replay.batch_run import BatchRun
from .replay.learn_ahead import LearnedAhead
from .revisions import close_periods, may_close_before, revise
from .schedule import END_OF_INPUT, Schedule
from .state_store import StateStore


class Publisher:
    def __init__(self, name: str, cells: Cells, engine: Engine) -> None:
        self.name, self.cells, self.engine = name, cells, engine
        self.has_state = True
        """False once a release has left the learners' cells empty."""
        self._stored_schedule: bytes | None = None

    @cached_property
    def schedule(self) -> Schedule:
        self._stored_schedule = self.cells.schedule.read()
        return Schedule.load(self._stored_schedule, self.engine.settings)

    @cached_property
    def buffer(self) -> ReorderBuffer:
        return ReorderBuffer(self.name, self.cells, self.schedule, self.engine.settings)

    def store_schedule(self) -> None:
        if (saved := self.schedule.save()) != self._stored_schedule:
            self.cells.schedule.write(saved)

    def start_from(self, state: PublisherState) -> None:
        """Write an earlier replay's state to the learners' empty cells."""
        StateStore(self.cells, self.engine.settings).store(state)

    def learn_batch(
        self,
        batch: BatchRun,
        read_rows: Callable[[], bytes],
        is_last: bool,
        ahead: LearnedAhead | None = None,
    ) -> Iterator[Output | CarriedRows]:
        """Learn all of a batch's auctions in some span of time. Spans must come in order."""
        store = StateStore(self.cells, self.engine.settings)
        states = {self.name: (before := store.load(AFTER_ALL))}
        if ahead and before == ahead.assumed:
            _, outputs, states[self.name], count = ahead
            yield from outputs
        else:
            rows = Rows.of({self.name: read_rows()}, self.engine.settings)
            is_ours = before.policies and not before.day_is_reported and not before.open_periods
            if is_ours and rows.timestamps.min() <= before.progress.latest:
                raise RuntimeError(f"the runner delivered the auctions of {self.name} out of order")
            yield from batch.learn(self.engine, rows, states)
            yield from batch.finish(self.engine, states) if is_last else ()
            count = len(rows.timestamps)
        (store.store_weights if is_last else store.store)(states[self.name])
        progress.report("learned", count)

    def start_stream_from(self, state: PublisherState) -> Iterator[Output]:
        """A runner may deliver the state twice, and after rows from its other readers."""
        engine, schedule = self.engine, self.schedule
        if schedule.has_learned:
            return
        if schedule.released > BEFORE_ALL:
            raise RuntimeError(f"the runner delivered the state of {self.name} after its watermark")
        self.start_from(state)
        if late := self.buffer.release(state.progress.latest + 1):
            yield Rejections(late.rejections(late.row_offsets, LATE))
        schedule.has_learned, schedule.selected = True, state.progress.selected
        schedule.day_end, schedule.expires_at = state.progress.day_end, engine.expires_at(state)
        yield Selections([engine.selection(self.name, state)])

    def start_totals_from(self, state: PublisherState) -> Iterator[Output]:
        """As `start_stream_from`. Rows that came before the state are learned again after it."""
        if self.schedule.has_learned:
            return
        store = StateStore(self.cells, self.engine.settings)
        held = store.load(AFTER_ALL).open_periods
        if held and held.before.policies:
            raise RuntimeError(f"the runner delivered the state of {self.name} after its watermark")
        store.store(state)
        self.schedule.has_learned = True
        yield Selections([self.engine.selection(self.name, state)])
        yield from self.revise(held.rows) if held else ()

    def revise(self, rows: bytes) -> Iterator[Output]:
        """Learn a stream's totals. `schedule.earliest` becomes the time when some can be closed."""
        store = StateStore(self.cells, self.engine.settings)
        states = {self.name: store.load(AFTER_ALL)}
        outputs = revise(self.engine, self.name, rows, states, files_are_whole=False)
        yield from (output for output in outputs if not isinstance(output, CarriedRows))
        yield from self.engine.final_records(states)
        store.store(states[self.name])
        due = may_close_before(states[self.name], self.engine.settings)
        self.schedule.earliest = AFTER_ALL if due == BEFORE_ALL else due

    def close_periods(self, watermark: int) -> None:
        store = StateStore(self.cells, self.engine.settings)
        store.store(close_periods(store.load(AFTER_ALL), self.engine.settings, watermark))
        self.schedule.earliest = AFTER_ALL

    def release(self, until: int) -> Iterator[Output]:
        """Learn a stream's buffered auctions before `until`, and close or expire what is due."""
        engine, name, schedule = self.engine, self.name, self.schedule
        store = StateStore(self.cells, engine.settings)
        states = {name: (before := store.load(until))}
        # A stop flushes auctions ahead of the watermark. A restart recomputes their decisions.
        provisional = until >= END_OF_INPUT
        provisional_from = schedule.earliest if provisional else AFTER_ALL
        if rows := self.buffer.release(until):
            yield from engine.learn(rows, states, provisional)

        state = states[name]
        if state.day_sums:
            day_ended = state.progress.day_end <= until
            report = day_ended or (rows is not None and schedule.report_is_due())
            has_changed = engine.running(state) != engine.running(before)
            if report or has_changed or state.progress.selected != schedule.selected:
                schedule.selected = state.progress.selected
                yield Selections([engine.selection(name, state, provisional_from)])
            if report:
                schedule.reported = until
                yield from engine.running_lifts(states)
            if day_ended:
                state = engine.close_day(state)
        if engine.expires_at(state) <= min(until, END_OF_INPUT):
            state = engine.expire(state)

        schedule.day_end, schedule.expires_at = state.progress.day_end, engine.expires_at(state)
        self.has_state = bool(state.policies)
        store.store(state)
