"""Ordered auctions as the columns that the policies and the sums read."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.varints import get_length, get_long, skip_longs
from ..learners.interface import MAX_TURNOVER
from ..schemas.chunks import drawn_and_bucket
from ..schemas.records import SHARE_SCALE
from .entries import ENTRY, SOURCE, source_at


class Unpacked(NamedTuple):
    timestamps: np.ndarray
    revenue: np.ndarray
    """A column for each algorithm. A split's and totals' are in no order until `LogKind.spread`."""
    drawn: np.ndarray
    shares: np.ndarray
    units: np.ndarray
    """The hash bucket of the randomisation unit, or -1 where the log names none."""
    earned: np.ndarray
    """The revenue as it was logged."""
    file_versions: np.ndarray
    """These five are empty unless the rows have draws."""
    absent: np.ndarray
    """A bit for each algorithm that the auction lacked."""
    currencies: np.ndarray
    """0 where none was given, and -1 where an auction's ad units disagree."""
    requests: np.ndarray
    names: np.ndarray
    """Only totals have columns here, beside those of `revenue`. A name is a hash, or 0 for none."""

    def in_columns(self, columns: np.ndarray) -> "Unpacked":
        """With these algorithms alone."""
        requests = self.requests.take(columns, axis=1) if self.requests.size else self.requests
        return self._replace(revenue=self.revenue.take(columns, axis=1), requests=requests)


@kernel()
def unpack(
    data: np.ndarray,
    row_offsets: np.ndarray,
    auctions: np.ndarray,
    algorithms: int,
    with_draws: bool,
) -> Unpacked:
    """Adds up an auction's ad units. `with_draws`: the rows are a split's."""
    n = len(auctions)
    timestamps, revenue = np.empty(n, np.int64), np.zeros((n, algorithms), np.int64)
    drawn, shares = np.empty(n * with_draws, np.int64), np.empty(n * with_draws, np.int64)
    units, earned = np.full(n * with_draws, -1, np.int64), np.zeros(n * with_draws, np.int64)
    versions = np.zeros(n * with_draws, np.int64)
    absent, currencies = np.zeros(n, np.int64), np.zeros(n, np.int64)
    source, currency, absent_mask = np.int64(-1), np.int64(0), np.int64(0)
    for i in range(n):
        timestamps[i], first = auctions[i].timestamp, auctions[i].first_row
        for row in range(first, first + auctions[i].rows):
            if row_offsets[row, SOURCE] != source:
                source = row_offsets[row, SOURCE]
                _, _, currency, absent_mask = source_at(data, source)
            absent[i] |= absent_mask
            if currency:
                currencies[i] = currency if currencies[i] in (0, currency) else -1
            length, at = get_length(data, row_offsets[row, ENTRY])
            at = skip_longs(data, at + length, np.int64(2))
            amount = 0
            for k in range(algorithms):
                amount, at = get_long(data, at)
                if abs(revenue[i, k]) <= MAX_TURNOVER:  # Larger is rejected; it must not wrap.
                    revenue[i, k] += amount
            if with_draws:
                draw, at = get_long(data, at)
                drawn[i], bucket = drawn_and_bucket(draw)
                units[i] = max(units[i], bucket)
                shares[i], at = get_long(data, at)
                versions[i], at = get_long(data, at)
                earned[i] += round(amount * (shares[i] / SHARE_SCALE))
    draws, totals = (
        (drawn, shares, units, earned, versions),
        (np.empty((n, 0)), revenue[:, :0].copy()),
    )
    return Unpacked(timestamps, revenue, *draws, absent, currencies, *totals)
