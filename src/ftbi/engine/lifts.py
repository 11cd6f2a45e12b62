"""Lift records in Avro's binary encoding, field by field as schemas/lift.avsc has them."""

from collections.abc import Callable

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.packed_state import PackedStates, ensure_capacity
from ..kernels.varints import put_bytes, put_long, put_word
from .avro_strings import AvroStrings, put_name, put_publisher, put_segment
from .curve import MAX_BINS, Curve, put_curve
from .day_sums import ABSENCE, OF_TOTALS, SCALARS, DaySums, restore_sums
from .decisions import put_optional
from .hours import auctions_in

_SPLIT_FIELDS = 4
_LARGEST = 2.0**62


@kernel()
def put_array(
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
def _put_common_fields(
    out: np.ndarray,
    at: Long,
    publishers: AvroStrings,
    owner: Long,
    algorithms: AvroStrings,
    with_policy: bool,
    sums: DaySums,
    curve: np.ndarray,
) -> Long:
    """The fields before `hours`. `curve` is scratch space."""
    zero, one, two = np.int64(0), np.int64(1), np.int64(2)
    no, yes = zero > 0, one > 0  # Not literals, for which numba would compile a callee again.
    scalars = sums.scalars.view(SCALARS)[0]
    at = put_publisher(out, at, publishers, owner)
    times = scalars.day, scalars.first_timestamp, scalars.last_timestamp
    auctions = (
        sums.of_totals.view(OF_TOTALS)[0].requests if len(sums.of_totals) else scalars.auctions
    )
    for value in (*times, auctions, scalars.duplicates, scalars.switches, scalars.unfilled):
        at = put_long(out, at, value)
    at = put_name(out, at, algorithms, scalars.selected)
    for value in (scalars.ftbi, scalars.auto, scalars.ftl):
        at = put_long(out, at, value)
    at = put_word(out, at, np.float64(scalars.anh).view(np.int64))
    at = put_array(out, at, sums.totals, zero, one, no)
    for column in (zero, one):
        at = put_array(out, at, sums.differences.view(np.int64), column, two, yes)
    pairs = scalars.pairs_within, scalars.same_within, scalars.pairs_across, scalars.same_across
    at = put_array(out, at, np.array((scalars.tied, *pairs)), zero, one, no)
    at = put_array(out, at, sums.draws.view(np.int64), zero, one, yes)
    size = put_curve(curve, Curve(*sums[5:8]), scalars.first_timestamp)
    at = put_bytes(out, put_long(out, at, size), curve, zero, size)
    at = put_long(out, put_optional(out, at, with_policy, scalars.policy), scalars.ad_unit_rows)
    length = 0
    for absence in sums.absences.view(ABSENCE):
        length = len(sums.absences) if absence.auctions else length
    return put_array(out, at, sums.absences[:length], zero, one, no)


@kernel()
def _put_details(out: np.ndarray, at: Long, sums: DaySums) -> tuple[Long, bool]:
    """`hours` and `algorithm_sums`, and whether they cover the day. If not, they are left empty."""
    zero, one = np.int64(0), np.int64(1)
    if (
        not len(sums.of_totals)
        and auctions_in(sums.hours) != sums.scalars.view(SCALARS)[0].auctions
    ):
        return put_long(out, put_long(out, at, zero), zero), False
    at = _put_hours(out, at, sums.hours)
    return put_array(out, at, sums.algorithms.view(np.int64), zero, one, one > 0), True


@kernel()
def _put_totals_fields(out: np.ndarray, at: Long, sums: DaySums) -> Long:
    zero, one = np.int64(0), np.int64(1)
    periods = revision = zero
    if len(sums.of_totals):
        periods = sums.scalars.view(SCALARS)[0].auctions
        revision = sums.of_totals.view(OF_TOTALS)[0].revision
    at = put_long(out, put_long(out, at, periods), revision)
    return put_array(out, at, sums.period_sums.view(np.int64), zero, one, one > 0)


@kernel()
def put_no_split_fields(out: np.ndarray, at: Long, _sums: DaySums) -> Long:
    for _ in range(_SPLIT_FIELDS):  # A null and an empty array are both written as 0.
        at = put_long(out, at, np.int64(0))
    return at


@kernel(inline="always")
def encode_lifts(
    put_kind_fields: Callable[[np.ndarray, Long, DaySums], Long],
    publishers: AvroStrings,
    algorithms: AvroStrings,
    with_policy: bool,
    empty: DaySums,
    saved: PackedStates,
    owners: np.ndarray,
    set_fields: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A record for each saved day, and where each one ends. `owners` index `publishers`.

    `put_kind_fields` writes the fields after `algorithm_sums`. `set_fields` are those from
    `algorithms` to `phases`, encoded.
    """
    out, at, ends = np.empty(0, np.uint8), np.int64(0), np.empty(len(owners), np.int64)
    bin_words = empty.bins.shape[1] + empty.served.shape[1] + empty.leads.shape[1]
    curve = np.empty(10 * MAX_BINS * bin_words, np.uint8)
    for t in range(len(owners)):
        words = saved.words[saved.ends[t] : saved.ends[t + 1]]
        sums = restore_sums(words, empty)
        names = 2 * publishers.max_size + algorithms.max_size + len(set_fields)
        out = ensure_capacity(out, at + names + 10 * len(words))
        at = _put_common_fields(
            out, at, publishers, owners[t], algorithms, with_policy, sums, curve
        )
        at, complete = _put_details(out, at, sums)
        at = put_kind_fields(out, at, sums) if complete else put_no_split_fields(out, at, sums)
        zero, one = np.int64(0), np.int64(1)
        at = put_bytes(out, at, set_fields, zero, len(set_fields))
        largest = sums.largest[: len(sums.largest) if sums.largest[0] else 0]
        at = put_array(out, at, largest, zero, one, zero > 0)
        ends[t] = at = put_segment(out, _put_totals_fields(out, at, sums), publishers, owners[t])
    return out[:at], ends
