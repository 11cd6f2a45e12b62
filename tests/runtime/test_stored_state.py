"""What a release has stored must open in every later one. Never rewrite tests/stored.

For a new format, add a folder: `python -m tests.runtime.test_stored_state tests/stored/vN`,
and then the same with tests.support.releases.freeze.
"""

import json
import shutil
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.testing import test_stream

from ftbi import SelectAlgorithm, Selector
from ftbi.connectors.kafka.source.reader import KafkaReader
from ftbi.connectors.results.folder import latest_lifts
from ftbi.connectors.source import Source
from ftbi.formats.options import ReadOptions
from ftbi.pipelines.stream import build_for_cluster
from ftbi.schemas import InputError, Settings
from ftbi.schemas.records import WRONG_CLOCK, defaults, to_json
from ftbi.schemas.times import AFTER_ALL, DAY, to_micros
from ftbi.transforms.stream_sink import Destination
from tests.support.keyed import KINDS, Key
from tests.support.logs import (
    START,
    ftbi,
    nearly,
    read_csv,
    replay,
    upgraded_largest,
    without_details,
)
from tests.support.streaming import STORED, stored

SETTINGS = Settings(algorithms=("a1", "a2", "a3"), delay=timedelta(seconds=90), policy="auto")
ROWS = [
    {"publisher": "p", "timestamp": START + timedelta(seconds=10 * i), "auction_id": str(i)}
    | {f"revenue_a{k}": (i * i * k % 7 + 2 * (i // 40 % 3 == k - 1)) / 8 for k in (1, 2, 3)}
    for i in range(600)
]


def first_half():
    key = Key(SETTINGS)
    key.give(ROWS[:350])
    key.advance(to_micros(ROWS[300]["timestamp"]))
    return key


FAST_CLOCK = ROWS[349] | {"timestamp": START + timedelta(days=3), "auction_id": "fast"}


def store(folder):
    folder.mkdir(exist_ok=True)
    (folder / "state.json").write_text(json.dumps(first_half().saved(), indent=1) + "\n")
    (selector := Selector(SETTINGS)).learn(ROWS[:350])
    (folder / "selector.bin").write_bytes(selector.save())
    selector.learn([FAST_CLOCK])
    (folder / "selector-with-a-fast-clock.bin").write_bytes(selector.save())


@stored("state.json")
def test_stored_state_continues_as_if_never_stopped(path):
    restored, unbroken = Key(SETTINGS, saved=json.loads(path.read_text())), first_half()
    unbroken.outputs.clear()
    for key in (restored, unbroken):
        key.give(ROWS[350:])
        key.advance(AFTER_ALL)
    assert restored.records("decisions") == unbroken.records("decisions") != []
    (ours,), (theirs,) = (latest_lifts(key.records("lift")) for key in (restored, unbroken))
    assert ours["auctions"] == 600
    assert upgraded_largest(ours, theirs) == nearly(
        theirs if ours["hours"] else without_details(theirs)
    )


@stored("states/*.json")
def test_stored_state_gives_the_records_that_its_own_release_gave(path):
    saved = json.loads(path.read_text())
    key = Key(Settings.from_json(saved["settings"]), saved=saved)
    key.give(saved["rows"])
    key.advance(AFTER_ALL)
    decisions = json.loads(to_json(key.records("decisions")))
    assert decisions == [defaults("decision") | decision for decision in saved["decisions"]]
    lifts = json.loads(to_json(latest_lifts(key.records("lift"))))
    added = defaults("lift") | {"algorithms": saved["settings"]["algorithms"], "phases": ""}
    kept = [nearly(without_details(added | lift)) for lift in saved["lift"]]
    assert [without_details(lift) | {"largest": []} for lift in lifts] == kept


@stored("selector.bin")
def test_a_saved_selector_continues_as_if_never_stopped(path):
    restored, unbroken = Selector.load(path.read_bytes()), Selector(SETTINGS)
    unbroken.learn(ROWS[:350])
    served = []
    for row in ROWS[350:]:
        served.append([selector.select("p", row["timestamp"]) for selector in (restored, unbroken)])
        assert restored.learn([row]) == unbroken.learn([row]) == []
    assert {*map(tuple, served)} == {(name, name) for name in SETTINGS.algorithms}


@stored("selector-with-a-fast-clock.bin")
def test_a_saved_selector_withdraws_its_unconfirmed_row(path):
    restored, clean = Selector.load(path.read_bytes()), Selector(SETTINGS)
    assert [row["reason"] for row in restored.learn(ROWS[350:])] == [WRONG_CLOCK]
    clean.learn(ROWS)
    assert restored.shares("p", ROWS[-1]["timestamp"]) == clean.shares("p", ROWS[-1]["timestamp"])


def test_state_goes_away_with_its_experiment():
    key = first_half()
    assert all(key.cells[name] for name in ("later", "schedule", "weights", "baselines"))
    key.advance(to_micros(START) + DAY)
    assert [name for name, cell in key.cells.items() if cell] == ["schedule"]
    key.advance(to_micros(START) + 9 * DAY)
    assert not any(key.cells.values()) and key.timer is None


def test_state_is_not_restored_under_other_settings():
    key = Key(
        replace(SETTINGS, reset="never"), saved=json.loads((STORED / "v1/state.json").read_text())
    )
    with pytest.raises(InputError, match="same ones"):
        key.give(ROWS[350:])


def test_savepoints_find_the_stateful_step_where_they_left_it():
    pipeline = beam.Pipeline("FnApiRunner")
    build_for_cluster(pipeline, Source(address="in", reading=ReadOptions()), Destination("out"), 1)
    transforms = pipeline.to_runner_api().components.transforms
    payload = beam.portability.api.beam_runner_api_pb2.ParDoPayload.FromString(
        transforms["ref_AppliedPTransform_Select_6"].spec.payload
    )
    assert {*payload.state_specs, *payload.timer_family_specs} == {*KINDS, "ts-release"}
    assert "ref_AppliedPTransform_Follow-ParDo-FollowFn-_5" in transforms


def test_and_so_do_those_of_a_users_own_pipeline():
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    _ = pipeline | test_stream.TestStream() | SelectAlgorithm()
    steps = "One-window_4", "Chunk_5", "Route_6", "Route-Map-_route-_7", "Select_8"
    assert {f"ref_AppliedPTransform_SelectAlgorithm-{step}" for step in steps} <= {
        *pipeline.to_runner_api().components.transforms
    }


@stored("kafka-position.json")
def test_a_stored_kafka_position_opens(path):
    position = path.read_text()
    reader = KafkaReader(Source(address="kafka://127.0.0.1:1/t", reading=ReadOptions()), position)
    ours, theirs = json.loads(reader.position), json.loads(position)
    assert reader.watermark == theirs["watermarks"][-1] and len(theirs["lanes"]) == 2
    for number, lane in theirs["lanes"].items():
        assert [ours["lanes"][number][name] for name in ("offset", "high")] == [
            lane["offset"],
            lane["high"],
        ]
    reader.close()


@stored("output")
def test_a_stored_output_folder_opens(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "old")
    assert ftbi("report", folder) == 0
    assert ftbi("explain", folder, "--publisher", "p", "--at", ROWS[400]["timestamp"]) == 0
    (old,), (kept,) = read_csv(folder / "lift.csv"), read_csv(path / "lift.csv")
    assert {name: old[name] for name in kept} == kept
    (new,) = read_csv(replay(tmp_path, ROWS, "--delay", "90s", "--policy", "auto") / "lift.csv")
    assert (new["revenue_auto"], new["revenue_ftbi"]) == (
        kept["revenue_auto"],
        kept["revenue_ftbi"],
    )


if __name__ == "__main__":
    store(Path(sys.argv[1]))
