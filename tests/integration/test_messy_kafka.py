"""Topics like those that exchanges really have, on a real broker."""

import json
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from ftbi.connectors.kafka.source.reader import KafkaReader
from ftbi.connectors.kafka.source.watermarks import WatermarkAligner
from ftbi.connectors.source import Source
from ftbi.formats.options import ReadOptions
from ftbi.schemas import Settings
from ftbi.schemas.records import WRONG_CLOCK, to_json
from tests.support.inputs.collectors import EVEN, ODD_LINES, lines_of, market, shifted, shipped
from tests.support.inputs.prebid_logs import (
    assert_private,
    auction,
    browser_event,
    line,
    publish,
    server_event,
    traffic,
)
from tests.support.logs import auctions, ftbi, records, replay, rows_counted, save, summary
from tests.support.releases.freeze import STREAMING
from tests.support.services.cluster import Topic, assert_topics_equal
from tests.support.services.registry import MockRegistry, framed
from tests.support.simulations.closed_loop import model
from tests.support.streaming import (
    ask,
    assert_same_results,
    finished,
    in_order,
    metric,
    running,
    until,
    used,
    with_a_fast_clock,
)

pytestmark = pytest.mark.cluster

SOON = "--lateness", "5s"


def to_folder(topic, tmp_path, *more):
    return "stream", "--from", topic.address, "--to", tmp_path / "out", *SOON, *more


def assert_all_used(tmp_path, rows, *options, rejected=0, except_for=None):
    counted = {
        "read": len(rows) + rejected,
        "used": len(rows),
        "duplicate": 0,
        "rejected": rejected,
    }
    assert rows_counted(tmp_path / "out") == counted
    assert_same_results(tmp_path / "out", replay(tmp_path, rows, *options), except_for=except_for)


def stop(process):
    process.terminate()
    assert process.wait(120) == 0


def test_an_odd_first_message_decides_nothing_even_alone(servers, tmp_path):
    topic, rows = Topic(servers, 2), [row | {"currency": "USD"} for row in in_order(600)]
    unexpected = {"revenue_x": 1, **rows[0], "currency": "EUR"}
    topic.send([unexpected], [0])
    with running(*to_folder(topic, tmp_path)) as process:
        until(lambda: "waiting" in process.output() or used(tmp_path / "out"), process)
        topic.send(rows[:300], [0, 1])
        until(lambda: used(tmp_path / "out") > 200, process)
    topic.send([unexpected | {"timestamp": rows[300]["timestamp"]}, *rows[300:]], [0, 1])
    status, output = finished(*to_folder(topic, tmp_path))
    assert status == 0 and "2 rejected: the currency is not USD" in output and "revenue_x" in output
    assert_all_used(tmp_path, rows, rejected=2)
    assert finished(*to_folder(topic, tmp_path, "--currency", "EUR"))[0] == 2


def test_columns_come_and_go_among_vast_messages_and_tombstones(servers, tmp_path):
    topic, vast = Topic(servers, 2), "x" * 300_000
    rows = sorted(auctions(1200, algorithms=3), key=lambda row: row["timestamp"])
    sent = rows[:600] + [
        {k: v for k, v in row.items() if k != "revenue_a3"} for row in rows[600:900]
    ]
    sent += [
        row | {"revenue_a4": 1, vast[: 300_000 * (i == 0)]: 1} for i, row in enumerate(rows[900:])
    ]
    bad = [
        rows[9] | {"currency": vast},
        {vast: 1},
        to_json(rows[9]).replace(b'"2026', b'-1E+99999999999999999999,"x":"'),
    ]
    topic.send([*bad, None, *sent[:50], None, *sent[50:]], [0, 1])
    status, output = finished(*topic.stream, "--lateness", "1h")
    assert status == 0 and "read 1,203 rows and rejected 3" in output and "2 tombstones" in output
    assert "a3 is absent" in output and "revenue_a4" in output
    (log := tmp_path / "log.jsonl").write_bytes(b"\n".join(map(to_json, sent)))
    assert ftbi("replay", log, "--out", tmp_path / "replayed", "--algorithms", "a1,a2,a3") == 0
    assert_topics_equal(topic, tmp_path / "replayed")
    assert ftbi("report", topic.address, "--out", tmp_path / "report") == 0
    summary = json.loads((tmp_path / "report/run.json").read_text())
    assert summary["passed_over"] == {"tombstones": 2}
    assert any("a3 was absent from 300 auctions" in warning for warning in summary["warnings"])


def test_a_fast_clock_as_a_backlog_through_a_restart_and_live(servers, tmp_path):
    topic, rows = Topic(servers, 2), with_a_fast_clock(in_order(3200, 0.25), every=101)
    topic.send(rows[:1600], [0, 1])
    assert finished(*to_folder(topic, tmp_path))[0] == 0
    with running(*to_folder(topic, tmp_path)) as process:
        for start in range(1600, 3200, 40):
            topic.send(rows[start : start + 40], [0, 1])
            time.sleep(0.2)
        until(lambda: used(tmp_path / "out") > 3000, process)
        stop(process)
    assert_all_used(tmp_path, rows)


def test_an_open_transaction_is_waited_for(servers, tmp_path):
    topic, rows = Topic(servers, 2), in_order(900)
    slow = Producer(topic.config | {"transactional.id": topic.name})
    slow.init_transactions(60)
    topic.send(rows[:300], [0, 1])
    with running(*to_folder(topic, tmp_path, "--stop-after-idle", "8s")) as process:
        until(lambda: used(tmp_path / "out") > 250, process)
        slow.begin_transaction()
        topic.send([row | {"revenue_a1": 99} for row in rows[301:320:2]], [1], slow)
        slow.abort_transaction(60)
        slow.begin_transaction()
        topic.send(rows[301::2], [1], slow)
        topic.send(rows[300::2], [0])
        time.sleep(14)
        slow.commit_transaction(60)
        assert process.wait(120) == 0
    assert_all_used(tmp_path, rows)


def test_a_partition_that_runs_ahead_is_paused_until_the_slow_one_moves(servers, monkeypatch):
    monkeypatch.setattr(WatermarkAligner, "MAX_ROWS_AHEAD", 2000)
    topic, rows, options = Topic(servers, 2), in_order(12_000), ReadOptions.of(Settings())
    slow = Producer(topic.config | {"transactional.id": topic.name})
    slow.init_transactions(60)
    slow.begin_transaction()
    topic.send(rows[::10], [1], slow)
    with closing(KafkaReader(Source(address=topic.address, reading=options), "{}")) as reader:
        batches = []
        for start in range(0, len(rows), 1000):
            topic.send([row for i, row in enumerate(rows[start : start + 1000]) if i % 10], [0])
            batches += [reader.poll() for _ in range(5)]
        assert 0 < sum(batch.read for batch in batches) < 5000
        slow.commit_transaction(60)
        until(lambda: batches.append(reader.poll()) or reader.idle_seconds())
    assert sum(batch.read for batch in batches) == len(rows)
    assert not any(batch.rejected for batch in batches)


def test_an_outage_is_reported_and_survived_and_so_is_a_slow_producer(servers, tmp_path):
    topic, rows = Topic(servers, 2), in_order(1200)
    topic.send(rows[:300], [0, 1])
    with running(*topic.stream, *SOON, "--admin", ":0") as process:
        until(lambda: topic.used() > 250, process)
        assert ask(process, "/healthz") == (200, "ok\n")
        servers.run("stop", "kafka")
        until(lambda: ask(process, "/healthz")[0] == 503, process)
        assert "cannot reach Kafka" in ask(process, "/healthz")[1]
        servers.run("start", "kafka")
        topic.send(rows[300:900:3], [0])
        time.sleep(14)
        topic.send(rows[301:900:3], [1])
        topic.send(rows[302:900:3], [0])  # This producer shares its partition.
        topic.send(rows[900:], [0, 1])
        until(lambda: topic.used() > 1150, process)
        assert ask(process, "/healthz")[0] == 200
        assert (metric(process, "rows_read_total"), metric(process, "rows_late_total")) == (1200, 0)
        assert (
            "so the stream waits" in process.output()
            and "rows read, 0 rejected" in process.output()
        )
        stop(process)
    assert_topics_equal(topic, replay(tmp_path, rows))


@pytest.mark.parametrize("operation", [AclOperation.READ, AclOperation.ALL])
def test_a_topic_that_may_not_be_read_is_not_an_idle_one(servers, tmp_path, operation):
    (topic := Topic(servers, 1)).send(in_order(50), [0])

    def rule(what, permission):
        place = ResourceType.TOPIC, topic.name, ResourcePatternType.LITERAL
        return AclBinding(*place, "User:ftbi", "*", what, permission)

    rules = [
        rule(AclOperation.DESCRIBE, AclPermissionType.ALLOW),
        rule(operation, AclPermissionType.DENY),
    ]
    for made in topic.admin.create_acls(rules).values():
        made.result()
    source = f"kafka://{servers.at['KAFKA_SECURE']}/{topic.name}"
    config = Path(servers.at["KAFKA_SECURE_CONFIG"])
    status, output = finished(
        "stream", "--from", source, "--to", tmp_path, "--kafka-config", config
    )
    assert status == 2 and "authori" in output


def test_a_topic_that_was_made_again_is_refused(servers, tmp_path):
    topic = Topic(servers, 1)
    topic.send(in_order(100), [0])
    assert finished(*to_folder(topic, tmp_path))[0] == 0
    topic.admin.delete_topics([topic.name])[topic.name].result()
    until(lambda: topic.name not in topic.admin.list_topics().topics)
    topic.create()
    topic.send(in_order(300, start=100), [0])
    status, output = finished(*to_folder(topic, tmp_path))
    assert status == 2 and "is not the topic that this stream was reading" in output


def test_a_second_stream_replaces_the_first_but_not_with_other_settings(servers, tmp_path):
    topic, rows = Topic(servers, 2), in_order(900)
    topic.send(rows[:300], [0, 1])
    with running(*topic.stream, *SOON) as first:
        until(lambda: topic.used() > 250, first)
        assert finished(*topic.stream, *SOON, "--reset", "never")[0] == 2
        topic.send(rows[300:600], [0, 1])
        until(lambda: topic.used() > 550, first)
        with running(*topic.stream, *SOON) as second:
            assert first.wait(60) == 2 and "another stream has started" in first.output()
            topic.send(rows[600:], [0, 1])
            until(lambda: topic.used() > 850, second)
    assert finished(*topic.stream, *SOON)[0] == 0
    assert_topics_equal(topic, replay(tmp_path, rows))


def test_a_restart_needs_none_of_what_was_read_and_the_topics_give_reports(
    servers, tmp_path, capsys, monkeypatch
):
    topic, rows = Topic(servers, 2), in_order(4000, 60, publishers=9)
    options = "--reset", "never", "--delay", "1h"
    selection = f"{topic.name}.selection"
    topic.admin.create_topics([NewTopic(selection, 7, 1)])[selection].result()
    topic.send([b"{", *rows[:3000]], [0, 1])
    assert finished(*topic.stream, *SOON, *options)[0] == 0
    for deleted in topic.admin.delete_records(
        [TopicPartition(topic.name, p, 1500) for p in (0, 1)]
    ).values():
        deleted.result()
    topic.send(rows[3000:], [0, 1])
    status, output = finished(*topic.stream, *SOON, *options)
    assert status == 0 and "read 1,000 rows" in output
    replayed = replay(tmp_path, rows, *options)
    assert_topics_equal(topic, replayed)

    javas = Producer(topic.config | {"partitioner": "murmur2"})
    ours = {message.key(): message.partition() for message in topic._messages("selection")}
    monkeypatch.chdir(tmp_path)
    assert ftbi("report", topic.address) == 0
    report = tmp_path / f"{topic.name}-report"
    assert (report / "lift.csv").read_text() == (replayed / "lift.csv").read_text()
    assert rows_counted(report) == {"read": 4001, "used": 4000, "duplicate": 0, "rejected": 1}
    (tmp_path / "models.json").write_text(json.dumps(model()))
    answers = []
    for results, out in ((topic.address, "live"), (replayed, "batch")):
        assert ftbi("floors", results, "--models", "models.json", "--out", out) == 0
        capsys.readouterr()
        assert (
            ftbi("explain", results, "--publisher", "site-3", "--at", rows[2999]["timestamp"]) == 0
        )
        files = Path(out).glob("*.json")
        floors = {file.name: json.loads(file.read_text())["modelGroups"] for file in files}
        answers.append((capsys.readouterr().out, floors))
    assert answers[0] == answers[1] and len(floors) == 9
    theirs = {}
    for key in ours:
        javas.produce(
            selection, None, key, on_delivery=lambda _, m: theirs.update({m.key(): m.partition()})
        )
    assert javas.flush(60) == 0 and ours == theirs
    assert ftbi("report", f"{topic.address}-nonesuch") == 2


def test_where_a_new_stream_starts(servers, tmp_path):
    topic, backfill, rows = Topic(servers, 2), Topic(servers, 2), in_order(600)
    producer = Producer(topic.config)
    for i, row in enumerate(rows):
        stamp = int(row["timestamp"].timestamp() * 1000)
        producer.produce(topic.name, to_json(row), partition=i % 2, timestamp=stamp)
    assert producer.flush(60) == 0
    backfill.send(rows, [0, 1])
    for source in (topic, backfill):
        assert (
            finished(*to_folder(source, tmp_path / source.name, "--start", rows[400]["timestamp"]))[
                0
            ]
            == 0
        )
        assert_all_used(tmp_path / source.name, rows[400:])
    later = in_order(200, start=600)
    with running(*to_folder(topic, tmp_path, "--start", "now")) as process:
        until(lambda: "waiting" in process.output(), process)
        topic.send(later[:100], [0, 1])
        until(lambda: used(tmp_path / "out"), process)
    topic.send(later[100:], [0, 1])
    assert finished(*to_folder(topic, tmp_path, "--start", "now"))[0] == 0
    assert_all_used(tmp_path, later)


def test_an_unreachable_registry_is_waited_for(servers, tmp_path):
    topic, rows = Topic(servers, 2), in_order(600)
    topic.send([*map(framed, rows[:300]), framed(rows[0], 99)], [0, 1])
    with (
        MockRegistry() as registry,
        running(
            *to_folder(topic, tmp_path, "--schema-registry", registry.url, "--admin", ":0")
        ) as process,
    ):
        until(lambda: used(tmp_path / "out") > 250, process)
        registry.failure, registry.answers["/schemas/ids/8"] = (
            503,
            registry.answers["/schemas/ids/7"],
        )
        topic.send([framed(row, 8) for row in rows[300::2]], [0])
        topic.send(rows[301::2], [1])
        until(lambda: "schema registry" in ask(process, "/healthz")[1], process)
        registry.failure = None
        until(lambda: used(tmp_path / "out") > 550, process)
        stop(process)
    assert_all_used(tmp_path, rows, rejected=1)


def test_rows_that_were_late_by_the_clock_stay_so_after_a_crash(servers, tmp_path, monkeypatch):
    topic, rows = Topic(servers, 2), in_order(600)
    (tmp_path / "sitecustomize.py").write_text(
        "import ftbi.connectors.polling as p\n"
        "p._MIN_CHECKPOINT_SECONDS = p._MAX_CHECKPOINT_SECONDS = 999\n"
    )
    topic.send(rows[:300], [0])
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        with running(*to_folder(topic, tmp_path)) as process:
            until(lambda: used(tmp_path / "out") > 250, process)
            topic.send([rows[9] | {"auction_id": "late"}], [1])
            until(lambda: records(tmp_path / "out", "rejected"), process)
    assert not list(tmp_path.glob("out/snapshot/*"))
    topic.send(rows[300:], [0])
    assert finished(*to_folder(topic, tmp_path))[0] == 0
    assert_all_used(tmp_path, rows, rejected=1)


def test_on_flink_a_fast_clock_a_transaction_a_second_currency_and_a_second_stream(flink, tmp_path):
    topic = Topic(flink, 4)
    rows = [
        row | {"currency": "USD"}
        for row in with_a_fast_clock(in_order(14_400, 0.25, publishers=2), every=101)
    ]
    slow = Producer(topic.config | {"transactional.id": topic.name})
    slow.init_transactions(60)
    topic.send([rows[1] | {"currency": "EUR"}], [1])  # It is all that the second reader has.
    topic.send([None, *rows[:7200]], [0, 2])
    command = *topic.stream, *SOON, "--delay", "20m"  # Enough in flight to fill blocks.
    with running(*command, *flink.flink(*STREAMING)) as process:
        until(lambda: topic.used() > 6500, process)
        slow.begin_transaction()
        topic.send(rows[7201::2], [3], slow)
        time.sleep(2)
        topic.send(rows[7200::2], [0])
        flink.run("kill-taskmanager")
        time.sleep(20)
        slow.commit_transaction(60)
        later = rows[-1] | {"publisher": "later", "timestamp": rows[-1]["timestamp"] + timedelta(2)}
        topic.send([later] * 12, [0, 1, 2, 3])
        until(lambda: topic.used() == len(rows), process)
        assert_topics_equal(topic, replay(tmp_path, rows, "--delay", "20m"))
        assert [row["reason"] for row in topic.output("rejected")] == ["the currency is not USD"]
        job = f"/jobs/{flink.job()}"
        with running(*command) as second:
            until(lambda: "The log is" in second.output(), second)
            topic.send([b"{"], [0])
            until(
                lambda: "another stream has started" in json.dumps(flink.rest(f"{job}/exceptions"))
            )
        flink.rest(job, method="PATCH")


def test_prebids_events_give_the_splits_results_and_nothing_personal(servers, tmp_path, capsys):
    topic, events, rows = Topic(servers, 2), [], []
    for first, event in ((0, server_event), (100, browser_event)):
        some, theirs = traffic(100, event, first)
        events, rows = events + some, rows + theirs
    whole = line(server_event(auction(200)))
    odd = [whole[:-90], whole[150:220], line(server_event(auction(201, stamp=5)))]
    topic.send([*map(line, events), *odd], [0, 1])
    published = "--published", publish(tmp_path / "published")
    assert ftbi(*to_folder(topic, tmp_path, *published, "--stop-after-idle", "1s")) == 0
    assert_all_used(
        tmp_path, rows, "--algorithms", "low,high", rejected=len(odd), except_for={"timeline": []}
    )
    assert_private(tmp_path / "out", *capsys.readouterr())


def test_untrusted_events_through_a_crash_give_the_clean_logs_results(servers, tmp_path, capsys):
    topic, good, sent = Topic(servers, 2), market(1200, lift=0.3, seconds=1), [[], []]
    good[500]["bids"] = [("top", 4999)]
    wrong = {n: [-9000, -24, 2, 72, 36 * 8766][n % 5] for n in range(61, 1150, 53)}
    for number, each in enumerate(good):
        logged = shifted(each, hours=wrong.get(number, 0))
        if number % 2:  # Each of Docker's records is a message.
            sent[1].append(shipped("docker", logged, each["timestamp"]).splitlines())
        else:
            sent[0].append(lines_of([logged, each | {"publisher": f"{number}.invalid"}]))
    sent[0][100] += ODD_LINES.values()
    options = "--published", publish(tmp_path / "published", EVEN), "--cap", "5", "--delay", "5s"
    command = *to_folder(topic, tmp_path, *options), "--max-rejected", "100%"
    command += "--publishers", save(tmp_path / "sites.txt", "*.example")

    def send(part):
        for partition, bodies in enumerate(sent):
            topic.send([message for body in bodies[part] for message in body], [partition])

    send(slice(300))
    with running(*command) as process:
        until(lambda: used(tmp_path / "out") > 550, process)
    send(slice(300, None))
    status, output = finished(*command)
    clean = lines_of(each for number, each in enumerate(good) if number not in wrong)
    log = save(tmp_path / "clean.log", b"".join(clean))
    assert status == 0 == ftbi("replay", log, "--out", tmp_path / "replayed", *options)
    assert_same_results(tmp_path / "out", tmp_path / "replayed")
    result = summary(tmp_path / "out")
    assert result["rejected_by_reason"][WRONG_CLOCK] == len(wrong) + 1  # One of the odd lines.
    assert result["capped"] == {"rows": 1, "removed": 4994}
    assert [*result["not_auctions"].values()] == [600]
    assert_private(tmp_path / "out", output, *capsys.readouterr())
