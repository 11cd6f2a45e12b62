"""Sort each publisher's packed rows, and deduplicate them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.varints import get_long, skip_longs
from ..schemas.chunks import drawn_and_bucket
from ..schemas.times import BEFORE_ALL
from .entries import ENTRY, SOURCE, compare_text, id_length, source_at
from .kinds import log_kind
from .rows import Rows

CONFLICT = "another row has this publisher, timestamp and id, with other amounts"
_MAX_SORT_ROWS = 2_000_000
_DISTINCT, _OTHER_AD_UNIT, _REDELIVERED, _DUPLICATE, _CONFLICT = range(5)

AUCTION = np.dtype(
    [
        ("timestamp", np.int64),
        ("first_row", np.int64),  # In `Ordered.row_offsets`. There is a row for each ad unit.
        ("duplicates", np.int64),  # How many equal rows were dropped.
        ("rows", np.int32),
        ("publisher", np.int32),
    ]
)


class Ordered(NamedTuple):
    rows: Rows
    auctions: np.ndarray
    row_offsets: np.ndarray
    conflicts: np.ndarray
    """Rows that share a kept row's timestamp and id, but not its amounts."""
    revision: int = 0
    replaces_decisions: bool = False
    """Of totals: the revision for their records, and whether some already have decisions."""

    def row_offsets_of(self, auctions: np.ndarray) -> np.ndarray:
        counts = auctions["rows"]
        firsts = auctions["first_row"] - counts.cumsum() + counts
        return self.row_offsets[firsts.repeat(counts) + np.arange(counts.sum())]


@kernel()
def _compare(
    data: np.ndarray, row_offsets: np.ndarray, a: Long, b: Long, draw_column: int, width: int
) -> tuple[Long, int]:
    """For two rows with one timestamp: the sign of their order, and how they are related.

    Amounts only rank the versions of one auction: the smallest total is kept, whichever came first.
    Of copies that differ only in a split's unit, one that names a unit is kept.
    """
    a_length, a_at = get_long(data, row_offsets[a, ENTRY])
    b_length, b_at = get_long(data, row_offsets[b, ENTRY])
    order = compare_text(data, a_at, a_length, b_at, b_length)
    if order:
        a_id, b_id = id_length(data, a_at, a_length), id_length(data, b_at, b_length)
        return order, _DISTINCT if compare_text(data, a_at, a_id, b_at, b_id) else _OTHER_AD_UNIT
    a_position, a_at = get_long(data, get_long(data, a_at + a_length)[1])
    b_position, b_at = get_long(data, get_long(data, b_at + b_length)[1])
    relation = _DUPLICATE if a_length else _DISTINCT
    total = by_unit = 0
    if a_length:
        for k in range(draw_column + 2 if draw_column >= 0 else width):
            a_value, a_at = get_long(data, a_at)
            b_value, b_at = get_long(data, b_at)
            if k == draw_column:
                a_value, a_bucket = drawn_and_bucket(a_value)
                b_value, b_bucket = drawn_and_bucket(b_value)
                by_unit = b_bucket - a_bucket
            else:
                total += a_value - b_value
            order = order if order else a_value - b_value
        if order:
            return total if total else order, _CONFLICT
    if row_offsets[a, SOURCE] != row_offsets[b, SOURCE]:
        a_at, a_length, _, _ = source_at(data, row_offsets[a, SOURCE])
        b_at, b_length, _, _ = source_at(data, row_offsets[b, SOURCE])
        order = compare_text(data, a_at, a_length, b_at, b_length)
    order = order if order else a_position - b_position
    return by_unit if by_unit else order, relation if order else _REDELIVERED


@kernel()
def _read_draw(data: np.ndarray, entry: Long, draw_column: int) -> tuple[Long, Long]:
    length, at = get_long(data, entry)
    drawn, at = get_long(data, skip_longs(data, at + length, draw_column + 2))
    return drawn_and_bucket(drawn)[0], get_long(data, at)[0]


@kernel()
def _sort_tie(
    data: np.ndarray, row_offsets: np.ndarray, rows: np.ndarray, draw_column: int, width: int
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
                if (
                    j < end
                    and _compare(data, row_offsets, rows[j], left[i], draw_column, width)[0] < 0
                ):
                    rows[i + j - run] = rows[j]
                    j += 1
                else:
                    rows[i + j - run] = left[i]
                    i += 1
        run *= 2


@kernel()
def _publisher_ends(
    data_ends: np.ndarray, row_offsets: np.ndarray, timestamps: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Where each publisher's rows end, and whether each one's are already sorted by time."""
    ends, in_order, i = np.empty(len(data_ends), np.int64), True, 0
    for publisher in range(len(ends)):
        before = BEFORE_ALL
        while i < len(row_offsets) and row_offsets[i, ENTRY] < data_ends[publisher]:
            in_order &= before <= timestamps[i]
            before, i = timestamps[i], i + 1
        ends[publisher] = i
    return ends, in_order


@kernel()
def _group_by_publisher(ends: np.ndarray, by_time: np.ndarray) -> np.ndarray:
    """The rows of `by_time`, grouped by publisher in a stable order."""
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
def _deduplicate(
    data: np.ndarray,
    ends: np.ndarray,
    timestamps: np.ndarray,
    row_offsets: np.ndarray,
    rows: np.ndarray,
    draw_column: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(rows)
    auctions = np.empty(n, AUCTION)
    kept, conflicts = np.empty((n, 2), np.int64), np.empty((n, 2), np.int64)
    count = used = rejected = end = last_kept = publisher = np.int64(0)
    for i in range(n):
        relation = _DISTINCT
        if i == end:
            while ends[publisher] == i:
                publisher += 1
            while end < ends[publisher] and timestamps[rows[end]] == timestamps[rows[i]]:
                end += 1
            if end - i > 1:
                _sort_tie(data, row_offsets, rows[i:end], draw_column, width)
        else:
            relation = _compare(data, row_offsets, rows[i - 1], rows[i], draw_column, width)[1]
            if relation == _DUPLICATE or relation == _CONFLICT:  # noqa: SIM109
                relation = _compare(data, row_offsets, last_kept, rows[i], draw_column, width)[1]
        row = rows[i]
        if relation == _OTHER_AD_UNIT and draw_column >= 0:
            first = _read_draw(data, row_offsets[last_kept, ENTRY], draw_column)
            relation = (
                relation
                if first == _read_draw(data, row_offsets[row, ENTRY], draw_column)
                else _CONFLICT
            )
        if relation == _DISTINCT:
            auction = auctions[count]
            auction.timestamp, auction.publisher = timestamps[row], publisher
            auction.first_row, auction.rows, auction.duplicates = used, 0, 0
            count += 1
        if relation <= _OTHER_AD_UNIT:
            kept[used, ENTRY], kept[used, SOURCE] = (
                row_offsets[row, ENTRY],
                row_offsets[row, SOURCE],
            )
            auctions[count - 1].rows += 1
            last_kept, used = row, used + 1
        elif relation == _DUPLICATE:
            auctions[count - 1].duplicates += 1
        elif relation == _CONFLICT:
            conflicts[rejected, ENTRY] = row_offsets[row, ENTRY]
            conflicts[rejected, SOURCE] = row_offsets[row, SOURCE]
            rejected += 1
    return auctions[:count], kept[:used], conflicts[:rejected]


def sort_and_deduplicate(rows: Rows) -> Ordered:
    """By timestamp, then id, then source and position. A row delivered twice is one row."""
    ends, in_order = _publisher_ends(rows.data_ends, rows.row_offsets, rows.timestamps)
    deduplicated = _deduplicate(
        rows.data,
        ends,
        rows.timestamps,
        rows.row_offsets,
        np.arange(len(rows.row_offsets))
        if in_order
        else _group_by_publisher(ends, rows.timestamps.argsort()),
        log_kind(rows.settings).draw_column,
        rows.width,
    )
    return Ordered(rows, *deduplicated)


def time_slices(rows: Rows) -> Iterator[Rows]:
    """The rows in slices of time, so that sorting a huge publisher needs no huge copy."""
    timestamps = rows.timestamps
    if len(timestamps) <= _MAX_SORT_ROWS:
        yield rows
        return
    cuts = np.unique(np.sort(timestamps[::1000])[:: _MAX_SORT_ROWS // 1000])
    slices = np.empty(len(timestamps), np.uint16)
    for start in range(0, len(timestamps), _MAX_SORT_ROWS):
        part = slice(start, start + _MAX_SORT_ROWS)
        slices[part] = np.searchsorted(cuts, timestamps[part], "right")
    order = np.argsort(slices, kind="stable")
    for start, end in pairwise([0, *np.cumsum(np.bincount(slices))]):
        yield rows.where(order[start:end])
