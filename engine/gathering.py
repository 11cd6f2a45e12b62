"""Gather a publisher's rows into large chunks: Beam charges by the element."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np

from ..schemas.chunks import Chunk, Columns
from ..schemas.compiled import Records
from ..schemas.times import BEFORE_ALL
from ..schemas.varints import copy_spans

_LARGE_CHUNK = 1 << 20
_MOST_HELD = 128 << 20


class Gatherer:
    def __init__(self) -> None:
        self._empty()

    def _empty(self) -> None:
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._packed: list[tuple[np.ndarray, Records]] = []
        self._owners: list[np.ndarray] = []
        self._held = 0

    def add(self, auctions: Columns) -> Iterator[tuple[str, Chunk]]:
        """Gives chunks once it holds too much."""
        packed, spans = auctions.packed()
        owners = np.fromiter(map(self._numbers.__getitem__, auctions.publishers), np.int64)
        if (has_rows := spans["end"] > spans["start"]).any():
            self._packed.append((packed, spans[has_rows]))
            self._owners.append(owners[has_rows])
            self._held += len(packed)
        if self._held > _MOST_HELD:
            yield from self.drain()

    @property
    def publishers(self) -> int:
        return len(self._numbers)

    def drain(self) -> Iterator[tuple[str, Chunk]]:
        names, parts, owned = [*self._numbers], self._packed, self._owners
        self._empty()
        if not parts:
            return
        owners = np.concatenate(owned)
        order = owners.argsort(kind="stable")
        owners, spans = owners[order], np.concatenate([spans for _, spans in parts])[order]
        ends = np.r_[0, (spans["end"] - spans["start"]).cumsum()]
        out, places = np.empty(ends[-1], np.uint8), ends[order.argsort()]
        while parts:
            packed, some = parts.pop()
            copy_spans(
                out, places[-len(some) :], packed, some["start"], some["end"] - some["start"]
            )
            places = places[: -len(some)]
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
