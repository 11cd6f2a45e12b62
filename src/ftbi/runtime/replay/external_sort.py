"""Group a whole log's rows by publisher and time, without holding any publisher in memory."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import count, pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np

from ...engine.rows import Rows
from ...kernels.cores import CORES
from ...kernels.varints import copy_spans
from ...schemas.chunks import Columns
from ...schemas.settings import Settings
from ...schemas.times import AFTER_ALL
from ..learned import LearnedState
from .spill import SIZE, ChunkList, Extent, SpilledChunk, SpillFiles, read_extents

_BLOCK_BYTES, _PARTS_PER_BLOCK = 32 << 20, 1024
_MAX_CHUNK_BYTES, _SLICE_BYTES = (96 << 20) // max(CORES, 2), 8 << 20
"""A publisher with more than the first is sliced by time, into chunks of about the second. Each
core sorts one chunk at a time, in about four times its size."""
_MAX_TOTALS_IN_MEMORY = 64 << 20
"""Totals take more memory to read than auctions, and so long to learn that a disk keeps up."""
_SAMPLES_PER_SLICE = 256
_SMALL_BYTES, _MANY_PUBLISHERS, _GROUP_BYTES, _STATE_BYTES = 256 << 10, 500, 2 << 20, 4096
_WORK_PER_PUBLISHER, _MIN_SHARD_WORK = 40_000, 32 << 20
"""Work is measured in bytes of rows, and each publisher adds a fixed cost."""
_MAX_SHARD_PUBLISHERS = 12_000
"""Beam keeps the handles of every key's cells, about 10 kB, until the bundle ends."""


def _balance(sizes: np.ndarray, cores: int) -> list[np.ndarray]:
    """Shards of indexes into `sizes`. Small publishers are GIL-bound, so they stay together."""
    order = (-sizes).argsort(kind="stable")[: np.count_nonzero(sizes)]
    work = np.append(0, (sizes[order] + _WORK_PER_PUBLISHER).cumsum())
    count = min(max(work[-1] // _MIN_SHARD_WORK, 1), cores)
    shards = (work[:-1] + work[1:]) * count // (2 * max(work[-1], 1))
    return [
        part
        for shard in np.split(order, np.flatnonzero(np.diff(shards)) + 1)
        for part in np.array_split(shard, len(shard) // _MAX_SHARD_PUBLISHERS + 1)
    ]


def _group_small(ids: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The publishers to learn one by one, and groups of small ones, if there are many of those."""
    small = ids[sizes[ids] < _SMALL_BYTES]
    if len(small) < _MANY_PUBLISHERS:
        return ids, []
    groups = (sizes[small] + _STATE_BYTES).cumsum() // _GROUP_BYTES
    return ids[sizes[ids] >= _SMALL_BYTES], np.split(small, np.flatnonzero(np.diff(groups)) + 1)


class _Part(NamedTuple):
    """One call's packed rows, and where each publisher's are."""

    publishers: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    data: np.ndarray


class ExternalSorter:
    """Add rows in any order and from any thread, then call `finish`."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, Lock()
        self._spill = SpillFiles(_MAX_TOTALS_IN_MEMORY if settings.period else None)
        self._ids: dict[str, int] = defaultdict(count().__next__)
        self._parts: list[_Part] = []
        self._buffered = 0
        self._publishers: list[np.ndarray] = []
        self._extents: list[np.ndarray] = []
        self._learned: dict[int, Extent] = {}

    def add(self, auctions: Columns) -> None:
        data, spans = auctions.packed()
        sizes = spans["end"] - spans["start"]
        with self._lock:
            publishers = np.fromiter(map(self._ids.__getitem__, auctions.publishers), np.int64)
            self._parts.append(_Part(publishers, spans["start"].copy(), sizes, data))
            self._buffered += sizes.sum()
            if self._buffered >= _BLOCK_BYTES or len(self._parts) >= _PARTS_PER_BLOCK:
                self._spill_parts()

    def add_learned(self, publisher: str, learned: LearnedState) -> None:
        """The publisher then gets a chunk even if it has no rows."""
        with self._lock:
            self._learned[self._ids[publisher]] = self._spill.append(learned.saved)

    def finish(self, cores: int) -> list[ChunkList]:
        """Divide the publishers into shards of about equal work, which are valid until `close`.

        Each publisher's chunks are in order of time. The rows within a chunk are in no order.
        """
        self._spill_parts()
        publishers, names = np.concatenate(self._publishers), [*self._ids]
        extents = np.concatenate(self._extents)[publishers.argsort(kind="stable")]
        bounds = np.append(0, np.bincount(publishers, minlength=len(names)).cumsum())
        sizes = np.diff(np.append(0, extents[:, SIZE].cumsum())[bounds])
        work = sizes.copy()
        for i, extent in self._learned.items():
            work[i] += extent[SIZE]

        def chunks_of(ids: np.ndarray) -> Iterator[tuple[str, SpilledChunk]]:
            for i, size in zip(ids.tolist(), sizes[ids].tolist(), strict=True):
                first, *later = self._chunks(names[i], size, extents[bounds[i] : bounds[i + 1]])
                yield names[i], first._replace(learned=self._learned.get(i))
                yield from ((names[i], chunk) for chunk in later)

        shards = []
        for ids in _balance(work, cores):
            alone, groups = _group_small(ids, work)
            chunks = [*chunks_of(alone)]
            for members in ([*chunks_of(group)] for group in groups):
                group = self._spill.append_list(members)
                chunks += ((name, chunk._replace(group=group)) for name, chunk in members)
            shards.append(self._spill.append_list(chunks))
        return shards

    def abort(self) -> None:
        """Make every later read of a shard or a chunk fail."""
        self._spill.truncate()

    def close(self) -> None:
        self._parts.clear()
        self._spill.close()

    def _spill_parts(self) -> None:
        """As one block, in which each publisher's rows are contiguous."""
        sizes, block = np.zeros(len(self._ids), np.int64), np.empty(self._buffered, np.uint8)
        for part in self._parts:
            sizes[part.publishers] += part.sizes
        starts = sizes.cumsum() - sizes
        cursors = starts.copy()
        for part in self._parts:
            copy_spans(block, cursors[part.publishers], part.data, part.starts, part.sizes)
            cursors[part.publishers] += part.sizes
        self._parts, self._buffered = [], 0
        (file, offset, _), (present,) = self._spill.append(block.data), sizes.nonzero()
        self._publishers.append(present)
        extents = np.full(len(present), file), offset + starts[present], sizes[present]
        self._extents.append(np.column_stack(extents))

    def _chunks(self, name: str, size: int, extents: np.ndarray) -> list[SpilledChunk]:
        if size <= _MAX_CHUNK_BYTES:
            return [SpilledChunk(extents.tolist(), AFTER_ALL)]
        bounds = self._slice_bounds(name, size // _SLICE_BYTES + 1, extents)
        slices: list[list[Extent]] = [[] for _ in range(len(bounds) + 1)]
        for rows in self._scan(name, extents):
            indexes = bounds.searchsorted(rows.timestamps, "right")
            order = indexes.astype(np.min_scalar_type(len(bounds))).argsort(kind="stable")
            for index, (start, end) in enumerate(pairwise([0, *np.bincount(indexes).cumsum()])):
                if start < end:
                    packed = rows.packed(rows.row_offsets[order[start:end]])[name]
                    slices[index].append(self._spill.append(packed))
        *earlier, last = (
            SpilledChunk(slice_extents, watermark)
            for slice_extents, watermark in zip(slices, [*bounds.tolist(), AFTER_ALL], strict=True)
            if slice_extents
        )
        return [*earlier, last._replace(watermark=AFTER_ALL)]

    def _slice_bounds(self, name: str, slices: int, extents: np.ndarray) -> np.ndarray:
        """Quantiles of a sample of the timestamps."""
        samples = []
        for rows in self._scan(name, extents):
            size = len(rows.data) * _SAMPLES_PER_SLICE // _SLICE_BYTES + 1
            drawn = np.random.default_rng(len(samples)).integers(len(rows.timestamps), size=size)
            samples.append(rows.timestamps[drawn])
        sample = np.sort(np.concatenate(samples))
        return np.unique(sample[np.arange(1, slices) * len(sample) // slices])

    def _scan(self, name: str, extents: np.ndarray) -> Iterator[Rows]:
        """A publisher's rows, about a block at a time."""
        blocks = extents[:, SIZE].cumsum() // _BLOCK_BYTES
        for block in np.split(extents, np.flatnonzero(np.diff(blocks)) + 1):
            yield Rows.of({name: read_extents(block.tolist())}, self._settings)
