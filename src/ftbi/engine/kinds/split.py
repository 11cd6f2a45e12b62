"""A traffic split: each row has the algorithm that was drawn, its share, and its revenue."""

from collections.abc import Sequence

import numpy as np

from ...kernels.jit import Long, Records, kernel
from ...kernels.packed_state import PackedStates
from ...kernels.varints import put_long, put_word
from ...learners.policy import BANDIT_FEEDBACK
from ...schemas.chunks import DRAW, ESTIMATE, SHARE, SPLIT_WIDTH, UNIT_BUCKETS, drawn_and_bucket
from ...schemas.records import (
    DRAW_TESTS,
    SHARE_SCALE,
    Json,
    format_money,
)
from ...schemas.running_sets import RunningSet, name_hash, places_of
from ...schemas.settings import MAX_ALGORITHMS
from ..avro_strings import AvroStrings
from ..day_sums import ALGORITHM, DaySums, Summed, sum_days
from ..decisions import put_optional
from ..hours import with_hours
from ..lifts import encode_lifts, put_array
from ..policies import Fallback, Served
from ..unpacking import Unpacked, unpack
from .base import LogKind
from .split_sums import DRAW_MEMORIES, DRAWS, GAIN, RUNNING, TEST, add_hour

_RUNNING_END, _GAIN_WORDS = RUNNING.itemsize // 8, GAIN.itemsize // 8
_TESTS_END = _RUNNING_END + len(DRAW_TESTS) * TEST.itemsize // 8


@kernel()
def _parts(sums: DaySums) -> tuple[Records, np.ndarray, np.ndarray, np.ndarray]:
    """`kind_sums` as running totals, tests of the draws, gains, and surpluses of draws."""
    words, algorithms = sums.kind_sums, len(sums.totals)
    gains_end = _TESTS_END + (algorithms + 1) * _GAIN_WORDS
    return (
        words[:_RUNNING_END].view(RUNNING),
        words[_RUNNING_END:_TESTS_END],
        words[_TESTS_END:gains_end],
        words[gains_end:].reshape(len(DRAW_MEMORIES), algorithms),
    )


@kernel()
def _add_sums(sums: DaySums, day: np.void, d: Long, columns: Unpacked, served: Served) -> DaySums:
    start, end, units = day["start"], day["end"], sums.units
    draws: Records = sums.draws.view(DRAWS)
    for i in range(start, end):
        draw, weight = draws[columns.drawn[i]], SHARE_SCALE / columns.shares[i]
        draw.count += 1
        draw.weights += weight
        draw.squares += weight * weight
    if not len(units) and columns.units[start:end].max() >= 0:
        units = np.zeros((UNIT_BUCKETS, units.shape[1]))
    running, tests, gains, surplus = _parts(sums)
    by_algorithm = sums.algorithms.view(ALGORITHM)
    tables = by_algorithm, running, tests.view(TEST), gains.view(GAIN), surplus, units
    hours, ends = with_hours(sums.hours, day, columns.timestamps[start:end])
    first = start
    for row in range(max(len(sums.hours) - 1, 0), len(hours)):
        last = start + ends[row]
        add_hour(hours[row], *tables, columns, served, first, last, d)
        first = last
    return DaySums(*sums[:8], hours, sums.algorithms, sums.kind_sums, units, *sums[12:])


@kernel()
def _put_units(out: np.ndarray, at: Long, units: np.ndarray) -> Long:
    """As floats, which are precise enough for the variance between buckets."""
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
def _put_split_fields(out: np.ndarray, at: Long, sums: DaySums) -> Long:
    zero, one = np.int64(0), np.int64(1)
    yes = one > 0  # Not a literal, for which numba would compile the callee again.
    running, tests, gains, _ = _parts(sums)
    at = put_optional(out, at, bool(yes), running[0].earned)
    at = put_array(out, at, gains.view(np.int64), zero, one, yes)
    at = put_array(out, at, tests.view(np.int64), zero, one, yes)
    return _put_units(out, at, sums.units)


@kernel()
def _sum_days(
    empty: DaySums,
    saved: PackedStates,
    days: np.ndarray,
    previous: np.ndarray,
    auctions: np.ndarray,
    columns: Unpacked,
    served: Served,
) -> Summed:
    return sum_days(_add_sums, empty, saved, days, previous, auctions, columns, served)


@kernel()
def _encode_lifts(
    publishers: AvroStrings,
    algorithms: AvroStrings,
    with_policy: bool,
    empty: DaySums,
    saved: PackedStates,
    owners: np.ndarray,
    set_fields: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    return encode_lifts(
        _put_split_fields, publishers, algorithms, with_policy, empty, saved, owners, set_fields
    )


class TrafficSplit(LogKind):
    feedback, draw_column, has_running_sets = BANDIT_FEEDBACK, DRAW, True
    sum_days = staticmethod(_sum_days)
    encode_lifts = staticmethod(_encode_lifts)

    def width(self, algorithms: int) -> int:
        return SPLIT_WIDTH

    def unpack(
        self, data: np.ndarray, row_offsets: np.ndarray, auctions: np.ndarray, algorithms: int
    ) -> Unpacked:
        return unpack(data, row_offsets, auctions, 1, True)

    def spread(
        self,
        columns: Unpacked,
        named: tuple[str, ...],
        algorithms: tuple[str, ...],
        fallback: Fallback | None = None,
    ) -> Unpacked:
        drawn, rows = columns.drawn, np.arange(len(columns.drawn))
        if fallback:
            of_named = np.array([*map(name_hash, named)])[np.minimum(drawn, len(named) - 1)]
            drawn = places_of(np.where(drawn < MAX_ALGORITHMS, of_named, drawn), algorithms)
        revenue = np.zeros((len(drawn), len(algorithms)), np.int64)
        revenue[rows, drawn] = columns.revenue[:, 0]
        if fallback:
            incumbents = revenue[rows, fallback.incumbents, None]
            np.copyto(revenue, incumbents, where=fallback.is_absent(len(algorithms)))
        absent = fallback.absent if fallback else columns.absent
        return columns._replace(revenue=revenue, drawn=drawn, absent=absent)

    def describe_row(self, values: Sequence[int], named: Sequence[str], header: RunningSet) -> Json:
        names = dict(enumerate(named)) | {name_hash(name): name for name in header.names}
        name, share = names[int(drawn_and_bucket(values[DRAW])[0])], values[SHARE] / SHARE_SCALE
        revenue = format_money(round(values[ESTIMATE] * share))
        return {"algorithm": name, "share": share, "revenue": revenue}

    def empty_sums(self, algorithms: int) -> DaySums:
        words = _TESTS_END + (algorithms + 1) * _GAIN_WORDS + len(DRAW_MEMORIES) * algorithms
        draws = np.zeros(algorithms, DRAWS).view(np.float64)
        return DaySums.empty(algorithms)._replace(draws=draws, kind_sums=np.zeros(words))
