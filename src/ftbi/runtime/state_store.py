"""Load a PublisherState from its cells, and store it back."""

from collections.abc import Sequence

from ..engine.delay import OPEN_BLOCK_BYTES, blocks_needed
from ..engine.state import EMPTY_STATE, DelayBlock, PublisherState
from ..schemas.settings import ALWAYS_RUN, Settings
from .cells import DELAY_RING_SIZE, Cells
from .migrations.state import migrate
from .serialization import from_parts, join_parts, policy_part, split_parts, to_parts, version_of


def _ring_indexes(blocks: Sequence[DelayBlock]) -> set[int]:
    return {block.number % DELAY_RING_SIZE for block in blocks if block.number >= 0}


class StateStore:
    """A full block of the delay queue is written once, and read only when it is needed."""

    def __init__(self, cells: Cells, settings: Settings) -> None:
        self._cells, self._settings = cells, settings
        self._policy_cells = {policy_part("ftbi"): cells.weights}
        if settings.policy not in ALWAYS_RUN:
            self._policy_cells[policy_part(settings.policy)] = cells.policy
        self._loaded = EMPTY_STATE

    def load(self, until: int) -> PublisherState:
        """With the part of the delay queue that the auctions before `until` need."""
        policies = {name: cell.read() or b"" for name, cell in self._policy_cells.items()}
        if not (any(policies.values()) and (baselines := self._cells.baselines.read())):
            return EMPTY_STATE
        if version_of(baselines) == 1:
            self._loaded = migrate(policies[policy_part("ftbi")], baselines, self._settings)
            return self._loaded
        state = from_parts(split_parts(baselines) | policies)
        if queue := state.delay_queue:
            needed = blocks_needed(queue, until - self._settings.delay_micros)
            state = state._replace(delay_queue=(*self._read(queue[:needed]), *queue[needed:]))
        self._loaded = state
        return state

    def store(self, state: PublisherState) -> None:
        if state is self._loaded:
            return
        parts = to_parts(state._replace(delay_queue=self._write_full_blocks(state.delay_queue)))
        for name, cell in self._policy_cells.items():
            cell.write(saved) if (saved := parts.pop(name, b"")) else cell.clear()
        if state.policies:
            self._cells.baselines.write(join_parts(parts))
        else:
            self._cells.baselines.clear()

    def store_weights(self, state: PublisherState) -> None:
        """For the end of a batch. No call reads the cells again, so the rest is not written."""
        if weights := state.policies.get("ftbi"):
            self._cells.weights.write(weights)

    def _read(self, blocks: Sequence[DelayBlock]) -> list[DelayBlock]:
        # A bag has no order, so each block in it begins with its number.
        bags = map(self._cells.delay_ring, _ring_indexes(blocks))
        stored = {value[:8]: value for bag in bags for value in bag.read()}
        return [
            block._replace(rows=stored[block.number.to_bytes(8)][8:])
            if block.number >= 0
            else block
            for block in blocks
        ]

    def _write_full_blocks(self, blocks: Sequence[DelayBlock]) -> tuple[DelayBlock, ...]:
        """Clear the ring's cells whose blocks have all been dequeued, then add the new blocks."""
        before = self._loaded.delay_queue
        for index in _ring_indexes(before) - _ring_indexes(blocks):
            self._cells.delay_ring(index).clear()
        # The queue spans the delay at most, so a cell is empty again before the ring reaches it.
        span = self._settings.delay_micros // (DELAY_RING_SIZE - 2) + 1
        sequence = max((block.number for block in before), default=0) // DELAY_RING_SIZE
        written = []
        for block in blocks:
            is_full = len(block.rows) >= OPEN_BLOCK_BYTES or block is not blocks[-1]
            if block.number < 0 and is_full:
                sequence, index = sequence + 1, block.latest // span % DELAY_RING_SIZE
                block = block._replace(number=sequence * DELAY_RING_SIZE + index)
                self._cells.delay_ring(index).add(block.number.to_bytes(8) + block.rows)
            written.append(block)
        return tuple(written)
