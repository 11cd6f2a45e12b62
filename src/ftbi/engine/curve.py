"""A day's cumulative revenue differences, downsampled to a bounded size with their peaks kept.

The day is cut into bins of equally many auctions. When there would be more than MAX_BINS,
neighbours merge. So the curve does not depend on how the auctions were chunked.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.varints import put_long

MAX_BINS = 64


def _integers(*names: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in names])


# From `switch_time` on, these describe the bin's last switch.
BIN = _integers("end", "switches", "switch_time", "to", "rule", "evidence", "weight", "began")
LEAD = _integers("last", "low", "low_time", "high", "high_time")
"""A challenger's lead over the incumbent."""
BIN_WORDS, LEAD_WORDS = BIN.itemsize // 8, LEAD.itemsize // 8


class Curve(NamedTuple):
    """A row for each bin, in int64, which is what a state can hold."""

    bins: np.ndarray
    served: np.ndarray
    """Auctions served by each algorithm."""
    leads: np.ndarray


@kernel(inline="always")
def bins_of(curve: Curve) -> np.ndarray:
    return curve.bins.reshape(curve.bins.size).view(BIN)


@kernel(inline="always")
def leads_of(curve: Curve) -> np.ndarray:
    return curve.leads.view(LEAD)


@kernel()
def pad_bins(used: np.ndarray) -> np.ndarray:
    padded = np.zeros((MAX_BINS, used.shape[1]), np.int64)
    for row in range(len(used)):
        for column in range(used.shape[1]):
            padded[row, column] = used[row, column]
    return padded


@kernel()
def merge_bins(curve: Curve) -> None:
    bins, leads = bins_of(curve), leads_of(curve)
    for first in range(0, MAX_BINS, 2):
        a, b = bins[first], bins[first + 1]
        a.end = b.end
        a.switches += b.switches
        if b.switches:
            a.switch_time, a.to, a.rule = b.switch_time, b.to, b.rule
            a.evidence, a.weight, a.began = b.evidence, b.weight, b.began
        for k in range(curve.served.shape[1]):
            curve.served[first, k] += curve.served[first + 1, k]
        for k in range(leads.shape[1]):
            early, late = leads[first, k], leads[first + 1, k]
            early.last = late.last
            if late.low < early.low:
                early.low, early.low_time = late.low, late.low_time
            if late.high > early.high:
                early.high, early.high_time = late.high, late.high_time
    for table in curve:
        for row in range(MAX_BINS):
            for column in range(table.shape[1]):
                table[row, column] = table[2 * row, column] if 2 * row < MAX_BINS else 0


@kernel()
def put_curve(out: np.ndarray, curve: Curve, first_timestamp: Long) -> Long:
    """The lift record's `curve`, as docs/outputs.md has it. Times become milliseconds."""
    at, before = np.int64(0), first_timestamp // 1000
    bins, leads = bins_of(curve), leads_of(curve)
    for s in range(len(bins)):
        current = bins[s]
        end = current.end // 1000
        at = put_long(out, put_long(out, at, end - before), current.switches)
        before = end
        if current.switches:
            switched = current.switch_time // 1000
            reason = current.to, current.rule, current.evidence, current.weight
            for value in (end - switched, *reason, switched - current.began // 1000):
                at = put_long(out, at, value)
        for k in range(curve.served.shape[1]):
            at = put_long(out, at, curve.served[s, k])
        for k in range(leads.shape[1]):
            lead = leads[s, k]
            at = put_long(out, at, lead.last)
            for peak, time in ((lead.low, lead.low_time), (lead.high, lead.high_time)):
                at = put_long(out, put_long(out, at, peak - lead.last), end - time // 1000)
    return at
