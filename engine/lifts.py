"""Lift records in Avro's binary encoding, field by field as schemas/lift.avsc has them."""

import numpy as np

from ..learners.compiled_state import States, with_room
from ..schemas.compiled import Long, kernel
from ..schemas.varints import put_bytes, put_long, put_word
from .curve import STRETCHES, Curve, put_curve
from .decisions import put_optional
from .details import auctions_in
from .tally import ABSENCE, SUMS, Tally, restored, split_parts
from .words import Words, put_name

_DETAILS, _SPLIT_DETAILS = 6, 4
_LARGEST = 2.0**62


@kernel()
def _put_array(
    out: np.ndarray, at: Long, values: np.ndarray, first: Long, step: Long, doubles: np.bool_
) -> Long:
    """Every `step`-th of `values`, which hold longs or the bits of doubles."""
    if len(values):
        at = put_long(out, at, len(values) // step)
        for i in range(first, len(values), step):
            at = put_word(out, at, values[i]) if doubles else put_long(out, at, values[i])
    return put_long(out, at, np.int64(0))


@kernel()
def _put_hours(out: np.ndarray, at: Long, hours: np.ndarray) -> Long:
    at = put_long(out, at, hours.size)
    for value in hours.reshape(hours.size):
        at = put_long(out, at, np.int64(np.rint(min(max(value, -_LARGEST), _LARGEST))))
    return put_long(out, at, np.int64(0))


@kernel()
def _put_units(out: np.ndarray, at: Long, units: np.ndarray) -> Long:
    """As floats, which are precise enough for the spread between buckets."""
    used = 0
    for bucket in range(len(units)):
        used += units[bucket, 0] > 0
    if used:
        at = put_long(out, at, used * (1 + units.shape[1]))
    for bucket in range(len(units)):
        for column in range(-1, units.shape[1] if units[bucket, 0] else -1):
            bits = np.float32(units[bucket, column] if column >= 0 else bucket).view(np.int32)
            at = put_word(out, at, np.int64(bits)) - 4
    return put_long(out, at, np.int64(0))


@kernel()
def _put_details(out: np.ndarray, at: Long, tally: Tally) -> Long:
    """The fields from `hours` on. Sums that cover only a part of the day are left out."""
    zero, one = np.int64(0), np.int64(1)
    yes, empty = one > 0, _DETAILS
    if auctions_in(tally.hours) == tally.sums.view(SUMS)[0].auctions:
        at = _put_hours(out, at, tally.hours)
        at = _put_array(out, at, tally.algorithms.view(np.int64), zero, one, yes)
        empty = _SPLIT_DETAILS
        if len(tally.split):
            running, tests, gains, _ = split_parts(tally)
            at = put_optional(out, at, bool(yes), running[0].earned)
            at = _put_array(out, at, gains.view(np.int64), zero, one, yes)
            at = _put_array(out, at, tests.view(np.int64), zero, one, yes)
            return _put_units(out, at, tally.units)
    for _ in range(empty):  # A null and an empty array are both written as 0.
        at = put_long(out, at, zero)
    return at


@kernel()
def encode_lifts(
    publishers: Words,
    algorithms: Words,
    with_policy: bool,
    blank: Tally,
    tallies: States,
    owners: np.ndarray,
) -> np.ndarray:
    """A record for each tally. `owners` index `publishers`."""
    out, at = np.empty(0, np.uint8), np.int64(0)
    zero, one, two = np.int64(0), np.int64(1), np.int64(2)
    no, yes = zero > 0, one > 0  # Not literals, for which numba would compile a callee anew.
    stretch_words = blank.stretches.shape[1] + blank.served.shape[1] + blank.leads.shape[1]
    curve = np.empty(10 * STRETCHES * stretch_words, np.uint8)
    for t in range(len(owners)):
        words = tallies.words[tallies.ends[t] : tallies.ends[t + 1]]
        tally = restored(words, blank)
        sums = tally.sums.view(SUMS)[0]
        out = with_room(out, at + publishers.room + algorithms.room + 10 * len(words))
        at = put_name(out, at, publishers, owners[t])
        times = sums.day, sums.first_timestamp, sums.last_timestamp
        for value in (*times, sums.auctions, sums.duplicates, sums.switches, sums.unfilled):
            at = put_long(out, at, value)
        at = put_name(out, at, algorithms, sums.selected)
        for value in (sums.ftbi, sums.auto, sums.ftl):
            at = put_long(out, at, value)
        at = put_word(out, at, np.float64(sums.anh).view(np.int64))
        at = _put_array(out, at, tally.totals, zero, one, no)
        for column in (zero, one):
            at = _put_array(out, at, tally.differences.view(np.int64), column, two, yes)
        pairs = sums.pairs_within, sums.same_within, sums.pairs_across, sums.same_across
        at = _put_array(out, at, np.array((sums.tied, *pairs)), zero, one, no)
        at = _put_array(out, at, tally.draws.view(np.int64), zero, one, yes)
        size = put_curve(curve, Curve(*tally[5:8]), sums.first_timestamp)
        at = put_bytes(out, put_long(out, at, size), curve, zero, size)
        at = put_long(out, put_optional(out, at, with_policy, sums.policy), sums.ad_unit_rows)
        shown = 0
        for absence in tally.absences.view(ABSENCE):
            shown = len(tally.absences) if absence.auctions else shown
        at = _put_array(out, at, tally.absences[:shown], zero, one, no)
        at = _put_details(out, at, tally)
    return out[:at]
