"""Learning from a bounded input, which may continue from an earlier replay's state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...engine.learning import Engine, PublisherStates
from ...engine.rows import Rows
from ...engine.state import EMPTY_STATE
from ...schemas.outputs import CarriedRows, Output, Rejections
from ...schemas.records import LATE
from ...schemas.times import AFTER_ALL, BEFORE_ALL
from ..learned import final_state
from ..revisions import close_periods, revise


class BatchRun(NamedTuple):
    keeps_state: bool = False
    """Each publisher's final state is an output."""
    late_before: int = BEFORE_ALL
    """For a publisher with no state: one that earlier rows would continue may have been dropped."""

    def learn(
        self, engine: Engine, rows: Rows, states: PublisherStates
    ) -> Iterator[Output | CarriedRows]:
        """The rows must be later than those of this run's earlier calls."""
        learn = self._learn_totals if engine.settings.period else self._learn_auctions
        return learn(engine, rows, states)

    def _learn_totals(
        self, engine: Engine, rows: Rows, states: PublisherStates
    ) -> Iterator[Output | CarriedRows]:
        earliest = int(rows.timestamps.min(initial=AFTER_ALL))
        for name, packed in rows.packed().items():
            if packed and name in states and not states[name].day_is_reported:
                states[name] = close_periods(states[name], engine.settings, earliest)
            yield from revise(engine, name, packed, states, self.late_before)

    def _learn_auctions(
        self, engine: Engine, rows: Rows, states: PublisherStates
    ) -> Iterator[Output | CarriedRows]:
        before = [states.get(name, EMPTY_STATE) for name in rows.publishers]
        if self.late_before > BEFORE_ALL or any(state.day_is_reported for state in before):
            owners = rows.owners(rows.row_offsets)
            starts = [s.progress.latest + 1 if s.policies else self.late_before for s in before]
            day_end = np.array([state.progress.day_end for state in before], np.int64)
            late = rows.timestamps < np.array(starts, np.int64)[owners]
            if late.any():
                yield Rejections(rows.rejections(rows.row_offsets[late], LATE))
                rows, owners = rows.where(~late), owners[~late]
            for index in np.unique(owners[rows.timestamps < day_end[owners]]).tolist():
                if before[index].day_is_reported:
                    yield CarriedRows(rows.publishers[index], engine.rows_of_day(before[index]))
        if len(rows.timestamps):
            yield from engine.learn(rows, states)

    def finish(self, engine: Engine, states: PublisherStates) -> Iterator[Output]:
        """The last outputs of publishers whose input is complete."""
        yield from engine.final_records(states)
        for name, state in states.items() if self.keeps_state else ():
            if state.policies:
                yield final_state(engine, name, close_periods(state, engine.settings, AFTER_ALL))
