"""One publisher's state cells, as any runner keeps them, and its memory in them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from ..schemas.settings import ALWAYS_RUN, Settings
from .delay import OPEN_BLOCK_BYTES, blocks_needed
from .format_one import migrate
from .memory import NOTHING_LEARNED, FlightBlock, Memory
from .saving import from_parts, join_parts, policy_part, split_parts, to_parts, version_of

FLIGHT_CELLS = 6


class Value(Protocol):
    def read(self) -> bytes | None: ...
    def write(self, value: bytes, /) -> None: ...
    def clear(self) -> None: ...


class Bag(Protocol):
    def read(self) -> Iterable[bytes]: ...
    def add(self, value: bytes, /) -> None: ...
    def clear(self) -> None: ...


class WaitingCells(NamedTuple):
    """For auctions that are not due yet."""

    soon: Bag
    later: Bag
    schedule: Value


class MemoryCells(NamedTuple):
    weights: Value
    """FTBI's."""
    baselines: Value
    """Every other part of a Memory, but for the two below."""
    policy: Value
    """The state of a policy that runs only when chosen."""
    flight: Sequence[Bag]
    """Full blocks of auctions in flight. Each cell takes a stretch of time, and they take turns.

    With none, for a runner that caps no value's size, the blocks stay among the baselines.
    """


class MemoryKeeper:
    """Reads a memory, and writes back what has changed: a long delay's blocks are written once."""

    def __init__(self, cells: MemoryCells, settings: Settings) -> None:
        self._cells, self._settings = cells, settings
        self._own_cells = {policy_part("ftbi"): cells.weights}
        if settings.policy not in ALWAYS_RUN:
            self._own_cells[policy_part(settings.policy)] = cells.policy
        self._loaded = NOTHING_LEARNED

    def load(self, until: int) -> Memory:
        """With all that is needed to learn the auctions before `until`."""
        if not (baselines := self._cells.baselines.read()):
            return NOTHING_LEARNED
        if version_of(baselines) == 1:
            self._loaded = migrate(self._cells.weights.read() or b"", baselines, self._settings)
            return self._loaded
        own = {name: cell.read() or b"" for name, cell in self._own_cells.items()}
        memory = from_parts(split_parts(baselines) | own)
        needed = blocks_needed(memory.in_flight, until - self._settings.delay_micros)
        blocks = *self._read(memory.in_flight[:needed]), *memory.in_flight[needed:]
        self._loaded = memory._replace(in_flight=blocks)
        return self._loaded

    def _read(self, blocks: Sequence[FlightBlock]) -> list[FlightBlock]:
        cells = {block.number % FLIGHT_CELLS for block in blocks if block.number >= 0}
        # A bag has no order, so each block in it begins with its number.
        stored = {item[:8]: item for cell in cells for item in self._cells.flight[cell].read()}
        return [
            block._replace(rows=stored[block.number.to_bytes(8)][8:])
            if block.number >= 0
            else block
            for block in blocks
        ]

    def store(self, memory: Memory) -> None:
        if memory is self._loaded:
            return
        parts = to_parts(memory._replace(in_flight=self._set_aside(memory.in_flight)))
        if memory.policies:
            for name, cell in self._own_cells.items():
                cell.write(state) if (state := parts.pop(name, b"")) else cell.clear()
            self._cells.baselines.write(join_parts(parts))
        else:
            for cell in (*self._own_cells.values(), self._cells.baselines):
                cell.clear()

    def store_last(self, memory: Memory) -> None:
        """After a batch's last auction nothing is learned or served, so the weights are enough."""
        if weights := memory.policies.get("ftbi"):
            self._cells.weights.write(weights)

    def _set_aside(self, blocks: Sequence[FlightBlock]) -> tuple[FlightBlock, ...]:
        """Move full blocks to their cells, once those have been cleared of blocks that are over."""
        if not self._cells.flight:
            return tuple(blocks)
        before, after = (
            {block.number % FLIGHT_CELLS for block in some if block.number >= 0}
            for some in (self._loaded.in_flight, blocks)
        )
        for cell in before - after:
            self._cells.flight[cell].clear()
        # What is in flight spans the delay at most, so a cell is empty when its turn comes.
        stretch = self._settings.delay_micros // (FLIGHT_CELLS - 2) + 1
        turn = max((block.number for block in self._loaded.in_flight), default=0) // FLIGHT_CELLS
        placed = []
        for block in blocks:
            if block.number < 0 and (
                len(block.rows) >= OPEN_BLOCK_BYTES or block is not blocks[-1]
            ):
                turn, cell = turn + 1, block.latest // stretch % FLIGHT_CELLS
                block = block._replace(number=turn * FLIGHT_CELLS + cell)
                self._cells.flight[cell].add(block.number.to_bytes(8) + block.rows)
            placed.append(block)
        return tuple(placed)
