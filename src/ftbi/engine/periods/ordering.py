"""Sort rows of totals into periods, and decide which versions of each stand; see docs/totals.md.

A version is a file's rows for one period, or a single row that came in no file. Versions are taken
from the most requests down, and one is superseded if it overlaps any that has been taken.
"""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.varints import get_long
from ...schemas.chunks import (
    EXPORT,
    NAME,
    NO_FILE,
    ORIGIN,
    PART,
    PUBLISHED_SHARE,
    REQUESTS,
    REVENUE,
    TOTALS_WIDTH,
)
from ..entries import ENTRY, SOURCE, source_at
from ..ordering import AUCTION, Ordered
from ..rows import Rows

_POSITION, _FILE = TOTALS_WIDTH, TOTALS_WIDTH + 1


@kernel()
def _decode(data: np.ndarray, row_offsets: np.ndarray) -> np.ndarray:
    """A row for each value, then the positions, and a hash (FNV-1a) that identifies the export."""
    table, source, key = np.empty((_FILE + 1, len(row_offsets)), np.int64), -1, np.uint64(0)
    for i in range(len(row_offsets)):
        if row_offsets[i, SOURCE] != source:
            source, key = row_offsets[i, SOURCE], np.uint64(0xCBF29CE484222325)
            at, length, _, _ = source_at(data, source)
            for byte in data[at : at + length]:
                key = (key ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        length, at = get_long(data, row_offsets[i, ENTRY])
        table[_POSITION, i], at = get_long(data, get_long(data, at + length)[1])
        for column in range(TOTALS_WIDTH):
            table[column, i], at = get_long(data, at)
        table[_FILE, i] = np.int64(key) ^ table[EXPORT, i]
    return table


def in_same_files(rows: Rows, some: np.ndarray) -> np.ndarray:
    """Which rows came in the same file as any in the mask `some`."""
    table = _decode(rows.data, rows.row_offsets)
    return np.isin(table[_FILE], table[_FILE, some]) & (table[ORIGIN] != NO_FILE)


@kernel()
def _take_versions(
    ranked: np.ndarray,
    bounds: np.ndarray,
    periods: np.ndarray,
    table: np.ndarray,
    names: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """Which rows stand. `names` and `units` number the algorithms, and their parts, from 0."""
    stands = np.zeros(len(periods), np.bool_)
    name_taken_in, origins = np.full(names.max() + 1, -1), np.zeros(names.max() + 1, np.int64)
    unit_taken_in, period, by_share = np.full(units.max() + 1, -1), -1, False
    for version in ranked:
        start, end = bounds[version], bounds[version + 1]
        if periods[start] != period:
            period, by_share = periods[start], table[PUBLISHED_SHARE, start] > 0
        overlaps = by_share != (table[PUBLISHED_SHARE, start] > 0)
        for i in range(start, end):
            # Files with different dimensions may have the same requests.
            overlaps |= name_taken_in[names[i]] == period and origins[names[i]] != table[ORIGIN, i]
            overlaps |= unit_taken_in[units[i]] == period
        for i in range(start, start if overlaps else end):
            name_taken_in[names[i]] = unit_taken_in[units[i]] = period
            origins[names[i]], stands[i] = table[ORIGIN, i], True
    return stands


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Whether each row differs from the one before it."""
    changes = np.zeros(len(columns[0]), bool)
    changes[0] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    return changes


def _standing(table: np.ndarray, periods: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(_changes(periods, table[_FILE]) | (table[ORIGIN] == NO_FILE))
    if len(starts) == periods[-1] + 1:
        return np.ones(len(periods), bool)
    requests, revenue = (
        np.add.reduceat(table[c].astype(float), starts) for c in (REQUESTS, REVENUE)
    )
    ranked = np.lexsort((-revenue, -requests, periods[starts]))
    names, units = (np.unique(table[c], return_inverse=True)[1] for c in (NAME, PART))
    units = np.unique(units * (names.max() + 1) + names, return_inverse=True)[1]
    return _take_versions(ranked, np.append(starts, len(periods)), periods, table, names, units)


def resolve_periods(rows: Rows) -> Ordered:
    """An auction for each period, whose duplicates are its superseded rows. It needs some rows."""
    table, owners = _decode(rows.data, rows.row_offsets), rows.owners(rows.row_offsets)
    keys = table[_POSITION], table[_FILE], rows.timestamps, owners
    order = np.lexsort(keys)
    order = order[_changes(*(key[order] for key in keys))]  # A row delivered twice is one row.
    table, owners, timestamps = table.take(order, axis=1), owners[order], rows.timestamps[order]
    begins = _changes(owners, timestamps)
    stands, firsts = _standing(table, begins.cumsum() - 1), np.flatnonzero(begins)

    auctions, kept = np.empty(len(firsts), AUCTION), np.add.reduceat(stands, firsts, dtype=np.int64)
    auctions["timestamp"], auctions["publisher"] = timestamps[firsts], owners[firsts]
    auctions["first_row"], auctions["rows"] = kept.cumsum() - kept, kept
    auctions["duplicates"] = np.diff(firsts, append=len(order)) - kept
    return Ordered(rows, auctions, rows.row_offsets[order[stands]], rows.row_offsets[:0])
