"""A reader's watermark, with no broker and no Beam."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi.connectors.files.reader import event_time_of
from ftbi.connectors.kafka.source.watermarks import Partition, WatermarkAligner, WatermarkEstimator
from ftbi.schemas.times import AFTER_ALL, BEFORE_ALL, DAY, SECOND

LATENESS, AHEAD = 5 * SECOND, 1800 * SECOND


class Reader:
    """Drives a WatermarkEstimator as a reader does. Each poll restores it from its JSON."""

    def __init__(self, partitions):
        self.estimator = WatermarkEstimator({p: Partition(offset=0) for p in range(partitions)})
        self.now, self.watermark, self.late, self.open = 1000.0, BEFORE_ALL, 0, set()

    def take(self, number, times):
        partition, times = self.estimator.own[number], np.array(times, np.int64)
        behind = times < self.watermark
        rest = times[~behind]
        may_be_late = np.full(len(rest), not self.estimator.held)
        late = partition.observe(rest, np.full(len(rest), AFTER_ALL), may_be_late, LATENESS)
        self.late += behind.sum() + late.sum()
        partition.offset += len(times)
        if len(rest):
            self.estimator.record_rows(partition, len(rest))

    def wait(self, seconds, backlog=False):
        for _ in range(max(int(2 * seconds), 1)):
            self.now += 0.5
            self.estimator = estimator = WatermarkEstimator.from_json(
                json.loads(json.dumps(self.estimator.to_json()))
            )
            estimator.resume(self.now)
            ends = {
                p: partition.offset + (backlog or p in self.open)
                for p, partition in estimator.own.items()
            }
            estimator.update_idleness(estimator.record_refresh(self.now), ends, LATENESS)
            self.watermark = max(self.watermark, estimator.watermark(LATENESS))


@given(
    st.integers(0, 99),
    st.sampled_from([SECOND // 100, SECOND, 60 * SECOND]),
    st.sampled_from([1, 3]),
    st.sampled_from([1, 20]),
    st.sampled_from([(7, False), (90, False), (90, True), (2500, True)]),
)
def test_a_fast_clock_on_a_few_rows_makes_none_late(seed, step, partitions, burst, pace):
    (at_once, backlog), reader, count = pace, Reader(partitions), 2500
    fast = (np.random.default_rng(seed).random(count) < 0.01).repeat(burst)[:count]
    # A burst that is all of a partition's rows for seconds looks like a real jump in time.
    fast &= backlog or burst < 2 or at_once > 40
    fast[-2 * partitions :] = False
    times, owners = np.arange(count) * step + fast * AHEAD, np.arange(count) % partitions
    for start in range(0, count, at_once):
        for number in range(partitions):
            some = slice(start, start + at_once)
            reader.take(number, times[some][owners[some] == number])
        reader.wait(0.5, backlog)
    reader.wait(12)
    assert reader.late == 0
    assert times[-1] - LATENESS - 2 * partitions * step <= reader.watermark <= times[-1]


def test_a_fast_clock_with_a_partition_of_its_own_is_not_followed():
    reader, times = Reader(3), np.arange(4000) * SECOND
    for number, some in enumerate((times[::100] + AHEAD, times[1::2], times[2::2])):
        reader.take(number, some)
    reader.wait(60)
    assert times[-9] - LATENESS < reader.watermark <= times[-1]


def test_a_row_far_behind_its_partition_is_late_and_a_lone_old_one_stalls_nothing():
    reader, times = Reader(1), np.arange(600) * SECOND
    times[[0, 300, 599]] -= DAY
    reader.take(0, times)
    reader.wait(0.5, backlog=True)
    assert (reader.late, reader.watermark) == (2, times[-2] - LATENESS)


def steady(partitions=3):
    reader = Reader(partitions)
    for number in range(partitions):
        reader.take(number, np.arange(100) * SECOND)
    reader.wait(1)
    assert reader.watermark == 94 * SECOND
    return reader


def go_on(reader, seconds, partitions=(0, 1)):
    for _ in range(seconds):
        for number in partitions:
            reader.take(number, [reader.estimator.own[number].last + SECOND])
        reader.wait(1)
    return reader.watermark > 94 * SECOND


def test_an_idle_partition_trails_the_rest_even_by_a_few_rows_days_on():
    reader = steady()
    assert not go_on(reader, 3)
    assert go_on(reader, 9)
    assert reader.watermark <= reader.estimator.own[0].last - 2 * LATENESS + SECOND
    reader.wait(6)
    reader.take(0, [2 * DAY, 2 * DAY + SECOND, 2 * DAY + 2 * SECOND])
    reader.wait(12)
    assert reader.watermark > DAY


def test_an_open_transaction_is_not_idle():
    (reader := steady()).open.add(2)
    assert not go_on(reader, 300)
    reader.wait(9)
    assert reader.estimator.idle_for == 0
    reader.open.clear()
    assert go_on(reader, 7)


@pytest.mark.parametrize("seen", [True, False], ids=["by the reader", "while it was stopped"])
def test_after_an_outage_producers_get_time_to_come_back(seen):
    reader = steady()
    reader.now += 60
    reader.estimator.interrupted = seen
    if seen:
        reader.estimator.record_refresh(reader.now)
    assert not go_on(reader, 25)
    reader.take(2, [100 * SECOND])
    if seen:
        reader.take(0, [100 * SECOND])  # A partition that it shares with another producer.
    assert reader.late == 0 and go_on(reader, 45)


def test_only_a_partition_that_is_far_ahead_is_paused():
    aligner, estimator = WatermarkAligner(), steady().estimator
    for number, seconds in enumerate((10, 20, 30)):
        estimator.own[number].reached = seconds * SECOND
        aligner.read(
            number, seconds * SECOND, 9 if number == 1 else WatermarkAligner.MAX_ROWS_AHEAD
        )
    assert aligner.too_far_ahead(estimator) == {2}
    estimator.own[0].reached = estimator.own[1].reached = 30 * SECOND
    assert aligner.too_far_ahead(estimator) == set()


@given(st.integers(0, 99), st.integers(40, 5000), st.sampled_from([SECOND // 100, SECOND]))
def test_a_folders_event_time_follows_most_of_its_rows(seed, count, step):
    rng = np.random.default_rng(seed)
    times = np.arange(count) * step
    reached = event_time_of(rng.permutation(times + AHEAD * (rng.random(count) < 0.01)), LATENESS)
    assert times[-10 - count // 20] <= reached <= times[-1] + LATENESS
