"""A copy of every publisher's cells, for a runner that takes no checkpoints of its own.

It is saved in segments: the whole of it, and then what has changed since the segment before.
"""

import struct
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import cramjam

from .state_cells import MemoryCells, WaitingCells

Cells = TypeVar("Cells", WaitingCells, MemoryCells)
Place = tuple[str, str]
"""A publisher and the name of a cell."""

# The sizes of the two names, how many earlier values stay, and how many follow, each with its size.
_ENTRY, _SIZE = struct.Struct("<HHII"), struct.Struct("<I")
_PIECES_AT_ONCE = 256
_ZSTD: Any = cramjam.zstd  # type: ignore


class Journal:
    def __init__(self) -> None:
        self.cells: dict[Place, list[bytes]] = {}
        self._unchanged: dict[Place, int] = {}
        """For each cell that has changed, how many of its values are in the segments already."""
        self._not_in_the_runner: set[Place] = set()

    @property
    def changed(self) -> bool:
        return bool(self._unchanged)

    def watching(self, publisher: str, cells: Cells) -> Cells:
        """The runner's cells, which first get what was restored for them."""
        return type(cells)(*map(partial(self._watching, publisher), cells._fields, cells))

    def _watching(self, publisher: str, name: str, cell: Any) -> Any:
        if isinstance(cell, tuple):  # Only a delay uses these, so they are wrapped when it does.
            return _Lazy(lambda n: self._watching(publisher, f"{name}_{n}", cell[n]))
        if (place := (publisher, name)) in self._not_in_the_runner:
            self._not_in_the_runner.remove(place)
            for value in self.cells[place]:
                cell.write(value) if hasattr(cell, "write") else cell.add(value)
        return _Watched(self, place, cell)

    def note_add(self, place: Place, value: bytes) -> None:
        values = self.cells.setdefault(place, [])
        self._unchanged.setdefault(place, len(values))
        values.append(value)

    def note_clear(self, place: Place) -> None:
        if self.cells.pop(place, None):
            self._unchanged[place] = 0

    def _entries(self, whole: bool) -> Iterator[bytes]:
        for place, kept in (dict.fromkeys(self.cells, 0) if whole else self._unchanged).items():
            publisher, name, values = (
                place[0].encode(),
                place[1].encode(),
                self.cells.get(place, []),
            )
            yield (
                _ENTRY.pack(len(publisher), len(name), kept, len(values) - kept) + publisher + name
            )
            for value in values[kept:]:
                yield _SIZE.pack(len(value))
                yield value

    def next_segment(self, whole: bool) -> bytes:
        packer = _ZSTD.Compressor(1)
        pieces = self._entries(whole)
        while some := b"".join(islice(pieces, _PIECES_AT_ONCE)):
            packer.compress(some)
        self._unchanged = {}
        return bytes(packer.finish())

    def restore(self, segment: bytes) -> None:
        data, at = memoryview(_ZSTD.decompress(segment)), 0

        def take(size: int) -> bytes:
            nonlocal at
            return bytes(data[at : (at := at + size)])

        while at < len(data):
            publisher, name, kept, added = _ENTRY.unpack(take(_ENTRY.size))
            place = take(publisher).decode(), take(name).decode()
            values = self.cells.pop(place, [])[:kept]
            values += [take(*_SIZE.unpack(take(_SIZE.size))) for _ in range(added)]
            if values:
                self.cells[place] = values
        self._not_in_the_runner = set(self.cells)


class _Lazy:
    def __init__(self, get: Callable[[int], Any]) -> None:
        self._get = get

    def __getitem__(self, number: int) -> Any:
        return self._get(number)


class _Watched:
    """The runner is not troubled about a cell that is known to be empty."""

    __slots__ = "_cell", "_journal", "_place"

    def __init__(self, journal: Journal, place: Place, cell: Any) -> None:
        self._journal, self._place, self._cell = journal, place, cell

    def read(self) -> Any:
        if self._place in self._journal.cells:
            return self._cell.read()
        return None if hasattr(self._cell, "write") else []

    def add(self, value: bytes) -> None:
        self._cell.add(value)
        self._journal.note_add(self._place, value)

    def write(self, value: bytes) -> None:
        self._cell.write(value)
        self._journal.note_clear(self._place)
        self._journal.note_add(self._place, value)

    def clear(self) -> None:
        if self._place in self._journal.cells:
            self._cell.clear()
            self._journal.note_clear(self._place)
