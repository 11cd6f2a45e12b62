"""A stream's key against a model, with rows in any order and a watermark that steps at random."""

import random
from dataclasses import replace
from datetime import timedelta

import pytest

from ftbi.connectors.results.folder import latest_lifts
from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.runtime import reorder_buffer, schedule
from ftbi.runtime.triggers import BatchTrigger, PunctuatedTrigger, WatermarkTrigger
from ftbi.schemas import Settings
from ftbi.schemas.chunks import Chunk
from ftbi.schemas.times import AFTER_ALL, BEFORE_ALL, DAY, HOUR, SECOND, to_micros
from tests.support.keyed import Key
from tests.support.logs import START, auctions

SETTINGS = Settings(decisions="all")
TRIGGERS = pytest.mark.parametrize(
    "trigger", [PunctuatedTrigger(), WatermarkTrigger()], ids=["punctuated", "runner"]
)
ORIGIN = to_micros(START)


def rows_at(*seconds):
    return [
        row | {"timestamp": START + timedelta(seconds=second), "auction_id": f"{second}-{n}"}
        for n, (row, second) in enumerate(
            zip(auctions(len(seconds), 0, ["p"]), seconds, strict=True)
        )
    ]


def ids(records):
    return sorted(record["auction_id"] for record in records)


def buffered(key, cell):
    return Rows.of({"p": b"".join(key.cells[cell])}, SETTINGS).timestamps.tolist()


def step(key, rows, watermark):
    """The rows come under the watermark before this one, as a source sends them."""
    if rows:
        key.give(rows, BEFORE_ALL)
    if isinstance(key.trigger, PunctuatedTrigger):
        key.receive(Chunk(watermark=watermark))
    key.advance(watermark)


@TRIGGERS
@pytest.mark.parametrize("seed", range(3))
def test_each_row_is_learned_when_it_is_due_or_else_rejected_as_late(monkeypatch, trigger, seed):
    monkeypatch.setattr(schedule, "_SMALL_BUFFER", 10)
    monkeypatch.setattr(reorder_buffer, "_ROWS_PER_VALUE", 7)
    rng, key, now, sent = random.Random(seed), Key(SETTINGS, trigger), 0, []
    for poll in range(60):
        seconds = [now + rng.randint(-2, 40) for _ in range(rng.choice([0, 1, 3, 20]))]
        rows = [row | {"auction_id": f"{poll}-{row['auction_id']}"} for row in rows_at(*seconds)]
        sent += rows
        late_before, now = len(key.records("rejected")), now + rng.choice([0, 1, 1, 2])
        previous, key.watermark = getattr(key, "watermark", BEFORE_ALL), ORIGIN + now * SECOND
        step(key, rows, key.watermark)

        late = {row["row"]["auction_id"] for row in key.records("rejected")}
        behind = {row["auction_id"] for row in rows if to_micros(row["timestamp"]) < previous}
        assert {row["row"]["auction_id"] for row in key.records("rejected")[late_before:]} <= behind
        learned = {*ids(key.records("decisions"))}
        waiting = [row for row in sent if row["auction_id"] not in late | learned]
        assert not late & learned
        assert all(to_micros(d["timestamp"]) < key.watermark for d in key.records("decisions"))
        times = sorted(to_micros(row["timestamp"]) for row in waiting)
        assert times == sorted(buffered(key, "soon") + buffered(key, "later"))
        # A runner's timers are spaced out when it has no watermark in the chunks.
        slack = 0 if isinstance(trigger, PunctuatedTrigger) else 3 * SECOND
        assert min(times, default=AFTER_ALL) >= key.watermark - slack
    key.receive(Chunk(watermark=AFTER_ALL))
    key.advance(AFTER_ALL)

    batch = Key(SETTINGS, BatchTrigger())
    batch.give([row for row in sent if row["auction_id"] not in late])
    batch.advance(AFTER_ALL)
    assert late and latest_lifts(key.records("lift")) == batch.records("lift")


def test_a_row_before_the_horizon_is_released_even_after_the_soon_cell_was_empty(monkeypatch):
    monkeypatch.setattr(schedule, "_SMALL_BUFFER", 10)
    key = Key(SETTINGS, PunctuatedTrigger())
    step(key, rows_at(0, *[100] * 20), ORIGIN + SECOND)
    assert not key.cells["soon"] and len(buffered(key, "later")) == 20
    written = key.cells["later"].written
    step(key, rows_at(50), ORIGIN + 100 * SECOND)
    assert ids(key.records("decisions")) == ["0-0", "50-0"]
    assert key.cells["later"].written == written


def test_a_selection_is_emitted_when_it_changes_and_a_lift_every_ten_seconds():
    rows = rows_at(*range(60))
    rows = [
        row | {"revenue_a1": int(n < 23), "revenue_a2": int(n >= 23)} for n, row in enumerate(rows)
    ]
    step(key := Key(SETTINGS, PunctuatedTrigger()), rows, ORIGIN)
    for second in range(1, 41):
        step(key, [], ORIGIN + second * SECOND)
    assert [lift["auctions"] for lift in key.records("lift")] == [1, 11, 21, 31]
    emitted = [(s["rounds"], s["algorithm"]) for s in key.records("selection")]
    assert emitted == [(1, "a1"), (11, "a1"), (21, "a1"), (24, "a2"), (31, "a2")]


@TRIGGERS
def test_a_straggler_is_late_for_days_after_its_own_day(trigger):
    key = Key(Settings(reset="never" if isinstance(trigger, PunctuatedTrigger) else "day"), trigger)
    step(key, rows_at(10), ORIGIN + 3 * HOUR)
    step(key, [], ORIGIN + 6 * DAY)
    step(key, rows_at(5), ORIGIN + 6 * DAY)
    assert [row["reason"] for row in key.records("rejected")] == ["late"]


def test_on_a_cluster_an_idle_publisher_leaves_no_state_and_no_timer_after_a_week():
    key, midnight = Key(Settings(), WatermarkTrigger()), ORIGIN + 2 * HOUR
    step(key, rows_at(10), midnight + 7 * DAY - SECOND)
    assert [name for name, cell in key.cells.items() if cell] == ["schedule"]
    step(key, [], midnight + 7 * DAY + SECOND)
    assert not any(key.cells.values()) and key.timer is None


def test_on_a_cluster_the_schedule_is_kept_for_as_long_as_the_learners_state():
    key = Key(Settings(reset="never"), WatermarkTrigger())
    step(key, rows_at(10), ORIGIN + 30 * DAY)
    assert key.cells["weights"] and key.timer is None
    step(key, rows_at(5), ORIGIN + 30 * DAY)
    assert [row["reason"] for row in key.records("rejected")] == ["late"]


def test_a_policys_state_expires_exactly_at_its_ttl():
    key = Key(settings := Settings(policy="forecast"), PunctuatedTrigger())
    expiry = ORIGIN + 10 * SECOND + engine_for(settings).state_ttl
    step(key, rows_at(10), expiry - 1)
    assert key.cells["policy"]
    step(key, [], expiry)
    assert not any(key.cells.values())


def test_the_next_timer_releases_all_that_the_sources_watermark_has_passed():
    waiting = schedule.Schedule(0, released=10, earliest=20, timer_step=5)
    assert replace(waiting, watermark=90).next_release() == 90
    assert replace(waiting, watermark=15).next_release() == 21
    assert replace(waiting, watermark=10).next_release() == 26
