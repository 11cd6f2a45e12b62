"""Revised totals in one publisher's cells, and in a Selector."""

import json
import random
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

from ftbi import Selector
from ftbi.connectors.results.folder import latest_lifts
from ftbi.runtime.learned import LearnedState
from ftbi.runtime.replay.batch_run import BatchRun
from ftbi.runtime.schedule import END_OF_INPUT
from ftbi.runtime.triggers import BatchTrigger, punctuated_trigger, watermark_trigger
from ftbi.schemas import InputError, Settings
from ftbi.schemas.chunks import ORIGIN
from ftbi.schemas.settings import MICROSECOND, REVISION_WINDOW
from ftbi.schemas.times import to_micros
from tests.support.keyed import Key
from tests.support.logs import nearly
from tests.support.streaming import stored
from tests.support.totals import HOUR, HOURLY, exports, total, totals, without_revisions

DAY, WINDOW = timedelta(days=1), REVISION_WINDOW // MICROSECOND
SETTINGS = Settings(split=True, period=6 * HOUR, policy="forecast", reset="never", delay=DAY)
ROWS = totals(320, period=6 * HOUR, running=lambda n: ("a1", "a2", "a3")[: 2 + n // 50 % 2])
PARTS = [*exports(ROWS, 40 * HOUR, 5 * DAY)]
TRIGGERS = {
    "runner": lambda settings: watermark_trigger(settings, WINDOW),
    "punctuated": punctuated_trigger,
}


def figures(key):
    return without_revisions(key.records("lift"))


def batch(settings, rows, **options):
    (key := Key(settings, BatchTrigger(BatchRun(**options)))).give(rows)
    key.advance(END_OF_INPUT)
    return key


def feed(key, parts):
    for part in parts:
        key.give(part, (now := to_micros(part[-1]["timestamp"])) - WINDOW)
        key.advance(now)
        yield sum(len(value) for cell in key.cells.values() for value in cell)


@pytest.mark.parametrize("trigger", TRIGGERS)
@pytest.mark.parametrize(
    "settings", [SETTINGS, Settings(split=True, period=6 * HOUR, policy="auto")]
)
def test_incomplete_periods_leave_no_trace_and_the_state_stops_growing(trigger, settings):
    key = Key(settings, TRIGGERS[trigger](settings))
    sizes = [*feed(key, PARTS)]
    assert figures(key) == figures(batch(settings, ROWS))
    superseded = sum(lift["duplicates"] for lift in latest_lifts(key.records("lift")))
    assert superseded == sum(map(len, PARTS)) - len(ROWS)
    assert sizes[-1] < 1.25 * sizes[len(sizes) // 2]
    key.give([ROWS[0], ROWS[-1]])
    assert [row["reason"] for row in key.records("rejected")] == ["late"]


@pytest.mark.parametrize("trigger", TRIGGERS)
def test_until_the_watermark_passes_them_rows_may_come_in_any_order(trigger):
    rows, key = random.Random(0).sample(ROWS, len(ROWS)), Key(SETTINGS, TRIGGERS[trigger](SETTINGS))
    for start in range(0, len(rows), 100):
        key.give(rows[start : start + 100])
    assert figures(key) == figures(batch(SETTINGS, ROWS)) and not key.records("rejected")


def test_a_file_that_comes_in_several_chunks_is_one_export():
    key = Key(HOURLY, punctuated_trigger(HOURLY))
    for source, position, requests in (("old", 1, 10), ("new", 1, 6), ("new", 2, 6)):
        block = Selector(HOURLY)._check([total(0, "a1", requests, 1)])[0].auctions
        block.values[:, ORIGIN], block.positions[:] = 1, position
        ((_, chunk),) = block._replace(source=source).chunks()
        key.receive(chunk)
    (lift,) = latest_lifts(key.records("lift"))
    assert (lift["auctions"], lift["duplicates"]) == (12, 1)


def test_a_period_that_overlaps_another_is_rejected_once():
    key = Key(HOURLY, punctuated_trigger(HOURLY))
    key.give([*totals(3), total(1.5, "a1", 5, 5)])
    key.give([total(0, "a1", 9999, 5)])
    assert ["previous one has ended" in row["reason"] for row in key.records("rejected")] == [True]


@pytest.mark.parametrize("rows_come_first", [False, True])
def test_a_stream_continues_a_replays_state_whichever_a_runner_delivers_first(rows_come_first):
    earlier = batch(SETTINGS, [row for part in PARTS[:30] for row in part], keeps_state=True)
    (learned,), key = earlier.records("learned"), Key(SETTINGS, watermark_trigger(SETTINGS))
    key.given, key.outputs = earlier.given, earlier.outputs
    steps = [lambda: key.receive(LearnedState(learned["state"])), lambda: key.give(PARTS[30])]
    for step in steps[:: -1 if rows_come_first else 1] + steps[:1]:
        step()
    assert figures(key) == figures(batch(SETTINGS, [row for part in PARTS[:31] for row in part]))


def outlook(selector):
    end = ROWS[-1]["timestamp"]
    return [
        (selector.select("p", end + n * DAY), selector.shares("p", end + n * DAY)) for n in range(3)
    ]


def test_a_selector_ends_as_if_the_final_figures_had_come_first():
    revised, clean = Selector(SETTINGS), Selector(SETTINGS)
    assert clean.learn(ROWS) == []
    for part in PARTS:
        assert revised.learn(part) == []
        revised = Selector.load(revised.save())
    assert outlook(revised) == outlook(clean) and len({*outlook(clean)[0][1].values()}) > 1
    assert [row["reason"] for row in revised.learn([ROWS[0]])] == ["late"]


def test_one_timestamp_far_ahead_changes_no_choice_and_makes_nothing_late():
    selector, clean = Selector(SETTINGS), Selector(SETTINGS)
    clean.learn(ROWS)
    for part in (ROWS[:-50], [total(100_000, "a2", 10, 1000)], ROWS[-60:]):
        assert selector.learn(part) == []
    assert outlook(selector) == outlook(clean)


def test_totals_need_a_split_and_have_no_cap():
    with pytest.raises(InputError, match="split=True"):
        Settings(period=HOUR)
    with pytest.raises(InputError, match="--cap is for single auctions"):
        replace(HOURLY, cap=5)


def store(folder):
    """`python -m tests.runtime.test_revisions tests/stored/vN`"""
    folder.mkdir(exist_ok=True)
    key, selector = Key(SETTINGS, TRIGGERS["runner"](SETTINGS)), Selector(SETTINGS)
    for part, _ in zip(PARTS[:30], feed(key, PARTS[:30]), strict=True):
        selector.learn(part)
    (folder / "totals-state.json").write_text(json.dumps(key.saved(), indent=1) + "\n")
    (folder / "totals-selector.bin").write_bytes(selector.save())


@stored("totals-state.json")
def test_stored_open_periods_can_still_be_revised(path):
    key = Key(SETTINGS, TRIGGERS["runner"](SETTINGS), json.loads(path.read_text()))
    key.given = sum(map(len, PARTS[:30]))
    assert [*feed(key, PARTS[30:])]
    ours = [lift | {"phases": len(lift["phases"])} for lift in figures(key)]
    theirs = figures(batch(SETTINGS, ROWS))[-len(ours) :]
    assert ours == [nearly(lift | {"phases": len(lift["phases"])}) for lift in theirs]


@stored("totals-selector.bin")
def test_a_saved_selector_of_totals_continues(path):
    restored, clean = Selector.load(path.read_bytes()), Selector(SETTINGS)
    clean.learn(ROWS)
    assert not any(restored.learn(part) for part in PARTS[30:])
    for (ours, shares), (theirs, expected) in zip(outlook(restored), outlook(clean), strict=True):
        assert (ours, shares) == (theirs, pytest.approx(expected))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
