"""Learn a spool's slices as they are handed in: many publishers in a call, on every core."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from ..engine.learning import Engine, Memories
from ..engine.memory import NOTHING_LEARNED
from ..engine.state_cells import MemoryKeeper
from ..schemas import progress
from ..schemas.cores import CORES
from ..schemas.outputs import Output
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL
from .spool import Slice, Spool

_CALL_BYTES = 2 << 20
_BYTES_AT_ONCE = 96 << 20
"""Of packed rows. Putting them in order takes about four times as much."""


class _Call(NamedTuple):
    slices: list[Slice]
    keepers: dict[str, MemoryKeeper]
    memories: Memories


class SpooledLearning:
    """A publisher's memory is loaded from its cells when a slice comes, and stored after it."""

    def __init__(self, settings: Settings, spool: Spool) -> None:
        self._spool, self._threads = spool, ThreadPoolExecutor(CORES)
        self._engine, self._for_the_large = Engine(settings, two_threads=False), Engine(settings)
        self.slices, self._taken = spool.slices(), 0
        self._next, self._next_bytes = _Call([], {}, {}), 0
        self._running: dict[Future, tuple[_Call, int]] = {}

    def take(self, number: int, keeper: MemoryKeeper) -> Iterator[Output]:
        """Gives the records of whichever slices have been learned meanwhile."""
        if number != self._taken:
            raise RuntimeError(f"slice {number} came in the place of {self._taken}")
        one, self._taken = self.slices[number], number + 1
        name = one.publisher
        memory = NOTHING_LEARNED
        if not one.first:
            if name in self._next.keepers:
                yield from self._start()
            while any(name in call.keepers for call, _ in self._running.values()):
                yield from self._collect()
            memory = keeper.load(AFTER_ALL)
        self._next.slices.append(one)
        self._next.keepers[name], self._next.memories[name] = keeper, memory
        self._next_bytes += one.size
        if self._next_bytes >= _CALL_BYTES:
            yield from self._start()

    def finish(self) -> Iterator[Output]:
        yield from self._start()
        while self._running:
            yield from self._collect()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _start(self) -> Iterator[Output]:
        call, size = self._next, self._next_bytes
        self._next, self._next_bytes = _Call([], {}, {}), 0
        while len(self._running) > 2 * CORES or (
            self._running and size + sum(s for _, s in self._running.values()) > _BYTES_AT_ONCE
        ):
            yield from self._collect()
        if call.slices:
            self._running[self._threads.submit(self._learn, call)] = call, size

    def _collect(self) -> Iterator[Output]:
        for future in wait(self._running, return_when=FIRST_COMPLETED).done:
            (call, _), (outputs, rows) = self._running.pop(future), future.result()
            for one, keeper in zip(call.slices, call.keepers.values(), strict=True):
                (keeper.store_last if one.last else keeper.store)(call.memories[one.publisher])
            progress.tell("learned", rows)
            yield from outputs

    def _learn(self, call: _Call) -> tuple[list[Output], int]:
        rows, memories = self._spool.read(call.slices), call.memories
        # A large publisher's slices wait for one another, and so could leave a core idle.
        whole = all(one.first and one.last for one in call.slices)
        outputs = list((self._engine if whole else self._for_the_large).learn(rows, memories))
        ended = {one.publisher: memories[one.publisher] for one in call.slices if one.last}
        return outputs + self._engine.last_records(ended), len(rows.timestamps)


LOCAL_REPLAYS: dict[str, SpooledLearning] = {}
"""By name, since a runner copies its DoFns even within one process."""
