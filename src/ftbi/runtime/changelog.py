"""State changes as data, for the in-process runner, which takes no checkpoints of its own.

The stateful DoFn emits what each call did to its cells. The sink applies that to a copy of all the
cells, and saves the copy in segments: a full one, and then increments.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import cramjam

from .cells import VALUE_CELLS, Cells

# An entry: the lengths of the publisher's name and the cell's, how many of the cell's earlier
# values remain, and how many are appended. Then come the two names, and each value with its length.
_ENTRY, _SIZE = struct.Struct("<HHII"), struct.Struct("<I")
_PIECES_AT_ONCE = 256
_ZSTD: Any = cramjam.zstd  # type: ignore


@dataclass
class StateChanges:
    """To one publisher's cells. Those in `cleared` were emptied before `added` was appended."""

    publisher: str
    cleared: set[str] = field(default_factory=set)
    added: dict[str, list[bytes]] = field(default_factory=dict)

    def recording(self, cells: Cells) -> Cells:
        """The same cells, with each write also recorded here."""
        named = zip(Cells._fields, cells, strict=True)
        recorded: list[Any] = [_RecordedCell(self, name, cell) for name, cell in named]
        return Cells(*recorded)

    def apply_to(self, cells: Cells) -> None:
        for name in self.cleared:
            getattr(cells, name).clear()
        for name, values in self.added.items():
            cell = getattr(cells, name)
            for value in values:
                cell.write(value) if name in VALUE_CELLS else cell.add(value)


class _RecordedCell:
    __slots__ = "_cell", "_changes", "_name"

    def __init__(self, changes: StateChanges, name: str, cell: Any) -> None:
        self._changes, self._name, self._cell = changes, name, cell

    def read(self) -> Any:
        return self._cell.read()

    def add(self, value: bytes) -> None:
        self._cell.add(value)
        self._changes.added.setdefault(self._name, []).append(value)

    def write(self, value: bytes) -> None:
        self._cell.write(value)
        self._changes.cleared.add(self._name)
        self._changes.added[self._name] = [value]

    def clear(self) -> None:
        self._cell.clear()
        self._changes.cleared.add(self._name)
        self._changes.added.pop(self._name, None)


class StateChangelog:
    """The values in every cell that has any, by publisher and cell."""

    def __init__(self) -> None:
        self._values: dict[tuple[str, str], list[bytes]] = {}
        self._dirty: dict[tuple[str, str], int] = {}
        """For each cell that changed since the last segment, how many of its values are saved."""

    @property
    def is_dirty(self) -> bool:
        return bool(self._dirty)

    def apply(self, changes: StateChanges) -> None:
        for name in changes.cleared:
            if self._values.pop(key := (changes.publisher, name), None):
                self._dirty[key] = 0
        for name, added in changes.added.items():
            values = self._values.setdefault(key := (changes.publisher, name), [])
            self._dirty.setdefault(key, len(values))
            values += added

    def contents(self) -> list[StateChanges]:
        """For each publisher, the changes that fill its empty cells."""
        by_publisher: dict[str, StateChanges] = {}
        for (publisher, name), values in self._values.items():
            by_publisher.setdefault(publisher, StateChanges(publisher)).added[name] = values
        return [*by_publisher.values()]

    def _entries(self, full: bool) -> Iterator[bytes]:
        for key, saved in (dict.fromkeys(self._values, 0) if full else self._dirty).items():
            (publisher, name), values = map(str.encode, key), self._values.get(key, [])[saved:]
            yield _ENTRY.pack(len(publisher), len(name), saved, len(values)) + publisher + name
            for value in values:
                yield _SIZE.pack(len(value))
                yield value

    def next_segment(self, full: bool) -> bytes:
        compressor, pieces = _ZSTD.Compressor(1), self._entries(full)
        while data := b"".join(islice(pieces, _PIECES_AT_ONCE)):
            compressor.compress(data)
        self._dirty = {}
        return bytes(compressor.finish())

    def load_segment(self, segment: bytes) -> None:
        data, at = memoryview(_ZSTD.decompress(segment)), 0

        def take(size: int) -> bytes:
            nonlocal at
            return bytes(data[at : (at := at + size)])

        while at < len(data):
            publisher, name, saved, added = _ENTRY.unpack(take(_ENTRY.size))
            key = take(publisher).decode(), take(name).decode()
            values = self._values.pop(key, [])[:saved]
            values += [take(*_SIZE.unpack(take(_SIZE.size))) for _ in range(added)]
            if values:
                self._values[key] = values
