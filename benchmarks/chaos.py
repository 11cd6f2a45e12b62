"""A stream from Kafka to Kafka through seeded kills, outages, bad messages and a fast clock.

It ends by holding the stream's table to a replay's. `scripts/cluster.sh start kafka` comes first.
"""

import argparse
import json
import random
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from threading import Event, Lock, Thread

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from confluent_kafka import Producer
from stream import AT, KAFKA, LONG_AGO, PARTITIONS, SCRIPT, Traffic
from support.measure import FTBI, cost_of

PACE = 720
"""A day passes every two minutes."""
OPTIONS = "--delay", "1h", "--reset", "never"
FAULTS = ("kill -9", "kill -9", "SIGTERM", "outage", "kill -9 in an outage", "second stream")
PATIENT = {
    "enable.idempotence": True,
    "message.timeout.ms": 0,
    "compression.type": "lz4",
    "queue.buffering.max.messages": 10**7,
}
BAD = (
    b"",
    b"{",
    b"\0\0\0\0\1x",
    b'{"publisher":"%s"}' % (b"x" * 300_000),
    b'{"timestamp":1E+99999999999999999999}',
)


class MessyTraffic(Thread):
    """One row in a hundred is six hours fast, and one in two hundred is sent twice."""

    def __init__(self, folder: Path, seed: int, publishers: int, per_second: int) -> None:
        super().__init__(daemon=True)
        self.topic, self.done, self.sent = Traffic(publishers).topic, Event(), Counter[str]()
        self._folder, self._rng = folder, np.random.default_rng(seed)
        self._publishers, self._count = publishers, per_second // 10
        self._producer, self._sending = Producer(KAFKA | PATIENT), Lock()

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """A producer may never reconnect after an outage, so a new one sends the backlog."""
        with self._sending:
            self._producer.flush()
            yield
            self._producer = Producer(KAFKA | PATIENT)

    def _rows(self, tick: int) -> pa.Table:
        rng, count = self._rng, self._count
        seconds = LONG_AGO + (tick + np.arange(count) / count) / 10 * PACE
        amounts = rng.lognormal(-0.5, 0.6, (2, count)).round(6)
        columns = {
            "publisher": [f"simulated-{n}" for n in rng.integers(0, self._publishers, count)],
            "timestamp": ((seconds + 6 * 3600 * (rng.random(count) < 0.01)) * 1e6).astype(np.int64),
            "auction_id": [f"{tick}-{n}" for n in range(count)],
            "currency": ["USD"] * count,
        }
        return pa.table(columns | {"revenue_a1": amounts[0], "revenue_a2": amounts[1]})

    def _send(self, kind: str, value: bytes | None) -> None:
        self.sent[kind] += 1
        with self._sending:
            self._producer.produce(self.topic, value, partition=self.sent.total() % PARTITIONS)

    def run(self) -> None:
        began, tick = time.time(), 0
        with pq.ParquetWriter(self._folder / "log.parquet", self._rows(0).schema) as log:
            while not self.done.wait(max(0, began + tick / 10 - time.time())):
                log.write_table(table := self._rows(tick))
                for n, row in enumerate(rows := table.to_pylist()):
                    for kind in ("used", "duplicate")[: 1 + (n % 200 == 0)]:
                        self._send(kind, json.dumps(row).encode())
                if tick % 10 == 0:
                    self._send("rejected", json.dumps(rows[0] | {"currency": "EUR"}).encode())
                    self._send("rejected", BAD[tick // 10 % len(BAD)])
                    self._send("tombstones", None)
                self._producer.poll(0)
                tick += 1
        self._producer.flush()


class Stream:
    def __init__(self, topic: str) -> None:
        self.address = f"kafka://{AT['KAFKA']}/{topic}"
        self._command = [*FTBI, "stream", "--from", self.address, "--to", self.address]
        self._command += [*OPTIONS, "--lateness", "1h"]
        self.start()

    def start(self, *more: str) -> None:
        self.process = subprocess.Popen([*self._command, *more], stdout=subprocess.DEVNULL)
        self.started = time.time()

    def memory(self) -> str:
        if self.process.poll() is not None:
            raise SystemExit("the stream ended by itself")
        kibibytes = int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(self.process.pid)]))
        return f"{kibibytes / 1024:.0f} MiB after {time.time() - self.started:.0f} s"

    def suffer(self, fault: str, rng: random.Random) -> None:
        before = self.process
        if "outage" in fault:
            subprocess.run([SCRIPT, "stop", "kafka"], check=True)
            time.sleep(rng.uniform(5, 40))
        if "kill" in fault:
            before.kill()
        if "outage" in fault:
            subprocess.run([SCRIPT, "start", "kafka"], check=True, stderr=subprocess.DEVNULL)
        if fault == "SIGTERM":
            before.terminate()
            before.wait()
        if fault != "outage":
            self.start()
            before.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--publishers", type=int, default=200)
    parser.add_argument("--per-second", type=int, default=3000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work, rng, faults = Path(temporary), random.Random(arguments.seed), Counter[str]()
        traffic = MessyTraffic(work, arguments.seed, arguments.publishers, arguments.per_second)
        traffic.start()
        stream, began = Stream(traffic.topic), time.time()
        try:
            while (minute := (time.time() - began) / 60) < arguments.minutes:
                time.sleep(rng.uniform(8, 50))
                # One process lives through the last quarter, so that a leak would show.
                fault = rng.choice(FAULTS) if minute < 0.75 * arguments.minutes else ""
                print(
                    f"minute {(time.time() - began) / 60:4.1f}: {stream.memory()}  {fault}",
                    flush=True,
                )
                if fault:
                    faults[fault] += 1
                    with traffic.held_back() if "outage" in fault else nullcontext():
                        stream.suffer(fault, rng)
            traffic.done.set()
            traffic.join()
        finally:
            stream.process.kill()
        stream.start("--stop-after-idle", "3s")
        stream.process.wait()
        cost_of(*FTBI, "report", stream.address, "--out", work / "streamed")
        cost_of(*FTBI, "replay", work / "log.parquet", "--out", work / "replayed", *OPTIONS)
        summary = json.loads((work / "streamed/run.json").read_text())
        counted = summary["rows"] | summary["passed_over"]
        print(f"faults: {dict(faults)}\nsent: {dict(traffic.sent)}\ncounted: {counted}")
        if any(counted[kind] != sent for kind, sent in traffic.sent.items()):
            raise SystemExit(f"the counts differ: {summary['rejected_by_reason']}")
        if len({(work / run / "lift.csv").read_bytes() for run in ("streamed", "replayed")}) > 1:
            raise SystemExit("the tables differ")
        print("the table equals the replay's")


if __name__ == "__main__":
    main()
