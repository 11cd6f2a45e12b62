"""One publisher's Beam state cells. Their names are stored in savepoints and snapshots."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol


class Value(Protocol):
    """Beam's ReadModifyWriteState."""

    def read(self) -> bytes | None: ...
    def write(self, value: bytes, /) -> None: ...
    def clear(self) -> None: ...


class Bag(Protocol):
    """Beam's BagState."""

    def read(self) -> Iterable[bytes]: ...
    def add(self, value: bytes, /) -> None: ...
    def clear(self) -> None: ...


class Cells(NamedTuple):
    weights: Value
    """FTBI's weights."""
    policy: Value
    """The state of a policy that runs only when it is chosen."""
    baselines: Value
    """The rest of the PublisherState: the other learners, and the open day's sums."""
    schedule: Value
    """A serialized Schedule: the watermark, the timer, and the reorder buffer's bounds."""
    soon: Bag
    later: Bag
    """With `soon`, the reorder buffer: auctions that wait for the watermark."""
    flight_0: Bag
    flight_1: Bag
    flight_2: Bag
    flight_3: Bag
    flight_4: Bag
    flight_5: Bag
    """A ring buffer for the full blocks of the delay queue. Each cell takes a span of time."""

    def delay_ring(self, index: int) -> Bag:
        return getattr(self, f"flight_{index}")


DELAY_RING_SIZE = 6
VALUE_CELLS = frozenset(name for name, kind in Cells.__annotations__.items() if kind is Value)
