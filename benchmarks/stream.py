"""`ftbi stream` from Kafka to Kafka, on the servers of scripts/cluster.sh, which must be running.

rate      a backlog of JSON messages, beside a bare consumer that only decodes them
latency   from the message that takes the watermark past an auction, to that auction's decision
restart   with --reset never, once retention has taken 90% of the topic, beside the first run
"""

import argparse
import json
import signal
import statistics
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from threading import Event, Thread
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from support.measure import FTBI, cost_of

SCRIPT = Path(__file__).parents[1] / "scripts/cluster.sh"
AT = dict(
    line.split("=", 1) for line in subprocess.check_output([SCRIPT, "env"], text=True).split()
)
KAFKA: dict[str, Any] = {"bootstrap.servers": AT["KAFKA"], "log_level": 0}
FLINK = (
    "--runner=PortableRunner",
    f"--job_endpoint={AT['JOB_ENDPOINT']}",
    f"--artifact_endpoint={AT['ARTIFACT_ENDPOINT']}",
    "--environment_type=EXTERNAL",
    f"--environment_config={AT['WORKER_POOL']}",
    "--parallelism=2",
    "--sdk_worker_parallelism=6",
    "--checkpointing_interval=10000",
    "--finish_bundle_before_checkpointing",
    "--max_bundle_time_mills=20",
    "--readers=2",
)
PARTITIONS = 4
LONG_AGO = 1_600_000_000


class Traffic:
    """Simulated auctions, sent to a new topic."""

    def __init__(self, publishers: int) -> None:
        self.topic, self._publishers = f"bench-{uuid.uuid4().hex[:8]}", publishers
        self.admin = AdminClient(KAFKA)
        self.admin.create_topics([NewTopic(self.topic, PARTITIONS, 1)])[self.topic].result()
        self._producer, self._rng = (
            Producer(KAFKA | {"compression.type": "lz4"}),
            np.random.default_rng(0),
        )
        self.sent = 0

    def send(self, start: float, seconds: float, count: int) -> None:
        times = ((start + seconds * np.arange(count) / count) * 1e6).astype(np.int64).tolist()
        owners = self._rng.integers(0, self._publishers, count).tolist()
        amounts = (self._rng.lognormal(-0.5, 0.6, (count, 2)) * [1, 0.92]).round(6).tolist()
        for at, owner, (a1, a2) in zip(times, owners, amounts, strict=True):
            self.sent += 1
            message = (
                f'{{"publisher":"simulated-{owner}","timestamp":{at},"auction_id":"{self.sent:016x}",'
                f'"revenue_a1":{a1},"revenue_a2":{a2}}}'
            )
            self._producer.produce(self.topic, message.encode(), partition=self.sent % PARTITIONS)
        self._producer.flush()


def consumer_of(topic: str) -> Consumer:
    quick = {"group.id": "bench", "fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 10}
    consumer = Consumer(KAFKA | quick | {"enable.auto.commit": False})
    while topic not in (topics := consumer.list_topics().topics):
        time.sleep(0.2)
    partitions = len(topics[topic].partitions)
    consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in range(partitions)])
    return consumer


@contextmanager
def streaming(topic: str, flink: bool, *options: object) -> Iterator[subprocess.Popen]:
    address = f"kafka://{AT['KAFKA']}/{topic}"
    words = (*FTBI, "stream", "--from", address, "--to", address, *options, *FLINK * flink)
    process = subprocess.Popen([str(word) for word in words], stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        rest = build_opener(ProxyHandler({})).open
        for job in json.load(rest(f"{AT['FLINK_REST']}/jobs"))["jobs"] if flink else []:
            if (
                job["status"] == "RUNNING"
                and topic in json.load(rest(f"{AT['FLINK_REST']}/jobs/{job['id']}"))["name"]
            ):
                rest(Request(f"{AT['FLINK_REST']}/jobs/{job['id']}", method="PATCH"))


def bare_rate(topic: str, auctions: int) -> float:
    consumer, began, count = consumer_of(topic), time.perf_counter(), 0
    while count < auctions:
        count += len([json.loads(m.value() or b"") for m in consumer.consume(10_000, 0.1)])
    seconds = time.perf_counter() - began
    consumer.close()
    return count / seconds


def rate(flink: bool, publishers: int, auctions: int = 6_000_000) -> None:
    """A million auctions a minute of event time: the default lateness keeps as many waiting."""
    traffic, minutes = Traffic(publishers), auctions // 1_000_000
    for step in range(20 * minutes):
        traffic.send(LONG_AGO + 3 * step, 3, 50_000)
    for step in range(8):  # These take the watermark past the rest.
        traffic.send(LONG_AGO + 60 * minutes + 120 + step, 1, 4 * publishers)
    before = bare_rate(traffic.topic, auctions)
    with streaming(traffic.topic, flink, f"--job_name={traffic.topic}"):
        began, lifts, used, first = (
            time.perf_counter(),
            consumer_of(f"{traffic.topic}.lift"),
            {},
            None,
        )
        while sum(used.values()) < auctions:
            for lift in (json.loads(m.value() or b"") for m in lifts.consume(1000, 0.1)):
                used[lift["publisher"]] = lift["auctions"]
                first = first or time.perf_counter()
        ended = time.perf_counter()
    print(
        f"ftbi stream, {publishers} publishers: {auctions / (ended - began):,.0f} a second, "
        f"start-up included ({ended - began:.0f} s, "
        f"the first result after {(first or ended) - began:.0f} s)"
    )
    after = bare_rate(traffic.topic, auctions)
    ratio = auctions / (ended - began) / statistics.mean((before, after))
    print(f"bare consumer: {before:,.0f} a second before, {after:,.0f} after; ratio {ratio:.2f}")


def latency(flink: bool, publishers: int, per_second: int = 10_000, lateness: int = 5) -> None:
    traffic, done, sent_at = Traffic(publishers), Event(), {}

    def produce() -> None:
        tick = int(time.time() * 20)
        while not done.wait(max(0, (tick + 1) / 20 - time.time())):
            sent_at[tick] = time.time()
            traffic.send(tick / 20, 1 / 20, per_second // 20)
            tick += 1

    Thread(target=produce, daemon=True).start()
    with streaming(
        traffic.topic, flink, "--lateness", f"{lateness}s", f"--job_name={traffic.topic}"
    ):
        decisions, delays, warm_at = consumer_of(f"{traffic.topic}.decisions"), [], np.inf
        while time.time() < warm_at + 60:
            for message in decisions.consume(1000, 0.02):
                warm_at = min(warm_at, time.time() + 30)
                at = datetime.fromisoformat(
                    json.loads(message.value() or b"")["timestamp"]
                ).timestamp()
                if time.time() > warm_at:
                    delays.append(time.time() - sent_at[int((at + lateness) * 20)])
    done.set()
    median, worst = statistics.median(delays), np.quantile(delays, 0.99)
    print(
        f"{len(delays):,} decisions at {per_second:,} a second: "
        f"median {median:.2f} s, 99th percentile {worst:.2f} s"
    )


def restart(flink: bool, publishers: int, auctions: int = 3_000_000) -> None:
    if flink:
        raise SystemExit("on Flink, a restart is the runner's own")
    traffic, step = Traffic(publishers), 50_000
    address = f"kafka://{AT['KAFKA']}/{traffic.topic}"
    command = *FTBI, "stream", "--from", address, "--to", address, "--reset", "never"
    for start in range(0, auctions, step):
        traffic.send(LONG_AGO + start / 100, step / 100, step)
    first = cost_of(*command, "--stop-after-idle", "1s")
    expired = [
        TopicPartition(traffic.topic, p, auctions * 9 // 10 // PARTITIONS)
        for p in range(PARTITIONS)
    ]
    for deletion in traffic.admin.delete_records(expired).values():
        deletion.result()
    traffic.send(LONG_AGO + auctions / 100, 10, 1000)
    again = cost_of(*command, "--stop-after-idle", "1s")
    with tempfile.TemporaryDirectory() as out:
        cost_of(*FTBI, "report", address, "--out", out)
        rows = json.loads((Path(out) / "run.json").read_text())["rows"]
    print(
        f"{publishers} publishers: {first.seconds:.1f} s and {first.gibibytes:.2f} GiB at first, "
        f"then {again.seconds:.1f} s, or {again.seconds / first.seconds:.2f} of that. "
        f"{rows} of {traffic.sent:,}"
    )


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the job is cancelled.
    parts = {"rate": rate, "latency": latency, "restart": restart}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--flink", action="store_true")
    parser.add_argument("--publishers", type=int, default=100)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.flink, arguments.publishers)


if __name__ == "__main__":
    main()
