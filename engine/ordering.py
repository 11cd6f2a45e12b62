"""Put packed rows in order, publisher by publisher, and count each auction once."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..schemas.chunks import drawn_and_bucket
from ..schemas.compiled import Long, kernel
from ..schemas.times import BEFORE_ALL
from ..schemas.varints import get_long, skip_longs
from .rows import ENTRY, SOURCE, Rows, compare_text, id_length, source_at

CONFLICT = "another row has this publisher, timestamp and id, with other amounts"
_SORTED_AT_ONCE = 2_000_000
_DISTINCT, _OTHER_AD_UNIT, _REDELIVERED, _DUPLICATE, _CONFLICT = range(5)

AUCTION = np.dtype(
    [
        ("timestamp", np.int64),
        ("first_row", np.int64),  # In `Ordered.places`. There is a row for each ad unit.
        ("duplicates", np.int64),  # How many equal rows were dropped.
        ("rows", np.int32),
        ("publisher", np.int32),
    ]
)


class Ordered(NamedTuple):
    rows: Rows
    auctions: np.ndarray
    places: np.ndarray
    conflicts: np.ndarray
    """The places of rows that share a kept row's timestamp and id, but not its amounts."""

    def places_of(self, auctions: np.ndarray) -> np.ndarray:
        counts = auctions["rows"]
        firsts = auctions["first_row"] - counts.cumsum() + counts
        return self.places[firsts.repeat(counts) + np.arange(counts.sum())]


@kernel()
def _compare(
    data: np.ndarray, places: np.ndarray, a: Long, b: Long, algorithms: int, width: int
) -> tuple[Long, int]:
    """For two rows with one timestamp: the sign of their order, and how they are related.

    Amounts only rank the versions of one auction: the least total stands, whatever came first.
    Of copies that differ only in a split's unit, one that names a unit stands.
    """
    a_length, a_at = get_long(data, places[a, ENTRY])
    b_length, b_at = get_long(data, places[b, ENTRY])
    order = compare_text(data, a_at, a_length, b_at, b_length)
    if order:
        a_id, b_id = id_length(data, a_at, a_length), id_length(data, b_at, b_length)
        return order, _DISTINCT if compare_text(data, a_at, a_id, b_at, b_id) else _OTHER_AD_UNIT
    a_position, a_at = get_long(data, get_long(data, a_at + a_length)[1])
    b_position, b_at = get_long(data, get_long(data, b_at + b_length)[1])
    relation = _DUPLICATE if a_length else _DISTINCT
    total = by_unit = 0
    if a_length:
        for k in range(width):
            a_value, a_at = get_long(data, a_at)
            b_value, b_at = get_long(data, b_at)
            if k == algorithms:
                a_value, a_bucket = drawn_and_bucket(a_value)
                b_value, b_bucket = drawn_and_bucket(b_value)
                by_unit = b_bucket - a_bucket
            total += a_value - b_value
            order = order if order else a_value - b_value
        if order:
            return total if total else order, _CONFLICT
    if places[a, SOURCE] != places[b, SOURCE]:
        a_at, a_length, _, _ = source_at(data, places[a, SOURCE])
        b_at, b_length, _, _ = source_at(data, places[b, SOURCE])
        order = compare_text(data, a_at, a_length, b_at, b_length)
    order = order if order else a_position - b_position
    return by_unit if by_unit else order, relation if order else _REDELIVERED


@kernel()
def _draw(data: np.ndarray, entry: Long, algorithms: int) -> tuple[Long, Long]:
    length, at = get_long(data, entry)
    drawn, at = get_long(data, skip_longs(data, at + length, algorithms + 2))
    return drawn_and_bucket(drawn)[0], get_long(data, at)[0]


@kernel()
def _sort_tie(
    data: np.ndarray, places: np.ndarray, rows: np.ndarray, algorithms: int, width: int
) -> None:
    """A merge sort, as numba's own sorts take no comparison."""
    n, run = len(rows), 1
    left = np.empty(n, np.int64)
    while run < n:
        for start in range(0, n - run, 2 * run):
            for i in range(run):
                left[i] = rows[start + i]
            i, j, end = 0, start + run, min(start + 2 * run, n)
            while i < run:
                if j < end and _compare(data, places, rows[j], left[i], algorithms, width)[0] < 0:
                    rows[i + j - run] = rows[j]
                    j += 1
                else:
                    rows[i + j - run] = left[i]
                    i += 1
        run *= 2


@kernel()
def _count_each(
    data_ends: np.ndarray, places: np.ndarray, timestamps: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Where each publisher's rows end, and whether each one's are already in order of time."""
    ends, in_order, i = np.empty(len(data_ends), np.int64), True, 0
    for publisher in range(len(ends)):
        before = BEFORE_ALL
        while i < len(places) and places[i, ENTRY] < data_ends[publisher]:
            in_order &= before <= timestamps[i]
            before, i = timestamps[i], i + 1
        ends[publisher] = i
    return ends, in_order


@kernel()
def _by_publisher(ends: np.ndarray, by_time: np.ndarray) -> np.ndarray:
    """The rows of `by_time`, each publisher's together."""
    if len(ends) == 1:
        return by_time
    owners, rows, at = np.empty_like(by_time), np.empty_like(by_time), np.zeros_like(ends)
    for publisher in range(len(ends)):
        at[publisher] = ends[publisher - 1] if publisher else 0
        for row in range(at[publisher], ends[publisher]):
            owners[row] = publisher
    for row in by_time:
        rows[at[owners[row]]] = row
        at[owners[row]] += 1
    return rows


@kernel()
def _settle(
    data: np.ndarray,
    ends: np.ndarray,
    timestamps: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    algorithms: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(rows)
    auctions = np.empty(n, AUCTION)
    kept, conflicts = np.empty((n, 2), np.int64), np.empty((n, 2), np.int64)
    count = used = refused = end = standing = publisher = np.int64(0)
    for i in range(n):
        relation = _DISTINCT
        if i == end:
            while ends[publisher] == i:
                publisher += 1
            while end < ends[publisher] and timestamps[rows[end]] == timestamps[rows[i]]:
                end += 1
            if end - i > 1:
                _sort_tie(data, places, rows[i:end], algorithms, width)
        else:
            relation = _compare(data, places, rows[i - 1], rows[i], algorithms, width)[1]
            if relation == _DUPLICATE or relation == _CONFLICT:  # noqa: SIM109
                relation = _compare(data, places, standing, rows[i], algorithms, width)[1]
        row = rows[i]
        if relation == _OTHER_AD_UNIT and width > algorithms:
            first = _draw(data, places[standing, ENTRY], algorithms)
            relation = (
                relation if first == _draw(data, places[row, ENTRY], algorithms) else _CONFLICT
            )
        if relation == _DISTINCT:
            auction = auctions[count]
            auction.timestamp, auction.publisher = timestamps[row], publisher
            auction.first_row, auction.rows, auction.duplicates = used, 0, 0
            count += 1
        if relation <= _OTHER_AD_UNIT:
            kept[used, ENTRY], kept[used, SOURCE] = places[row, ENTRY], places[row, SOURCE]
            auctions[count - 1].rows += 1
            standing, used = row, used + 1
        elif relation == _DUPLICATE:
            auctions[count - 1].duplicates += 1
        elif relation == _CONFLICT:
            conflicts[refused, ENTRY] = places[row, ENTRY]
            conflicts[refused, SOURCE] = places[row, SOURCE]
            refused += 1
    return auctions[:count], kept[:used], conflicts[:refused]


def put_in_order(rows: Rows) -> Ordered:
    """By timestamp, then id, then source and position. A row delivered twice is one row."""
    ends, in_order = _count_each(rows.data_ends, rows.places, rows.timestamps)
    settled = _settle(
        rows.data,
        ends,
        rows.timestamps,
        rows.places,
        np.arange(len(rows.places)) if in_order else _by_publisher(ends, rows.timestamps.argsort()),
        len(rows.settings.algorithms),
        rows.settings.width,
    )
    return Ordered(rows, *settled)


def time_slices(rows: Rows) -> Iterator[Rows]:
    """The rows in slices of time, so that ordering a huge publisher needs no huge copy."""
    timestamps = rows.timestamps
    if len(timestamps) <= _SORTED_AT_ONCE:
        yield rows
        return
    cuts = np.unique(np.sort(timestamps[::1000])[:: _SORTED_AT_ONCE // 1000])
    slices = np.empty(len(timestamps), np.uint16)
    for start in range(0, len(timestamps), _SORTED_AT_ONCE):
        some = slice(start, start + _SORTED_AT_ONCE)
        slices[some] = np.searchsorted(cuts, timestamps[some], "right")
    order = np.argsort(slices, kind="stable")
    for start, end in pairwise([0, *np.cumsum(np.bincount(slices))]):
        yield rows.where(order[start:end])
