"""Batch a publisher's rows into large chunks: Beam has a fixed cost for each element."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np

from ..kernels.jit import Records
from ..kernels.varints import copy_spans
from ..schemas.chunks import Chunk, Columns
from ..schemas.times import BEFORE_ALL

_LARGE_CHUNK = 1 << 20
_MAX_BUFFERED = 128 << 20


class Batcher:
    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._ids: defaultdict[str, int] = defaultdict(count().__next__)
        self._packed: list[tuple[np.ndarray, Records]] = []
        self._owners: list[np.ndarray] = []
        self._buffered = 0

    def add(self, auctions: Columns) -> Iterator[tuple[str, Chunk]]:
        """Yields chunks once the buffer is full."""
        packed, spans = auctions.packed()
        owners = np.fromiter(map(self._ids.__getitem__, auctions.publishers), np.int64)
        if (has_rows := spans["end"] > spans["start"]).any():
            self._packed.append((packed, spans[has_rows]))
            self._owners.append(owners[has_rows])
            self._buffered += len(packed)
        if self._buffered > _MAX_BUFFERED:
            yield from self.drain()

    @property
    def publishers(self) -> int:
        return len(self._ids)

    def drain(self) -> Iterator[tuple[str, Chunk]]:
        names, parts, owned = [*self._ids], self._packed, self._owners
        self._reset()
        if not parts:
            return
        owners = np.concatenate(owned)
        order = owners.argsort(kind="stable")
        owners, spans = owners[order], np.concatenate([spans for _, spans in parts])[order]
        ends = np.r_[0, (spans["end"] - spans["start"]).cumsum()]
        out, places = np.empty(ends[-1], np.uint8), ends[order.argsort()]
        while parts:
            packed, part_spans = parts.pop()
            copy_spans(
                out,
                places[-len(part_spans) :],
                packed,
                part_spans["start"],
                part_spans["end"] - part_spans["start"],
            )
            places = places[: -len(part_spans)]
        piece = (ends[:-1] - ends[owners.searchsorted(owners)]) // _LARGE_CHUNK
        firsts = np.flatnonzero(np.r_[True, (np.diff(owners) != 0) | (np.diff(piece) != 0)])
        columns = (
            owners[firsts],
            np.minimum.reduceat(spans["earliest"], firsts),
            np.maximum.reduceat(spans["latest"], firsts),
            ends[firsts],
            ends[np.r_[firsts[1:], len(owners)]],
        )
        for owner, earliest, latest, start, end in zip(*(c.tolist() for c in columns), strict=True):
            yield names[owner], Chunk(earliest, latest, BEFORE_ALL, out[start:end].tobytes())


def coalesce(chunks: Iterable[tuple[str, Chunk]]) -> Iterator[tuple[str, Chunk]]:
    """Join each publisher's small chunks, from several drains of a Batcher."""
    pending: dict[str, Chunk] = {}
    for name, chunk in chunks:
        if earlier := pending.get(name):
            if len(earlier.rows) + len(chunk.rows) > _LARGE_CHUNK:
                yield name, earlier
            else:
                times = min(earlier.earliest, chunk.earliest), max(earlier.latest, chunk.latest)
                chunk = Chunk(*times, rows=earlier.rows + chunk.rows)
        pending[name] = chunk
    yield from pending.items()
