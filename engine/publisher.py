"""One publisher in a pipeline: its auctions wait in state cells until a clock says they are due."""

from collections.abc import Iterator
from functools import cached_property

from ..schemas.chunks import Chunk
from ..schemas.outputs import Output, Rejections
from ..schemas.records import LATE
from ..schemas.times import AFTER_ALL
from .learning import Engine
from .memory import NOTHING_LEARNED, Memory
from .rows import Rows
from .schedule import Schedule
from .state_cells import WaitingCells


class Publisher:
    """It lives for one bundle at most. Set `memory` before a release, and keep it after."""

    def __init__(self, name: str, engine: Engine, cells: WaitingCells) -> None:
        self.name, self.engine, self.cells = name, engine, cells
        self.memory: Memory = NOTHING_LEARNED
        self.rows_learned = 0
        self._saved: bytes | None = None

    @cached_property
    def schedule(self) -> Schedule:
        self._saved = self.cells.schedule.read()
        return Schedule.load(self._saved, self.engine.settings)

    def save_schedule(self) -> None:
        if (saved := self.schedule.save()) != self._saved:
            self.cells.schedule.write(saved)
            self._saved = saved

    def _rows(self, *packed: bytes) -> Rows:
        return Rows.of({self.name: b"".join(packed)}, self.engine.settings)

    def without_late(self, chunk: Chunk) -> tuple[Chunk, list[Rejections]]:
        if chunk.earliest >= self.schedule.released:
            return chunk, []
        rows = self._rows(chunk.rows)
        late = rows.timestamps < self.schedule.released
        rest = rows.where(~late)
        earliest = int(rest.timestamps.min(initial=AFTER_ALL))
        rejected = Rejections(rows.rejections(rows.places[late], LATE))
        return chunk._replace(earliest=earliest, rows=rest.packed()[self.name]), [rejected]

    def hold(self, chunk: Chunk) -> None:
        if not chunk.rows:
            return
        schedule = self.schedule
        schedule.earliest = min(schedule.earliest, chunk.earliest)
        if chunk.earliest < schedule.horizon:
            self.cells.soon.add(chunk.rows)
            schedule.soon_is_empty = False
        else:
            self.cells.later.add(chunk.rows)
            schedule.later_earliest = min(schedule.later_earliest, chunk.earliest)

    def release_all(self) -> Iterator[Output]:
        """For a batch, all of which waits in `soon`."""
        rows, memories = self._rows(*self.cells.soon.read()), {self.name: self.memory}
        self.cells.soon.clear()
        yield from self.engine.learn(rows, memories)
        self.memory = memories[self.name]
        self.rows_learned += len(rows.timestamps)
        yield from self.engine.last_records(memories)
