"""A selection says until when it is the answer."""

from datetime import datetime, timedelta

import pytest

from ftbi import Selector, Settings
from ftbi.connectors.results.folder import Run
from tests.support.logs import publisher_rows, replay
from tests.support.streaming import stored

ROWS = publisher_rows("steady", 1, 2, count=2000, days=4)[:1900] + [
    row
    for n in range(6)
    for row in publisher_rows(f"daily {n}", [1, 2], [2, 1], count=2400, days=4)[: 1900 + 90 * n]
]
INSTANT = timedelta(microseconds=1)


@pytest.mark.parametrize("delay", [0, 1800])
@pytest.mark.parametrize(
    ("policy", "reset"), [("ftbi", "day"), ("auto", "day"), ("ftbi", "never"), ("forecast", "day")]
)
def test_the_selector_agrees_with_the_record_while_it_is_valid(tmp_path, policy, reset, delay):
    settings = Settings(
        policy=policy, reset=reset, timezone="Asia/Tokyo", delay=timedelta(0, delay)
    )
    options = f"--policy={policy}", f"--reset={reset}", "--timezone=Asia/Tokyo", f"--delay={delay}s"
    selections = Run(replay(tmp_path, ROWS, *options)).selections()
    (selector := Selector(settings)).learn(ROWS)
    changed = 0
    for name, selection in selections.items():
        first = selection["timestamp"] + settings.delay + INSTANT
        end = selection["valid_until"] or first + timedelta(days=400)
        assert (selection["valid_until"] is None) == (reset == "never") and end >= selection[
            "timestamp"
        ]
        for at in (first + (end - first) * n / 20 for n in range(20) if first < end):
            assert selector.select(name, at) == selection["algorithm"], (name, at)
        changed += selector.select(name, end + timedelta(minutes=10)) != selection["algorithm"]
    assert len(selections) == 7 and bool(changed) == (reset == "day")
    if policy == "ftbi" and reset == "day":
        assert selections["steady"]["valid_until"] == datetime.fromisoformat(
            "2026-01-19T00:00+09:00"
        )


@stored("output")
def test_a_record_of_an_earlier_release_gets_it_when_it_is_read(path):
    selections = Run(path).selections().values()
    assert selections and all(
        s["timestamp"] < s["valid_until"] <= s["timestamp"] + timedelta(1) for s in selections
    )
