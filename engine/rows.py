"""The packed rows of any number of publishers, indexed. schemas/chunks.py has their layout."""

from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..schemas.chunks import MARK, SOURCE_FACTS, as_array, drawn_and_bucket
from ..schemas.compiled import Long, kernel
from ..schemas.records import SHARE_SCALE, Json, Rejection, format_money
from ..schemas.settings import Settings
from ..schemas.times import to_datetime
from ..schemas.varints import get_length, get_long, put_bytes, skip_longs

ENTRY, SOURCE = range(2)
"""A place: where an auction's entry begins, and where its source's does."""
_FACTS_SIZE = SOURCE_FACTS.size


@kernel()
def _index(data: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    room = len(data) // (3 + width) + 1
    timestamps, places = np.empty(room, np.int64), np.empty((room, 2), np.int64)
    n = at = source = np.int64(0)
    while at < len(data):
        length, body = get_length(data, at)
        if length < 0:
            source, at = at, body - 1 - length
            continue
        places[n, ENTRY], places[n, SOURCE] = at, source
        timestamps[n] = get_long(data, body + length)[0]
        at = skip_longs(data, body + length, width + 2)
        n += 1
    return timestamps[:n], places[:n]


@kernel()
def compare_text(data: np.ndarray, a: Long, a_length: Long, b: Long, b_length: Long) -> Long:
    """Below, at or above zero as the first span sorts before, with or after the second.

    MARK sorts first, so that an id's ad units follow one another, and no longer id comes between.
    """
    for i in range(min(a_length, b_length)):
        if data[a + i] != data[b + i]:
            return np.int64((data[a + i] + 1) & MARK) - np.int64((data[b + i] + 1) & MARK)
    return a_length - b_length


@kernel()
def id_length(data: np.ndarray, at: Long, length: Long) -> Long:
    """Without its ad unit."""
    for i in range(length):
        if data[np.uint64(at + i)] == MARK:
            return np.int64(i)
    return length


@kernel()
def source_at(data: np.ndarray, at: Long) -> tuple[Long, Long, Long, Long]:
    """Where its name begins, the name's length, its currency's number and its absent algorithms."""
    length, at = get_long(data, at)
    length = -1 - length
    currency = absent = np.int64(0)
    if length >= _FACTS_SIZE and data[at + length - _FACTS_SIZE] == MARK:
        length -= _FACTS_SIZE
        for i in range(8):
            currency |= np.int64(data[at + length + 1 + i]) << (8 * i)
            absent |= np.int64(data[at + length + 9 + i]) << (8 * i)
    return at, length, currency, absent


@kernel()
def _repack(
    data: np.ndarray, data_ends: np.ndarray, places: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    ends, out = np.zeros(len(data_ends), np.int64), np.empty(0, np.uint8)
    for writing in (False, True):  # The first pass measures.
        at, publisher, name, name_length = np.int64(0), 0, np.int64(0), np.int64(-1)
        for i in range(len(places)):
            start, source = places[i, ENTRY], places[i, SOURCE]
            while start >= data_ends[publisher]:
                publisher, name_length = publisher + 1, np.int64(-1)
            if i == 0 or source != places[i - 1, SOURCE]:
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
    """`timestamps` and `places` have a row for each auction, publisher by publisher."""

    settings: Settings
    publishers: list[str]
    data: np.ndarray
    data_ends: np.ndarray
    """Where each publisher's part of `data` ends."""
    timestamps: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, packed: Mapping[str, bytes], settings: Settings) -> "Rows":
        data, ends = as_array(b"".join(packed.values())), [*accumulate(map(len, packed.values()))]
        return cls.over([*packed], data, ends, settings)

    @classmethod
    def over(
        cls, publishers: list[str], data: np.ndarray, ends: list[int], settings: Settings
    ) -> "Rows":
        data.flags.writeable = False  # Kernels are compiled for one kind of array.
        return cls(
            settings, publishers, data, np.array(ends, np.int64), *_index(data, settings.width)
        )

    def where(self, chosen: np.ndarray) -> "Rows":
        return self._replace(timestamps=self.timestamps[chosen], places=self.places[chosen])

    def owners(self, places: np.ndarray) -> np.ndarray:
        """Indexes into `publishers`."""
        return self.data_ends.searchsorted(places[:, ENTRY], "right")

    def packed(self, places: np.ndarray | None = None) -> dict[str, bytes]:
        """All of these rows as bytes again, or those at `places`."""
        places = self.places if places is None else places
        out, ends = _repack(self.data, self.data_ends, places, self.settings.width)
        spans = zip(self.publishers, pairwise([0, *ends.tolist()]), strict=True)
        return {name: out[start:end].tobytes() for name, (start, end) in spans}

    def rejections(self, places: np.ndarray, reason: str) -> list[Rejection]:
        """A row is given as it was understood; its source and position lead to the original."""
        owners = zip(places.tolist(), self.owners(places).tolist(), strict=True)
        return [
            self._rejection(entry, source, self.publishers[owner], reason)
            for (entry, source), owner in owners
        ]

    def _rejection(self, entry: int, source: int, publisher: str, reason: str) -> Rejection:
        data, names = self.data, self.settings.algorithms
        name, name_length, _, _ = source_at(data, source)
        length, at = get_long(data, entry)
        auction_id, _, unit = data[at : at + length].tobytes().partition(bytes([MARK]))
        at, numbers = at + length, []
        for _ in range(self.settings.width + 2):
            number, at = get_long(data, at)
            numbers.append(number)
        timestamp, position, *values = numbers
        row: Json = {
            "publisher": publisher,
            "timestamp": to_datetime(timestamp).isoformat(),
            "auction_id": auction_id.decode() or None,
        }
        if unit:
            row["ad_unit"] = unit.decode()
        if self.settings.split:
            drawn, share = drawn_and_bucket(values[-2])[0], values[-1] / SHARE_SCALE
            revenue = format_money(round(values[drawn] * share))
            row |= {"algorithm": names[drawn], "share": share, "revenue": revenue}
        else:
            row |= {f"revenue_{n}": format_money(v) for n, v in zip(names, values, strict=True)}
        source_name = data[name : name + name_length].tobytes().decode()
        return Rejection(source=source_name, position=position, reason=reason, row=row)
