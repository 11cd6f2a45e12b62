"""The packed rows of any number of publishers, indexed. schemas/chunks.py has their layout."""

from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.varints import get_length, get_long, put_bytes, skip_longs
from ..schemas.chunks import MARK, as_array
from ..schemas.records import Json, Rejection
from ..schemas.segments import split_key
from ..schemas.settings import Settings
from ..schemas.times import to_datetime
from .entries import ENTRY, SOURCE, compare_text, read_header, source_at
from .kinds import log_kind


@kernel()
def _index(data: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    room = len(data) // (3 + width) + 1
    timestamps, row_offsets = np.empty(room, np.int64), np.empty((room, 2), np.int64)
    n = at = source = np.int64(0)
    while at < len(data):
        length, body = get_length(data, at)
        if length < 0:
            source, at = at, body - 1 - length
            continue
        row_offsets[n, ENTRY], row_offsets[n, SOURCE] = at, source
        timestamps[n] = get_long(data, body + length)[0]
        at = skip_longs(data, body + length, width + 2)
        n += 1
    return timestamps[:n], row_offsets[:n]


@kernel()
def _repack(
    data: np.ndarray, data_ends: np.ndarray, row_offsets: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    ends, out = np.zeros(len(data_ends), np.int64), np.empty(0, np.uint8)
    for writing in (False, True):  # The first pass measures.
        at, publisher, name, name_length = np.int64(0), 0, np.int64(0), np.int64(-1)
        for i in range(len(row_offsets)):
            start, source = row_offsets[i, ENTRY], row_offsets[i, SOURCE]
            while start >= data_ends[publisher]:
                publisher, name_length = publisher + 1, np.int64(-1)
            if i == 0 or source != row_offsets[i - 1, SOURCE]:
                length, body = get_long(data, source)
                if compare_text(data, body, -1 - length, name, name_length):
                    name, name_length = body, -1 - length
                    size = name + name_length - source
                    at = put_bytes(out, at, data, source, size) if writing else at + size
            length, body = get_long(data, start)
            size = skip_longs(data, body + length, width + 2) - start
            ends[publisher] = at = put_bytes(out, at, data, start, size) if writing else at + size
        out = out if writing else np.empty(at, np.uint8)
    for publisher in range(1, len(ends)):
        ends[publisher] = max(ends[publisher], ends[publisher - 1])
    return out, ends


class Rows(NamedTuple):
    """`timestamps` and `row_offsets` have a row for each auction, publisher by publisher."""

    settings: Settings
    publishers: list[str]
    data: np.ndarray
    data_ends: np.ndarray
    """Where each publisher's part of `data` ends."""
    timestamps: np.ndarray
    row_offsets: np.ndarray

    @classmethod
    def of(cls, packed: Mapping[str, bytes], settings: Settings) -> "Rows":
        data, ends = as_array(b"".join(packed.values())), [*accumulate(map(len, packed.values()))]
        data.flags.writeable = False  # Kernels are compiled for read-only arrays alone.
        width = log_kind(settings).width(len(settings.algorithms))
        return cls(settings, [*packed], data, np.array(ends, np.int64), *_index(data, width))

    @property
    def width(self) -> int:
        return log_kind(self.settings).width(len(self.settings.algorithms))

    def where(self, index: np.ndarray) -> "Rows":
        """`index` is a mask or a list of rows. `take` is several times as fast as subscripting."""
        index = index.nonzero()[0] if index.dtype == bool else index
        timestamps, row_offsets = self.timestamps.take(index), self.row_offsets.take(index, axis=0)
        return self._replace(timestamps=timestamps, row_offsets=row_offsets)

    def owners(self, row_offsets: np.ndarray) -> np.ndarray:
        """Each row's publisher, as an index into `publishers`."""
        return self.data_ends.searchsorted(row_offsets[:, ENTRY], "right")

    def packed(self, row_offsets: np.ndarray | None = None) -> dict[str, bytes]:
        """Each publisher's rows as bytes: all of them, or those at `row_offsets`."""
        row_offsets = self.row_offsets if row_offsets is None else row_offsets
        out, ends = _repack(self.data, self.data_ends, row_offsets, self.width)
        spans = zip(self.publishers, pairwise([0, *ends.tolist()]), strict=True)
        return {name: out[start:end].tobytes() for name, (start, end) in spans}

    def rejections(self, row_offsets: np.ndarray, reason: str) -> list[Rejection]:
        """Each has the row as it was parsed; its source and position identify the original."""
        owners = zip(row_offsets.tolist(), self.owners(row_offsets).tolist(), strict=True)
        return [
            self._rejection(entry, source, self.publishers[owner], reason)
            for (entry, source), owner in owners
        ]

    def _rejection(self, entry: int, source: int, key: str, reason: str) -> Rejection:
        data, settings, (publisher, segment) = self.data, self.settings, split_key(key)
        name, name_length, _, _ = source_at(data, source)
        length, at = get_long(data, entry)
        auction_id, _, unit = data[at : at + length].tobytes().partition(bytes([MARK]))
        at, numbers = at + length, []
        for _ in range(self.width + 2):
            number, at = get_long(data, at)
            numbers.append(number)
        timestamp, position, *values = numbers
        row: Json = {
            "publisher": publisher,
            "timestamp": to_datetime(timestamp).isoformat(),
            "auction_id": auction_id.decode() or None,
        }
        if segment is not None:
            row["segment"] = segment
        if unit:
            row["ad_unit"] = unit.decode()
        row |= log_kind(settings).describe_row(
            values, settings.algorithms, read_header(data, source)
        )
        source_name = data[name : name + name_length].tobytes().decode()
        return Rejection(source=source_name, position=position, reason=reason, row=row)
