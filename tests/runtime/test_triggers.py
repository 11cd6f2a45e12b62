"""The three triggers and a publisher's cells, with no runner."""

from contextlib import closing
from datetime import timedelta

import pytest

from ftbi.connectors.results.folder import latest_lifts
from ftbi.engine import delay
from ftbi.engine.learning import engine_for
from ftbi.runtime import reorder_buffer, schedule, state_store
from ftbi.runtime.heartbeats import Heartbeats
from ftbi.runtime.replay.spill import SpilledChunk, SpillFiles
from ftbi.runtime.schedule import END_OF_INPUT
from ftbi.runtime.triggers import BatchTrigger, PunctuatedTrigger, SortedTrigger, WatermarkTrigger
from ftbi.schemas import Settings
from ftbi.schemas.chunks import Chunk
from ftbi.schemas.times import AFTER_ALL, HOUR, SECOND, to_micros
from tests.support.keyed import FLIGHT, Key, chunks_of
from tests.support.logs import START, auctions

ROWS = auctions(1200, publishers=["p"])
MIDNIGHT = to_micros(START) + 2 * HOUR
STREAMING = {"runner": WatermarkTrigger(), "punctuated": PunctuatedTrigger()}


def time_of(row):
    return to_micros(row["timestamp"])


def results(key):
    firm = [decision | {"provisional": False} for decision in key.records("decisions")]
    return firm, latest_lifts(key.records("lift"))


def batch(settings, rows=ROWS):
    key = Key(settings, BatchTrigger())
    for start in (2, 0, 1):
        key.give(rows[start::3])
    key.advance(END_OF_INPUT - 1)
    assert not key.outputs
    key.advance(END_OF_INPUT)
    assert {name for name, cell in key.cells.items() if cell} == {"weights"}
    return results(key)


def streamed(key, rows, size):
    for start in range(0, len(rows), size):
        key.give(rows[start : start + size], watermark := time_of(rows[start]))
        key.advance(watermark)
        yield watermark
    key.receive(Chunk(watermark=AFTER_ALL))
    key.advance(AFTER_ALL)


@pytest.mark.parametrize(
    "trigger",
    [
        WatermarkTrigger(),
        WatermarkTrigger(HOUR),
        WatermarkTrigger(step=SECOND),
        PunctuatedTrigger(),
    ],
    ids=["runner", "an hour late", "whole seconds", "punctuated"],
)
@pytest.mark.parametrize("reset", ["day", "never"])
def test_a_stream_gives_the_batchs_records_and_none_before_its_time(trigger, reset):
    key = Key(Settings(reset=reset, delay=timedelta(minutes=7), decisions="all"), trigger)
    lateness = getattr(trigger, "lateness", 0)
    for watermark in streamed(key, ROWS, 100):
        decided = max(map(time_of, key.records("decisions")), default=time_of(ROWS[0]) - 2 * HOUR)
        assert watermark - lateness - 2 * HOUR <= decided < watermark - lateness
    assert results(key) == batch(key.settings)


@pytest.mark.parametrize("trigger", STREAMING.values(), ids=STREAMING)
def test_a_late_row_is_rejected_and_the_rest_of_its_chunk_is_kept(trigger):
    key = Key(Settings(), trigger)
    key.give(ROWS[:50], time_of(ROWS[40]))
    key.advance(time_of(ROWS[40]))
    key.give([ROWS[3], ROWS[60]], AFTER_ALL)
    key.advance(AFTER_ALL)
    assert [(row["reason"], row["position"]) for row in key.records("rejected")] == [("late", 51)]
    assert latest_lifts(key.records("lift"))[0]["auctions"] == 51
    assert key.records("selection")[-1]["settled"] < key.records("selection")[-1]["timestamp"]


def test_a_step_of_the_watermark_is_released_by_one_timer():
    key, start = Key(Settings(), WatermarkTrigger(step=SECOND)), to_micros(START)
    key.give([row | {"timestamp": START + timedelta(0, n / 10)} for n, row in enumerate(ROWS[:30])])
    assert key.timer == start + SECOND - 1000
    key.advance(key.timer)
    assert key.records("lift")[-1]["auctions"] == 10 and key.timer == start + 2 * SECOND - 1000


@pytest.mark.parametrize("trigger", STREAMING.values(), ids=STREAMING)
def test_a_row_at_the_watermark_is_on_time_and_one_just_before_it_is_late(trigger):
    def at(micros, auction_id):
        moment = START + timedelta(microseconds=micros)
        return ROWS[0] | {"timestamp": moment, "auction_id": auction_id}

    key, watermark = Key(Settings(), trigger), to_micros(START) + SECOND
    key.give([at(0, "first")], watermark)
    key.advance(watermark)
    key.give([at(SECOND - 1, "late"), at(SECOND, "on time")], watermark)
    key.give([at(SECOND, "alone")], AFTER_ALL)
    key.advance(AFTER_ALL)
    assert [row["row"]["auction_id"] for row in key.records("rejected")] == ["late"]
    assert latest_lifts(key.records("lift"))[0]["auctions"] == 3


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
@pytest.mark.parametrize("trigger", STREAMING.values(), ids=STREAMING)
def test_a_large_buffer_is_split_between_its_two_bags_and_loses_nothing(
    monkeypatch, trigger, policy
):
    monkeypatch.setattr(reorder_buffer, "_ROWS_PER_VALUE", 7)
    monkeypatch.setattr(schedule, "_SMALL_BUFFER", 40)
    key = Key(Settings(policy=policy, delay=timedelta(minutes=7)), trigger)
    both_used = 0
    for start in range(0, len(ROWS), 20):
        key.give(ROWS[start : start + 20], watermark := time_of(ROWS[max(start - 250, 0)]))
        key.advance(watermark)
        both_used += bool(key.cells["soon"] and key.cells["later"])
        assert all(time_of(decision) < watermark for decision in key.records("decisions"))
    key.receive(Chunk(watermark=AFTER_ALL))
    key.advance(AFTER_ALL)
    assert both_used > 20 and results(key) == batch(key.settings)


def test_a_publishers_chunks_of_one_poll_are_all_buffered_before_any_is_released():
    key, heartbeats = Key(Settings(), PunctuatedTrigger()), Heartbeats(Settings())
    chunks = [pair for n in range(3) for pair in chunks_of(ROWS[n::3], key.settings)]
    for _, chunk in heartbeats.punctuate(chunks, time_of(ROWS[-1]) + 1):
        key.receive(chunk)
    assert not key.records("rejected") and results(key) == batch(key.settings)


@pytest.fixture
def spill():
    with closing(SpillFiles()) as files:
        yield files


def spilled(spill, rows, watermark=AFTER_ALL):
    ((_, chunk),) = chunks_of(rows, Settings())
    return SpilledChunk([spill.append(chunk.rows)], watermark)


CUT = next(i for i in range(600, len(ROWS)) if time_of(ROWS[i - 1]) < time_of(ROWS[i]))


def test_sorted_chunks_are_learned_at_once_and_refused_out_of_order(spill):
    key = Key(settings := Settings(delay=timedelta(hours=3)), SortedTrigger())
    key.receive(spilled(spill, ROWS[:CUT], time_of(ROWS[CUT])))
    saved = key.saved()
    key.receive(spilled(spill, ROWS[CUT:]))
    assert key.timer is None and results(key) == batch(settings)
    with pytest.raises(RuntimeError, match="out of order"):
        Key(settings, SortedTrigger(), saved).receive(spilled(spill, ROWS[CUT - 1 :]))


def test_what_was_learned_ahead_is_used_only_by_a_publisher_with_no_state(spill):
    settings, trigger, other_rows = Settings(reset="never"), SortedTrigger(), ROWS[:90]
    fresh, resumed = Key(settings, trigger, name="fresh"), Key(settings, trigger)
    resumed.receive(spilled(spill, ROWS[:CUT], time_of(ROWS[CUT])))
    members = [("fresh", spilled(spill, other_rows)), ("p", spilled(spill, ROWS[CUT:]))]
    group = spill.append_list(members)
    # Its own extents are left out, so only the group's result can give the right records.
    fresh.receive(SpilledChunk([], AFTER_ALL, group))
    resumed.receive(members[1][1]._replace(group=group))
    assert results(resumed) == batch(settings)
    alone = Key(settings, SortedTrigger(), name="fresh")
    alone.receive(members[0][1])
    assert (fresh.outputs, fresh.cells) == (alone.outputs, alone.cells) and fresh.cells["weights"]


def test_a_heartbeat_alone_closes_the_day_and_frees_the_state():
    key, heartbeats = Key(Settings(), PunctuatedTrigger()), Heartbeats(Settings())
    key.give(ROWS[:9])
    heartbeats.track("p", time_of(ROWS[0]), time_of(ROWS[8]))
    beats = []
    for watermark in (time_of(ROWS[0]), MIDNIGHT - SECOND, MIDNIGHT - 1, MIDNIGHT, MIDNIGHT + HOUR):
        beats.append(len(due := list(heartbeats.punctuate([], watermark))))
        for _, chunk in due:
            key.receive(chunk)
            key.advance(AFTER_ALL)
    assert beats == [0, 1, 0, 1, 0]
    assert key.records("lift")[-1]["auctions"] == 9
    assert not any(key.cells.values())


@pytest.mark.parametrize("reset", ["day", "never"])
def test_a_long_delay_is_written_once_in_small_values_and_cleared_as_it_passes(monkeypatch, reset):
    for module in (delay, state_store):
        monkeypatch.setattr(module, "OPEN_BLOCK_BYTES", 2000)
    rows, row_bytes = auctions(12_000, publishers=["p"], step=6), 72
    key = Key(Settings(delay=timedelta(hours=3), reset=reset), PunctuatedTrigger())
    for _ in streamed(key, rows, 20):
        values = [value for name in FLIGHT for value in key.cells[name]]
        assert max(map(len, values), default=0) < 4000
        assert sum(map(len, values)) < 1.4 * 1800 * row_bytes
        assert len(key.cells["baselines"].read() or b"") < 20_000
    assert 0.8 < sum(key.cells[name].written for name in FLIGHT) / (len(rows) * row_bytes) < 1.01
    assert results(key) == batch(key.settings, rows)


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
@pytest.mark.parametrize("restart_before", range(5))
def test_heartbeats_release_close_and_expire_wherever_a_restart_falls(restart_before, policy):
    key = Key(settings := Settings(policy=policy), PunctuatedTrigger())
    heartbeats, last = Heartbeats(settings), time_of(ROWS[8])
    key.give(ROWS[:9])
    heartbeats.track("p", time_of(ROWS[0]), last)
    expiry, sent = last + engine_for(Settings(policy="forecast")).state_ttl, []
    watermarks = [last + 1, MIDNIGHT - 1, MIDNIGHT, expiry - 1, expiry, AFTER_ALL]
    for number, watermark in enumerate(watermarks):
        if number == restart_before:
            (heartbeats := Heartbeats(settings)).track_restored(key.snapshot())
        for _, chunk in heartbeats.punctuate([], watermark):
            sent.append(watermark)
            key.receive(chunk)
    assert sent == [last + 1, MIDNIGHT, *[expiry] * (policy == "forecast")]
    assert key.records("lift")[-1]["auctions"] == 9 and not any(key.cells.values())
