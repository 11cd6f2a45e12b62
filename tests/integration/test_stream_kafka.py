"""Kafka to Kafka against a real broker: on the in-process runner, and on a real Flink cluster."""

import json
import os
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from confluent_kafka import Producer

from ftbi.connectors.kafka.selections import KafkaSelectionReader
from ftbi.connectors.results.folder import Run
from tests.support.logs import auctions, ftbi, replay, rows_counted, save, write_csv
from tests.support.nights import cut_at, night, report
from tests.support.segments import BY, with_segments
from tests.support.services.cluster import ROOT, Topic, assert_topics_equal
from tests.support.serving import weights_in
from tests.support.simulations.closed_loop import model
from tests.support.streaming import LATENESS, assert_same_results, disordered, running, until
from tests.support.totals import assert_same_figures, exports, totals

pytestmark = pytest.mark.cluster

PUBLISHERS = [f"site-{n}" for n in range(7)]
ROWS = disordered(auctions(12_000, publishers=PUBLISHERS, step=20))
BAD = [b"", b"null", b"{not json", b"\0\0\0\0\x01abc", b"\x01" * 990_000]
FUTURE = ROWS[0] | {"timestamp": datetime.now(UTC) + timedelta(days=400)}
# Auctions of another publisher, two days on, which take the watermark past all of ROWS.
LATER = [
    ROWS[-1]
    | {"publisher": "later", "timestamp": ROWS[-1]["timestamp"] + timedelta(days=2, seconds=n)}
    for n in range(12)
]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    return replay(tmp_path_factory.mktemp("replay"), ROWS)


def test_in_process_through_kill_and_a_broker_restart(servers, replayed):
    topic, late = Topic(servers, 4), ROWS[4400] | {"auction_id": "late"}
    busy = [0, 1, 2]  # The fourth partition is never written to.
    topic.send([*BAD, FUTURE, *ROWS[:5000]], busy)
    with running(*topic.stream, *LATENESS) as process:
        until(lambda: topic.used() > 4500, process)
        topic.send([late], [3])  # Late by the reader's watermark, though first in its partition.
        topic.send(ROWS[5000:7000], busy)
        until(lambda: topic.used() > 6500, process)
        topic.send(ROWS[7000:8000], busy)
    with running(*topic.stream, *LATENESS) as process:
        until(lambda: topic.used() > 7500, process)
        servers.run("restart-kafka")
        topic.send(ROWS[8000:], busy)
        until(lambda: topic.used() > 11_500, process)
    assert ftbi(*topic.stream, *LATENESS, "--stop-after-idle", "1s") == 0
    assert_topics_equal(topic, replayed)
    reasons = [row["reason"] for row in topic.output("rejected")]
    assert (len(reasons), reasons.count("late"), sum("future" in r for r in reasons)) == (7, 1, 1)
    for name in PUBLISHERS:
        times = [s["timestamp"] for s in topic.history("selection") if s["publisher"] == name]
        assert times == sorted(times)
    first_days = [lift for lift in topic.history("lift") if lift["day"] == "2026-01-13"]
    assert len(first_days) == len({(lift["publisher"], lift["auctions"]) for lift in first_days})


def test_a_backlog_with_partitions_at_different_speeds_makes_nothing_late(
    servers, replayed, tmp_path
):
    topic, slow = Topic(servers, 2), tmp_path / "slow.properties"
    topic.send(ROWS[::40], [0])
    producer = Producer(topic.config | {"linger.ms": 60_000})
    for start in range(0, len(ROWS), 500):  # A batch each, fetched one at a time.
        rows = [row for i, row in enumerate(ROWS[start : start + 500], start) if i % 40]
        topic.send(rows, [1], producer)
    slow.write_text(
        "max.partition.fetch.bytes=1000\nqueued.min.messages=1\nfetch.queue.backoff.ms=600\n"
    )
    command = "stream", "--from", topic.address, "--to", tmp_path / "out", "--kafka-config", slow
    assert ftbi(*command, *LATENESS, "--stop-after-idle", "1s") == 0
    assert_same_results(tmp_path / "out", replayed)
    assert rows_counted(tmp_path / "out")["rejected"] == 0


def test_tls_and_sasl_with_no_secret_leaked(servers, tmp_path):
    topic, settings = Topic(servers, 1), Path(servers.at["KAFKA_SECURE_CONFIG"]).read_text()
    topic.send(ROWS[:50], [0])
    secret = settings.partition("sasl.password=")[2].split()[0]
    address = f"kafka://{servers.at['KAFKA_SECURE']}/{topic.name}"
    for config, status, output in (
        (settings, 0, "50 used"),
        (settings.replace(secret, secret + "x"), 2, "uthentication"),
        (f"{settings}\nsasl.password {secret}", 2, "line 7"),
        (f"{settings}\nsocket.timeout.ms={secret}x\nsecurity.protocol={secret}", 2, "config"),
    ):
        (tmp_path / "config").write_text(config)
        arguments = (
            "--from",
            address,
            "--to",
            tmp_path / "out",
            "--kafka-config",
            tmp_path / "config",
        )
        command = [
            sys.executable,
            "-m",
            "ftbi",
            "stream",
            *arguments,
            *LATENESS,
            "--stop-after-idle",
            "1s",
        ]
        debugging = os.environ | {"FTBI_DEBUG": "1" * (status == 0)}
        result = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=debugging
        )
        assert (result.returncode, output in result.stdout, secret in result.stdout) == (
            status,
            True,
            False,
        ), result.stdout
    assert not any(
        secret.encode() in path.read_bytes()
        for path in (tmp_path / "out").rglob("*")
        if path.is_file()
    )


def test_a_missing_topic_is_named(servers, tmp_path, capsys):
    assert (
        ftbi("stream", "--from", f"kafka://{servers.at['KAFKA']}/nonesuch", "--to", tmp_path) == 2
    )
    assert "has no topic nonesuch" in capsys.readouterr().err


def test_replay_on_flink_with_the_package_sent_as_a_wheel(flink, replayed, tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "out", "tests")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source],
        check=True,
    )
    (wheel,) = tmp_path.glob("ftbi-*.whl")
    for part in range(3):
        write_csv(tmp_path / f"logs/{part}.csv", ROWS[part::3])
    options = flink.flink("--environment_cache_millis=10000", f"--extra_package={wheel}")
    with running("replay", tmp_path / "logs", "--out", tmp_path / "out", *options) as process:
        assert process.wait() == 0
    assert_same_results(tmp_path / "out", replayed)
    assert f"installed {wheel.name}" in (flink.home / "logs/workers.log").read_text()


def test_flink_through_a_lost_taskmanager_a_savepoint_and_a_broker_restart(
    flink, replayed, tmp_path
):
    topic, busy = Topic(flink, 4), [0, 2]  # The second reader's partitions start empty.
    streaming = flink.flink(
        "--checkpointing_interval=2000",
        "--finish_bundle_before_checkpointing",
        "--max_bundle_time_mills=20",
        "--max_parallelism=128",
    )
    command = *topic.stream, *LATENESS, "--readers", 2, *streaming

    def checkpoints():
        return flink.rest(f"/jobs/{flink.job()}/checkpoints")["counts"]

    topic.send([*BAD, FUTURE, *ROWS[:3000]], busy)
    with running(*command) as process:
        until(lambda: topic.used() > 2500, process)
        taken = checkpoints()["completed"]
        until(lambda: checkpoints()["completed"] > taken + 1, process)
        topic.send(ROWS[3000:5000], [*busy, 1])
        flink.run("kill-taskmanager")
        topic.send(ROWS[5000:6000], [*busy, 1])
        until(lambda: topic.used() > 5500, process)
        assert checkpoints()["restored"] > 0
        stopped = f"/jobs/{flink.job()}"
        request = flink.rest(f"{stopped}/stop", {"drain": False})["request-id"]
        savepoint = until(lambda: flink.rest(f"{stopped}/savepoints/{request}").get("operation"))[
            "location"
        ]
        assert process.wait() == 0
    before, restored_at = len(topic.history("decisions")), time.time()
    topic.send(ROWS[6000:9000], busy)
    models, pin = save(tmp_path / "models.json", json.dumps(model())), tmp_path / "pin.json"
    floors = "--models", models, "--pin", pin, "--floors-out", tmp_path / "floors"
    with running(*command, *floors, f"--savepoint_path={savepoint}") as process:
        until(lambda: topic.used() > 8500, process)
        flink.run("restart-kafka")
        topic.send(ROWS[9000:] + LATER, [0, 1, 2, 3])
        until(lambda: topic.used() == len(ROWS), process)
        assert_topics_equal(topic, replayed)
        assert len(topic.output("rejected")) == len(BAD) + 1
        assert (
            min(d["timestamp"] for d in topic.history("decisions")[before:])
            > ROWS[5000]["timestamp"].isoformat()
        )

        def has_reported():
            """Both readers of the restored job, through every worker."""
            followed.refresh()
            age = next(followed.metrics()).samples[0].value
            return time.time() - age > restored_at and not followed.problems()

        followed = KafkaSelectionReader(topic.address, None)
        until(has_reported, process)

        def weights(publisher):
            return weights_in(json.loads((tmp_path / f"floors/{publisher}.json").read_text()))

        # No auction comes from here on.
        leader = followed.selections["site-0"]["algorithm"]
        until(lambda: weights("site-0")[leader] == 90, process)
        save(pin, '{"*": "a2"}')
        until(lambda: weights("site-0") == weights("site-1") == {"a2": 100}, process)
        save(pin, "{")
        until(lambda: not has_reported() and "the pin file" in str(followed.problems()), process)

        def metrics():
            vertices = flink.rest(f"/jobs/{flink.job()}")["vertices"]
            ids = [
                m["id"]
                for v in vertices
                for m in flink.rest(f"/jobs/{flink.job()}/vertices/{v['id']}/metrics")
            ]
            return {name.rpartition("ftbi_")[2] for name in ids}

        until(
            lambda: (
                {"rows_read", "rows_late", "rows_rejected", "switches", "watermark_lag_ms"}
                <= metrics()
            )
        )
        flink.rest(f"/jobs/{flink.job()}", method="PATCH")


def test_a_finite_stream_on_flink_flushes_the_replays_forecasts_into_a_folder(flink, tmp_path):
    topic, forecast, live = Topic(flink, 3), ("--policy=forecast", "--delay=10m"), tmp_path / "live"
    topic.send([None] * 3 + ROWS, [0, 1, 2])
    command = "stream", "--from", topic.address, "--to", live, "--readers=2", "--stop-after-idle=2s"
    options = *forecast, *LATENESS, *flink.flink("--max_bundle_time_mills=20")
    with running(*command, *options) as process:
        assert process.wait() == 0
    replayed = replay(tmp_path, ROWS, *forecast)
    assert_same_results(live, replayed)
    assert Run(live).skipped == {"tombstones": 3}  # Two for one reader, and one for the other.
    ours, theirs = (
        {name: s["forecast"] for name, s in Run(folder).selections().items()}
        for folder in (live, replayed)
    )
    assert ours == theirs and len(ours) == len(PUBLISHERS) and all(ours.values())


def test_a_replay_and_then_a_stream_on_flink_go_on_from_an_earlier_replay(flink, tmp_path):
    options = "--policy=forecast", "--delay=10m", "--reset=never"
    first, second, rest = cut_at(ROWS, [ROWS[n]["timestamp"] for n in (3000, 7000)])
    nights = [night(tmp_path, "first", first, *options), tmp_path / "second"]
    command = "replay", write_csv(tmp_path / "second.csv", second), "--out", nights[1]
    with running(*command, "--learned", nights[0], *options, *flink.flink()) as process:
        assert process.wait() == 0
    (topic := Topic(flink, 3)).send(rest, [0, 1, 2])
    options += "--learned", nights[1], *LATENESS, "--stop-after-idle=2s"
    on_flink = "--readers=2", *flink.flink("--max_bundle_time_mills=20")
    whole = replay(tmp_path, ROWS, *options[:3])
    for to, runner in ((tmp_path / "live", on_flink), (topic.address, ())):
        with running("stream", "--from", topic.address, "--to", to, *options, *runner) as process:
            assert process.wait() == 0
        combined = report(tmp_path, *nights, to)
        assert (combined / "lift.csv").read_text() == (whole / "lift.csv").read_text()


def test_segments_from_kafka_equal_the_replay_on_flink_and_in_process(flink, tmp_path, capsys):
    (topic := Topic(flink, 2)).send(rows := with_segments(ROWS[:3000]), [0, 1])
    whole, on_flink = replay(tmp_path, rows, BY), ("--readers=2", *flink.flink())
    for to, runner in ((tmp_path / "live", on_flink), (topic.address, ())):
        command = "stream", "--from", topic.address, "--to", to, "--stop-after-idle=2s"
        with running(*command, *LATENESS, BY, *runner) as process:
            assert process.wait() == 0
        ours = report(tmp_path, to) / "segments.csv"
        assert ours.read_text() == (whole / "segments.csv").read_text()
    (reader := KafkaSelectionReader(topic.address, None)).refresh()
    assert reader.selections.keys() == Run(whole).selections().keys()
    assert len(topic.output("selection")) == len(reader.selections) == 7 * 8

    explained = []
    for results in (whole, topic.address):
        capsys.readouterr()
        asked = "--publisher=site-1", "--segment=|phone", "--at=2026-01-14T03:00"
        assert ftbi("explain", results, *asked) == 0
        explained.append(capsys.readouterr().out)
    assert explained[0] == explained[1]


def test_revised_totals_from_kafka_give_the_final_tables_on_flink_and_in_process(flink, tmp_path):
    """They span more than the revision window, so timers make periods final meanwhile."""
    rows = totals(240, PUBLISHERS[:3], period=timedelta(hours=6))
    parts = exports(rows, timedelta(days=2), timedelta(days=5))
    (topic := Topic(flink, 3)).send([row for part in parts for row in part], [0, 1, 2])
    options = "--algorithms=a1,a2", "--policy=forecast", "--reset=never"
    on_flink = "--readers=2", *flink.flink("--max_bundle_time_mills=20")
    whole = replay(tmp_path, rows, *options)
    for to, runner in ((tmp_path / "live", on_flink), (topic.address, ())):
        command = "stream", "--from", topic.address, "--to", to, "--stop-after-idle=2s"
        with running(*command, *options, *runner) as process:
            assert process.wait() == 0
        assert_same_figures(report(tmp_path, to), whole)
