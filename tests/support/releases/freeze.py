"""Have the installed release stop four streams at midday, and keep what they stored.

`python -m tests.support.releases.freeze tests/stored/vN`, with `scripts/cluster.sh` stopped.
test_upgrade.py then has every later release finish them.
"""

import base64
import json
import shutil
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ftbi.connectors.results.folder import latest_lifts
from tests.support.logs import ftbi, write_csv
from tests.support.services.cluster import Servers, Topic
from tests.support.streaming import LATENESS, background, running, until

MORNING = 900
"""So many of ROWS reach from one evening to the next day's noon."""
ROWS = [
    {
        "publisher": ("news", "sport", "news", "007", "news")[i * i % 5 if i > 60 else 3],
        # Up to a few minutes out of order.
        "timestamp": datetime(2026, 1, 13, 21, tzinfo=UTC) + timedelta(minutes=i - i * i % 7),
        "auction_id": f"{i * 7919 % 10007:x}",
    }
    | {f"revenue_a{k}": (i * i * k % 7 + 2 * (i // 70 % 2 == k - 1)) / 8 for k in (1, 2)}
    for i in range(2000)
]
OPTIONS = {
    "folder": ("--delay", "20m"),
    "kafka": ("--reset", "never", "--policy", "auto"),
    "flink": ("--delay", "20m", "--policy", "auto"),
}
WATCHED = "/tmp/ftbi-stored"
"""A bookmark names its folder, so the test puts its own in this one's place."""
PARTITIONS = [0, 1]
TOPICS = ("decisions", "lift", "selection", "rejected", "bookmark", "snapshot")
STREAMING = (
    "--checkpointing_interval=2000",
    "--finish_bundle_before_checkpointing",
    "--max_bundle_time_mills=100",
    "--max_parallelism=128",
)
USER_PIPELINE = Path(__file__).with_name("user_pipeline.py")


def _keep_topics(topic, path):
    messages = {
        kind: [
            [base64.b64encode(part).decode() for part in (message.key(), message.value())]
            for message in topic._messages(kind)
        ]
        for kind in TOPICS
    }
    firsts = {kind: message.offset() for kind in TOPICS for message in topic._messages(kind)[:1]}
    kept = {
        "topic": topic.name,
        "id": topic.identity(),
        "first_offsets": firsts,
        "messages": messages,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(kept) + "\n")


def folder(stored):
    Path(WATCHED).mkdir()
    command = "stream", "--from", f"{WATCHED}/in", "--to", f"{WATCHED}/out", *LATENESS
    for start in range(0, MORNING, 150):
        write_csv(Path(f"{WATCHED}/in/{start:04}.csv"), ROWS[start : start + 150])
        assert ftbi(*command, *OPTIONS["folder"], "--stop-after-idle", "2s") == 0
    Path(f"{WATCHED}/out/report.html").unlink()
    shutil.move(WATCHED, stored / "folder-stream")


def kafka(stored, servers):
    topic = Topic(servers, len(PARTITIONS))
    topic.send(ROWS[:MORNING], PARTITIONS)
    with running(*topic.stream, *LATENESS, *OPTIONS["kafka"]) as process:
        until(lambda: topic.used() > MORNING - 80, process)
        until(lambda: topic._messages("snapshot"), process)
        time.sleep(1)
    _keep_topics(topic, stored / "kafka-stream/topics.json")


def stop_with_savepoint(servers):
    job = f"/jobs/{servers.job()}"
    request = servers.rest(f"{job}/stop", {"drain": False})["request-id"]
    done = until(lambda: servers.rest(f"{job}/savepoints/{request}").get("operation"))
    return done["location"].removeprefix("file:")


def flink(stored, servers):
    topic = Topic(servers, len(PARTITIONS))
    topic.send(ROWS[:MORNING], PARTITIONS)
    with running(
        *topic.stream, *LATENESS, *OPTIONS["flink"], *servers.flink(*STREAMING, "--readers=2")
    ) as job:
        until(lambda: topic.used() > MORNING - 80, job)
        savepoint = stop_with_savepoint(servers)
        assert job.wait() == 0
    _keep_topics(topic, stored / "flink-stream/topics.json")
    shutil.copytree(savepoint, stored / "flink-stream/savepoint")


def send_to_user_pipeline(folder, rows):
    (folder / "draft").write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    (folder / "draft").rename(folder / "auctions.jsonl")


def user_pipeline_output(folder, name):
    text = "".join(path.read_text() for path in folder.glob(f"{name}.jsonl"))
    return [json.loads(line) for line in text.split("\n")[:-1]]


def user_pipeline_used(folder):
    return sum(lift["auctions"] for lift in latest_lifts(user_pipeline_output(folder, "lift")))


def user_pipeline(stored, servers):
    (folder := stored.absolute() / "flink-ptransform").mkdir()
    send_to_user_pipeline(folder, ROWS[:MORNING])
    with background(USER_PIPELINE, folder, *servers.flink(*STREAMING)) as job:
        until(lambda: user_pipeline_used(folder) > MORNING - 80, job)
        savepoint = stop_with_savepoint(servers)
        assert job.wait() == 0
    shutil.copytree(savepoint, folder / "savepoint")
    # The test sends the auctions again, and needs only each day's latest lift record.
    lifts = latest_lifts(user_pipeline_output(folder, "lift"))
    (folder / "lift.jsonl").write_text("".join(json.dumps(lift) + "\n" for lift in lifts))
    for name in ("auctions", "selection"):
        (folder / f"{name}.jsonl").unlink()


if __name__ == "__main__":
    folder(release := Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as home:
        (started := Servers(Path(home))).run("start")
        try:
            kafka(release, started)
            flink(release, started)
            user_pipeline(release, started)
        finally:
            started.run("stop")
