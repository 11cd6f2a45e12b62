"""One publisher's auctions as the bytes that cross the shuffle and wait in state.

A chunk is a head (earliest timestamp, latest timestamp, the sender's watermark) and packed rows.
Packed rows are Avro longs and raw bytes, in entries of two kinds:

    source:   -1 - length, VERSIONED, the format, a header's size, the header, the source's name
              [, MARK, the currency's number, a bit for each absent algorithm]
    auction:  length, id [, MARK, ad unit], timestamp, position, then `LogKind.width` values

The values of revenue pairs are each algorithm's revenue. A split's and totals' are named below, and
only these have a header, which is a RunningSet. If that has rules, it is the set from which the
auctions were drawn. If not, it names the algorithms whose hashes the rows have.

In format 1 a source begins with its name; see runtime/migrations/rows.py.

An auction belongs to the source before it. Packed rows begin with a source, so any two can be
joined end to end. They take half the room of int64 columns, and cost nothing extra when tiny.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..kernels.intrinsics import leading_zeros
from ..kernels.jit import Long, Records, kernel
from ..kernels.varints import put_bytes, put_long
from .running_sets import RunningSet
from .times import AFTER_ALL, BEFORE_ALL

MARK, VERSIONED = 0xFF, 0xFE
"""Bytes that UTF-8 never has."""
ROWS_VERSION = 2
SOURCE_HEAD = struct.Struct("<BBI")
SOURCE_FACTS = struct.Struct("<BQQ")
_HEAD = struct.Struct("<qqq")
UNIT_BUCKETS = 64
"""How many a split's units are hashed into."""
ESTIMATE, DRAW, SHARE, FILE_VERSION = range(SPLIT_WIDTH := 4)
"""Revenue ÷ share; see `packed_draws`; parts of SHARE_SCALE; the floors file's timestamp, or 0."""
REVENUE, NAME, REQUESTS, PUBLISHED_SHARE, PART, ORIGIN, EXPORT = range(TOTALS_WIDTH := 7)
"""Of totals. NAME is the algorithm's `name_hash`. PUBLISHED_SHARE is 0 unless it stands in for the
requests. PART is a hash of the ad unit and the other dimensions. ORIGIN is NO_FILE, or a hash of
the names of the file's dimensions. EXPORT tells apart exports that have the same file name."""
NO_FILE = 0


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
    """The algorithm that ran and the unit's bucket, or -1, as one value.

    An algorithm is its index in the run's settings, or if they do not name it, its `name_hash`.
    """
    return drawn * (UNIT_BUCKETS + 1) + buckets + 1


@kernel(inline="always")
def drawn_and_bucket(packed: Long) -> tuple[Long, Long]:
    return packed // (UNIT_BUCKETS + 1), packed % (UNIT_BUCKETS + 1) - 1


def source_entry(name: bytes, header: bytes = b"") -> bytes:
    return SOURCE_HEAD.pack(VERSIONED, ROWS_VERSION, len(header)) + header + name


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
    sources: np.ndarray,
    source_ends: np.ndarray,
    of_row: np.ndarray,
    id_ends: np.ndarray,
    id_bytes: np.ndarray,
    timestamps: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`of_row` has each row's source entry. If it is empty, there is only one."""
    # Each row gets room for its id, for the id's length, and for the longest numbers of any row.
    room, current = np.zeros(count, np.int64), np.full(count, -1)
    widest = (
        3 + _widest(timestamps) + _widest(positions) + values.shape[1] * _widest(values.ravel())
    )
    for i in range(len(groups)):
        if groups[i] >= 0:
            length, s = id_ends[i + 1] - id_ends[i], of_row[i] if len(of_row) else 0
            room[groups[i]] += length + (length >> 20) + widest
            if current[groups[i]] != s:
                current[groups[i]] = s
                room[groups[i]] += 18 + source_ends[s + 1] - source_ends[s]
    current[:] = -1
    spans: Records = np.empty(count, _SPAN)
    size = 0
    for g in range(count):
        span = spans[g]
        span.start, span.end, span.earliest, span.latest = size, size, AFTER_ALL, BEFORE_ALL
        size += room[g]
    out = np.empty(size, np.uint8)
    for i in range(len(groups)):
        if groups[i] < 0:
            continue
        span = spans[groups[i]]
        at, length = span.end, id_ends[i + 1] - id_ends[i]
        s = of_row[i] if len(of_row) else 0
        if current[groups[i]] != s:
            current[groups[i]], size = s, source_ends[s + 1] - source_ends[s]
            at = put_bytes(out, put_long(out, at, -1 - size), sources, source_ends[s], size)
        at = put_bytes(out, put_long(out, at, length), id_bytes, id_ends[i], length)
        at = put_long(out, put_long(out, at, timestamps[i]), positions[i])
        for k in range(values.shape[1]):
            at = put_long(out, at, values[i, k])
        span.end = at
        span.earliest = min(span.earliest, timestamps[i])
        span.latest = max(span.latest, timestamps[i])
    return out, spans


class Headers(NamedTuple):
    sets: Sequence[RunningSet] = (RunningSet(()),)
    of_row: np.ndarray = np.empty(0, np.int64)
    """Each row's index into `sets`, unless all have the first."""


class Columns(NamedTuple):
    """Checked auctions from one source. `groups` indexes the keys in `publishers`, or is -1."""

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
    headers: Headers = Headers()

    def _source_bytes(self) -> bytes:
        name = self.source.encode(errors="backslashreplace")
        if not (self.absent or self.currency):
            return name
        currency = 1 + zlib.crc32(self.currency.encode()) if self.currency else 0
        return name + SOURCE_FACTS.pack(MARK, currency, sum(1 << k for k in self.absent))

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """Bytes, and for each publisher its `start` and `end` in them, `earliest` and `latest`."""
        source = self._source_bytes()
        entries = [source_entry(source, each.to_bytes()) for each in self.headers.sets]
        return _pack(
            self.groups,
            len(self.publishers),
            as_array(b"".join(entries)),
            np.array([0, *accumulate(map(len, entries))]),
            self.headers.of_row,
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
