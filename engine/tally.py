"""The running sums of one publisher and day: all that a lift record holds."""

from typing import NamedTuple

import numpy as np

from ..learners.compiled_state import States, restore, store
from ..learners.interface import BEGAN, NOT_BEGUN, RULE, START, WEIGHT
from ..schemas.chunks import UNIT_BUCKETS
from ..schemas.compiled import Long, Records, kernel
from ..schemas.records import BASELINES, DRAW_TESTS, HOUR_TRAFFIC, SHARE_SCALE, unit_width
from ..schemas.settings import Settings
from .curve import (
    LEAD_WORDS,
    STRETCH_WORDS,
    STRETCHES,
    Curve,
    halve,
    leads_of,
    stretches_of,
    with_all_stretches,
)
from .details import ALGORITHM, add_hour_of_pairs, add_pairs, with_hours
from .serving import Served
from .split_sums import DRAW_MEMORIES, GAIN, RUNNING, TEST, add_hour_of_split
from .unpacking import Unpacked

_COUNTS = (
    *("day", "first_timestamp", "last_timestamp", "auctions", "duplicates", "ad_unit_rows"),
    *("switches", "unfilled", "selected", "ftbi", "auto", "ftl", "policy"),
    "stretch_shift",  # A stretch of the curve has 2 ** this many auctions.
    *("winner", "winner_time"),  # Of the latest auction that had one.
    *("tied", "pairs_within", "same_within", "pairs_across", "same_across"),
)
SUMS = np.dtype([*((name, np.int64) for name in _COUNTS), ("anh", np.float64)])
DIFFERENCE = np.dtype([("sizes", np.float64), ("squares", np.float64)])
DRAWS = np.dtype([("count", np.float64), ("weights", np.float64), ("squares", np.float64)])
ABSENCE = np.dtype([("auctions", np.int64), ("first", np.int64), ("last", np.int64)])
_FTBI, _AUTO, _FTL, _ANH, _EVEN = range(_EACH := len(BASELINES))
_RUNNING_END, _GAIN_WORDS = RUNNING.itemsize // 8, GAIN.itemsize // 8
_TESTS_END = _RUNNING_END + len(DRAW_TESTS) * TEST.itemsize // 8


class Tally(NamedTuple):
    """As it is saved: plain arrays, which the types above name. Only ever append an array."""

    sums: np.ndarray
    totals: np.ndarray
    """Each algorithm's revenue."""
    differences: np.ndarray
    """Of the policy's revenue from each of BASELINES', and then each algorithm's."""
    draws: np.ndarray
    absences: np.ndarray
    stretches: np.ndarray
    served: np.ndarray
    leads: np.ndarray
    hours: np.ndarray
    """State from an earlier release lacks this and what follows, which then miss its auctions."""
    algorithms: np.ndarray
    split: np.ndarray
    """The parts of `split_parts`, end to end; empty for revenue pairs."""
    units: np.ndarray
    """A row for each bucket, once an auction has named its unit."""

    @classmethod
    def blank(cls, settings: Settings) -> "Tally":
        algorithms, sums = len(settings.algorithms), np.zeros(1, SUMS)
        sums["winner"] = -1
        split = _TESTS_END + (algorithms + 1) * _GAIN_WORDS + len(DRAW_MEMORIES) * algorithms
        return cls(
            sums.view(np.int64),
            np.zeros(algorithms, np.int64),
            np.zeros(_EACH + algorithms, DIFFERENCE).view(np.float64),
            np.zeros(algorithms * settings.split, DRAWS).view(np.float64),
            np.zeros(algorithms, ABSENCE).view(np.int64),
            np.zeros((0, STRETCH_WORDS), np.int64),
            np.zeros((0, algorithms), np.int64),
            np.zeros((0, LEAD_WORDS * (algorithms - 1)), np.int64),
            np.zeros((0, HOUR_TRAFFIC + algorithms)),
            np.zeros(algorithms, ALGORITHM).view(np.float64),
            np.zeros(split * settings.split),
            np.zeros((0, unit_width(algorithms))),
        )


class Summed(NamedTuple):
    open_days: States
    """Each publisher's last."""
    closed_days: States
    closed_publishers: np.ndarray


@kernel()
def restored(words: np.ndarray, blank: Tally) -> Tally:
    return Tally(*restore(words, blank))


@kernel()
def _stored(words: np.ndarray, at: Long, tally: Tally) -> tuple[np.ndarray, Long]:
    return store(words, at, tally)


@kernel()
def split_parts(tally: Tally) -> tuple[Records, np.ndarray, np.ndarray, np.ndarray]:
    """What is running, the tests of the draws, the gains, and each algorithm's surplus of draws."""
    words, algorithms = tally.split, len(tally.totals)
    gains_end = _TESTS_END + (algorithms + 1) * _GAIN_WORDS
    return (
        words[:_RUNNING_END].view(RUNNING),
        words[_RUNNING_END:_TESTS_END],
        words[_TESTS_END:gains_end],
        words[gains_end:].reshape(len(DRAW_MEMORIES), algorithms),
    )


@kernel()
def _add_details(
    tally: Tally, day: np.void, d: Long, columns: Unpacked, served: Served
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the hours and the units, which may have grown."""
    start, end, units = day["start"], day["end"], tally.units
    each: Records = tally.algorithms.view(ALGORITHM)
    hours, ends = with_hours(tally.hours, day, columns.timestamps[start:end])
    if not len(tally.split):
        add_pairs(each, columns.revenue[start:end])
    elif not len(units) and columns.units[start:end].max() >= 0:
        units = np.zeros((UNIT_BUCKETS, units.shape[1]))
    first = start
    for row in range(max(len(tally.hours) - 1, 0), len(hours)):
        last = start + ends[row]
        if len(tally.split):
            running, tests, gains, surplus = split_parts(tally)
            sums = each, running, tests.view(TEST), gains.view(GAIN), surplus, units
            add_hour_of_split(hours[row], *sums, columns, served, first, last, d)
        else:
            choices = served.policy[first + d : last + d]
            add_hour_of_pairs(hours[row], columns.revenue[first:last], choices)
        first = last
    return hours, units


@kernel(inline="always")
def _differ(differences: np.ndarray, baseline: int, difference: float) -> None:
    differences[baseline].sizes += abs(difference)
    differences[baseline].squares += difference * difference


@kernel()
def _add(
    tally: Tally,
    day: np.void,
    d: Long,
    previous: Long,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> Tally:
    """Add day d's auctions. `previous` is what the one before them was served."""
    sums, totals, revenue = tally.sums.view(SUMS)[0], tally.totals, columns.revenue
    differences: Records = tally.differences.view(DIFFERENCE)
    draws: Records = tally.draws.view(DRAWS)
    absences, algorithms = tally.absences.view(ABSENCE), len(totals)
    curve = Curve(
        with_all_stretches(tally.stretches),
        with_all_stretches(tally.served),
        with_all_stretches(tally.leads),
    )
    stretches, leads, reasons = stretches_of(curve), leads_of(curve), served.reasons
    start, end = np.uint64(day["start"]), np.uint64(day["end"])
    if day["opens"]:
        sums.day, sums.first_timestamp = day["number"], columns.timestamps[start]
    for i in range(start, end):
        row = np.uint64(i + np.uint64(d))
        now, choice = columns.timestamps[i], np.uint8(served.policy[row])
        earned, low, high, winner = revenue[i, choice], revenue[i, 0], revenue[i, 0], 0
        for k in range(algorithms):
            totals[k] += revenue[i, k]
            winner = k if revenue[i, k] > high else winner
            low, high = min(low, revenue[i, k]), max(high, revenue[i, k])
        # Measured from the least revenue, so that equal revenues differ by exactly nothing.
        hedged = even = 0.0
        for k in range(algorithms):
            hedged += served.mixtures[row, k] * (revenue[i, k] - low)
            even += revenue[i, k] - low
            _differ(differences, _EACH + k, float(earned - revenue[i, k]))
        ftbi = revenue[i, np.uint8(served.ftbi[row])]
        auto = revenue[i, np.uint8(served.auto[row])]
        ftl = revenue[i, np.uint8(served.ftl[row])]
        sums.policy += earned
        sums.ftbi += ftbi
        sums.auto += auto
        sums.ftl += ftl
        sums.anh += low + hedged
        _differ(differences, _FTBI, float(earned - ftbi))
        _differ(differences, _AUTO, float(earned - auto))
        _differ(differences, _FTL, float(earned - ftl))
        _differ(differences, _ANH, earned - low - hedged)
        _differ(differences, _EVEN, earned - low - even / algorithms)
        if len(draws):
            draw, weight = draws[columns.drawn[i]], SHARE_SCALE / columns.shares[i]
            draw.count += 1
            draw.weights += weight
            draw.squares += weight * weight
        for k in range(algorithms if columns.absent[i] else 0):
            if columns.absent[i] >> k & 1:
                absence = absences[k]
                absence.first, absence.last = absence.first if absence.auctions else now, now
                absence.auctions += 1

        seen = sums.auctions
        sums.auctions += 1
        sums.duplicates += auctions[i].duplicates
        sums.ad_unit_rows += auctions[i].rows - 1
        sums.unfilled += low == 0 and high == 0
        sums.tied += seen > 0 and now == sums.last_timestamp
        sums.last_timestamp = now
        if low < high:
            within, across = now == sums.winner_time, now != sums.winner_time
            if sums.winner >= 0:
                sums.pairs_within += within
                sums.pairs_across += across
                sums.same_within += within and winner == sums.winner
                sums.same_across += across and winner == sums.winner
            sums.winner, sums.winner_time = winner, now

        if seen >> sums.stretch_shift == STRETCHES:
            halve(curve)
            sums.stretch_shift += 1
        s = np.uint64(seen >> sums.stretch_shift)
        stretch, opens = stretches[s], seen & ((1 << sums.stretch_shift) - 1) == 0
        stretch.end = now
        curve.served[s, choice] += 1
        for k in range(1, algorithms):
            lead = leads[s, k - 1]
            lead.last = totals[k] - totals[0]
            if opens or lead.last < lead.low:
                lead.low, lead.low_time = lead.last, now
            if opens or lead.last > lead.high:
                lead.high, lead.high_time = lead.last, now
        if previous >= 0 and choice != previous:
            sums.switches += 1
            stretch.switches += 1
            stretch.switch_time, stretch.to = now, choice
            stretch.rule, stretch.weight = reasons[row, RULE], reasons[row, WEIGHT]
            stretch.evidence = served.evidence[row] + 1 - max(reasons[row, START], 1)
            begun = reasons[row, START] > 0 and stretch.evidence > 0
            stretch.began = (
                reasons[row, BEGAN] if begun and reasons[row, BEGAN] != NOT_BEGUN else now
            )
        previous = np.int64(choice)
    sums.selected = served.policy[day["end"] + d]
    used = ((sums.auctions - 1) >> sums.stretch_shift) + 1
    thinned = curve.stretches[:used], curve.served[:used], curve.leads[:used]
    hours, units = _add_details(tally, day, d, columns, served)
    return Tally(*tally[:5], *thinned, hours, tally.algorithms, tally.split, units)


@kernel()
def sum_up(
    blank: Tally,
    saved: States,
    days: np.ndarray,
    previous: np.ndarray,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> Summed:
    """Add the auctions to their days. A publisher's day closes where its next one opens."""
    words, ends = np.empty(len(saved.words) + 2048, np.int64), np.zeros(len(saved.ends), np.int64)
    closed, closed_ends = np.empty(0, np.int64), np.zeros(len(days) + 1, np.int64)
    owners, count, tally = np.empty(len(days), np.int64), 0, blank
    for d in range(len(days)):
        p = days[d].publisher
        if d == 0 or p != days[d - 1].publisher:
            tally = restored(saved.words[saved.ends[p] : saved.ends[p + 1]], blank)
        if days[d].opens and len(tally.stretches):
            closed, closed_ends[count + 1] = _stored(closed, closed_ends[count], tally)
            owners[count], count, tally = p, count + 1, restored(saved.words[:0], blank)
        tally = _add(tally, days[d], d, previous[d], auctions, columns, served)
        if d + 1 == len(days) or p != days[d + 1].publisher:
            words, ends[p + 1] = _stored(words, np.int64(ends[p]), tally)
    return Summed(States(words, ends), States(closed, closed_ends[: count + 1]), owners[:count])
