"""A whole log's rows, by publisher and time, with neither it nor any publisher held in memory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, count, pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np

from ..engine.rows import Rows
from ..schemas.chunks import Columns, as_array
from ..schemas.settings import Settings
from ..schemas.varints import copy_spans
from .scratch import SIZE, Scratch

_BLOCK_BYTES, _PARTS_IN_A_BLOCK = 32 << 20, 1024
_UNCUT_BYTES, _SLICE_BYTES = 48 << 20, 8 << 20
_SAMPLES_A_SLICE = 256


class Slice(NamedTuple):
    """All of a publisher's rows in a stretch of time."""

    publisher: str
    size: int
    """In bytes."""
    extents: np.ndarray
    """Where its rows lie in the scratch space."""
    first: bool = True
    last: bool = True


class _Part(NamedTuple):
    owners: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    data: np.ndarray


class Spool:
    """Add rows in any order and from any thread. Then take the slices, and read those."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._scratch, self._lock = settings, Scratch(), Lock()
        self._numbers: dict[str, int] = defaultdict(count().__next__)
        self._parts: list[_Part] = []
        self._waiting = 0
        self._owners: list[np.ndarray] = []
        self._extents: list[np.ndarray] = []

    def add(self, auctions: Columns) -> None:
        data, spans = auctions.packed()
        sizes = spans["end"] - spans["start"]
        with self._lock:
            owners = np.fromiter(map(self._numbers.__getitem__, auctions.publishers), np.int64)
            self._parts.append(_Part(owners, spans["start"].copy(), sizes, data))
            self._waiting += sizes.sum()
            if self._waiting >= _BLOCK_BYTES or len(self._parts) >= _PARTS_IN_A_BLOCK:
                self._put_aside()

    def _put_aside(self) -> None:
        """The waiting parts as one block, with each publisher's rows together."""
        sizes, block = np.zeros(len(self._numbers), np.int64), np.empty(self._waiting, np.uint8)
        for part in self._parts:
            sizes[part.owners] += part.sizes
        starts = sizes.cumsum() - sizes
        places = starts.copy()
        for part in self._parts:
            copy_spans(block, places[part.owners], part.data, part.starts, part.sizes)
            places[part.owners] += part.sizes
        self._parts, self._waiting = [], 0
        number, (owners,) = self._scratch.add(block), sizes.nonzero()
        self._owners.append(owners)
        self._extents.append(np.c_[np.full(len(owners), number), starts[owners], sizes[owners]])

    def slices(self) -> list[Slice]:
        """Each publisher's are in order of time, and spread among the others'."""
        self._put_aside()
        owners, names = np.concatenate(self._owners), [*self._numbers]
        extents = np.concatenate(self._extents)[owners.argsort(kind="stable")]
        ends = np.bincount(owners, minlength=len(names)).cumsum()
        size_by = np.append(0, extents[:, SIZE].cumsum())[ends]
        sizes, whole, cut = np.diff(size_by, prepend=0).tolist(), [], []
        for name, size, (start, end) in zip(names, sizes, pairwise([0, *ends]), strict=True):
            if size > _UNCUT_BYTES:
                cut.append(self._cut(Slice(name, size, extents[start:end])))
            elif size:
                whole.append(Slice(name, size, extents[start:end]))
        # The largest go first, so that no core is left alone with one at the end.
        whole.sort(key=lambda one: -one.size)
        return _interleaved([*cut, whole])

    def _in_pieces(self, whole: Slice) -> Iterator[Rows]:
        turns = whole.extents[:, SIZE].cumsum() // _BLOCK_BYTES
        for extents in np.split(whole.extents, np.flatnonzero(np.diff(turns)) + 1):
            yield self.read([Slice(whole.publisher, extents[:, SIZE].sum(), extents)])

    def _cut(self, whole: Slice) -> list[Slice]:
        """One pass samples the timestamps, and a second deals the rows out between cuts."""
        wanted_slices, samples = whole.size // _SLICE_BYTES + 1, []
        for rows in self._in_pieces(whole):
            wanted = len(rows.data) * _SAMPLES_A_SLICE // _SLICE_BYTES + 1
            drawn = np.random.default_rng(len(samples)).integers(len(rows.timestamps), size=wanted)
            samples.append(rows.timestamps[drawn])
        sample = np.sort(np.concatenate(samples))
        cuts = np.unique(sample[np.arange(1, wanted_slices) * len(sample) // wanted_slices])
        dealt: list[list[tuple[int, int, int]]] = [[] for _ in range(len(cuts) + 1)]
        for rows in self._in_pieces(whole):
            turns = cuts.searchsorted(rows.timestamps, "right")
            order = turns.astype(np.min_scalar_type(len(cuts))).argsort(kind="stable")
            for turn, (start, end) in enumerate(pairwise([0, *np.bincount(turns).cumsum()])):
                if start < end:
                    data = rows.packed(rows.places[order[start:end]])[whole.publisher]
                    dealt[turn].append((self._scratch.add(as_array(data)), 0, len(data)))
        tables = [np.array(extents) for extents in dealt if extents]
        return [
            Slice(whole.publisher, int(table[:, SIZE].sum()), table, i == 0, table is tables[-1])
            for i, table in enumerate(tables)
        ]

    def read(self, slices: Sequence[Slice]) -> Rows:
        """Of different publishers."""
        data = self._scratch.read(np.concatenate([one.extents for one in slices]))
        ends = [*accumulate(one.size for one in slices)]
        return Rows.over([one.publisher for one in slices], data, ends, self._settings)

    def close(self) -> None:
        self._parts.clear()
        self._scratch.close()


def _interleaved(queues: list[list[Slice]]) -> list[Slice]:
    """Every queue keeps its order, and all are through at about the same time."""
    placed = []
    for queue in queues:
        done, total = 0, sum(one.size for one in queue)
        for one in queue:
            placed.append((done / total, one))
            done += one.size
    return [one for _, one in sorted(placed, key=lambda pair: pair[0])]
