"""One publisher's auctions, buffered in state cells until the watermark passes them.

Beam has no portable sorted state, so there are two bags. `soon` has the auctions before the
schedule's horizon, and `later` the rest. A release before the horizon reads only `soon`.
"""

from collections.abc import Iterable

from ..engine.rows import Rows
from ..schemas.chunks import Chunk
from ..schemas.outputs import Rejections
from ..schemas.records import LATE
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL
from .cells import Bag, Cells
from .migrations.rows import upgraded
from .schedule import Schedule

_ROWS_PER_VALUE = 8192  # A runner may limit the size of a value.


class ReorderBuffer:
    def __init__(self, name: str, cells: Cells, schedule: Schedule, settings: Settings) -> None:
        self._name, self._cells, self._schedule, self._settings = name, cells, schedule, settings

    def reject_late(self, chunk: Chunk) -> tuple[Chunk, list[Rejections]]:
        """Returns the chunk without its late rows, and those rows."""
        if chunk.earliest >= self._schedule.released:
            return chunk, []
        rows = self._rows([chunk.rows])
        late = rows.timestamps < self._schedule.released
        rest = rows.where(~late)
        earliest = int(rest.timestamps.min(initial=AFTER_ALL))
        rejected = Rejections(rows.rejections(rows.row_offsets[late], LATE))
        return chunk._replace(earliest=earliest, rows=rest.packed()[self._name]), [rejected]

    def add(self, chunk: Chunk) -> None:
        if not chunk.rows:
            return
        schedule = self._schedule
        schedule.earliest = min(schedule.earliest, chunk.earliest)
        if chunk.earliest < schedule.horizon:
            self._cells.soon.add(chunk.rows)
            schedule.soon_is_empty = False
        else:
            self._cells.later.add(chunk.rows)
            schedule.later_earliest = min(schedule.later_earliest, chunk.earliest)

    def release(self, until: int) -> Rows | None:
        """Remove and return the auctions before `until`. From now on, any such auction is late."""
        schedule, soon, later = self._schedule, self._cells.soon, self._cells.later
        schedule.released = max(until, schedule.released)
        if schedule.earliest >= until:
            return None
        refill = until > schedule.horizon
        bags = [soon] * (not schedule.soon_is_empty) + [later] * refill
        rows = self._rows(value for bag in bags for value in bag.read())
        for bag in bags:
            bag.clear()
        is_due = rows.timestamps < until
        waiting = rows.where(~is_due)
        if refill:
            schedule.set_horizon(waiting.timestamps)
            is_soon = waiting.timestamps < schedule.horizon
            schedule.later_earliest = self._put(later, waiting.where(~is_soon))
            waiting = waiting.where(is_soon)
        soon_earliest = self._put(soon, waiting)
        schedule.earliest = min(soon_earliest, schedule.later_earliest)
        schedule.soon_is_empty = soon_earliest == AFTER_ALL
        return rows.where(is_due)

    def _rows(self, packed: Iterable[bytes]) -> Rows:
        rows = b"".join(upgraded(value, self._settings) for value in packed)
        return Rows.of({self._name: rows}, self._settings)

    def _put(self, bag: Bag, rows: Rows) -> int:
        """Returns the earliest timestamp."""
        for start in range(0, len(rows.row_offsets), _ROWS_PER_VALUE):
            bag.add(rows.packed(rows.row_offsets[start : start + _ROWS_PER_VALUE])[self._name])
        return int(rows.timestamps.min()) if len(rows.row_offsets) else AFTER_ALL
