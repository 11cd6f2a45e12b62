"""The running sums of one publisher and day: all that a lift record holds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, Records, kernel
from ..kernels.packed_state import PackedStates, restore, store
from ..learners.interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT
from ..schemas.records import ALGORITHM_SUMS, BASELINES, HOUR_TRAFFIC, LARGEST, unit_width
from .curve import BIN_WORDS, LEAD_WORDS, MAX_BINS, Curve, bins_of, leads_of, merge_bins, pad_bins
from .policies import Served
from .unpacking import Unpacked

_COUNTS = (
    *("day", "first_timestamp", "last_timestamp", "auctions", "duplicates", "ad_unit_rows"),
    *("switches", "unfilled", "selected", "ftbi", "auto", "ftl", "policy"),
    "bin_shift",  # A bin of the curve has 2 ** this many auctions.
    *("winner", "winner_time"),  # Of the latest auction that had one.
    *("tied", "pairs_within", "same_within", "pairs_across", "same_across"),
)
SCALARS = np.dtype([*((name, np.int64) for name in _COUNTS), ("anh", np.float64)])
DIFFERENCE = np.dtype([("sizes", np.float64), ("squares", np.float64)])
ALGORITHM = np.dtype([(name, np.float64) for name in ALGORITHM_SUMS])
ABSENCE = np.dtype([("auctions", np.int64), ("first", np.int64), ("last", np.int64)])
OF_TOTALS = np.dtype([(name, np.int64) for name in ("requests", "revision")])
_FTBI, _AUTO, _FTL, _ANH, _EVEN = range(_FIRST_ALGORITHM := len(BASELINES))


class DaySums(NamedTuple):
    """Stored as plain arrays, which the dtypes above describe. Only ever append an array."""

    scalars: np.ndarray
    totals: np.ndarray
    """Each algorithm's revenue."""
    differences: np.ndarray
    """Of the policy's revenue from each of BASELINES', and then each algorithm's."""
    draws: np.ndarray
    absences: np.ndarray
    bins: np.ndarray
    served: np.ndarray
    leads: np.ndarray
    hours: np.ndarray
    """State from an earlier release lacks the arrays from here on, so they miss its auctions."""
    algorithms: np.ndarray
    kind_sums: np.ndarray
    """Laid out by the kind of log, which also fills `draws`, `hours`, `algorithms` and `units`."""
    units: np.ndarray
    """A row for each bucket, once an auction has named its unit."""
    largest: np.ndarray
    """The auction that counts for most in any algorithm's total; see LARGEST."""
    of_totals: np.ndarray
    period_sums: np.ndarray
    """Empty for other kinds. The `auctions` in the `scalars` of totals are periods."""

    @classmethod
    def empty(cls, algorithms: int) -> "DaySums":
        scalars = np.zeros(1, SCALARS)
        scalars["winner"] = -1
        return cls(
            scalars.view(np.int64),
            np.zeros(algorithms, np.int64),
            np.zeros(_FIRST_ALGORITHM + algorithms, DIFFERENCE).view(np.float64),
            np.zeros(0),
            np.zeros(algorithms, ABSENCE).view(np.int64),
            np.zeros((0, BIN_WORDS), np.int64),
            np.zeros((0, algorithms), np.int64),
            np.zeros((0, LEAD_WORDS * (algorithms - 1)), np.int64),
            np.zeros((0, HOUR_TRAFFIC + algorithms)),
            np.zeros(algorithms, ALGORITHM).view(np.float64),
            np.zeros(0),
            np.zeros((0, unit_width(algorithms))),
            np.zeros(len(LARGEST), np.int64),
            np.zeros(0, np.int64),
            np.zeros(0),
        )


class Summed(NamedTuple):
    open_days: PackedStates
    """Each publisher's latest day."""
    closed_days: PackedStates
    closed_publishers: np.ndarray


@kernel()
def restore_sums(words: np.ndarray, empty: DaySums) -> DaySums:
    return DaySums(*restore(words, empty))


@kernel()
def _store_sums(words: np.ndarray, at: Long, sums: DaySums) -> tuple[np.ndarray, Long]:
    return store(words, at, sums)


@kernel(inline="always")
def _add_difference(differences: np.ndarray, baseline: int, difference: float) -> None:
    differences[baseline].sizes += abs(difference)
    differences[baseline].squares += difference * difference


@kernel()
def _add_common_sums(
    sums: DaySums,
    day: np.void,
    d: Long,
    previous: Long,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> DaySums:
    """Update the sums that all kinds share. `previous` was served just before its auctions."""
    scalars, totals, revenue = sums.scalars.view(SCALARS)[0], sums.totals, columns.revenue
    differences: Records = sums.differences.view(DIFFERENCE)
    absences, algorithms = sums.absences.view(ABSENCE), len(totals)
    curve = Curve(pad_bins(sums.bins), pad_bins(sums.served), pad_bins(sums.leads))
    bins, leads, reasons = bins_of(curve), leads_of(curve), served.reasons
    start, end = np.uint64(day["start"]), np.uint64(day["end"])
    if day["opens"]:
        scalars.day, scalars.first_timestamp = day["number"], columns.timestamps[start]
    for i in range(start, end):
        row = np.uint64(i + np.uint64(d))
        now, choice = columns.timestamps[i], np.uint8(served.policy[row])
        earned, low, high, winner = revenue[i, choice], revenue[i, 0], revenue[i, 0], 0
        for k in range(algorithms):
            totals[k] += revenue[i, k]
            winner = k if revenue[i, k] > high else winner
            low, high = min(low, revenue[i, k]), max(high, revenue[i, k])
        if max(high, -low) > sums.largest[0]:
            amount = columns.earned[i] if len(columns.earned) else high if high >= -low else low
            sums.largest[0], sums.largest[1], sums.largest[2] = max(high, -low), amount, now
        # Measured from the lowest revenue, so that equal revenues differ by exactly zero.
        hedged = even = 0.0
        for k in range(algorithms):
            hedged += served.mixtures[row, k] * (revenue[i, k] - low)
            even += revenue[i, k] - low
            _add_difference(differences, _FIRST_ALGORITHM + k, float(earned - revenue[i, k]))
        ftbi = revenue[i, np.uint8(served.ftbi[row])]
        auto = revenue[i, np.uint8(served.auto[row])]
        ftl = revenue[i, np.uint8(served.ftl[row])]
        scalars.policy += earned
        scalars.ftbi += ftbi
        scalars.auto += auto
        scalars.ftl += ftl
        scalars.anh += low + hedged
        _add_difference(differences, _FTBI, float(earned - ftbi))
        _add_difference(differences, _AUTO, float(earned - auto))
        _add_difference(differences, _FTL, float(earned - ftl))
        _add_difference(differences, _ANH, earned - low - hedged)
        _add_difference(differences, _EVEN, earned - low - even / algorithms)
        for k in range(algorithms if columns.absent[i] else 0):
            if columns.absent[i] >> k & 1:
                absence = absences[k]
                absence.first, absence.last = absence.first if absence.auctions else now, now
                absence.auctions += 1

        index = scalars.auctions
        scalars.auctions += 1
        scalars.duplicates += auctions[i].duplicates
        scalars.ad_unit_rows += auctions[i].rows - 1
        scalars.unfilled += low == 0 and high == 0
        scalars.tied += index > 0 and now == scalars.last_timestamp
        scalars.last_timestamp = now
        if low < high:
            within, across = now == scalars.winner_time, now != scalars.winner_time
            if scalars.winner >= 0:
                scalars.pairs_within += within
                scalars.pairs_across += across
                scalars.same_within += within and winner == scalars.winner
                scalars.same_across += across and winner == scalars.winner
            scalars.winner, scalars.winner_time = winner, now

        if index >> scalars.bin_shift == MAX_BINS:
            merge_bins(curve)
            scalars.bin_shift += 1
        s = np.uint64(index >> scalars.bin_shift)
        current, opens = bins[s], index & ((1 << scalars.bin_shift) - 1) == 0
        current.end = now
        curve.served[s, choice] += 1
        for k in range(1, algorithms):
            lead = leads[s, k - 1]
            lead.last = totals[k] - totals[0]
            if opens or lead.last < lead.low:
                lead.low, lead.low_time = lead.last, now
            if opens or lead.last > lead.high:
                lead.high, lead.high_time = lead.last, now
        if previous >= 0 and choice != previous:
            scalars.switches += 1
            current.switches += 1
            current.switch_time, current.to = now, choice
            current.rule, current.weight = reasons[row, RULE], reasons[row, WEIGHT]
            current.evidence = served.evidence[row] + 1 - max(reasons[row, START], 1)
            begun = reasons[row, START] > 0 and current.evidence > 0
            current.began = (
                reasons[row, BEGAN] if begun and reasons[row, BEGAN] != NOT_BEGUN else now
            )
        previous = np.int64(choice)
    scalars.selected = served.policy[day["end"] + d]
    used = ((scalars.auctions - 1) >> scalars.bin_shift) + 1
    used_bins = curve.bins[:used], curve.served[:used], curve.leads[:used]
    return DaySums(*sums[:5], *used_bins, *sums[8:])


@kernel(inline="always")
def sum_days(
    add_kind_sums: Callable[[DaySums, np.void, Long, Unpacked, Served], DaySums],
    empty: DaySums,
    saved: PackedStates,
    days: np.ndarray,
    previous: np.ndarray,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> Summed:
    """Add the auctions to their days. A publisher's day closes where its next one opens."""
    words, ends = np.empty(len(saved.words) + 2048, np.int64), np.zeros(len(saved.ends), np.int64)
    closed, closed_ends = np.empty(0, np.int64), np.zeros(len(days) + 1, np.int64)
    owners, count, sums = np.empty(len(days), np.int64), 0, empty
    for d in range(len(days)):
        p = days[d].publisher
        if d == 0 or p != days[d - 1].publisher:
            sums = restore_sums(saved.words[saved.ends[p] : saved.ends[p + 1]], empty)
        if days[d].opens and len(sums.bins):
            closed, closed_ends[count + 1] = _store_sums(closed, closed_ends[count], sums)
            owners[count], count, sums = p, count + 1, restore_sums(saved.words[:0], empty)
        sums = _add_common_sums(sums, days[d], d, previous[d], auctions, columns, served)
        sums = add_kind_sums(sums, days[d], d, columns, served)
        if d + 1 == len(days) or p != days[d + 1].publisher:
            words, ends[p + 1] = _store_sums(words, np.int64(ends[p]), sums)
    return Summed(
        PackedStates(words, ends), PackedStates(closed, closed_ends[: count + 1]), owners[:count]
    )
