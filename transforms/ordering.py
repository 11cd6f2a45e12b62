"""Put packed auctions in order, and count each once."""

from typing import NamedTuple

import numpy as np

from ..schemas.chunks import compare_bytes
from ..schemas.compiled import Long, kernel
from ..schemas.varints import get_long

_DISTINCT, _REDELIVERED, _DUPLICATE, _CONFLICT = range(4)


class Ordered(NamedTuple):
    timestamps: np.ndarray
    places: np.ndarray
    duplicates: np.ndarray
    """For each auction, how many equal rows were dropped."""
    conflicts: np.ndarray
    """The places of rows that share a kept auction's timestamp and id, but not its amounts."""


@kernel()
def _compare(
    data: np.ndarray, places: np.ndarray, a: Long, b: Long, width: int
) -> tuple[Long, int]:
    """For two rows with one timestamp: the sign of their order, and how they are related.

    Amounts only rank the versions of one auction: the least total stands, whatever came first.
    """
    a_length, a_at = get_long(data, places[a, 0])
    b_length, b_at = get_long(data, places[b, 0])
    order = compare_bytes(data, a_at, a_length, b_at, b_length)
    if order:
        return order, _DISTINCT
    a_position, a_at = get_long(data, get_long(data, a_at + a_length)[1])
    b_position, b_at = get_long(data, get_long(data, b_at + b_length)[1])
    relation = _DUPLICATE if a_length else _DISTINCT
    if a_length:
        total = 0
        for _ in range(width):
            a_value, a_at = get_long(data, a_at)
            b_value, b_at = get_long(data, b_at)
            total += a_value - b_value
            order = order if order else a_value - b_value
        if order:
            return total if total else order, _CONFLICT
    if places[a, 1] != places[b, 1]:
        a_length, a_at = get_long(data, places[a, 1])
        b_length, b_at = get_long(data, places[b, 1])
        order = compare_bytes(data, a_at, -1 - a_length, b_at, -1 - b_length)
    order = order if order else a_position - b_position
    return order, relation if order else _REDELIVERED


@kernel()
def _sort_tie(data: np.ndarray, places: np.ndarray, rows: np.ndarray, width: int) -> None:
    """A merge sort, as numba's own sorts take no comparison."""
    n, run = len(rows), 1
    left = np.empty(n, np.int64)
    while run < n:
        for start in range(0, n - run, 2 * run):
            for i in range(run):
                left[i] = rows[start + i]
            i, j, end = 0, start + run, min(start + 2 * run, n)
            while i < run:
                if j < end and _compare(data, places, rows[j], left[i], width)[0] < 0:
                    rows[i + j - run] = rows[j]
                    j += 1
                else:
                    rows[i + j - run] = left[i]
                    i += 1
        run *= 2


@kernel()
def _settle(
    data: np.ndarray, timestamps: np.ndarray, places: np.ndarray, rows: np.ndarray, width: int
) -> tuple:
    n = len(rows)
    times, kept = np.empty(n, np.int64), np.empty((n, 2), np.int64)
    duplicates, conflicts = np.zeros(n, np.int64), np.empty((n, 2), np.int64)
    count = refused = end = standing = np.int64(0)
    for i in range(n):
        relation = _DISTINCT
        if i == end:
            while end < n and timestamps[rows[end]] == timestamps[rows[i]]:
                end += 1
            if end - i > 1:
                _sort_tie(data, places, rows[i:end], width)
        else:
            relation = _compare(data, places, rows[i - 1], rows[i], width)[1]
            if relation == _DUPLICATE:
                relation = _compare(data, places, standing, rows[i], width)[1]
        row = rows[i]
        if relation == _DISTINCT:
            times[count], standing = timestamps[row], row
            kept[count, 0], kept[count, 1] = places[row, 0], places[row, 1]
            count += 1
        elif relation == _DUPLICATE:
            duplicates[count - 1] += 1
        elif relation == _CONFLICT:
            conflicts[refused, 0], conflicts[refused, 1] = places[row, 0], places[row, 1]
            refused += 1
    return times[:count], kept[:count], duplicates[:count], conflicts[:refused]


def put_in_order(
    data: np.ndarray, timestamps: np.ndarray, places: np.ndarray, width: int
) -> Ordered:
    """By timestamp, then id, then source and position. A row delivered twice is one row."""
    return Ordered(*_settle(data, timestamps, places, np.argsort(timestamps), width))
