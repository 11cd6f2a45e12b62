"""One publisher's auctions as the bytes that cross the shuffle and wait in state.

A chunk is a head (earliest timestamp, latest timestamp, the sender's watermark) and packed rows.
Packed rows are Avro longs and raw bytes, in entries of two kinds:

    source:   -1 - length, name [, MARK, the currency's number, a bit for each absent algorithm]
    auction:  length, id [, MARK, ad unit], timestamp, position, then `LogKind.width` values

The values are each algorithm's revenue. A split's are followed by its draw (see `packed_draws`)
and its share.

An auction belongs to the source before it. Packed rows begin with a source, so any two can be
joined end to end. They take half the room of int64 columns, and cost nothing extra when tiny.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.intrinsics import leading_zeros
from ..kernels.jit import Long, Records, kernel
from ..kernels.varints import put_bytes, put_long
from .settings import MAX_ALGORITHMS
from .times import AFTER_ALL, BEFORE_ALL

MARK = 0xFF
"""A byte that UTF-8 never has."""
SOURCE_FACTS = struct.Struct("<BQQ")
_HEAD = struct.Struct("<qqq")
UNIT_BUCKETS = 64
"""How many a split's units are hashed into."""


class Chunk(NamedTuple):
    earliest: int = AFTER_ALL
    latest: int = BEFORE_ALL
    watermark: int = BEFORE_ALL
    rows: bytes = b""

    def to_bytes(self) -> bytes:
        return _HEAD.pack(*self[:3]) + self.rows

    @classmethod
    def from_bytes(cls, data: bytes) -> "Chunk":
        earliest, latest, watermark = _HEAD.unpack_from(data)
        return cls(earliest, latest, watermark, data[_HEAD.size :])


def as_array(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.uint8)


def packed_draws(drawn: np.ndarray, buckets: np.ndarray | int) -> np.ndarray:
    """The algorithm that ran and the unit's bucket, or -1, as one value."""
    return drawn + MAX_ALGORITHMS * (buckets + 1)


@kernel(inline="always")
def drawn_and_bucket(packed: Long) -> tuple[Long, Long]:
    return packed % MAX_ALGORITHMS, packed // MAX_ALGORITHMS - 1


_SPAN = np.dtype([(name, np.int64) for name in ("start", "end", "earliest", "latest")])


@kernel()
def _widest(values: np.ndarray) -> Long:
    """The bytes that the longest of these takes."""
    bits = 1
    for i in range(len(values)):
        bits |= (values[i] << 1) ^ (values[i] >> 63)
    return (70 - leading_zeros(bits)) // 7


@kernel()
def _pack(
    groups: np.ndarray,
    count: int,
    source: np.ndarray,
    id_ends: np.ndarray,
    id_bytes: np.ndarray,
    timestamps: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    # Each row gets room for its id, for the id's length, and for the longest numbers of any row.
    room = np.zeros(count, np.int64)
    widest = (
        3 + _widest(timestamps) + _widest(positions) + values.shape[1] * _widest(values.ravel())
    )
    for i in range(len(groups)):
        if groups[i] >= 0:
            length = id_ends[i + 1] - id_ends[i]
            room[groups[i]] += length + (length >> 20) + widest
    spans: Records = np.empty(count, _SPAN)
    size = 0
    for g in range(count):
        span = spans[g]
        span.start, span.end, span.earliest, span.latest = size, size, AFTER_ALL, BEFORE_ALL
        size += room[g] + 18 + len(source) if room[g] else 0
    out = np.empty(size, np.uint8)
    for i in range(len(groups)):
        if groups[i] < 0:
            continue
        span = spans[groups[i]]
        at, length = span.end, id_ends[i + 1] - id_ends[i]
        if at == span.start:
            at = put_long(out, at, -1 - len(source))
            at = put_bytes(out, at, source, np.int64(0), len(source))
        at = put_bytes(out, put_long(out, at, length), id_bytes, id_ends[i], length)
        at = put_long(out, put_long(out, at, timestamps[i]), positions[i])
        for k in range(values.shape[1]):
            at = put_long(out, at, values[i, k])
        span.end = at
        span.earliest = min(span.earliest, timestamps[i])
        span.latest = max(span.latest, timestamps[i])
    return out, spans


class Columns(NamedTuple):
    """Checked auctions from one source. `groups` indexes `publishers`; -1 leaves a row out."""

    source: str
    publishers: list[str]
    groups: np.ndarray
    id_ends: np.ndarray
    id_bytes: bytes
    """Where a log has a row for each ad unit, an id is followed by MARK and the unit."""
    timestamps: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    absent: tuple[int, ...] = ()
    """The algorithms that these rows lack. Their values are the incumbent's."""
    currency: str | None = None
    """For rows that no reader has held to one currency: the engine does it, by publisher."""

    def _source_entry(self) -> bytes:
        name = self.source.encode(errors="backslashreplace")
        if not (self.absent or self.currency):
            return name
        currency = 1 + zlib.crc32(self.currency.encode()) if self.currency else 0
        return name + SOURCE_FACTS.pack(MARK, currency, sum(1 << k for k in self.absent))

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """Bytes, and for each publisher its `start` and `end` in them, `earliest` and `latest`."""
        return _pack(
            self.groups,
            len(self.publishers),
            as_array(self._source_entry()),
            self.id_ends,
            as_array(self.id_bytes),
            self.timestamps,
            self.positions,
            self.values,
        )

    def chunks(self) -> Iterator[tuple[str, Chunk]]:
        packed, spans = self.packed()
        for name, span in zip(self.publishers, spans.tolist(), strict=True):
            start, end, earliest, latest = span
            if end > start:
                yield name, Chunk(earliest, latest, BEFORE_ALL, packed[start:end].tobytes())
