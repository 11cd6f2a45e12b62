"""A stream that an earlier release ran until midday is finished with the replay's table.

freeze.py made what is stored.
"""

import base64
import json
import shutil
import zlib
from datetime import timedelta
from pathlib import Path

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from ftbi.connectors.results.folder import latest_lifts
from ftbi.connectors.results.selections import FolderSelectionReader
from tests.support.inputs.collectors import lines_of, shifted
from tests.support.logs import (
    ftbi,
    nearly,
    records,
    replay,
    rows_counted,
    summary,
    unique_decisions,
    upgraded_largest,
    write_csv,
)
from tests.support.releases import freeze, freeze_events
from tests.support.releases.freeze import MORNING, OPTIONS, PARTITIONS, ROWS, STREAMING, WATCHED
from tests.support.services.cluster import Topic, assert_topics_equal
from tests.support.streaming import (
    LATENESS,
    assert_same_results,
    background,
    drained,
    running,
    stored,
    until,
)


def moved(path, folder):
    shutil.copytree(path, folder)
    # A stream that starts afresh would give the same table.
    assert (folder / "out/bookmark.json").is_file()
    for file in folder.glob("out/*.json"):
        file.write_text(file.read_text().replace(WATCHED, str(folder)))
    return folder


@stored("folder-stream")
def test_from_a_folders_bookmark(path, tmp_path):
    folder = moved(path, tmp_path / "stream")
    write_csv(folder / "in/afternoon.csv", ROWS[MORNING:])
    command = "stream", "--from", folder / "in", "--to", folder / "out", *LATENESS
    assert drained(*command, *OPTIONS["folder"]) == 0
    replayed = replay(tmp_path, ROWS, *OPTIONS["folder"])
    assert_same_results(folder / "out", replayed, upgraded=True)
    assert (folder / "out/lift.csv").read_text() == (replayed / "lift.csv").read_text()
    assert rows_counted(folder / "out") == rows_counted(replayed)


@stored("event-stream")
def test_from_the_middle_of_a_prebid_log(path, tmp_path):
    out = (folder := moved(path, tmp_path / "stream")) / "out"
    cap = json.loads((out / "bookmark.json").read_text())["settings"].get("cap")
    (followed := FolderSelectionReader(str(out))).refresh()
    stale = ["was stopped at" in problem for problem in followed.problems()]
    assert followed.selections and stale == [True] * (out / "ftbi-status").exists()
    more = ("--cap", cap) if cap else ()
    first, *rest = freeze_events.AUCTIONS[freeze_events.STOPPED_AT :]
    with (folder / "in/events.log").open("ab") as log:
        log.writelines(lines_of([shifted(first, days=3), *rest]))
    assert drained(*freeze_events.stream(folder), *more) == 0
    options = *freeze_events.options(folder), *more
    assert ftbi("replay", folder / "in", "--out", tmp_path / "replayed", *options) == 0
    assert (out / "lift.csv").read_text() == (tmp_path / "replayed/lift.csv").read_text()
    assert rows_counted(out) == {"read": 120, "used": 119, "duplicate": 0, "rejected": 1}
    assert summary(out).get("capped") == summary(tmp_path / "replayed").get("capped")


def as_it_was(servers, path: Path):
    """The topics at midday; and a function that gives stored bytes the new topic's id."""
    kept = json.loads((path / "topics.json").read_text())
    topic = Topic(servers, len(PARTITIONS), kept["topic"])
    topic.send(ROWS[:MORNING], PARTITIONS)
    ids = kept.get("id", "").encode(), topic.identity().encode()

    def renamed(data):
        return data.replace(*ids) if ids[0] else data

    admin, producer = AdminClient(topic.config), Producer(topic.config)
    for kind, messages in kept["messages"].items():
        admin.create_topics([NewTopic(name := f"{topic.name}.{kind}", 1, 1)])[name].result()
        for _ in range(kept.get("first_offsets", {}).get(kind, 0)):
            producer.produce(name, b"deleted")
        for key, value in (map(base64.b64decode, message) for message in messages):
            value = zlib.compress(renamed(zlib.decompress(value))) if kind == "bookmark" else value
            producer.produce(name, value, key)
    assert producer.flush(60) == 0
    return topic, renamed


@pytest.mark.cluster
@stored("kafka-stream")
def test_from_a_kafka_bookmark(path, servers, tmp_path):
    topic, _ = as_it_was(servers, path)
    topic.send(ROWS[MORNING:], PARTITIONS)
    assert ftbi(*topic.stream, *LATENESS, *OPTIONS["kafka"], "--stop-after-idle", "1s") == 0
    assert_topics_equal(topic, replay(tmp_path, ROWS, *OPTIONS["kafka"]), upgraded=True)
    assert not topic.output("rejected")


@pytest.mark.cluster
@stored("flink-stream")
def test_from_a_flink_savepoint(path, flink, tmp_path):
    topic, renamed = as_it_was(flink, path)
    later = ROWS[-1] | {"publisher": "later", "timestamp": ROWS[-1]["timestamp"] + timedelta(2)}
    topic.send([*ROWS[MORNING:], *[later] * 8], PARTITIONS)
    before = len(topic.history("decisions"))
    savepoint = shutil.copytree(path / "savepoint", tmp_path / "savepoint")
    for file in savepoint.iterdir():
        file.write_bytes(renamed(file.read_bytes()))
    options = flink.flink(*STREAMING, "--readers=2", f"--savepoint_path={savepoint}")
    with running(*topic.stream, *LATENESS, *OPTIONS["flink"], *options) as process:
        until(lambda: topic.used() == len(ROWS), process)
        # It was saved from the heap.
        assert "RocksDB" in flink.rest(f"/jobs/{flink.job()}/checkpoints/config")["state_backend"]
        flink.rest(f"/jobs/{flink.job()}", method="PATCH")
    assert_topics_equal(topic, replay(tmp_path, ROWS, *OPTIONS["flink"]), upgraded=True)
    assert not topic.output("rejected")
    # It went on from the saved state, and did not read the morning again.
    resumed = min(decision["timestamp"] for decision in topic.history("decisions")[before:])
    assert resumed > ROWS[MORNING - 100]["timestamp"].isoformat()


@pytest.mark.cluster
@stored("flink-ptransform")
def test_from_a_savepoint_of_the_users_own_pipeline(path, flink, tmp_path):
    folder = shutil.copytree(path, tmp_path / "job")
    later = ROWS[-1] | {"publisher": "later", "timestamp": ROWS[-1]["timestamp"] + timedelta(2)}
    # The morning's rows are blanked, so their results can only come from the saved state.
    freeze.send_to_user_pipeline(folder, [*[None] * MORNING, *ROWS[MORNING:], later])
    options = flink.flink(*STREAMING, f"--savepoint_path={folder / 'savepoint'}")
    with background(freeze.USER_PIPELINE, folder, *options) as process:
        until(lambda: freeze.user_pipeline_used(folder) == len(ROWS), process)
        flink.rest(f"/jobs/{flink.job()}", method="PATCH")
    replayed = replay(tmp_path, ROWS, "--policy=forecast", "--delay=20m")

    def both(name):
        expected = json.loads(json.dumps(records(replayed, name), default=str))
        return freeze.user_pipeline_output(folder, name), expected

    ours, expected = map(unique_decisions, both("decisions"))
    assert ours == expected
    ours, expected = map(latest_lifts, both("lift"))
    # The days that had closed before the savepoint lack the newer fields.
    added = {"algorithms": ["a1", "a2"], "timeline": [], "phases": "b''"}
    added |= {"periods": 0, "revision": 0, "period_sums": [], "segment": None}
    ours = [added | upgraded_largest(*pair) for pair in zip(ours, expected, strict=True)]
    assert ours == [*map(nearly, expected)]
    assert not freeze.user_pipeline_output(folder, "rejected")
