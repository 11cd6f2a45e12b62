"""One publisher's auctions as the bytes that cross the shuffle and wait in state.

A chunk is a head (earliest timestamp, latest timestamp, the sender's watermark) and packed rows.
Packed rows are Avro longs and raw bytes, in entries of two kinds:

    source:   -1 - len(name), name
    auction:  len(id), id, timestamp, position, then `Settings.width` values

An auction belongs to the source before it. Packed rows begin with a source, so any two can be
joined end to end. They take half the room of int64 columns, and cost nothing extra when tiny.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .compiled import Long, kernel
from .times import DAWN, END
from .varints import get_long, put_bytes, put_long

HEAD = struct.Struct("<qqq")


class Chunk(NamedTuple):
    earliest: int = END
    latest: int = DAWN
    watermark: int = DAWN
    rows: bytes = b""

    def to_bytes(self) -> bytes:
        return HEAD.pack(*self[:3]) + self.rows

    @classmethod
    def from_bytes(cls, data: bytes) -> "Chunk":
        earliest, latest, watermark = HEAD.unpack_from(data)
        return cls(earliest, latest, watermark, data[HEAD.size :])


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
) -> tuple:
    # Each group gets room for the worst case. Pages that are never written cost nothing.
    spans = np.zeros((count, 4), np.int64)  # start, end, earliest, latest
    for i in range(len(groups)):
        if groups[i] >= 0:
            spans[groups[i], 1] += id_ends[i + 1] - id_ends[i] + 10 * (3 + values.shape[1])
    size = 0
    for g in range(count):
        room = spans[g, 1] + 10 + len(source) if spans[g, 1] else 0
        spans[g, 0], spans[g, 1], spans[g, 2], spans[g, 3] = size, size, END, DAWN
        size += room
    out = np.empty(size, np.uint8)
    for i in range(len(groups)):
        g = groups[i]
        if g < 0:
            continue
        at, length = spans[g, 1], id_ends[i + 1] - id_ends[i]
        if at == spans[g, 0]:
            at = put_bytes(
                out, put_long(out, at, -1 - len(source)), source, np.int64(0), len(source)
            )
        at = put_bytes(out, put_long(out, at, length), id_bytes, id_ends[i], length)
        at = put_long(out, put_long(out, at, timestamps[i]), positions[i])
        for k in range(values.shape[1]):
            at = put_long(out, at, values[i, k])
        spans[g, 1] = at
        spans[g, 2], spans[g, 3] = min(spans[g, 2], timestamps[i]), max(spans[g, 3], timestamps[i])
    return out, spans


def as_array(data: bytes) -> np.ndarray:
    return np.frombuffer(data, np.uint8)


class Columns(NamedTuple):
    """Checked auctions from one source. `groups` indexes `publishers`; -1 leaves a row out."""

    source: str
    publishers: list[str]
    groups: np.ndarray
    id_ends: np.ndarray
    id_bytes: bytes
    timestamps: np.ndarray
    positions: np.ndarray
    values: np.ndarray

    def chunks(self) -> Iterator[tuple[str, Chunk]]:
        out, spans = _pack(
            self.groups,
            len(self.publishers),
            as_array(self.source.encode(errors="backslashreplace")),
            self.id_ends,
            as_array(self.id_bytes),
            self.timestamps,
            self.positions,
            self.values,
        )
        for name, (start, end, earliest, latest) in zip(
            self.publishers, spans.tolist(), strict=True
        ):
            if end > start:
                yield name, Chunk(earliest, latest, DAWN, out[start:end].tobytes())


def join_chunks(chunks: list[Chunk], watermark: int = DAWN) -> Chunk:
    earliest, latest, _, rows = zip(Chunk(), *chunks, strict=True)
    return Chunk(min(earliest), max(latest), watermark, b"".join(rows))


@kernel()
def index_rows(data: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each auction's timestamp; and where its entry and its source's entry begin."""
    room = len(data) // (3 + width) + 1
    timestamps, places = np.empty(room, np.int64), np.empty((room, 2), np.int64)
    n = at = source = np.int64(0)
    while at < len(data):
        length, body = get_long(data, at)
        if length < 0:
            source, at = at, body - 1 - length
            continue
        places[n, 0], places[n, 1] = at, source
        timestamps[n], at = get_long(data, body + length)
        n += 1
        left = width + 1
        while left:
            left -= data[np.uint64(at)] < 128
            at += 1
    return timestamps[:n], places[:n]


@kernel()
def repack(data: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    """The auctions at `places`, which are in the order that `index_rows` gave, as packed rows."""
    out = np.empty(len(data), np.uint8)
    at, name, name_length = np.int64(0), np.int64(0), np.int64(-1)
    for i in range(len(places)):
        start, source = places[i, 0], places[i, 1]
        if i == 0 or source != places[i - 1, 1]:
            length, body = get_long(data, source)
            length = -1 - length
            if compare_bytes(data, body, length, name, name_length):
                at = put_bytes(out, at, data, source, body + length - source)
                name, name_length = body, length
        length, end = get_long(data, start)
        end += length
        left = width + 2
        while left:
            left -= data[np.uint64(end)] < 128
            end += 1
        at = put_bytes(out, at, data, start, end - start)
    return out[:at]


@kernel()
def compare_bytes(data: np.ndarray, a: Long, a_length: Long, b: Long, b_length: Long) -> Long:
    """Below, at or above zero as the first span sorts before, with or after the second."""
    for i in range(min(a_length, b_length)):
        if data[a + i] != data[b + i]:
            return np.int64(data[a + i]) - np.int64(data[b + i])
    return a_length - b_length


@kernel()
def read_values(data: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    values = np.empty((len(places), width), np.int64)
    for i in range(len(places)):
        length, at = get_long(data, places[i, 0])
        at = get_long(data, get_long(data, at + length)[1])[1]
        for k in range(width):
            values[i, k], at = get_long(data, at)
    return values


def read_auction(data: np.ndarray, place: np.ndarray, width: int) -> tuple[str, str, int, list]:
    """One auction's source, id, position, and its timestamp followed by its values."""
    length, at = get_long(data, int(place[1]))
    source = data[at : at - 1 - length].tobytes().decode()
    length, at = get_long(data, int(place[0]))
    auction_id, at, numbers = data[at : at + length].tobytes().decode(), at + length, []
    for _ in range(width + 2):
        number, at = get_long(data, at)
        numbers.append(number)
    return source, auction_id, numbers.pop(1), numbers
