"""The three clocks and a publisher's cells, with no Beam."""

from datetime import timedelta

import pytest
from keyed import FLIGHT, Key, records_of
from support import START, auctions

from ftbi.connectors.output_folder import latest_lifts
from ftbi.engine import delay, releasing, schedule, state_cells
from ftbi.engine.clocks import BatchClock, CarriedClock, RunnerClock
from ftbi.engine.heartbeats import Heartbeats
from ftbi.engine.schedule import SOURCE_ENDED
from ftbi.schemas import Settings
from ftbi.schemas.chunks import Chunk
from ftbi.schemas.times import AFTER_ALL, HOUR, SECOND, to_micros

ROWS = auctions(1200, publishers=["p"])
MIDNIGHT = to_micros(START) + 2 * HOUR


def time_of(row):
    return to_micros(row["timestamp"])


def results(key):
    hurried = [decision | {"provisional": False} for decision in key.records("decisions")]
    return hurried, latest_lifts(key.records("lift"))


def batch(settings, rows=ROWS):
    key = Key(settings, BatchClock())
    for start in (2, 0, 1):
        key.give(rows[start::3])
    key.advance(SOURCE_ENDED - 1)
    assert not key.outputs
    key.advance(SOURCE_ENDED)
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
    "clock",
    [RunnerClock(), RunnerClock(HOUR), RunnerClock(step=SECOND), CarriedClock()],
    ids=["runner", "an hour late", "whole seconds", "carried"],
)
@pytest.mark.parametrize("reset", ["day", "never"])
def test_a_stream_gives_the_batchs_records_and_none_before_its_time(clock, reset):
    key = Key(Settings(reset=reset, delay=timedelta(minutes=7), decisions="all"), clock)
    lateness = getattr(clock, "lateness", 0)
    for watermark in streamed(key, ROWS, 100):
        decided = max(map(time_of, key.records("decisions")), default=time_of(ROWS[0]) - 2 * HOUR)
        assert watermark - lateness - 2 * HOUR <= decided < watermark - lateness
    assert results(key) == batch(key.settings)


@pytest.mark.parametrize("clock", [RunnerClock(), CarriedClock()], ids=["runner", "carried"])
def test_a_late_row_is_rejected_and_the_rest_of_its_chunk_is_kept(clock):
    key = Key(Settings(), clock)
    key.give(ROWS[:50], time_of(ROWS[40]))
    key.advance(time_of(ROWS[40]))
    key.give([ROWS[3], ROWS[60]], AFTER_ALL)
    key.advance(AFTER_ALL)
    assert [(row["reason"], row["position"]) for row in key.records("rejected")] == [("late", 51)]
    assert latest_lifts(key.records("lift"))[0]["auctions"] == 51
    assert key.records("selection")[-1]["settled"] < key.records("selection")[-1]["timestamp"]


def test_a_step_of_the_watermark_is_released_by_one_timer():
    key, start = Key(Settings(), RunnerClock(step=SECOND)), to_micros(START)
    key.give([row | {"timestamp": START + timedelta(0, n / 10)} for n, row in enumerate(ROWS[:30])])
    assert key.timer == start + SECOND - 1000
    key.advance(key.timer)
    assert key.records("lift")[-1]["auctions"] == 10 and key.timer == start + 2 * SECOND - 1000


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_publishers_woken_together_give_what_each_would_alone(monkeypatch, policy):
    monkeypatch.setattr(releasing, "_ROWS_IN_A_VALUE", 7)
    monkeypatch.setattr(schedule, "_FEW_AUCTIONS", 40)
    settings, clock = Settings(policy=policy, delay=timedelta(minutes=7)), CarriedClock()
    rows = auctions(1500, publishers=[*"aaaaaaaabbbc"])
    alone, together = ({n: Key(settings, clock, name=n) for n in "abc"} for _ in range(2))
    outputs = []
    for start in range(0, 1600, 100):
        watermark = time_of(rows[max(start - 250, 0)]) if rows[start:] else AFTER_ALL
        for key in (*alone.values(), *together.values()):
            own = [row for row in rows[start : start + 100] if row["publisher"] == key.name]
            key.give(own, watermark) if own else key.receive(Chunk(watermark=watermark))
        for key in alone.values():
            key.advance(AFTER_ALL)
        outputs += clock.wake([key.woken() for key in together.values() if key.timer])
        assert all(alone[name].cells == key.cells for name, key in together.items())
    for name, key in alone.items():
        assert sum(lift["auctions"] for lift in latest_lifts(key.records("lift"))) == sum(
            row["publisher"] == name for row in rows
        )
        for kind in ("decisions", "lift", "selection"):
            own = [record for record in records_of(outputs, kind) if record["publisher"] == name]
            assert own == key.records(kind)


def test_a_carried_watermark_alone_closes_the_day_and_frees_the_state():
    key, heartbeats = Key(Settings(), CarriedClock()), Heartbeats(Settings())
    key.give(ROWS[:9])
    heartbeats.note("p", Chunk(time_of(ROWS[0]), time_of(ROWS[8])))
    beats = []
    for watermark in (time_of(ROWS[0]), MIDNIGHT - SECOND, MIDNIGHT - 1, MIDNIGHT, MIDNIGHT + HOUR):
        beats.append(len(due := list(heartbeats.carrying([], watermark))))
        for _, chunk in due:
            key.receive(chunk)
            key.advance(AFTER_ALL)
    assert beats == [0, 1, 0, 1, 0]
    assert key.records("lift")[-1]["auctions"] == 9
    assert not any(key.cells.values())


@pytest.mark.parametrize("reset", ["day", "never"])
def test_a_long_delay_is_written_once_in_small_values_and_cleared_as_it_passes(monkeypatch, reset):
    for module in (delay, state_cells):
        monkeypatch.setattr(module, "OPEN_BLOCK_BYTES", 2000)
    rows, row_bytes = auctions(12_000, publishers=["p"], step=6), 72
    key = Key(Settings(delay=timedelta(hours=3), reset=reset), CarriedClock())
    for _ in streamed(key, rows, 20):
        values = [value for name in FLIGHT for value in key.cells[name]]
        assert max(map(len, values), default=0) < 4000
        assert sum(map(len, values)) < 1.4 * 1800 * row_bytes
        assert len(key.cells["baselines"].read() or b"") < 20_000
    assert 0.8 < sum(key.cells[name].written for name in FLIGHT) / (len(rows) * row_bytes) < 1.01
    assert results(key) == batch(key.settings, rows)
