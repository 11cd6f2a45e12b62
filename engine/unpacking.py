"""Ordered auctions as the columns that the policies and the sums read."""

from typing import NamedTuple

import numpy as np

from ..learners.interface import MAX_TURNOVER
from ..schemas.chunks import drawn_and_bucket
from ..schemas.compiled import kernel
from ..schemas.records import SHARE_SCALE
from ..schemas.varints import get_length, get_long, skip_longs
from .rows import ENTRY, SOURCE, source_at


class Unpacked(NamedTuple):
    timestamps: np.ndarray
    revenue: np.ndarray
    drawn: np.ndarray
    shares: np.ndarray
    units: np.ndarray
    """The bucket of what was drawn for, or -1 where the log names nothing."""
    earned: np.ndarray
    """The revenue as it was logged. These four are empty unless the log is a split."""
    absent: np.ndarray
    """A bit for each algorithm that the auction lacked."""
    currencies: np.ndarray
    """0 where none was given, and -1 where an auction's ad units disagree."""


@kernel()
def unpack(
    data: np.ndarray, places: np.ndarray, auctions: np.ndarray, algorithms: int, split: bool
) -> Unpacked:
    """An auction's ad units are added up."""
    n = len(auctions)
    timestamps, revenue = np.empty(n, np.int64), np.zeros((n, algorithms), np.int64)
    drawn, shares = np.empty(n * split, np.int64), np.empty(n * split, np.int64)
    units, earned = np.full(n * split, -1, np.int64), np.zeros(n * split, np.int64)
    absent, currencies = np.zeros(n, np.int64), np.zeros(n, np.int64)
    source, currency, lacking = np.int64(-1), np.int64(0), np.int64(0)
    for i in range(n):
        timestamps[i], first = auctions[i].timestamp, auctions[i].first_row
        for row in range(first, first + auctions[i].rows):
            if places[row, SOURCE] != source:
                source = places[row, SOURCE]
                _, _, currency, lacking = source_at(data, source)
            absent[i] |= lacking
            if currency:
                currencies[i] = currency if currencies[i] in (0, currency) else -1
            length, at = get_length(data, places[row, ENTRY])
            at = skip_longs(data, at + length, np.int64(2))
            estimate = 0  # On a split, all of a row's amounts but one are zero.
            for k in range(algorithms):
                amount, at = get_long(data, at)
                estimate |= amount
                if abs(revenue[i, k]) <= MAX_TURNOVER:  # Refused past that: it must not wrap.
                    revenue[i, k] += amount
            if split:
                draw, at = get_long(data, at)
                drawn[i], bucket = drawn_and_bucket(draw)
                units[i] = max(units[i], bucket)
                shares[i], at = get_long(data, at)
                earned[i] += round(estimate * (shares[i] / SHARE_SCALE))
    return Unpacked(timestamps, revenue, drawn, shares, units, earned, absent, currencies)
